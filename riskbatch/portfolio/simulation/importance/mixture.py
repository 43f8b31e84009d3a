"""The law from which the factors' normals are drawn: the true one, mixed with laws that are shifted towards a tail.

Along its direction a shifted law is logistic, and across it normal. The logistic's tails are heavier than the true
ones, so weights do not grow far out, where losses are largest.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import logit, ndtri

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.simulation.shifted_laws import lattice_normals, logistic_over_normal

_LOGISTIC_SCALE = 0.57
"""Of the logistic law that is nearest to the standard normal one."""
_NARROWEST, _USUAL_WIDTH, _WORTH_OF_USUAL = 0.33, 0.8, 3.0
_LEAST_KEPT, _LEAST_SHARE = 1e-4, 0.01


class Shifts(NamedTuple):
    """Shifted laws with their shares of the paths. Depths and widths are along the unit `directions`."""

    shares: Floats
    directions: Floats
    depths: Floats
    widths: Floats

    def densities(self, normals: Floats) -> Floats:
        """By shift and path, its share times its density over the true one."""
        along = self.directions @ normals.T
        return logistic_over_normal(along, self.depths, _LOGISTIC_SCALE * self.widths, self.shares)


def joined(parts: list[Shifts], shares: Floats) -> Shifts:
    """All the shifts of these parts, each part scaled to its share."""
    scaled = [part._replace(shares=part.shares * share) for part, share in zip(parts, shares, strict=True)]
    return Shifts._make(np.concatenate(values) for values in zip(*scaled, strict=True))


class Mixture(NamedTuple):
    """The true law, stratified along `direction`, has the share of the paths that the shifts leave."""

    direction: Floats
    shifts: Shifts

    @property
    def true_share(self) -> float:
        """The share of the paths that follow the true law. No weight is above its inverse."""
        return float(1 - self.shifts.shares.sum())

    def density(self, normals: Floats) -> Floats:
        """By path, the mixture's density over the true one."""
        return self.true_share + self.shifts.densities(normals).sum(axis=0)

    def draw(self, paths: int, stream: np.random.Generator) -> tuple[Floats, Integers]:
        """Normals by path and dimension, one path in each stratum; and each path's shift, or -1 for the true law.

        The strata's edges move at random. Fixed ones could hide a jump of the loss from every batch alike. Across a
        part's direction the points are a Kronecker sequence with a random offset, of which any stretch is even.
        """
        shifts, shares = self.shifts, np.append(self.true_share, self.shifts.shares)
        places = np.sort((np.arange(paths) + stream.random(paths) + stream.random()) / paths % 1.0)
        starts = shares.cumsum() - shares
        ends = np.append(np.searchsorted(places, starts[1:]), paths)
        part = np.arange(len(shares)).repeat(np.diff(ends, prepend=0))
        level = ((places - starts[part]) / shares[part]).clip(2.0**-53, 1 - 2.0**-53)
        shift = part[ends[0] :] - 1
        shifted = shifts.depths[shift] + _LOGISTIC_SCALE * shifts.widths[shift] * logit(level[ends[0] :])
        directions = np.vstack([self.direction, shifts.directions]).T.take(part, axis=1)
        normals = lattice_normals(_lattice_steps(len(directions)), stream.random(len(directions)), paths)
        directions *= np.append(ndtri(level[: ends[0]]), shifted) - np.einsum("dp,dp->p", normals, directions)
        return (normals + directions).T, part - 1


@cache
def _lattice_steps(dimension: int) -> Floats:
    """The fractional parts of the roots of the first primes."""
    is_prime = np.arange(20 * dimension + 20) > 1
    for factor in range(2, math.isqrt(len(is_prime)) + 1):
        is_prime[factor * factor :: factor] = False
    return np.sqrt(np.flatnonzero(is_prime)[:dimension]) % 1.0


def fit_shifts(start: Shifts, free_axes: Floats, normals: Floats, weights: Floats, rounds: int) -> Shifts:
    """Shifts with shares that add up to 1, fitted to weighted normals by expectation and maximisation.

    A shift moves only in the span of its first direction and the orthonormal rows of `free_axes`, so that the noise of
    the sample does not grow with the number of factors.
    """
    kept = weights > 1e-9 * weights.max()
    normals, weights, shifts = normals[kept], weights[kept] / weights[kept].sum(), start
    own = start.directions - start.directions @ free_axes.T @ free_axes
    own = unit(own) * (np.linalg.norm(own, axis=1, keepdims=True) > 1e-6)
    for _ in range(rounds):
        claims = shifts.densities(normals) + 1e-200
        claims *= weights / claims.sum(axis=0)
        shares = claims.sum(axis=1)
        claims /= shares[:, None]
        means = claims @ normals
        means = means @ free_axes.T @ free_axes + own * (means * own).sum(axis=1, keepdims=True)
        # A mean near 0 has no direction of its own.
        nearness = np.maximum(0.5 - np.linalg.norm(means, axis=1, keepdims=True), 0.0)
        directions = unit(means + 2 * nearness * start.directions)
        depths, points = (means * directions).sum(axis=1), 1 / (claims**2).sum(axis=1)
        variances = (claims * (directions @ normals.T - depths[:, None]) ** 2).sum(axis=1)
        variances = (points * variances + _WORTH_OF_USUAL * _USUAL_WIDTH**2) / (points + _WORTH_OF_USUAL)
        shifts = Shifts(shares, directions, depths, np.maximum(np.sqrt(variances), _NARROWEST))
    shifts = Shifts._make(values[shifts.shares > _LEAST_KEPT] for values in shifts)
    shares = np.maximum(shifts.shares, _LEAST_SHARE)
    return shifts._replace(shares=shares / shares.sum())


def unit(vectors: Floats) -> Floats:
    """The vectors along the last axis, each of length 1; 0 stays 0."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300)
