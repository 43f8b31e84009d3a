"""When a loan pays, and what it then still owes. Balances come from formulas, so no table holds them."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.special import exp, expm1

SLACK = 1e-9
"""A payment due within this many years of a time is still owed then."""


class Terms(NamedTuple):
    """The loans of some names, name after name. Amounts are in money and times in years."""

    starts: Integers
    """Where each name's loans begin, and where the last name's end. The arrays up to `times` are by loan."""
    drawn: Floats
    """The balance at time 0."""
    further: Floats
    """What is drawn at default beyond the balance."""
    lgd: Floats
    lgd_std: Floats
    maturity: Floats
    """Infinite for a loan without one."""
    payments: Integers
    """The number of instalments, or of rows in its schedule; 0 for a bullet."""
    growth: Floats
    """log(1 + interest for one period) of an annuity, 0 for a linear loan, and NaN for one with a schedule."""
    first: Integers
    """The place of its first payment in `times`; -1 if they are evenly spaced back from the maturity."""
    stride: Integers
    """The months between instalments, which are also their distance in `times`; 1 for a schedule."""
    times: Floats
    """The times of all schedules, and then a calendar that the dated loans share."""
    balances: Floats
    """The balance just after each time of a schedule."""


@inline
def payment_time(terms: Terms, loan: int, payment: int) -> float:
    """The time of one of a loan's payments, counted from 0."""
    if terms.first[loan] >= 0:
        return terms.times[terms.first[loan] + payment * terms.stride[loan]]
    return terms.maturity[loan] - (terms.payments[loan] - 1 - payment) * terms.stride[loan] / 12


@routine
def payments_before(terms: Terms, loan: int, time: float) -> int:
    """How many payments a loan has made before the time, not counting one at its maturity."""
    limit = min(time, terms.maturity[loan]) - SLACK
    low, high = 0, terms.payments[loan]
    while low < high:
        middle = (low + high) // 2
        if payment_time(terms, loan, middle) < limit:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _share_left(payments: int, made: int, growth: float) -> float:
    """The share of an instalment loan that is left; for negative interest, in a form that cannot overflow."""
    if growth == 0.0:
        return (payments - made) / payments
    share = expm1((made - payments) * abs(growth)) / expm1(-payments * abs(growth))
    return share * exp(made * growth) if growth < 0.0 else share


@inline
def _balance(terms: Terms, loan: int, made: int) -> float:
    if made == 0:
        return terms.drawn[loan]
    if math.isnan(terms.growth[loan]):
        return terms.balances[terms.first[loan] + made - 1]
    return terms.drawn[loan] * _share_left(terms.payments[loan], made, terms.growth[loan])


@routine
def fill_balances(terms: Terms, loan: int, balances: Floats) -> None:
    """Fills in a loan's balance after 0, 1, 2 and so on of its payments."""
    drawn, growth, payments = terms.drawn[loan], terms.growth[loan], terms.payments[loan]
    if growth > 0.0:  # the usual case has a loop of its own, which runs in vector lanes
        for made in range(len(balances)):
            balances[made] = drawn * _share_left(payments, made, growth)
    else:
        for made in range(len(balances)):
            balances[made] = _balance(terms, loan, made)


@kernel
def amounts_owed(terms: Terms, names: Integers, times: Floats) -> Floats:
    """The exposure, the loss and its deviation (the first axis) of each of the names, if it defaults at its time."""
    owed = np.zeros((3, len(names)))
    for place in range(len(names)):
        for loan in range(terms.starts[names[place]], terms.starts[names[place] + 1]):
            if times[place] <= terms.maturity[loan] + SLACK:
                exposure = _balance(terms, loan, payments_before(terms, loan, times[place])) + terms.further[loan]
                owed[0, place] += exposure
                owed[1, place] += exposure * terms.lgd[loan]
                owed[2, place] += exposure * terms.lgd_std[loan]
    return owed
