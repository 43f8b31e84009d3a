"""What a loan's payments from the horizon on are worth there, under each rating's curve."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.loans.payments import SLACK, Terms, fill_balances, payment_time, payments_before
from riskbatch.kernels.maths.special import exp


class RatingCurves(NamedTuple):
    """By rating, minus the log of the value at the horizon of 1 paid later. It is linear from each knot to the next."""

    knots: Floats
    """In years after the horizon, rising from 0."""
    exponents: Floats
    """By rating and knot; `slopes`, a year, likewise."""
    slopes: Floats


class CashFlows(NamedTuple):
    """Room for one loan's payments and balances. Times are in years from today."""

    times: Floats
    amounts: Floats
    balances: Floats


@routine
def _fill_regular(terms: Terms, coupons: Terms, loan: int, interest: float, horizon: float, flows: CashFlows) -> int:
    """Writes the payments of a bullet, linear or annuity loan, and returns their number. `interest` is a period's."""
    first, end = payments_before(coupons, loan, horizon), coupons.payments[loan]
    balances = flows.balances[: end + 1]
    if terms.payments[loan]:
        fill_balances(terms, loan, balances)
    else:
        balances[:] = terms.drawn[loan]
    balances[end] = 0.0
    for payment in range(first, end):
        flows.times[payment - first] = payment_time(coupons, loan, payment)
        flows.amounts[payment - first] = balances[payment] * interest + (balances[payment] - balances[payment + 1])
    return end - first


@routine
def _fill_scheduled(terms: Terms, coupons: Terms, loan: int, interest: float, horizon: float, flows: CashFlows) -> int:
    """As `_fill_regular` for a loan with a schedule. A coupon is paid on its period's mean balance."""
    rows, balances, count = payments_before(terms, loan, math.inf), flows.balances, 0
    fill_balances(terms, loan, balances[: rows + 1])
    for row in range(payments_before(terms, loan, horizon), rows):
        flows.times[count], flows.amounts[count] = payment_time(terms, loan, row), balances[row] - balances[row + 1]
        count += 1
    flows.times[count], flows.amounts[count] = terms.maturity[loan], balances[rows]
    count += 1
    for coupon in range(payments_before(coupons, loan, horizon), coupons.payments[loan]):
        due = payment_time(coupons, loan, coupon)
        start = payment_time(coupons, loan, coupon - 1) if coupon else due - coupons.stride[loan] / 12
        made = payments_before(terms, loan, due)
        mean = balances[made]
        for row in range(payments_before(terms, loan, start + 2 * SLACK), made):
            mean += (balances[row] - balances[row + 1]) * (payment_time(terms, loan, row) - start) / (due - start)
        flows.times[count], flows.amounts[count] = due, mean * interest
        count += 1
    return count


@routine
def _discounted(times: Floats, amounts: Floats, exponent: float, slope: float, start: float) -> float:
    total = 0.0
    for payment in range(len(times)):
        total += amounts[payment] * exp(-exponent - slope * (times[payment] - start))
    return total


@routine
def _add_values(times: Floats, amounts: Floats, horizon: float, curves: RatingCurves, values: Floats) -> None:
    """Takes the payments in runs that lie between the same two knots."""
    first = 0
    while first < len(times):
        knot = max(np.searchsorted(curves.knots, times[first] - horizon, side="right") - 1, 0)
        start, end = horizon + curves.knots[knot], first + 1
        stop = horizon + curves.knots[knot + 1] if knot + 1 < len(curves.knots) else math.inf
        while end < len(times) and start <= times[end] < stop:
            end += 1
        for rating in range(len(values)):
            exponent, slope = curves.exponents[rating, knot], curves.slopes[rating, knot]
            values[rating] += _discounted(times[first:end], amounts[first:end], exponent, slope, start)
        first = end


@kernel
def horizon_values(
    terms: Terms, coupons: Terms, loans: Integers, rates: Floats, horizon: float, curves: RatingCurves, flows: CashFlows
) -> Floats:
    """The values of these loans, [loan, rating], in money. `coupons` has the dates of interest, and `rates` a year."""
    values = np.zeros((len(loans), len(curves.exponents)))
    for place in range(len(loans)):
        loan = loans[place]
        interest = rates[loan] * coupons.stride[loan] / 12
        if math.isnan(terms.growth[loan]):
            count = _fill_scheduled(terms, coupons, loan, interest, horizon, flows)
        else:
            count = _fill_regular(terms, coupons, loan, interest, horizon, flows)
        _add_values(flows.times[:count], flows.amounts[:count], horizon, curves, values[place])
    return values
