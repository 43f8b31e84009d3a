"""The likeliest PDs and correlation of one history, with intervals from the profile likelihood."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from riskbatch.arrays import Flags, Floats
from riskbatch.calibration.history.likelihood import History, LogLikelihood, log_likelihood

HIGHEST_CORRELATION = 0.99
_FARTHEST_THRESHOLD = 37.0
_SCAN = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95)
"""The search for the correlation starts from the likeliest of these, in case the likelihood has two peaks."""


class HistoryFit(NamedTuple):
    """The last axis holds a figure and the lower and upper end of its interval; NaN where the history cannot tell."""

    pd: Floats
    """For one period, [rating, 3]."""
    correlation: Floats
    log_likelihood: float


class _Point(NamedTuple):
    thresholds: Floats
    """Infinite for a rating of which none, or all, have defaulted."""
    correlation: float
    likelihood: LogLikelihood


def fit_history(history: History, confidence: float, correlation: float | None) -> HistoryFit:
    """The fit of a history in which every rating has obligors. A `correlation` that is given is held."""
    thresholds = ndtri(history.defaults.sum(axis=0) / history.obligors.sum(axis=0))
    if correlation is None and not np.isfinite(thresholds).any():
        pd = ndtr(thresholds)
        known_ends = np.where(pd[:, None] == [0.0, 1.0], pd[:, None], np.nan)
        return HistoryFit(np.column_stack([pd, known_ends]), np.full(3, np.nan), 0.0)
    search = _Search(history, correlation, ndtri(0.5 + 0.5 * confidence))
    top = search.top(thresholds)
    limits = [[search.threshold_limit(top, rating, side) for side in (-1, 1)] for rating in range(len(thresholds))]
    ends = [search.correlation_limit(top, side) if correlation is None else np.nan for side in (-1, 1)]
    pd = ndtr(np.column_stack([top.thresholds, limits]))
    return HistoryFit(pd, np.array([top.correlation, *ends]), top.likelihood.value)


class _Search:
    """At one correlation the log likelihood is concave in the thresholds, so only the correlation needs a bracket."""

    def __init__(self, history: History, held_correlation: float | None, deviations: float) -> None:
        self._history, self._held_correlation, self._deviations = history, held_correlation, deviations
        # About the correlation that a period's own sampling noise would pass for. The likelihood is nearly a parabola
        # in the logarithm of their sum, which is the scale of the searches.
        self._noise = 0.2 / (1 + np.minimum(history.defaults, history.survivors).sum(axis=1).mean())
        self._scale_ends = self._to_scale(0.0), self._to_scale(HIGHEST_CORRELATION)

    def top(self, thresholds: Floats) -> _Point:
        """The likeliest point of all."""
        free = np.isfinite(thresholds)
        scan = _SCAN if self._held_correlation is None else (self._held_correlation,)
        points = [self._best_thresholds(thresholds, free, correlation) for correlation in scan]
        start = max(points, key=lambda point: point.likelihood.value)
        return self._best(start.thresholds, free, start.correlation)

    def threshold_limit(self, top: _Point, rating: int, side: int) -> float:
        """The lower (`side` -1) or upper (1) end of the interval of a rating's threshold."""
        start, free = top.thresholds[rating], np.isfinite(top.thresholds)
        if start == side * math.inf:
            return start
        if not free[rating]:  # so near the bound that the rating's counts are almost sure
            start = side * ndtri(1e-3 / self._history.obligors[:, rating].sum())
        free[rating], latest = False, top

        def excess(threshold: float) -> float:
            nonlocal latest
            thresholds = latest.thresholds.copy()
            thresholds[rating] = threshold
            latest = self._best(thresholds, free, latest.correlation)
            return self._excess(top, latest)

        step = self._deviations * math.sqrt((top.correlation + self._noise) / len(self._history.obligors))
        return _first_rise_through_zero(excess, start, step, side * _FARTHEST_THRESHOLD)

    def correlation_limit(self, top: _Point, side: int) -> float:
        """The lower (`side` -1) or upper (1) end of the correlation's interval."""

        def excess(scaled: float) -> float:
            point = self._best_thresholds(top.thresholds, np.isfinite(top.thresholds), self._from_scale(scaled))
            return self._excess(top, point)

        end = self._scale_ends[side > 0]
        return self._from_scale(_first_rise_through_zero(excess, self._to_scale(top.correlation), 0.5, end))

    def _excess(self, top: _Point, point: _Point) -> float:
        """How far outside the interval a point is, in standard deviations: nearly linear in either parameter."""
        return math.sqrt(2 * max(top.likelihood.value - point.likelihood.value, 0.0)) - self._deviations

    def _best(self, thresholds: Floats, free: Flags, correlation: float) -> _Point:
        """The likeliest free thresholds and, unless it is held, correlation; searched from those given."""
        latest = self._best_thresholds(thresholds, free, correlation)
        if self._held_correlation is not None:
            return latest
        side = 1 if latest.likelihood.correlation_slope > 0 else -1

        def descent(scaled: float) -> float:
            nonlocal latest
            if (correlation := self._from_scale(scaled)) != latest.correlation:
                latest = self._best_thresholds(latest.thresholds, free, correlation)
            return -side * latest.likelihood.correlation_slope * (correlation + self._noise)

        descent(_first_rise_through_zero(descent, self._to_scale(correlation), 0.25, self._scale_ends[side > 0]))
        return latest

    def _best_thresholds(self, thresholds: Floats, free: Flags, correlation: float) -> _Point:
        """Newton's method, with steps halved until they gain."""
        finite = np.isfinite(thresholds)
        history, moves = self._history.of(finite), free[finite]
        current = log_likelihood(history, thresholds[finite], correlation)
        for _ in range(100):
            slopes = current.threshold_slopes[moves]
            step = -np.linalg.solve(current.threshold_curvature[np.ix_(moves, moves)], slopes)
            if abs(step @ slopes) < 1e-10:
                break
            for share in 0.5 ** np.arange(30) / max(1.0, np.abs(step).max()):
                moved = thresholds.copy()
                moved[free] += share * step
                if (trial := log_likelihood(history, moved[finite], correlation)).value >= current.value - 1e-7:
                    break
            thresholds, current = moved, trial
        return _Point(thresholds, correlation, current)

    def _to_scale(self, correlation: float) -> float:
        return math.log1p(correlation / self._noise)

    def _from_scale(self, scaled: float) -> float:
        return HIGHEST_CORRELATION if scaled >= self._scale_ends[1] else self._noise * math.expm1(scaled)


def _first_rise_through_zero(function: Callable[[float], float], start: float, step: float, end: float) -> float:
    """Where `function` first reaches 0 on the way from `start` to `end`, by doubling steps; `end` if it never does."""
    from scipy.optimize import brentq

    # Each call starts from the last one's solution, so a second call at one place could differ in its last digits.
    function = cache(function)
    if function(start) >= 0:
        return start
    precision = 1e-6 * step
    while start != end:
        ahead = min(start + step, end) if end > start else max(start - step, end)
        if function(ahead) >= 0:
            return brentq(function, start, ahead, xtol=precision)
        start, step = ahead, 2 * step
    return end
