"""The law of a sum whose amounts are all multiples of one unit. Only the integral over the factor is approximate."""

import math

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.lattice import Lattice
from riskbatch.kernels.recursion.laws import Nodes, lattice_laws
from riskbatch.kernels.recursion.measures import measure_laws
from riskbatch.kernels.recursion.tail_bound import reaches_bottom
from riskbatch.portfolio.distributions import occupied
from riskbatch.portfolio.factor.exit_sum import (
    TRIM,
    ExitSum,
    LawRequest,
    finer,
    first_resolution,
    total_moments,
)
from riskbatch.portfolio.factor.lattice_plan import NO_GRANULAR_PART
from riskbatch.portfolio.factor.measured import (
    Measured,
    add_unseen_errors,
    unmeasured,
    unsettled_dates,
)

MOST_CELLS = 2**21
_ALWAYS_WORKABLE_CELLS = 100_000
_WORKABLE_OPERATIONS = 2e9
_MOST_COPIES_ONE_BY_ONE = 2500
"""With two kinds of exit the copies of a row have no binomial shortcut."""
_ROUNDS = 5


def operations(steps: Floats, count: Floats, cells: float) -> float:
    """A rough count of the vector operations that the recursion needs for one date."""
    passes = len(count) if len(steps) == 1 else count.sum()
    window = min(cells, 8 * math.sqrt(steps.max(axis=0, initial=0.0) ** 2 @ count))
    return passes * window * (4 + math.sqrt(count.sum()) / 2)


def is_workable(exit_sum: ExitSum, unit: float) -> bool:
    """Whether the exact lattice with this unit (0 for none) is small and quick enough."""
    cells = exit_sum.total / unit if unit else math.inf
    if len(exit_sum.amounts) == 2 and exit_sum.count.max() > _MOST_COPIES_ONE_BY_ONE:
        return False
    if not _ALWAYS_WORKABLE_CELLS < cells <= MOST_CELLS:
        return cells <= _ALWAYS_WORKABLE_CELLS
    return operations(exit_sum.amounts / unit, exit_sum.count, cells) <= _WORKABLE_OPERATIONS


def measure_exactly(exit_sum: ExitSum, unit: float, request: LawRequest) -> Measured:
    """The figures and laws by date on multiples of `unit`. Each date's nodes are refined to the tolerance."""
    top = round(exit_sum.total / unit)
    lattice = Lattice(np.rint(exit_sum.amounts / unit), exit_sum.count, _lowest_needed(request, unit, top), top)
    measured = unmeasured(len(exit_sum.mean), request)
    resolution = first = first_resolution(exit_sum, request)
    pending, dates_a_call = np.arange(len(exit_sum.mean)), max(1, MOST_CELLS // top)
    for _ in range(_ROUNDS):
        for start in range(0, len(pending), dates_a_call):
            _measure_dates(exit_sum, pending[start : start + dates_a_call], lattice, resolution, request, measured)
        pending = np.flatnonzero(unsettled_dates(measured, request))
        if not len(pending):
            break
        resolution = finer(resolution)
    measured.converged = not len(pending)
    add_unseen_errors(measured, exit_sum, request, first)
    return measured


def _lowest_needed(request: LawRequest, unit: float, top: int) -> int:
    """Where only layers are asked for, the law below the lowest bound matters only through its mass and mean."""
    if len(request.levels) or len(request.with_distribution):
        return 0
    return min(int(request.layers[request.layers > 0].min() / unit), top)


def _measure_dates(
    exit_sum: ExitSum,
    dates: Integers,
    lattice: Lattice,
    resolution: Resolution,
    request: LawRequest,
    measured: Measured,
) -> None:
    is_every_date = len(dates) == len(exit_sum.mean)
    rows = slice(None) if is_every_date else dates
    exits = exit_sum.exits if is_every_date else exit_sum.at(dates).exits
    nodes = exit_sum.copula.rule(exits, exit_sum.count, resolution).nodes
    unit, negligible = exit_sum.total / lattice.top, TRIM * resolution.tail
    if lattice.bottom:
        measured.means[rows] = exit_sum.mean[rows]
        cells, laws = _top_of_laws(exits, nodes, lattice, exit_sum.mean[rows] / unit, negligible)
    else:
        cells = np.arange(lattice.top + 1.0)
        laws, moments = lattice_laws(exits, nodes, lattice, NO_GRANULAR_PART, negligible)
        mean, std, std_error = total_moments(nodes, *moments)
        measured.means[rows] = unit * mean
        measured.std.value[rows], measured.std.deviations[0, rows] = unit * std, unit * std_error
    values = cells * unit
    found = measure_laws(values, laws[0], laws[1], request.levels, request.layers)
    estimates = (measured.value_at_risk, measured.expected_shortfall, measured.layers)
    for estimate, both in zip(estimates, found, strict=True):
        estimate.value[rows], estimate.deviations[0, rows] = both[0], both[1]
    kept = set(request.with_distribution.tolist())
    for row, date in enumerate(dates.tolist()):
        if date in kept:
            measured.laws[date] = occupied(values, laws[0, row], np.abs(laws[0, row] - laws[1, row]))


def _top_of_laws(
    exits: Exits, nodes: Nodes, lattice: Lattice, mean: Floats, negligible: float
) -> tuple[Floats, Floats]:
    """Cells and laws that are true above the bottom. Masses at the bottom and at 0 restore the mean and the total."""
    kept = np.flatnonzero(reaches_bottom(exits, nodes, lattice, negligible))
    nodes = Nodes(kept.searchsorted(nodes.starts), nodes.factor[kept], nodes.scale[kept], nodes.weights.take(kept, 1))
    cells = np.arange(lattice.bottom, lattice.top + 1.0)
    laws = lattice_laws(exits, nodes, lattice, NO_GRANULAR_PART, negligible)[0]
    laws[:, :, 0] += (mean - laws @ cells) / lattice.bottom
    return np.append(0.0, cells), np.concatenate([1 - laws.sum(axis=2, keepdims=True), laws], axis=2)
