"""How the mean of min(sum, cap) changes when one name moves, for all names from one backward sweep.

A tranche's share is a difference of two such means. What is swept is the shortage max(cap - sum, 0), which is 0 above
the cap, so the lattice ends there.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.recursion.exit_sweep import CappedExits, exit_sweep
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.kernels.recursion.outcomes import weighted_moments
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.factor.laws.lattice_plan import LatticePlan, PlacedSum, lowest_cell
from riskbatch.portfolio.factor.sums.exit_sum import ExitSum
from riskbatch.portfolio.factor.sums.factor_sum import TRIM, FactorSum
from riskbatch.portfolio.factor.sums.moments import moments_by_name
from riskbatch.portfolio.sensitivities.moved_sums import JUMP, MOVES, MovedSums, joined_exits, mean_steps

CHECKS = 3
"""Deviations of each change: under every other node, and on two coarser lattices."""
_CHECK_RATIOS = (1.618, 2.718)
"""Nested lattices can round a name alike, and one other lattice can agree by chance."""
_NOISE = 1e-13
_MOST_EXACT_CELLS, _MOST_EXACT_OPERATIONS, _MOST_EXACT_CUTS = 100_000, 1e8, 200_000
_MOST_EXACT_COPIES, _MOST_ROUNDED_COPIES, _MOST_KEPT_CELLS = 2000, 256, 2e6
_DIFFERENCE_CELLS = 3
_INTERPOLATION = 1e-6


class Precision(NamedTuple):
    """How finely the factor and the amounts are resolved."""

    resolution: Resolution
    cells: float
    """Up to the highest cap, where the amounts share no workable unit."""


def weighted_changes(sums: MovedSums, caps: Floats, weights: Floats, precision: Precision) -> Floats:
    """The changes in the capped means, in money, added up with weights by date, tranche and cap.

    The axes are (value and then `CHECKS` deviations), move, tranche and name.
    """
    found = np.zeros((1 + CHECKS, len(MOVES), weights.shape[1], len(sums.positions)))
    dates = np.flatnonzero(weights.any(axis=(1, 2)))
    is_fast = len(dates) > 0 and _suits_exit_sweep(sums, caps, precision.cells)
    for some in [dates] if is_fast else dates[:, None]:
        used = np.flatnonzero(weights[some].any(axis=(0, 1)))
        own = sums.at_dates(some) if is_fast else sums.at(int(some[0]))
        changes = _capped_mean_changes(own, caps[used], precision, _by_exit_sweep if is_fast else _by_sweep)
        found += np.hstack(list(weights[some][:, :, used])) @ changes.reshape(*found.shape[:2], -1, found.shape[-1])
    return found


def _suits_exit_sweep(sums: MovedSums, caps: Floats, rounded_cells: float) -> bool:
    """That sweep keeps the law before every copy of every name, and sums no names by their moments."""
    if not isinstance(base := sums.base, ExitSum) or base.count.sum() > _MOST_EXACT_COPIES:
        return False
    reach, copies = caps[caps < base.highest].max(initial=0.0), base.count.sum()
    if unit := _exact_unit(sums, reach, rounded_cells):
        return bool(copies * reach / unit <= _MOST_KEPT_CELLS)
    return bool(copies <= _MOST_ROUNDED_COPIES and copies * rounded_cells <= _MOST_KEPT_CELLS)


class _Lattice(NamedTuple):
    """A lattice's unit, and the least value that the sum can have after a move, in money."""

    unit: float
    is_exact: bool
    lowest: float


Sweep = Callable[[MovedSums, Floats, Resolution], Callable[[_Lattice], Floats]]
"""Prepares for some caps a function that gives the shortages' changes by rule, move, date, cap and name."""


