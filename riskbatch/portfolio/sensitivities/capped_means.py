"""How the mean of min(sum, cap) at one date changes when one name moves, for all names from one backward sweep.

A tranche's share is a difference of two such means. What is swept is the shortage max(cap - sum, 0), which is 0 above
the cap, so the lattice ends there.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.recursion.laws import Nodes
from riskbatch.kernels.recursion.outcomes import weighted_moments
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.factor.factor_sum import FactorSum
from riskbatch.portfolio.factor.lattice_plan import LatticePlan, PlacedSum, lowest_cell
from riskbatch.portfolio.factor.moments import moments_by_name
from riskbatch.portfolio.sensitivities.moved_sums import JUMP, MOVES, MovedSums, mean_steps

CHECKS = 3
"""Deviations of each change: under every other node, and on two coarser lattices."""
_CHECK_RATIOS = (1.618, 2.718)
"""Nested lattices can round a name alike, and one other lattice can agree by chance."""
_NOISE = 1e-13
_MOST_EXACT_CELLS, _MOST_EXACT_OPERATIONS, _MOST_EXACT_CUTS = 100_000, 1e8, 200_000
_DIFFERENCE_CELLS = 3
_INTERPOLATION = 1e-6


class Precision(NamedTuple):
    """How finely the factor and the amounts are resolved."""

    resolution: Resolution
    cells: float
    """Up to the highest cap, where the amounts share no workable unit."""


def capped_mean_changes(sums: MovedSums, caps: Floats, precision: Precision) -> Floats:
    """The changes in money for sums with one date, by (value and then `CHECKS` deviations), move, cap and name."""
    base, jumps = sums.base, mean_steps(sums.moved[JUMP])
    changes = np.zeros((1 + CHECKS, len(MOVES), len(caps), len(jumps)))
    # A moved name may have outcomes that the name itself cannot have.
    lowest = base.lowest + max(min(one.lowest - base.lowest for one in sums.moved), -base.sizes[-1])
    highest = max(base.highest, *(one.highest for one in sums.moved))
    lowest, slack = min(lowest, base.lowest), _NOISE * max(abs(highest), abs(lowest))
    is_above = caps >= highest - slack
    if is_above.any():
        changes[0][:, is_above] = sums.mean_changes()[:, None]
    if not len(inside := np.flatnonzero(~is_above & (caps > lowest + slack))):
        return changes
    caps, whole, nodes = caps[inside], sums.with_shared_nodes(), dict[object, Nodes]()

    def on_lattice(unit: float, *, exact: bool = False) -> Floats:
        bottom = lowest_cell(whole, unit) - math.ceil((base.lowest - lowest) / unit)
        top = max(math.ceil((caps.max() - base.origin) / unit), bottom) + (0 if exact else _DIFFERENCE_CELLS)
        plan = LatticePlan(unit, bottom, top, precision.resolution, exact=exact)
        return -_shortage_changes(sums, PlacedSum(whole, plan, _INTERPOLATION, nodes), caps)

    reach = caps.max() - lowest
    exact_unit, unit = _exact_unit(sums, reach, precision.cells), reach / precision.cells
    fine, checked = on_lattice(exact_unit or unit, exact=exact_unit > 0)
    changes[0][:, inside], changes[1][:, inside] = fine, checked - fine
    for check, ratio in enumerate(() if exact_unit else _CHECK_RATIOS, 2):
        changes[check][:, inside] = on_lattice(ratio * unit)[0] - fine
    return changes


def _exact_unit(sums: MovedSums, reach: float, rounded_cells: float) -> float:
    """The unit of which all steps are multiples, if a lattice of that reach is quick enough; else 0."""
    base = sums.base
    if base.cut_count() > _MOST_EXACT_CUTS:
        return 0.0
    steps = np.abs(np.concatenate([one.cuts().step for one in (base, *sums.moved[: JUMP + 1])]))
    unit = shared_unit(steps, noise=_NOISE * base.sizes[-1])
    if not unit or (cells := reach / unit) > max(_MOST_EXACT_CELLS, rounded_cells):
        return 0.0
    return unit if cells <= 2 * rounded_cells or base.operations(unit, cells) <= _MOST_EXACT_OPERATIONS else 0.0


def _shortage_changes(sums: MovedSums, placed: PlacedSum, caps: Floats) -> Floats:
    """The changes in the mean of max(cap - sum, 0), by rule, move, cap and name."""
    small = 0 if placed.granular is None else len(placed.granular.count)
    large, gap = sums.part(slice(small, None)) if small else sums, _DIFFERENCE_CELLS * placed.plan.unit
    shifted = np.concatenate([caps, caps - gap, caps + gap]) if small else caps
    probes = large.probes()
    by_cut, by_probe, at_nodes = placed.sweep(np.maximum(shifted[:, None] - placed.values, 0.0), probes)
    if len(with_cuts := np.flatnonzero(np.diff(probes.starts[::2]))):
        by_probe[:, :, with_cuts] += np.add.reduceat(by_cut, probes.starts[2 * with_cuts], axis=2)
    by_form = by_probe[:, : len(caps)].reshape(2, len(caps), len(large.positions), 1 + len(MOVES)).transpose(0, 3, 1, 2)
    changes = by_form[:, 1:] - by_form[:, :1]
    if not small:
        return changes
    here, above, below = np.split(at_nodes[0], 3)
    slope, bend = (above - below) / (2 * gap), (above - 2 * here + below) / gap**2
    return np.concatenate([_by_moments(sums.part(slice(small)), placed.nodes, slope, bend), changes], axis=3)


def _by_moments(sums: MovedSums, nodes: Nodes, slope: Floats, bend: Floats) -> Floats:
    """As `_shortage_changes` for small names, from the mean payoff's derivatives in a shift, by cap and node.

    If a name's mean moves by m and its variance by v, the payoff moves by slope * m + bend * (v + m^2) / 2.
    """
    weights = (np.stack([slope, bend])[:, None] * nodes.weights[:, None]).reshape(2, -1, len(nodes.factor))

    def summed(whole: FactorSum) -> Floats:
        """By mean or variance, slope or bend, rule and cap together, and name."""
        moments = moments_by_name(whole, nodes, np.concatenate(weights), _INTERPOLATION)
        return np.reshape(moments, (2, *weights.shape[:2], -1)) / whole.count

    means, variances = base = summed(sums.base)
    changes = np.empty((len(MOVES), *means[0].shape))
    for move in set(MOVES) - {JUMP}:  # these are so slight that m^2 is nothing beside v
        gained = summed(sums.moved[move]) - base
        changes[move] = gained[0, 0] + gained[1, 1] / 2
    jumps, (slopes, bends) = mean_steps(sums.moved[JUMP]), weights.sum(axis=2, keepdims=True)
    squared = (cuts._replace(step=cuts.step**2) for cuts in (block.cuts() for block in sums.base.blocks()))
    squares = np.hstack([weighted_moments(cuts, nodes.factor, nodes.scale, weights[1])[0] for cuts in squared])
    second_order = bends * jumps**2 - 2 * jumps * means[1] + squares - 2 * variances[1]
    changes[JUMP] = slopes * jumps - means[0] + second_order / 2
    return changes.reshape(len(MOVES), 2, len(slope), -1).swapaxes(0, 1)
