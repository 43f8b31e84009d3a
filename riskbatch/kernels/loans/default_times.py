"""A name's default curve between the job's dates, and the period in which a uniform falls."""

import math
from typing import NamedTuple

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.loans.payments import SLACK, Terms, payment_time, payments_before
from riskbatch.kernels.maths.special import expm1


class Hazards(NamedTuple):
    """Default curves at any time: `share` * (1 - exp(-cumulative hazard)), which is linear between knots.

    It starts at 0 and keeps its last slope. Names with one curve may share their knots.
    """

    first: Integers
    """By name, the place of its first knot."""
    end: Integers
    """By name, the place after its last knot."""
    share: Floats
    """By name, the share of its exits that are defaults."""
    falls: Flags
    """By name, whether its curve falls anywhere."""
    times: Floats
    cumulative: Floats


@inline
def _hazard_at(hazards: Hazards, name: int, time: float) -> float:
    first = knot = hazards.first[name]
    high = hazards.end[name] - 1
    while knot < high:
        middle = (knot + high) // 2
        if hazards.times[middle] < time - SLACK:
            knot = middle + 1
        else:
            high = middle
    end, after = hazards.times[knot], hazards.cumulative[knot]
    if after == math.inf or abs(time - end) <= SLACK:
        return after
    start, before = (hazards.times[knot - 1], hazards.cumulative[knot - 1]) if knot > first else (0.0, 0.0)
    return before + (after - before) * (time - start) / (end - start)


@routine
def fill_default(hazards: Hazards, name: int, times: Floats, default: Floats) -> None:
    """Fills in a name's probability of default by each of the times; 0 if it has no knots."""
    first, knots, share = hazards.first[name], hazards.end[name] - hazards.first[name], hazards.share[name]
    if knots > 1:
        for place in range(len(times)):
            default[place] = -share * expm1(-_hazard_at(hazards, name, times[place]))
    else:
        rate = hazards.cumulative[first] / hazards.times[first] if knots else 0.0
        for place in range(len(times)):
            default[place] = -share * expm1(-rate * times[place])


@routine
def _last_survived(terms: Terms, hazards: Hazards, name: int, loan: int, until: float, hazard: float) -> float:
    """The last of a loan's payments and maturity before `until` by which the name has not gathered `hazard`, or 0."""
    if terms.maturity[loan] < until - SLACK and _hazard_at(hazards, name, terms.maturity[loan]) < hazard:
        return terms.maturity[loan]
    low, high = 0, payments_before(terms, loan, until)
    while low < high:
        middle = high - 1 if hazards.falls[name] else (low + high) // 2
        if _hazard_at(hazards, name, payment_time(terms, loan, middle)) < hazard:
            low = middle + 1
        else:
            high = middle
    return payment_time(terms, loan, low - 1) if low else 0.0


@kernel
def period_ends(terms: Terms, hazards: Hazards, names: Integers, uniforms: Floats, until: Floats) -> Floats:
    """For each of the names that defaults by its `until` with its uniform, the end of the period of its default."""
    ends = until.copy()
    for place in range(len(names)):
        name, survived = names[place], 0.0
        exited = uniforms[place] / hazards.share[name]
        hazard = -math.log1p(-exited) if exited < 1.0 else math.inf
        for loan in range(terms.starts[name], terms.starts[name + 1]):
            survived = max(survived, _last_survived(terms, hazards, name, loan, until[place], hazard))
        for loan in range(terms.starts[name], terms.starts[name + 1]):
            made = payments_before(terms, loan, survived + 2 * SLACK)
            due = payment_time(terms, loan, made) if made < terms.payments[loan] else math.inf
            due = min(due, terms.maturity[loan])
            if due > survived + SLACK:
                ends[place] = min(ends[place], due)
    return ends
