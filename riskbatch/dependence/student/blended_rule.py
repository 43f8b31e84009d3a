"""A rule over both factors of the Student t copula that takes few nodes across the direction that matters.

A name's argument is offset * scale + slope * factor. For a typical name it depends on the two only through their
blend, factor + shear * scale. Nodes follow the blend as closely as they would a Gaussian factor. Given the blend, the
scale is narrow and changes the names' chances little, so a Gauss rule of a few points in its conditional law is enough.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammainccinv, gammaincinv, ndtr, ndtri, stdtr

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import FactorRule, Resolution
from riskbatch.dependence.quadrature import REACH, normalised
from riskbatch.kernels.quadrature.node_placement import GROWTH, NORMAL_GAP, WIDTHS_A_GAP, place_nodes
from riskbatch.kernels.quadrature.node_weights import evenly
from riskbatch.kernels.recursion.conditional import NORMAL, Exits
from riskbatch.kernels.recursion.nodes import Nodes

_GAUSS_POINTS = (3, 4, 5, 6, 8, 10, 13, 16)
_FEW_NAMES, _MOST_POINTS_FOR_FEW = 250, 8
"""A search that may fail must cost little beside the recursion that follows."""
_SAMPLES, _SURVEY_POINTS = 12, 96
_STEEPEST = 4.0
"""Beyond this slope a name's chance changes between the points of the survey."""
_CHECK_SHARE = 0.01
"""The check rule differs by this share of the highest term that n Gauss points can see, of degree n - 1. The error is
of degree 2n, and so far smaller wherever that term is small enough for the check to pass."""
_POOL_POWERS = np.array([1, 2, 4])

# The log of the scale, in deviations from its mode given the blend. The long tail is towards small scales.
_STEPS = np.linspace(-11.0, 9.0, 72)
_DEVIATIONS = _STEPS - 1.5 * np.exp(-(_STEPS + 6) / 1.5)
_DEVIATION_WIDTHS = (1 + np.exp(-(_STEPS + 6) / 1.5)) * (_STEPS[1] - _STEPS[0])

_NO_EXITS = Exits(np.full(1, NORMAL), np.empty((1, 1, 0)), np.empty((1, 0)))


class _Probes(NamedTuple):
    """Exits that stand for all: an even sample, and the outliers, which stand for no copies."""

    offset: Floats
    slope: Floats
    copies: Floats


class _Blend(NamedTuple):
    """The law of factor + shear * scale."""

    degrees: float
    shear: float

    def likeliest_scale(self, blend: Floats) -> tuple[Floats, Floats]:
        """At each blend, the scale at the mode of its logarithm, and that logarithm's precision there."""
        curvature, pull = self.degrees + self.shear**2, self.shear * blend
        root = np.sqrt(pull**2 + 4 * curvature * self.degrees) + np.abs(pull)
        scale = np.where(pull > 0, root / (2 * curvature), 2 * self.degrees / root)
        return scale, curvature * scale**2 + self.degrees

    def scales_and_densities(self, blend: Floats) -> tuple[Floats, Floats]:
        """By blend and point, a fine grid of scales, and the part of the blend's density that each holds, unscaled."""
        likeliest, precision = self.likeliest_scale(blend[:, None])
        log_scale = np.log(likeliest) + _DEVIATIONS / np.sqrt(precision)
        scale = np.exp(log_scale)
        exponent = self.degrees * (log_scale - np.expm1(2 * log_scale) / 2)
        exponent -= (blend[:, None] - self.shear * scale) ** 2 / 2
        return scale, np.exp(exponent) * _DEVIATION_WIDTHS / np.sqrt(precision)

    def survey(self, tail: float) -> Floats:
        """Rising blends that span all but `tail` at each end, closest together near 0."""
        shape, reach = self.degrees / 2, -ndtri(tail / 2)
        ends = self.shear * np.sqrt(np.array([gammaincinv(shape, tail / 2), gammainccinv(shape, tail / 2)]) / shape)
        low, high = ends.min() - reach, ends.max() + reach
        middle = min(max(0.0, low), high)
        stretched = np.linspace(math.asinh((low - middle) / 4), math.asinh((high - middle) / 4), _SURVEY_POINTS)
        return middle + 4 * np.sinh(stretched)


