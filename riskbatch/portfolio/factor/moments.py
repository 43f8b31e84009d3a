"""Conditional moments of a sum over very many names, at very many nodes."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.quadrature import typical_names
from riskbatch.kernels.recursion.conditional import STEP
from riskbatch.kernels.recursion.laws import Nodes
from riskbatch.kernels.recursion.node_placement import place_nodes
from riskbatch.kernels.recursion.outcomes import Cuts, weighted_moments
from riskbatch.portfolio.factor.factor_sum import FactorSum

_DIRECT_EVALUATIONS = 2e6
_MOST_MATRIX_CELLS = 5e7
_SPLINE_DEGREE = 7
_REACH = 6.0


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
    slices = np.flatnonzero(np.diff(scale, prepend=np.nan))
    few = len(factor) * whole.cut_count() <= _DIRECT_EVALUATIONS or len(factor) < 100 * len(slices)
    if few or tolerance is None:
        return Stencil(factor, scale, [])
    exits, count = typical_names(*whole.telling_exits(whole.count))
    if exits.link[0] == STEP:
        return Stencil(factor, scale, [])
    low, high = factor.min(), factor.max()
    limits = np.array([[low, high], [(high - low) / 4] * 2])
    spacing = 0.45 * min(1.0, tolerance / 1e-3) ** (1 / (_SPLINE_DEGREE + 1))
    starts, points, _ = place_nodes(exits, 0 * count, 0 * slices, scale[slices], limits, spacing, _REACH)
    if len(points) > len(factor) or len(points) / len(slices) * len(factor) > _MOST_MATRIX_CELLS:
        return Stencil(factor, scale, [])
    from scipy.interpolate import make_interp_spline

    matrices = [
        make_interp_spline(known, np.eye(len(known)), k=_SPLINE_DEGREE)(wanted)
        for known, wanted in zip(np.split(points, starts[1:-1]), np.split(factor, slices[1:]), strict=True)
    ]
    return Stencil(points, scale[slices].repeat(np.diff(starts)), matrices)


def _through(rows: Floats, matrices: list[Floats]) -> Floats:
    """The product with the block-diagonal matrix."""
    if not matrices:
        return rows
    parts = np.split(rows, np.cumsum([len(matrix) for matrix in matrices[:-1]], dtype=np.int64), axis=1)
    return np.concatenate([part @ matrix for part, matrix in zip(parts, matrices, strict=True)], axis=1)


def moments_at(whole: FactorSum, nodes: Nodes, tolerance: float) -> Floats:
    """For a sum with one date, the four rows of `conditional_moments` by node, of its steps and in powers of money."""
    factor, scale, matrices = _stencil(whole, nodes, tolerance)
    moments = _through(whole.moments(factor, scale), [matrix.T for matrix in matrices])
    moments[0] = np.clip(moments[0], whole.lowest - whole.origin, whole.highest - whole.origin)
    moments[1] = np.maximum(moments[1], 0)
    return moments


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


def matching_binomials(moments: Floats) -> Floats:
    """At each node, shift + jump * binomial(trials, chance) with the given moments, which are in cells.

    Mean and variance are matched exactly and the third moment nearly. Identical names get their true law.
    """
    mean, variance, third, reach = moments
    variance = np.where(mean > 1e-100, variance, 0.0)
    certain = variance < 1e-100
    variance = np.where(certain, 1.0, variance)
    # Jumps far below a cell would cost many terms that the lattice cannot tell apart.
    jump = np.maximum(np.maximum(reach, 2 * variance**1.5 * 1e-12) / variance, np.minimum(0.5, np.sqrt(variance) / 2))
    chance = np.clip(0.5 - 0.5 * third / (variance * jump), 1e-12, 1 - 1e-12)
    trials = np.maximum(np.floor(variance / (jump**2 * chance * (1 - chance)) * (1 + 1e-9)), 1)
    # Where the law would reach below 0, it starts at 0 and gives up the third moment.
    reaches_below = (variance * trials * chance > mean**2 * (1 - chance)) & (mean**2 < 200 * variance) & ~certain
    chance = np.where(reaches_below, mean**2 / (mean**2 + trials * variance), chance)
    jump = np.where(certain, 0.0, np.sqrt(variance / (trials * chance * (1 - chance))))
    return np.stack([mean - jump * trials * chance, jump, trials, chance])
