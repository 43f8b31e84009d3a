"""The law of a sum whose amounts share no workable unit.

Each amount is split over its two neighbouring cells, which keeps its mean. A first, coarse lattice covers the
whole range. Each later one has a finer unit but reaches only as far as the figures that are still in doubt, and
replaces that part of the law. So a giant beside small loans costs a few more lattices, not a billion cells.
"""

import math
from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.figures.lattice_figures import LowerLaw
from riskbatch.kernels.figures.refinement import FIGURE, SHARED_CELLS, Demands, Records, next_lattices, take_readings
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.portfolio.distributions import Distribution
from riskbatch.portfolio.factor.laws.exact_lattice import MOST_CELLS
from riskbatch.portfolio.factor.laws.lattice_plan import (
    LatticePlan,
    PlacedSum,
    can_share_lattices,
    granular_names,
    lowest_cell,
)
from riskbatch.portfolio.factor.laws.lattice_readings import add_ripples, read_lattice
from riskbatch.portfolio.factor.laws.measured import DateFigures, Measured, add_unseen_errors, figures_of, unmeasured
from riskbatch.portfolio.factor.laws.spliced_law import spliced_law, with_quantiles
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum, LawRequest, finer, first_resolution
from riskbatch.portfolio.factor.sums.moments import LeadingMoments

_FIRST_CELLS = 256
WIDER_NODES = 1.24
"""Unequal amounts make conditional laws wider than the count of names says."""
_ALIKE_TOPS = 1.25
_MOST_LATTICES = 60
_MOST_OPERATIONS = 2e11


def measure_rounded(whole: FactorSum, shared_unit: float, request: LawRequest) -> Measured:
    """The figures and laws by date, with errors that include the rounding. `shared_unit` is 0 if there is none."""
    dates, levels = len(whole.mean), len(request.levels)
    measured, resolution = unmeasured(dates, request), first_resolution(whole, request)
    resolution = resolution._replace(spacing=WIDER_NODES * resolution.spacing)
    figures = np.zeros((dates, 2 * levels + len(request.layer_ends) + 1), FIGURE)
    for first, some in _by_lattices(whole):
        if some.span:
            measured.converged &= _Refinement(some, first, shared_unit, request, figures).settle(resolution, measured)
        else:
            measured.laws[first] = law = Distribution(np.array([some.origin]), np.ones(1))
            measured.means[first], figures["value"][first] = whole.mean[first], figures_of(law, 0.0, request).joined()
    errors = figures["node_error"] + figures["hidden_error"] + figures["bias"]
    measured.record(slice(None), DateFigures.split(figures["value"], request), DateFigures.split(errors, request))
    last = figures[-1, :levels]
    measured.smooth_units = np.where((last["hidden_error"] < last["unit"]) & (last["noise"] > 0), last["unit"], 0.0)
    add_unseen_errors(measured, whole, request, resolution)
    return measured


def _by_lattices(whole: FactorSum) -> Iterator[tuple[int, FactorSum]]:
    """The sum at each run of dates that are refined together, after the position of the first."""
    if can_share_lattices(whole):
        return iter([(0, whole)])
    # Later dates come first because they set the scale of the layers' errors.
    return ((date, whole.at(date)) for date in reversed(range(len(whole.mean))))


def _shared_plans(plans: dict[int, LatticePlan]) -> list[tuple[range, LatticePlan]]:
    """From plans by rising date, one for each run of dates whose plans differ only a little in their tops."""
    shared: list[tuple[range, LatticePlan]] = []
    for date, plan in plans.items():
        if shared and shared[-1][0].stop == date:
            run, before = shared[-1]
            low, high = sorted((plan.top, before.top))
            is_alike = (plan.unit, plan.resolution) == (before.unit, before.resolution) and high <= _ALIKE_TOPS * low
            if is_alike and high * len(run) < MOST_CELLS:
                shared[-1] = range(run.start, date + 1), plan if plan.top == high else before
                continue
        shared.append((range(date, date + 1), plan))
    return shared


def _nodes_at(nodes: Nodes, dates: slice) -> Nodes:
    starts = nodes.starts[dates.start : dates.stop + 1]
    own = slice(starts[0], starts[-1])
    return Nodes(starts - starts[0], nodes.factor[own], nodes.scale[own], nodes.weights[:, own].copy())