def _capped_mean_changes(sums: MovedSums, caps: Floats, precision: Precision, sweep: Sweep) -> Floats:
    """By (value and then `CHECKS` deviations), move, date, cap and name."""
    base = sums.base
    changes = np.zeros((1 + CHECKS, len(MOVES), len(base.mean), len(caps), len(base.count)))
    # A moved name may have outcomes that the name itself cannot have.
    lowest = max(min(one.lowest for one in (base, *sums.moved)), base.lowest - base.sizes[-1])
    highest = max(one.highest for one in (base, *sums.moved))
    slack = _NOISE * max(abs(highest), abs(lowest))
    if (is_above := caps >= highest - slack).any():
        changes[0][:, :, is_above] = sums.mean_changes()[:, :, None]
    if not len(inside := np.flatnonzero(~is_above & (caps > lowest + slack))):
        return changes
    on_lattice, reach = sweep(sums, caps[inside], precision.resolution), caps[inside].max() - lowest
    exact_unit, unit = _exact_unit(sums, reach, precision.cells), reach / precision.cells
    fine, checked = on_lattice(_Lattice(exact_unit or unit, exact_unit > 0, lowest))
    changes[0][:, :, inside], changes[1][:, :, inside] = -fine, checked - fine
    for check, ratio in enumerate(() if exact_unit else _CHECK_RATIOS, 2):
        changes[check][:, :, inside] = on_lattice(_Lattice(ratio * unit, False, lowest))[0] - fine
    return changes


def _exact_unit(sums: MovedSums, reach: float, rounded_cells: float) -> float:
    """The unit of which all steps are multiples, if a lattice of that reach is quick enough; else 0."""
    base = sums.base
    if base.cut_count() > _MOST_EXACT_CUTS:
        return 0.0
    if isinstance(base, ExitSum):
        unit = base.shared_unit()
    else:
        steps = np.concatenate([one.cuts().step for one in (base, *sums.moved)])
        unit = shared_unit(np.abs(steps), noise=_NOISE * base.sizes[-1])
    if not unit or (cells := reach / unit) > max(_MOST_EXACT_CELLS, rounded_cells):
        return 0.0
    return unit if cells <= 2 * rounded_cells or base.operations(unit, cells) <= _MOST_EXACT_OPERATIONS else 0.0


def _by_exit_sweep(sums: MovedSums, caps: Floats, resolution: Resolution) -> Callable[[_Lattice], Floats]:
    base = sums.with_shared_nodes()
    assert isinstance(base, ExitSum)
    nodes = base.rule(base.count, resolution).nodes
    forms = joined_exits([one.telling_exits(one.count)[0] for one in (base, *sums.moved)])

    def on_lattice(lattice: _Lattice) -> Floats:
        steps = np.rint(base.amounts / lattice.unit) if lattice.is_exact else base.amounts / lattice.unit
        in_cells = CappedExits(steps, base.count, caps / lattice.unit, TRIM * resolution.tail)
        return lattice.unit * exit_sweep(forms, nodes, in_cells).transpose(4, 3, 0, 2, 1)

    return on_lattice


def _by_sweep(sums: MovedSums, caps: Floats, resolution: Resolution) -> Callable[[_Lattice], Floats]:
    whole, nodes = sums.with_shared_nodes(), dict[object, Nodes]()

    def on_lattice(lattice: _Lattice) -> Floats:
        unit, is_exact, lowest = lattice
        bottom = lowest_cell(whole, unit) - math.ceil((whole.lowest - lowest) / unit)
        top = max(math.ceil((caps.max() - whole.origin) / unit), bottom) + (0 if is_exact else _DIFFERENCE_CELLS)
        plan = LatticePlan(unit, bottom, top, resolution, exact=is_exact)
        return _shortage_changes(sums, PlacedSum(whole, plan, _INTERPOLATION, nodes), caps)[:, :, None]

    return on_lattice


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
    jumps, (slopes, bends) = mean_steps(sums.moved[JUMP])[0], weights.sum(axis=2, keepdims=True)
    squared = (cuts._replace(step=cuts.step**2) for cuts in (block.cuts() for block in sums.base.blocks()))
    squares = np.hstack([weighted_moments(cuts, nodes.factor, nodes.scale, weights[1])[0] for cuts in squared])
    second_order = bends * jumps**2 - 2 * jumps * means[1] + squares - 2 * variances[1]
    changes[JUMP] = slopes * jumps - means[0] + second_order / 2
    return changes.reshape(len(MOVES), 2, len(slope), -1).swapaxes(0, 1)
