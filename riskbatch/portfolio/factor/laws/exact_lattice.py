"""The law of a sum whose amounts are all multiples of one unit. Only the integral over the factor is approximate."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.figures.measures import measure_laws
from riskbatch.kernels.recursion.lattice import Lattice
from riskbatch.kernels.recursion.nodes import Nodes, total_moments
from riskbatch.kernels.recursion.tail_bound import reaches_bottom
from riskbatch.portfolio.distributions import occupied
from riskbatch.portfolio.factor.laws.lattice_plan import NO_GRANULAR_PART, LatticePlan, PlacedSum
from riskbatch.portfolio.factor.laws.measured import (
    Measured,
    add_unseen_errors,
    unmeasured,
    unsettled_dates,
)
from riskbatch.portfolio.factor.laws.node_blocks import exit_laws
from riskbatch.portfolio.factor.sums.exit_sum import ExitSum
from riskbatch.portfolio.factor.sums.factor_sum import (
    TRIM,
    FactorSum,
    LawRequest,
    finer,
    first_resolution,
)

MOST_CELLS = 2**21
ALWAYS_WORKABLE_CELLS = 100_000
_WORKABLE_OPERATIONS = 2e9
_MOST_COPIES_ONE_BY_ONE = 2500
"""With two kinds of exit the copies of a row have no binomial shortcut."""
_ROUNDS = 5


def is_workable(whole: FactorSum, unit: float) -> bool:
    """Whether the exact lattice with this unit (0 for none) is small and quick enough."""
    cells = whole.span / unit if unit else math.inf
    if isinstance(whole, ExitSum) and len(whole.amounts) == 2 and whole.count.max() > _MOST_COPIES_ONE_BY_ONE:
        return False
    if not ALWAYS_WORKABLE_CELLS < cells <= MOST_CELLS:
        return cells <= ALWAYS_WORKABLE_CELLS
    return whole.operations(unit, cells) <= _WORKABLE_OPERATIONS


class _Laws(NamedTuple):
    """The laws of some dates, and their moments in money."""

    dates: Integers
    values: Floats
    laws: Floats
    """By rule, date and value."""
    mean: Floats
    std: Floats
    std_error: Floats


def measure_exactly(whole: FactorSum, unit: float, request: LawRequest) -> Measured:
    """The figures and laws by date on multiples of `unit`. Each date's nodes are refined to the tolerance."""
    measured = unmeasured(len(whole.mean), request)
    resolution = first = first_resolution(whole, request)
    pending = np.arange(len(whole.mean))
    for _ in range(_ROUNDS):
        if isinstance(whole, ExitSum):
            found = _exit_laws(whole, pending, unit, resolution, request)
        else:
            found = (_outcome_law(whole.at(date), date, unit, resolution, request) for date in pending.tolist())
        for laws in found:
            _record(laws, request, measured)
        pending = np.flatnonzero(unsettled_dates(measured, request))
        if not len(pending):
            break
        resolution = finer(resolution)
    measured.converged = not len(pending)
    add_unseen_errors(measured, whole, request, first)
    return measured


def _record(found: _Laws, request: LawRequest, measured: Measured) -> None:
    dates, values, laws = found[:3]
    rows = slice(None) if len(dates) == len(measured.means) else dates
    measured.means[rows], measured.std.value[rows], measured.std.deviations[0, rows] = found[3:]
    estimates = (measured.value_at_risk, measured.expected_shortfall, measured.layers)
    figures = measure_laws(values, laws[0], laws[1], request.levels, request.layers)
    for estimate, both in zip(estimates, figures, strict=True):
        estimate.value[rows], estimate.deviations[0, rows] = both[0], both[1]
    kept = set(request.with_distribution.tolist())
    for row, date in enumerate(dates.tolist()):
        if date in kept:
            measured.laws[date] = occupied(values, laws[0, row], np.abs(laws[0, row] - laws[1, row]))


def _outcome_law(one_date: FactorSum, date: int, unit: float, resolution: Resolution, request: LawRequest) -> _Laws:
    bottom, top = (round((end - one_date.origin) / unit) for end in (one_date.lowest, one_date.highest))
    placed = PlacedSum(one_date, LatticePlan(unit, bottom, top, resolution, exact=True), request.tolerance)
    laws, moments, _ = placed.laws()
    means, std, std_error = (unit * moment for moment in total_moments(placed.nodes, *moments))
    return _Laws(np.array([date]), placed.values, laws, one_date.origin + means[:, 0], std, std_error)


def _exit_laws(
    whole: ExitSum, pending: Integers, unit: float, resolution: Resolution, request: LawRequest
) -> Iterator[_Laws]:
    """Many dates in each call of the kernel, as their lattice is the same."""
    top, negligible = round(whole.highest / unit), TRIM * resolution.tail
    lattice = Lattice(np.rint(whole.amounts / unit), whole.count, _lowest_needed(request, unit, top), top)
    unit, dates_a_call = whole.highest / top, max(1, MOST_CELLS // top)
    for start in range(0, len(pending), dates_a_call):
        dates = pending[start : start + dates_a_call]
        some = whole if len(dates) == len(whole.mean) else whole.at_dates(dates)
        nodes = some.rule(some.count, resolution).nodes
        if lattice.bottom:
            cells, laws = _top_of_laws(some, nodes, lattice, some.mean / unit, negligible)
            yield _Laws(dates, cells * unit, laws, some.mean, 0 * some.mean, 0 * some.mean)
        else:
            laws, moments = exit_laws(some, nodes, lattice, NO_GRANULAR_PART, negligible)
            means, std, std_error = total_moments(nodes, *moments)
            yield _Laws(dates, np.arange(top + 1.0) * unit, laws, unit * means[:, 0], unit * std, unit * std_error)


def _lowest_needed(request: LawRequest, unit: float, top: int) -> int:
    """Where only layers are asked for, the law below the lowest bound matters only through its mass and mean."""
    if len(request.levels) or len(request.with_distribution):
        return 0
    return min(int(request.layers[request.layers > 0].min() / unit), top)


def _top_of_laws(
    whole: ExitSum, nodes: Nodes, lattice: Lattice, mean: Floats, negligible: float
) -> tuple[Floats, Floats]:
    """Cells and laws that are true above the bottom. Masses at the bottom and at 0 restore the mean and the total."""
    kept = np.flatnonzero(reaches_bottom(whole.exits, nodes, lattice, negligible))
    nodes = Nodes(kept.searchsorted(nodes.starts), nodes.factor[kept], nodes.scale[kept], nodes.weights.take(kept, 1))
    cells = np.arange(lattice.bottom, lattice.top + 1.0)
    laws = exit_laws(whole, nodes, lattice, NO_GRANULAR_PART, negligible)[0]
    laws[:, :, 0] += (mean - laws @ cells) / lattice.bottom
    return np.append(0.0, cells), np.concatenate([1 - laws.sum(axis=2, keepdims=True), laws], axis=2)
