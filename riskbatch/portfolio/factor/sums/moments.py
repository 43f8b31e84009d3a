"""Conditional moments of a sum over very many names, at very many nodes."""

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.quadrature import typical_names
from riskbatch.kernels.quadrature.node_placement import place_nodes
from riskbatch.kernels.recursion.conditional import STEP
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.kernels.recursion.outcomes import Cuts, weighted_moments
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum

_DIRECT_EVALUATIONS = 2e6
_MOST_MATRIX_CELLS = 5e7
_FEWEST_NODES = 60
_CUTS_A_STRETCH = 4096
_SPLINE_DEGREE = 7
_REACH, _MARGIN = 6.0, 0.02


class Stencil(NamedTuple):
    """Points at which the names are evaluated, and the matrices that interpolate from them to the nodes.

    Unlike a conditional law, sums over names change no faster than one name's probability.
    """

    factor: Floats
    scale: Floats
    matrices: list[Floats]
    """Nodes by points, one for each value of the scale; none if the points are the nodes."""


def _stencil(whole: FactorSum, nodes: Nodes, tolerance: float | None) -> Stencil:
    factor, scale = nodes.factor, nodes.scale
    if tolerance is None or len(factor) * whole.cut_count() <= _DIRECT_EVALUATIONS:
        return Stencil(factor, scale, [])
    slices = np.flatnonzero(np.diff(scale, prepend=np.nan))
    if len(factor) < _FEWEST_NODES * len(slices):
        return Stencil(factor, scale, [])
    exits, count = typical_names(*whole.telling_exits(whole.count))
    if exits.link[0] == STEP:
        return Stencil(factor, scale, [])
    # With a margin, the points also serve other rules that leave out as much of the tails.
    low, high = factor.min() - _MARGIN * np.ptp(factor), factor.max() + _MARGIN * np.ptp(factor)
    limits = np.array([[low, high], [(high - low) / 4] * 2])
    spacing = 0.45 * min(1.0, tolerance / 1e-3) ** (1 / (_SPLINE_DEGREE + 1))
    starts, points, _ = place_nodes(exits, 0 * count, 0 * slices, scale[slices], limits, spacing, _REACH)
    if len(points) > len(factor) or len(points) / len(slices) * len(factor) > _MOST_MATRIX_CELLS:
        return Stencil(factor, scale, [])
    stencil = Stencil(points, scale[slices].repeat(np.diff(starts)), [])
    return stencil._replace(matrices=_matrices(stencil, nodes))


def _by_scale(points: Stencil | Nodes) -> dict[float, Floats]:
    firsts = np.flatnonzero(np.diff(points.scale, prepend=np.nan))
    return dict(zip(points.scale[firsts].tolist(), np.split(points.factor, firsts[1:]), strict=True))


def _matrices(stencil: Stencil, nodes: Nodes) -> list[Floats]:
    from scipy.interpolate import make_interp_spline

    pairs = zip(_by_scale(stencil).values(), _by_scale(nodes).values(), strict=True)
    return [make_interp_spline(known, np.eye(len(known)), k=_SPLINE_DEGREE)(wanted) for known, wanted in pairs]


def _surrounds(stencil: Stencil, nodes: Nodes) -> bool:
    """Whether the stencil is one to interpolate from, and has points on both sides of all these nodes."""
    if not stencil.matrices or list(known := _by_scale(stencil)) != list(wanted := _by_scale(nodes)):
        return False
    return all(known[scale][0] <= at.min() and at.max() <= known[scale][-1] for scale, at in wanted.items())


def _through(rows: Floats, matrices: list[Floats]) -> Floats:
    """The product with the block-diagonal matrix."""
    if not matrices:
        return rows
    parts = np.split(rows, np.cumsum([len(matrix) for matrix in matrices[:-1]], dtype=np.int64), axis=1)
    return np.concatenate([part @ matrix for part, matrix in zip(parts, matrices, strict=True)], axis=1)


def moments_at(whole: FactorSum, nodes: Nodes, tolerance: float) -> Floats:
    """For a sum with one date, the four rows of `conditional_moments` by node, of its steps and in powers of money."""
    factor, scale, matrices = _stencil(whole, nodes, tolerance)
    return _interpolated(whole, whole.moments(factor, scale, tolerance), matrices)


def _interpolated(whole: FactorSum, at_points: Floats, matrices: list[Floats]) -> Floats:
    if not matrices:
        return at_points
    moments = _through(at_points, [matrix.T for matrix in matrices]).copy()
    moments[0] = np.clip(moments[0], whole.lowest - whole.origin, whole.highest - whole.origin)
    moments[1] = np.maximum(moments[1], 0)
    return moments


class LeadingMoments:
    """The moments of the first names of a sum with one date, for one lattice after another.

    A finer lattice sums fewer names by their moments. Running totals are kept at places ever closer to the last name,
    so it evaluates again only about as many names as it puts through the recursion.
    """

    def __init__(self, whole: FactorSum, tolerance: float) -> None:
        self._whole, self._tolerance = whole, tolerance
        self._nodes: Nodes | None = None
        self._stencil = Stencil(np.empty(0), np.empty(0), [])
        self._totals: dict[int, Floats] = {}
        """By the number of names in it, a total at the stencil's points."""

    def at(self, leading: FactorSum, nodes: Nodes) -> Floats:
        """As `moments_at`, for a part that starts with the sum's first name."""
        whole, names = self._whole, len(leading.count)
        if whole.cut_count() <= 2 * _CUTS_A_STRETCH:
            return moments_at(leading, nodes, self._tolerance)
        if nodes is not self._nodes and _surrounds(self._stencil, nodes):
            self._stencil = self._stencil._replace(matrices=_matrices(self._stencil, nodes))
        elif nodes is not self._nodes:
            self._stencil = _stencil(whole, nodes, self._tolerance)
            self._totals = {0: np.zeros((4, len(self._stencil.factor)))}
        self._nodes, (factor, scale, matrices) = nodes, self._stencil
        done = max(known for known in self._totals if known <= names)
        shortest = math.ceil(_CUTS_A_STRETCH * len(whole.count) / whole.cut_count())
        places = [len(whole.count) - (shortest << doublings) for doublings in range(40, -1, -1)]
        for first, end in pairwise(sorted({done, names, *(place for place in places if done < place < names)})):
            more = whole.part(slice(first, end)).moments(factor, scale, self._tolerance)
            self._totals[end] = self._totals[first] + more
        return _interpolated(leading, self._totals[names], matrices)


def moments_by_name(
    whole: FactorSum, nodes: Nodes, weights: Floats, tolerance: float | None, blocks: Iterable[Cuts] | None = None
) -> tuple[Floats, Floats]:
    """The conditional mean and variance of each name's steps, summed over the nodes with each row of `weights`.

    Without a tolerance nothing is interpolated. `blocks` gives other steps, at cuts that the sum has.
    """
    factor, scale, matrices = _stencil(whole, nodes, tolerance)
    weights = np.ascontiguousarray(_through(weights, matrices))
    blocks = (block.cuts() for block in whole.blocks()) if blocks is None else blocks
    sums = np.concatenate([weighted_moments(cuts, factor, scale, weights) * cuts.copies for cuts in blocks], axis=2)
    return sums[0], sums[1]
