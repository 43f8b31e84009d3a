"""The bootstrap of standard credit default swaps, with legs integrated exactly between the knots of both curves."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.first_exit.hazard_curves import SOLVED, TOO_HIGH, TOO_LOW
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.special import expm1

_SERIES_BELOW = 0.03
_SUDDEN = 1e18
"""A hazard rate a year at which default is immediate, to the last digit."""


class Swaps(NamedTuple):
    """Swaps of rising maturity, each cut into pieces with one forward rate, one hazard rate and one coupon period."""

    maturities: Floats
    """By swap, in years."""
    starts: Integers
    """Where each swap's pieces begin, and where the last one's end."""
    segment: Integers
    """By piece, the first swap that lasts as long as it."""
    width: Floats
    forward: Floats
    """The fall of log D over the piece."""
    accrued: Floats
    """The coupon of 1 a year that is owed on a default at the piece's start."""
    coupon: Floats
    """The coupon of 1 a year whose period ends with the piece, discounted to that end; else 0."""
    accrual_a_year: float
    settlement_discount: float
    elapsed: float


class _Legs(NamedTuple):
    """Valued at settlement, with their slopes in the hazard rate."""

    protection: float
    """For a loss of 1."""
    annuity: float
    protection_slope: float
    annuity_slope: float
    survivor: float
    """The value of 1 that is paid at the end if the name is alive."""


@inline
def _decay_moments(x: float) -> tuple[float, float, float, float]:
    """exp(-x), and the integrals of 1, s and s^2 times exp(-x s) over s from 0 to 1. The last is only for slopes."""
    if abs(x) < _SERIES_BELOW:
        tail = 1 / 144 - x * (1 / 840 - x * (1 / 5760 - x * (1 / 45360)))
        second = 1 / 2 - x * (1 / 3 - x * (1 / 8 - x * (1 / 30 - x * tail)))
        tail = 1 / 120 - x * (1 / 720 - x * (1 / 5040 - x * (1 / 40320)))
        first = 1 - x * (1 / 2 - x * (1 / 6 - x * (1 / 24 - x * tail)))
        return 1 - x * first, first, second, 1 / 3 - x * (1 / 4 - x * (1 / 10))
    lost = -expm1(-x)
    second = (lost / x - (1 - lost)) / x
    return 1 - lost, lost / x, second, (2 * second - (1 - lost)) / x


@routine
def _extended(swaps: Swaps, first: int, end: int, rates: Floats, before: _Legs) -> _Legs:
    """The legs with these pieces added, at hazard `rates` by segment. The slopes are those of the added pieces."""
    protection, annuity, survivor = before.protection, before.annuity, before.survivor
    protection_slope = annuity_slope = time = 0.0
    for piece in range(first, end):
        width, accrued = swaps.width[piece], swaps.accrued[piece]
        hazard, accruing = rates[swaps.segment[piece]] * width, swaps.accrual_a_year * width
        kept, mean, moment, second_moment = _decay_moments(hazard + swaps.forward[piece])
        owed, owed_moment = accrued * mean + accruing * moment, accrued * moment + accruing * second_moment
        coupon, growth = swaps.coupon[piece] * kept, width - time * hazard
        protection += survivor * hazard * mean
        annuity += survivor * (hazard * owed + coupon)
        time += width
        protection_slope += survivor * (growth * mean - hazard * width * moment)
        annuity_slope += survivor * (growth * owed - hazard * width * owed_moment - time * coupon)
        survivor *= kept
    return _Legs(protection, annuity, protection_slope, annuity_slope, survivor)


@routine
def _legs_at(swaps: Swaps, first: int, end: int, rates: Floats, before: _Legs, rate: float) -> _Legs:
    """The legs if the hazard rate is `rate` from the piece `first` on. That rate is left in `rates`."""
    for segment in range(swaps.segment[first], len(rates)):
        rates[segment] = rate
    return _extended(swaps, first, end, rates, before)


@routine
def _solve(
    swaps: Swaps, first: int, end: int, rates: Floats, before: _Legs, terms: tuple[float, float, float]
) -> tuple[int, _Legs]:
    """Newton's steps within a bracket, to the hazard rate of the new pieces at which the swap is worth its upfront."""
    lgd, coupon, upfront = terms
    rate, low, high = 0.0, 0.0, math.inf
    for _ in range(300):
        legs = _legs_at(swaps, first, end, rates, before, rate)
        gap = lgd * legs.protection - coupon * legs.annuity - upfront
        size = lgd * legs.protection + coupon * (abs(legs.annuity) + swaps.elapsed) + abs(upfront)
        if abs(gap) <= (1e-14 if rate else 1e-12) * size or high - low <= 1e-15 * low:
            return SOLVED, legs
        if gap > 0.0 and rate == 0.0:
            return TOO_LOW, legs
        low, high = (low, rate) if gap > 0.0 else (rate, high)
        rate -= gap / (lgd * legs.protection_slope - coupon * legs.annuity_slope)
        if not low < rate < min(high, _SUDDEN):
            rate = 0.5 * (low + high) if high < math.inf else 4.0 * low + 1.0
        if rate > _SUDDEN:
            break
    return TOO_HIGH, legs


@kernel
def bootstrap_swaps(swaps: Swaps, lgd: Floats, coupons: Floats, upfronts: Floats) -> tuple[Floats, Integers, Floats]:
    """The curves at which each row's swaps are worth their clean `upfronts` at their `coupons`, both rows by swaps.

    A NaN upfront is no quote. Returns the cumulative hazard, protection leg and clean annuity, each as rows by swaps;
    each quote's status; and by row the lowest and highest upfront that its first failing quote could have had. A row
    ends at that failure, and its figures are NaN from there on.
    """
    rows, count = upfronts.shape
    figures, status = np.full((3, rows, count), math.nan), np.zeros((rows, count), np.int64)
    limits, rates = np.full((rows, 2), math.nan), np.zeros(count)
    for row in range(rows):
        solved, time, hazard = -1, 0.0, 0.0
        for swap in range(count):
            if math.isnan(upfronts[row, swap]):
                continue
            first, end, coupon = swaps.starts[swap], swaps.starts[swap + 1], coupons[row, swap]
            new = first
            while swaps.segment[new] <= solved:
                new += 1
            today = _Legs(0.0, -swaps.elapsed, 0.0, 0.0, 1.0 / swaps.settlement_discount)
            before = _extended(swaps, first, new, rates, today)
            status[row, swap], legs = _solve(swaps, new, end, rates, before, (lgd[row], coupon, upfronts[row, swap]))
            if status[row, swap] != SOLVED:
                for side in range(2):
                    legs = _legs_at(swaps, new, end, rates, before, side * _SUDDEN)
                    limits[row, side] = lgd[row] * legs.protection - coupon * legs.annuity
                break
            hazard += rates[swap] * (swaps.maturities[swap] - time)
            solved, time = swap, swaps.maturities[swap]
            figures[0, row, swap], figures[1, row, swap] = hazard, lgd[row] * legs.protection
            figures[2, row, swap] = legs.annuity
    return figures, status, limits
