"""The quantile of a smooth sum of claims by Halley's method.

One evaluation of the tail's transform also gives its derivatives and its integral, so two or three replace a search.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

from riskbatch.arrays import Complexes
from riskbatch.insurance.ruin.inversion import FEWEST_TERMS, euler_rule, euler_sum
from riskbatch.insurance.ruin.process import Approximation

_STEPS = 9
_LAST_STEP = 1e-3
"""In the logarithm of the tail. What such a step leaves is of its third order."""
_MOST_TERMS = 8 * FEWEST_TERMS


class SmoothQuantile(NamedTuple):
    """A quantile and the mean of the sum capped at it, in money, and the terms that resolved them."""

    quantile: Approximation
    capped_mean: Approximation
    terms: int


def lognormal_quantile(mean: float, variance: float, level: float) -> float:
    """The quantile of the lognormal law with these moments, as a first guess."""
    log_variance = math.log1p(variance / mean / mean)
    return mean * math.exp(math.sqrt(log_variance) * NormalDist().inv_cdf(level) - log_variance / 2)


def smooth_quantile(
    tail_transform: Callable[[Complexes], Complexes], target: float, guess: float, tolerance: float
) -> SmoothQuantile | None:
    """Where the tail with this Laplace transform falls to `target`; None unless it is found quickly and accurately."""
    amount, terms = guess, FEWEST_TERMS
    for _ in range(_STEPS):
        nodes, weights = euler_rule(terms)
        values = tail_transform(nodes / amount) / amount
        tail = euler_sum(values, terms)
        # By the relative change in the amount. The tail's value at 0 only adds impulses there, which the rule ignores.
        slope, curvature = (float((weights @ (values * nodes**order)).real) for order in (1, 2))
        if not (tail.value > 10 * tail.error and slope < 0):
            return None
        miss, log_slope = math.log(tail.value / target), slope / tail.value
        bend = 0.5 * miss * (curvature / tail.value - log_slope**2) / log_slope**2
        step = min(max(-miss / log_slope / (1 - min(max(bend, -0.5), 0.5)), -0.5), 1.0)
        is_resolved = tail.error <= -tolerance * slope
        if abs(miss) < _LAST_STEP and is_resolved:
            slope_error = euler_sum(values * nodes, terms).error
            left = abs(step) * (miss * miss + step * step - slope_error / slope)
            capped, error = euler_sum(values / nodes, terms)
            capped += step * (tail.value + target) / 2
            return SmoothQuantile(
                Approximation(amount * (1 + step), amount * (left - tail.error / slope)),
                Approximation(amount * capped, amount * (error + abs(step) * target * miss * miss)),
                terms,
            )
        if abs(miss) < 0.3 and not is_resolved and (terms := 2 * terms) > _MOST_TERMS:
            return None
        amount *= 1 + step
    return None
