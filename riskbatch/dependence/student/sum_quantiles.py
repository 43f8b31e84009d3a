"""Quantiles of sqrt(c) M + sqrt(1 - c) Z for independent t variates M and Z of variance 1. Its law is not a t law."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import betaln, ndtr, ndtri, stdtrit

from riskbatch.arrays import Floats
from riskbatch.kernels.maths.student import student_probabilities

_RAREST = 1e-60
"""The recursion takes smaller probabilities for 0."""
_MOST_TABLES, _NAMES_A_TABLE, _SOLVED_AT_ONCE = 16, 16, 2048
_SOLVES_A_TABLE = 500
"""A table takes about as long as solving for this many quantiles."""
_FIRST_TABLE_POINTS, _MOST_HALVINGS, _TABLE_ERROR = 200, 10, 1e-9
_LEAST_LOADING = 1e-12
_FARTHEST_BELOW, _FARTHEST_ABOVE = 1e-50, 1e-17
"""Where the integrals end, as the probability that a variate has beyond."""


def _unit_rule(points: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


_NODES, _WEIGHTS = _unit_rule(56)


@dataclass(frozen=True)
class Variate:
    """A t variate that is scaled to a variance of 1; a standard normal one if its degrees of freedom are infinite."""

    degrees: float

    @property
    def is_normal(self) -> bool:
        """Whether the degrees of freedom are infinite."""
        return self.degrees == math.inf

    @property
    def scale(self) -> float:
        """The factor on a standard t variate."""
        return 1.0 if self.is_normal else math.sqrt((self.degrees - 2) / self.degrees)

    def density(self, values: Floats) -> Floats:
        """The density at each value."""
        if self.is_normal:
            return np.exp(-(values**2) / 2) / math.sqrt(2 * math.pi)
        exponent = -(self.degrees + 1) / 2 * np.log1p(values**2 / (self.degrees - 2)) - betaln(self.degrees / 2, 0.5)
        return np.exp(exponent) / math.sqrt(self.degrees - 2)

    def cdf(self, values: Floats) -> Floats:
        """The probability of at most each value, with relative accuracy in the lower tail."""
        if self.is_normal:
            return ndtr(values)
        probabilities = values.ravel() / self.scale
        student_probabilities(self.degrees, probabilities)
        return probabilities.reshape(values.shape)

    def quantile(self, probabilities: Floats) -> Floats:
        """The value below which the variate lies with each probability."""
        return ndtri(probabilities) if self.is_normal else self.scale * stdtrit(self.degrees, probabilities)


def sum_quantiles(factor: Variate, own: Variate, correlation: Floats, probabilities: Floats) -> Floats:
    """The sum's quantile at each probability. The last axis is by name, as `correlation` is.

    Quantiles are infinite within 1e-60 of 0 or 1. A correlation with many names or probabilities gets a table.
    """
    tails = np.minimum(probabilities, 1 - probabilities)
    is_finite, sizes = tails > _RAREST, np.full(tails.shape, np.inf)
    correlations, tails = np.broadcast_to(correlation, tails.shape)[is_finite], tails[is_finite]
    if len(distinct := np.unique(correlation)) <= min(_MOST_TABLES, math.ceil(len(correlation) / _NAMES_A_TABLE)):
        sizes[is_finite] = _sizes(factor, own, correlations, tails, distinct)
    else:
        pairs, places = np.unique(correlations + 1j * tails, return_inverse=True)
        distinct, counts = np.unique(pairs.real, return_counts=True)
        sizes[is_finite] = _sizes(factor, own, pairs.real, pairs.imag, distinct[counts >= _SOLVES_A_TABLE])[places]
    return np.where(probabilities < 0.5, -sizes, sizes)


def _sizes(factor: Variate, own: Variate, correlations: Floats, tails: Floats, tabled: Floats) -> Floats:
    """As `_solved`, but read from a table for the `tabled` correlations."""
    sizes, others = np.empty(len(tails)), np.flatnonzero(~np.isin(correlations, tabled))
    for value in tabled.tolist():
        chosen = correlations == value
        sizes[chosen] = np.sinh(_table(factor, own, value)(-ndtri(tails[chosen])))
    for first in range(0, len(others), _SOLVED_AT_ONCE):
        block = others[first : first + _SOLVED_AT_ONCE]
        sizes[block] = _solved(factor, own, correlations[block], tails[block])
    return sizes


@lru_cache(maxsize=4 * _MOST_TABLES)
def _table(factor: Variate, own: Variate, correlation: float) -> Callable[[Floats], Floats]:
    """The asinh of the sum's quantile as a function of its normal score, from 0 up."""
    from scipy.interpolate import make_interp_spline

    def stretched_sizes(scores: Floats) -> Floats:
        return np.arcsinh(_solved(factor, own, np.full(len(scores), correlation), ndtr(-scores)))

    scores = np.sinh(np.linspace(0, math.asinh(-ndtri(_RAREST)), _FIRST_TABLE_POINTS))
    values, in_doubt = stretched_sizes(scores), np.arange(len(scores) - 1)
    # The curve turns sharply where a heavy tail takes over from a light one, so cells are halved until they hold.
    for _ in range(_MOST_HALVINGS):
        middles = (scores[in_doubt] + scores[in_doubt + 1]) / 2
        found = stretched_sizes(middles)
        missed = middles[np.abs(make_interp_spline(scores, values, k=7)(middles) - found) > _TABLE_ERROR]
        scores, values = np.insert(scores, in_doubt + 1, middles), np.insert(values, in_doubt + 1, found)
        if not len(missed):
            break
        in_doubt = np.union1d(scores.searchsorted(missed) - 1, scores.searchsorted(missed))
    return make_interp_spline(scores, values, k=7)