def blended_rule(degrees: float, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule | None:
    """The rule for exits of one date, or None if the names differ too much for a few points across to serve all."""
    offset, slope = exits.offset[:, 0], exits.slope
    can_vary = np.isfinite(offset) & (count > 0)
    is_small, has_two_directions = len(count) < _FEW_NAMES, slope.min() < 0 < slope.max()
    if not can_vary.any() or np.abs(slope).max() > _STEEPEST or (is_small and has_two_directions):
        return None
    probes = _probes(offset[can_vary], slope[can_vary], np.broadcast_to(count, offset.shape)[can_vary])
    if (shear := _shear(probes)) is None:
        return None
    law = _Blend(degrees, shear)
    blend, widths = _blends(law, probes, resolution)
    scales, densities = law.scales_and_densities(blend)
    masses = widths * densities.sum(axis=1)
    masses /= masses.sum()
    rows = np.flatnonzero((masses.cumsum() > resolution.tail / 2) & (masses[::-1].cumsum()[::-1] > resolution.tail / 2))
    for scale, shares, highest_term in _gauss_rules(scales[rows], densities[rows]):
        factor = blend[rows, None] - shear * scale
        weights, difference = masses[rows, None] * shares, masses[rows, None] * _CHECK_SHARE * highest_term
        check_weights = (weights + difference) * (2 * (rows[:, None] & 1))
        starts, both = np.array([0, scale.size]), np.stack([weights.ravel(), check_weights.ravel()])
        nodes = Nodes(starts, factor.ravel(), scale.ravel(), both)
        if _is_enough(degrees, nodes, difference.ravel(), probes, resolution):
            return normalised(FactorRule(nodes, widths[rows].repeat(scale.shape[1])))
        if is_small and scale.shape[1] >= _MOST_POINTS_FOR_FEW:
            break
    return None


def _probes(offset: Floats, slope: Floats, count: Floats) -> _Probes:
    angle = np.arctan2(offset, slope)
    order = np.argsort(angle, kind="stable")
    sample = order[evenly(count[order], _SAMPLES)]
    extremes = [end(values) for values in (angle, offset, np.abs(slope)) for end in (np.argmin, np.argmax)]
    chosen = np.append(sample, np.unique(extremes))
    return _Probes(offset[chosen], slope[chosen], (np.arange(len(chosen)) < _SAMPLES) * (count.sum() / _SAMPLES))


def _shear(probes: _Probes) -> float | None:
    """The shear that leaves the sampled names least dependent on the scale; None if none depends on the factor."""
    offset, slope = probes.offset[:_SAMPLES], probes.slope[:_SAMPLES]
    # Thresholds have a long tail, whose names seldom exit and should not decide.
    say = 1 / np.sqrt(1 + offset**2)
    return float(say @ (offset * slope) / (say @ slope**2)) if slope.any() else None


def _blends(law: _Blend, probes: _Probes, resolution: Resolution) -> tuple[Floats, Floats]:
    """Nodes in the blend and their widths, spaced as `place_nodes` would along the path of the likeliest scale."""
    survey = law.survey(resolution.tail)
    scale, precision = law.likeliest_scale(survey[:, None])
    rest = probes.offset - law.shear * probes.slope
    arguments = rest * scale + probes.slope * survey[:, None]
    slopes = np.abs(rest * (law.shear * scale**2 / precision) + probes.slope)
    information = (0.64 * slopes**2 * np.exp(-0.37 * arguments**2)) @ probes.copies
    lone = (slopes / (NORMAL_GAP + GROWTH * np.maximum(np.abs(arguments) - REACH, 0))).max(axis=1)
    own_precision = (law.degrees * (1 + scale**2) / precision)[:, 0]
    gaps = 1 / np.sqrt(information / WIDTHS_A_GAP**2 + lone**2 + own_precision / NORMAL_GAP**2)
    one_rule = np.zeros(1, np.int64), np.ones(1)
    return place_nodes(_NO_EXITS, np.empty(0), *one_rule, np.stack([survey, gaps]), resolution.spacing, REACH)[1:]


def _gauss_rules(points: Floats, masses: Floats) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Gauss rules of ever more points for each row's discrete law, by Stieltjes's procedure and Golub and Welsch's.

    Each is, by row and point: the points, their probabilities, and the weights that give a function's coefficient of
    the highest orthonormal polynomial that does not vanish on them.
    """
    jacobi = np.zeros((len(points), _GAUSS_POINTS[-1] + 1, _GAUSS_POINTS[-1]))
    current = np.sqrt(masses / masses.sum(axis=1, keepdims=True))
    previous = np.zeros(points.shape)
    for degree in range(_GAUSS_POINTS[-1]):
        following = points * current - previous
        jacobi[:, degree, degree] = centre = np.vecdot(following, current)
        following -= centre[:, None] * current
        jacobi[:, degree + 1, degree] = norm = np.sqrt(np.vecdot(following, following))
        previous, current = norm[:, None] * current, following / norm[:, None]
        if degree + 1 in _GAUSS_POINTS:
            values, vectors = np.linalg.eigh(jacobi[:, : degree + 1, : degree + 1])
            yield values, vectors[:, 0] ** 2, vectors[:, 0] * vectors[:, -1]


def _is_enough(degrees: float, nodes: Nodes, difference: Floats, probes: _Probes, resolution: Resolution) -> bool:
    """Whether the nodes give each probe its known probability, and the check rule is likely to accept them.

    No check could notice a remote name that exits only at scales below all nodes.
    """
    # Near the tolerance for which this spacing is the first choice.
    accuracy = min(1e-5 * resolution.spacing**18, 1e-3)
    chances = ndtr(np.outer(nodes.scale, probes.offset) + np.outer(nodes.factor, probes.slope))
    known = stdtr(degrees, probes.offset / np.sqrt(1 + probes.slope**2))
    if (
        np.abs(nodes.weights[0] @ chances - known) > accuracy * np.minimum(known, 1 - known) + 3 * resolution.tail
    ).any():
        return False
    # Higher powers of the pool's exits lean towards its tail.
    powers = (chances @ probes.copies)[:, None] ** _POOL_POWERS
    return bool((np.abs(difference @ powers) <= accuracy / 4 * (nodes.weights[0] @ powers)).all())
