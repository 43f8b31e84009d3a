"""Building blocks of the copulas' rules."""

from collections.abc import Callable, Sequence

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import FactorRule, Resolution, select_exits
from riskbatch.kernels.quadrature.node_placement import GROWTH, place_nodes
from riskbatch.kernels.quadrature.node_weights import are_alike, divide_weights, evenly, weigh_nodes
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.nodes import Nodes

LIMIT_LAW_SPACING = 0.01
REACH = 3.0
_FEW_SAMPLES, _MANY_SAMPLES, _OUTLIERS = 16, 2048, 64
_MOST_SORTED = 16_384


def typical_names(exits: Exits, count: Floats) -> tuple[Exits, Floats]:
    """The exits and counts of a sample of the names that needs the same nodes as all of them."""
    if len(count) <= _FEW_SAMPLES:
        return exits, count
    # Names whose probabilities change over the same stretch of the factor can stand for one another.
    ends, alike = exits.offset[0, -1], are_alike(exits.offset, exits.slope)
    samples = _FEW_SAMPLES if alike else _MANY_SAMPLES
    if len(count) <= samples:
        return exits, count
    share = count.sum() / samples
    if len(count) <= _MOST_SORTED:
        order = ends.argsort(kind="stable")
        chosen = order[evenly(count[order], samples)]
    else:
        thinned = evenly(count, _MOST_SORTED)
        chosen = thinned[np.argsort(ends[thinned], kind="stable")][evenly(np.ones(_MOST_SORTED), samples)]
    if alike:
        return select_exits(exits, names=chosen), np.full(samples, share)
    # A sample may miss the few names that need the finest nodes. Names come in rising order of size.
    steepness = np.abs(exits.slope[0])
    steep = np.flatnonzero(steepness > steepness[chosen].max())
    steepest = steep[np.argsort(steepness[steep], kind="stable")[-_OUTLIERS:]]
    outliers = np.union1d(steepest, np.arange(len(count) - _OUTLIERS, len(count)))
    counts = np.append(np.full(samples, share), np.zeros(len(outliers)))
    return select_exits(exits, names=np.append(chosen, outliers)), counts


def density_rule(
    exits: Exits,
    count: Floats,
    density: Callable[[Floats], Floats],
    limits: Floats,
    resolution: Resolution,
    slices: tuple[Integers, Floats] | None = None,
) -> FactorRule:
    """A rule at each date, or for each date and scale in `slices`. Its weights are not yet normalised."""
    exits, count = typical_names(exits, count)
    dates, scales = slices or (np.arange(exits.offset.shape[1]), np.ones(exits.offset.shape[1]))
    spacing = resolution.spacing
    if resolution.limit_law:
        count, spacing = np.zeros(len(count)), spacing * LIMIT_LAW_SPACING
    starts, factor, widths = place_nodes(exits, count, dates, scales, limits, spacing, REACH)
    return FactorRule(Nodes(starts, factor, *weigh_nodes(starts, scales, widths, density(factor))), widths)


def normalised(rule: FactorRule) -> FactorRule:
    """The rule with each date's weights scaled, in place, to add up to 1. Raises if they were more than 1e-4 off."""
    starts, weights = rule.nodes.starts, rule.nodes.weights
    mass = np.add.reduceat(weights, starts[:-1], axis=1)
    if not divide_weights(starts, weights, mass, 1e-4):
        raise ArithmeticError(f"the factor's nodes hold a probability of {mass[0].min()} to {mass[0].max()}")
    return rule


def without_lightest(rule: FactorRule, mass: float) -> FactorRule:
    """The rule without each date's lightest nodes, which together hold at most this probability."""
    starts, factor, scale, weights = rule.nodes
    sizes = np.diff(starts)
    kept = np.flatnonzero(weights[0] * sizes.repeat(sizes) > mass)
    nodes = Nodes(kept.searchsorted(starts), factor[kept], scale[kept], weights.take(kept, axis=1))
    return FactorRule(nodes, rule.widths[kept])


def joined_dates(rules: Sequence[FactorRule]) -> FactorRule:
    """One rule from those of single dates."""
    _, factor, scale, weights = (np.concatenate(part, axis=-1) for part in zip(*(r.nodes for r in rules), strict=True))
    starts = np.cumsum([0, *(len(rule.widths) for rule in rules)])
    return FactorRule(Nodes(starts, factor, scale, weights), np.concatenate([rule.widths for rule in rules]))


def atom_rule(atoms: Sequence[tuple[Floats, Floats]]) -> FactorRule:
    """An exact rule from each date's values of the factor and their probabilities."""
    starts = np.cumsum([0, *(len(factor) for factor, _ in atoms)])
    factor, weight = (np.concatenate(part) for part in zip(*atoms, strict=True))
    return FactorRule(Nodes(starts, factor, np.ones(len(factor)), np.stack([weight, weight])), np.zeros(len(factor)))


def single_node(dates: int) -> FactorRule:
    """The rule for names that do not depend on the factor."""
    nodes = Nodes(np.arange(dates + 1), np.zeros(dates), np.ones(dates), np.ones((2, dates)))
    return FactorRule(nodes, np.zeros(dates))


def density_limits(points: Floats, density: Floats) -> Floats:
    """Two rows, points and the widest gap between nodes at each, for a density tabulated on an even grid.

    They are the `limits` of `place_nodes`.
    """
    peak, step = density.max(), points[1] - points[0]
    # Deep in the tails the table may be rounding noise, and slowly growing gaps are enough there.
    depth = -np.log(np.maximum(density / peak, 1e-300))
    bend = np.abs(np.diff(depth, 2, prepend=depth[0], append=depth[-1])) / step**2 / (1 + depth / 6)
    bend[[0, -1]] = 0
    gaps = np.where(depth < 16, 0.38 / np.sqrt(bend + 1e-12), points[-1] - points[0])
    gaps = _slowly_growing(gaps, points)
    passed = np.floor(np.cumsum(2 * step / gaps))
    kept = np.flatnonzero(np.diff(passed, prepend=-1) > 0)
    kept = np.union1d(kept, len(points) - 1)
    return np.stack([points[kept], gaps[kept]])


def _slowly_growing(gaps: Floats, points: Floats) -> Floats:
    """The gaps, lowered until they grow by at most `GROWTH` a unit of distance in either direction."""
    allowance = GROWTH * points
    gaps = np.minimum.accumulate(gaps - allowance) + allowance
    return np.minimum.accumulate((gaps + allowance)[::-1])[::-1] - allowance