def _solved(factor: Variate, own: Variate, correlation: Floats, tails: Floats) -> Floats:
    """How far below 0 the sum's quantile lies, for probabilities of at most a half."""
    from scipy.optimize.elementwise import find_root

    loading, noise = np.sqrt(np.maximum([correlation, 1 - correlation], _LEAST_LOADING**2))

    def excess(stretched: Floats, loading: Floats, noise: Floats, tails: Floats) -> Floats:
        return np.log(np.maximum(_lower_tail(factor, own, loading, noise, np.sinh(stretched)), 1e-300) / tails)

    # The sum is wider than either part, and is that far out only if one of the parts is beyond its own share.
    least = -np.minimum(loading * factor.quantile(tails), noise * own.quantile(tails))
    most = -(loading * factor.quantile(tails / 2) + noise * own.quantile(tails / 2))
    bracket = np.arcsinh(0.99 * least), np.arcsinh(1.01 * most)
    is_middle = tails > 0.5 - 1e-9  # where rounding could hide the change of sign
    found = find_root(excess, bracket, args=(loading, noise, tails), tolerances={"fatol": 1e-12, "xatol": 1e-14})
    if not (found.success | is_middle).all():
        raise ArithmeticError("a threshold of the double t copula was not found")
    return np.where(is_middle, least, np.sinh(found.x))


def _lower_tail(factor: Variate, own: Variate, loading: Floats, noise: Floats, size: Floats) -> Floats:
    """P(sum <= -size). Either both parts are below -size / 2, or one is above that and the other makes up for it."""
    both = factor.cdf(-size / 2 / loading) * own.cdf(-size / 2 / noise)
    return both + _one_makes_up(factor, loading, own, noise, size) + _one_makes_up(own, noise, factor, loading, size)


def _one_makes_up(mild: Variate, mild_weight: Floats, other: Variate, other_weight: Floats, size: Floats) -> Floats:
    """P(sum <= -size, with the mild part above -size / 2), by Gauss's rule in asinh on each side of 0."""
    farthest = -mild.quantile(np.array([_FARTHEST_BELOW, _FARTHEST_ABOVE]))
    # Above 0 the other part's chance may fall away sooner than the mild part's density.
    quickest = np.minimum(mild.scale, (other_weight * other.scale + size) / mild_weight)
    below = np.full(len(size), -mild.scale), np.minimum(size / 2 / mild_weight, farthest[0])
    above = quickest, np.minimum(farthest[1], -other.quantile(np.array(_FARTHEST_BELOW)) * other_weight / mild_weight)
    total = np.zeros(len(size))
    for unit, end in (below, above):
        span = np.arcsinh(end / np.abs(unit))
        stretched = np.outer(span, _NODES)
        values = unit[:, None] * np.sinh(stretched)
        chances = other.cdf(-(size[:, None] + mild_weight[:, None] * values) / other_weight[:, None])
        total += np.abs(unit) * span * ((mild.density(values) * np.cosh(stretched) * chances) @ _WEIGHTS)
    return total
