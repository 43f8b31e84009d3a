"""Curves whose cumulative hazard is linear between tenors. Tenors rise, and NaN marks one that a row leaves empty."""

import math

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.maths.special import exp, expm1

SOLVED, TOO_LOW, TOO_HIGH = 0, 1, 2
_QUARTER = 0.25
_SLACK = 1e-9  # in years


@routine
def _hazard_at(tenors: Floats, hazards: Floats, time: float) -> float:
    """The cumulative hazard, which starts at 0 and keeps its last slope beyond the last tenor."""
    start, end, before, after = 0.0, 0.0, 0.0, 0.0
    for index in range(len(tenors)):
        if not math.isnan(hazards[index]):
            start, end, before, after = end, tenors[index], after, hazards[index]
            if time <= end + _SLACK:
                break
    if end == 0.0 or after == math.inf:
        return after
    return before + (after - before) * (time - start) / (end - start)


@kernel
def interpolate_default(tenors: Floats, hazards: Floats, times: Floats) -> Floats:
    """Default probabilities at `times` (rows by dates) from cumulative `hazards` (rows by tenors)."""
    default = np.empty(times.shape)
    for row in range(len(times)):
        for date in range(times.shape[1]):
            default[row, date] = -expm1(-_hazard_at(tenors, hazards[row], times[row, date]))
    return default


@routine
def _swap_weights(tenor: float, spread: float, lgd: float, discount: Floats) -> tuple[Floats, Floats, float]:
    """A swap is worth sum(weights * default probability at dates) - riskless premium to its buyer."""
    periods = max(1, math.ceil((tenor - _SLACK) / _QUARTER))
    dates, weights, premium = np.empty(periods), np.empty(periods), 0.0
    for period in range(periods):
        end = tenor - _QUARTER * (periods - 1 - period)
        start = dates[period - 1] if period else 0.0
        protection = lgd * exp(-_hazard_at(discount[0], discount[1], 0.5 * (start + end)))
        coupon = spread * (end - start) * exp(-_hazard_at(discount[0], discount[1], end))
        dates[period], weights[period] = end, protection + 0.5 * coupon
        if period:
            weights[period - 1] += 0.5 * coupon - protection
        premium += coupon
    return dates, weights, premium


@routine
def _par_hazard_rate(weights: Floats, elapsed: Floats, value: float, tolerance: float) -> float:
    """The first root of value + sum(weights * (1 - exp(-hazard rate * elapsed))), or infinity if there is none.

    The function is concave where it rises, so Newton's steps from 0 stay below the root.
    """
    hazard_rate = 0.0
    for _ in range(200):
        gap, slope = value, 0.0
        for period in range(len(weights)):
            lost = -expm1(-hazard_rate * elapsed[period])
            gap += weights[period] * lost
            slope += weights[period] * elapsed[period] * (1.0 - lost)
        if abs(gap) <= tolerance:
            return hazard_rate
        if not slope > 0.0:
            break
        hazard_rate = max(0.0, hazard_rate - gap / slope)
    return math.inf


@kernel
def bootstrap_hazards(tenors: Floats, spreads: Floats, lgd: Floats, discount: Floats) -> tuple[Floats, Integers]:
    """Cumulative hazards at which each quote is a par spread, and each quote's status, both as rows by tenors.

    Spreads are decimals a year. `discount` has times in its first row and -log of their factors in its second, which
    is joined up as a cumulative hazard is. A row ends at its first failure, and its hazards are NaN from there on.
    """
    hazards, status = np.empty(spreads.shape), np.zeros(spreads.shape, dtype=np.int64)
    for row in range(len(spreads)):
        curve, start, hazard = hazards[row], 0.0, 0.0
        for index in range(len(tenors)):
            curve[index] = math.nan
        for index in range(len(tenors)):
            if math.isnan(spreads[row, index]):
                continue
            dates, weights, premium = _swap_weights(tenors[index], spreads[row, index], lgd[row], discount)
            value, survival = -premium, exp(-hazard)
            for period in range(len(dates)):
                value -= weights[period] * expm1(-_hazard_at(tenors, curve, min(dates[period], start)))
                weights[period] *= survival
                dates[period] = max(0.0, dates[period] - start)
            too_low = value > 1e-12 * premium
            hazard_rate = 0.0 if value >= -1e-13 * premium else _par_hazard_rate(weights, dates, value, 2e-14 * premium)
            if too_low or hazard_rate == math.inf:
                status[row, index] = TOO_LOW if too_low else TOO_HIGH
                break
            hazard += hazard_rate * (tenors[index] - start)
            start, curve[index] = tenors[index], hazard
    return hazards, status
