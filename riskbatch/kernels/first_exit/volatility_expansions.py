"""First-order corrections for stochastic volatility to the Merton and Black-Cox default probabilities."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.first_exit.black_cox import passage_probability
from riskbatch.kernels.jit import inline, kernel
from riskbatch.kernels.maths.special import SQRT_HALF, erfcx, exp, normal_cdf

_DENSITY_AT_0 = 1 / math.sqrt(2 * math.pi)
_SERIES_BELOW = 0.05


@kernel
def merton_terms(distance: Floats, growth: Floats, moments: Floats, times: Floats) -> Floats:
    """The leading term and the correction times the speed of reversion, each as rows by dates.

    `distance` is ln(value / barrier) and `growth` the drift less the barrier's growth. `moments` holds, each by
    row, the mean variance, the excess variance due to the start, and the variance's integrated autocovariance.
    """
    terms = np.empty((2, *times.shape))
    for row in range(len(times)):
        start, slope = distance[row], growth[row]
        variance, excess, covariance = moments[0, row], moments[1, row], moments[2, row]
        dates, leading, correction = times[row], terms[0, row], terms[1, row]
        for date in range(len(dates)):
            total = variance * dates[date]
            gap = (start + slope * dates[date]) / math.sqrt(total)
            score, dual = 0.5 * math.sqrt(total) - gap, 0.5 * math.sqrt(total) + gap
            shape = 0.5 * excess * dual + 0.25 * covariance * (score - 2.0 * dual - score * dual * dual) / variance
            leading[date] = normal_cdf(score)
            correction[date] = _DENSITY_AT_0 * exp(-0.5 * score * score) * shape / total
    return terms


@inline
def _divided_differences(gap: float, tilt: float, density: float, reflected: float) -> tuple[float, float, float]:
    """The reflected term without its tilt, and its first two divided differences in the tilt."""
    level = density * 0.5 / _DENSITY_AT_0 * erfcx(gap * SQRT_HALF)
    first = (reflected - level) / tilt
    second = ((gap + tilt) * reflected - density - first) / tilt
    # The quotients cancel near a tilt of 0, which is the ordinary case of no drift in log value.
    previous, current = level, gap * level - density
    first_series, second_series, power = current, 0.0, 1.0
    for order in range(2, 15):
        previous, current = current, (gap * current + previous) * (1.0 / order)
        second_series += (order - 1) * current * power
        power *= tilt
        first_series += current * power
    small = abs(tilt) < _SERIES_BELOW
    return level, first_series if small else first, second_series if small else second


@inline
def _multiscale(distance: float, growth: float, volatility: float, time: float) -> tuple[float, float, float]:
    variance = volatility * volatility
    power, deviation = 1.0 - 2.0 * growth / variance, volatility * math.sqrt(time)
    gap, tilt = distance / deviation, 0.5 * power * deviation
    density = _DENSITY_AT_0 * exp(-0.5 * (gap - tilt) ** 2)
    tail = density * 0.5 / _DENSITY_AT_0 * erfcx(abs(gap + tilt) * SQRT_HALF)
    reflected = tail if gap + tilt >= 0.0 else exp(power * distance) - tail
    level, first, second = _divided_differences(gap, tilt, density, reflected)
    skew = (power - 1.0 - (gap - tilt) / deviation) * density / deviation - power * (power - 1.0) * reflected
    slow_level = time * (density / deviation + (power - 1.0) * (second - reflected)) / volatility
    slow_skew = (
        deviation * deviation * skew + level + (power - 1.0) * deviation * (2.0 * first + power * deviation * second)
    )
    scale = 2.0 * distance
    return scale * skew / variance, scale * slow_level, scale * slow_skew / (variance * volatility)


@kernel
def multiscale_terms(distance: Floats, growth: Floats, volatility: Floats, times: Floats) -> Floats:
    """The Black-Cox probability and the factors of R3, R0 and R1 in its correction, each as rows by dates.

    `distance` is ln(value / barrier), which must be positive, and `growth` the drift less the barrier's growth.
    """
    terms = np.empty((4, *times.shape))
    for row in range(len(times)):
        start, slope, scale, dates = distance[row], growth[row], volatility[row], times[row]
        leading, fast_skew, slow_level, slow_skew = terms[0, row], terms[1, row], terms[2, row], terms[3, row]
        for date in range(len(dates)):
            leading[date] = passage_probability(start / scale, slope / scale - 0.5 * scale, dates[date])
            fast_skew[date], slow_level[date], slow_skew[date] = _multiscale(start, slope, scale, dates[date])
    return terms