class _Refinement:
    """Ever finer lattices for a run of dates. They fill in the rows of `figures` from `first` on.

    Neighbouring dates that need the same cells go through the recursion together.
    """

    def __init__(self, whole: FactorSum, first: int, shared_unit: float, request: LawRequest, figures: Records) -> None:
        self._whole, self._shared_unit, self._request, self._figures = whole, shared_unit, request, figures
        self._dates, self._start = range(first, first + len(whole.mean)), whole.origin
        self._nodes: dict[object, Nodes] = {}
        """For all the dates."""
        self._moments = LeadingMoments(whole, request.tolerance)
        kept = (date for date in request.with_distribution.tolist() if date in self._dates)
        self._parts: dict[int, list[LowerLaw]] = {date: [] for date in kept}
        places = figures["place"][first : self._dates.stop, 2 * len(request.levels) :]
        places[:, :-1] = np.where(request.layers < whole.highest, request.layers, whole.lowest).max(axis=0)
        places[:, -1] = whole.lowest

    def settle(self, resolution: Resolution, measured: Measured) -> bool:
        """Also fills in the means and laws of `measured`. Returns whether all figures meet the tolerance."""
        whole, request, dates = self._whole, self._request, self._dates
        demands = Demands(
            len(request.levels), request.layer_ends, request.layer_floors, request.tolerance, request.may_be_negative
        )
        resolutions, given_up, unit = dict.fromkeys(dates, resolution), set[int](), whole.span / _FIRST_CELLS
        first = LatticePlan(unit, lowest_cell(whole, unit), self._cell_of(whole.highest, unit), resolution)
        plans = dict.fromkeys(dates, first)
        for lattices in range(_MOST_LATTICES):
            for some, plan in _shared_plans(plans):
                measured.means[some.start : some.stop] = self._add_lattice(some, plan, is_first=not lattices)
            wanted = next_lattices(self._figures, dates.start, dates.stop, self._start, self._shared_unit, demands)
            plans = {}
            for date, (unit, reach, needs_more_nodes) in zip(dates, wanted.tolist(), strict=True):
                if unit and date not in given_up:
                    resolutions[date] = finer(resolutions[date]) if needs_more_nodes else resolutions[date]
                    if self._is_affordable(plan := self._plan(unit, reach, resolutions[date]), lattices):
                        plans[date] = plan
                    else:
                        given_up.add(date)
            if not plans:
                break
        for date, parts in self._parts.items():
            quantiles = self._figures["value"][date, : len(request.levels)]
            measured.laws[date] = with_quantiles(spliced_law(parts), request.levels, quantiles)
        return not wanted[:, 0].any()

    def _add_lattice(self, dates: range, plan: LatticePlan, *, is_first: bool) -> Floats:
        """Takes the figures that the lattice covers at these dates, and returns their means."""
        whole, nodes, request, first = self._whole, self._nodes, self._request, self._dates.start
        if dates != self._dates:
            some = slice(dates.start - first, dates.stop - first)
            whole, nodes = whole.at_dates(some), {key: _nodes_at(known, some) for key, known in nodes.items()}
        read = read_lattice(PlacedSum(whole, plan, request.tolerance, nodes, self._moments), request)
        if not is_first:
            add_ripples(read, whole, request)
        take_readings(self._figures[dates.start : dates.stop], read.found, len(request.levels), read.rounding)
        for date in self._parts.keys() & dates:
            self._parts[date].append(read.laws[date - dates.start])
        if plan.bottom:  # a finer lattice has no mass where a coarser one had none
            empty_cells = max(int(np.argmax(read.laws[0].laws[0] > 0)) - 2, 0)
            self._start = min(whole.origin, read.rounding.start + plan.unit * empty_cells)
        return read.means

    def _plan(self, unit: float, reach: float, resolution: Resolution) -> LatticePlan:
        bottom = max(self._cell_of(self._start, unit), lowest_cell(self._whole, unit))
        top = max(self._cell_of(min(reach, self._whole.highest), unit), bottom)
        return LatticePlan(unit, bottom, top, resolution, exact=unit == self._shared_unit)

    def _cell_of(self, value: float, unit: float) -> int:
        return math.floor((value - self._whole.origin) / unit * (1 + 1e-12))

    def _is_affordable(self, plan: LatticePlan, lattices: int) -> bool:
        cells = plan.top - plan.bottom
        if cells > MOST_CELLS or plan.resolution.spacing <= 0.02:
            return False
        if not lattices or cells <= SHARED_CELLS:
            return True
        small = granular_names(self._whole, plan.unit)
        large = self._whole.part(slice(small, None)) if small else self._whole
        return large.operations(plan.unit, cells) <= _MOST_OPERATIONS
