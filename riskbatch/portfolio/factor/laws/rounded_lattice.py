"""The law of a sum whose amounts share no workable unit.

Each amount is split over its two neighbouring cells, which keeps its mean. A first, coarse lattice covers the
whole range. Each later one has a finer unit but reaches only as far as the figures that are still in doubt, and
replaces that part of the law. So a giant beside small loans costs a few more lattices, not a billion cells.
"""

import math

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.figures.lattice_figures import LUMPY_CELLS, NEIGHBOURS, LowerLaw, lower_figures
from riskbatch.kernels.recursion.nodes import Nodes, total_moments
from riskbatch.portfolio.distributions import Distribution
from riskbatch.portfolio.factor.laws.exact_lattice import MOST_CELLS
from riskbatch.portfolio.factor.laws.lattice_plan import LatticePlan, PlacedSum, granular_names, lowest_cell
from riskbatch.portfolio.factor.laws.measured import (
    DateFigures,
    Measured,
    add_unseen_errors,
    allowed_errors,
    figures_of,
    unmeasured,
)
from riskbatch.portfolio.factor.laws.spliced_law import spliced_law, with_quantiles
from riskbatch.portfolio.factor.sums.factor_sum import (
    LEFT_OUT,
    FactorSum,
    LawRequest,
    finer,
    first_resolution,
)
from riskbatch.portfolio.factor.sums.moments import LeadingMoments

_FIRST_CELLS = 256
_SHARED_CELLS = 2048
"""Up to this size, one lattice serves figures that would need less of a lattice each."""
_MOST_DIVISIONS = 32
"""Of a cell in one go: a coarse lattice says only roughly where a figure lies."""
_CELLS_A_FIGURE = 8.0
"""A smooth quantile needs about this many cells below it, over the root of the tolerance."""
_FIRST_GUESS = 0.27
"""Of the unit at which a layer's hidden error alone would be allowed; its bias tends to be ten times that."""
_SMOOTH_POWER = 1.5
"""The bias of rounding falls with the square of the noise where the law is smooth, and at a lump with the noise."""
_WIDER_NODES = 1.24
"""Unequal amounts make conditional laws wider than the count of names says."""
_MOST_LATTICES = 60
_MOST_OPERATIONS = 2e11


def measure_rounded(whole: FactorSum, shared_unit: float, request: LawRequest) -> Measured:
    """The figures and laws by date, with errors that include the rounding. `shared_unit` is 0 if there is none."""
    measured = unmeasured(len(whole.mean), request)
    resolution = first_resolution(whole, request)
    resolution = resolution._replace(spacing=_WIDER_NODES * resolution.spacing)
    # Later dates come first because they set the scale of the layers' errors.
    for date in reversed(range(len(whole.mean))):
        one_date = whole.at(date)
        if not one_date.span:
            law, measured.means[date] = Distribution(np.array([one_date.origin]), np.ones(1)), whole.mean[date]
            measured.record(date, figures_of(law, 0.0, request))
            measured.laws[date] = law
            continue
        refinement = _Refinement(one_date, shared_unit, request)
        measured.converged &= refinement.settle(resolution, measured, date)
        if date in request.with_distribution:
            measured.laws[date] = refinement.law()
        if date == len(whole.mean) - 1:
            measured.smooth_units = refinement.smooth_units()
    add_unseen_errors(measured, whole, request, resolution)
    return measured


class _Refinement:
    """One date's figures on ever finer lattices. Vectors are laid out as by `DateFigures.joined`."""

    def __init__(self, whole: FactorSum, shared_unit: float, request: LawRequest) -> None:
        self.whole, self.shared_unit, self.request = whole, shared_unit, request
        self.levels = len(request.levels)
        self.parts: list[LowerLaw] = []
        self.nodes: dict[object, Nodes] = {}
        self.moments = LeadingMoments(whole, request.tolerance)
        state = np.zeros((6, 2 * self.levels + len(request.layer_ends) + 1))
        # Each figure comes from the last lattice that covered it, which had this unit and this rounding noise.
        self.figures, self.units, self.noises = state[:3]
        self.node_errors, self.hidden_errors, self.biases = state[3:]
        bounds = np.where(request.layers < whole.highest, request.layers, whole.lowest).max(axis=0)
        self.places = np.concatenate([np.zeros(2 * self.levels), bounds, [whole.lowest]])
        """The value up to which each figure needs the law in detail."""

    def settle(self, resolution: Resolution, measured: Measured, date: int) -> bool:
        """Fills in the date's row of `measured`. Returns whether all figures meet the tolerance."""
        whole, request = self.whole, self.request
        unit = whole.span / _FIRST_CELLS
        plan = LatticePlan(unit, lowest_cell(whole, unit), self._cell_of(whole.highest, unit), resolution)
        for lattice in range(_MOST_LATTICES):
            covered = self._add_lattice(plan)
            measured.means[date] = self.parts[-1].means[0]
            errors = self.node_errors + self.hidden_errors + self.biases
            measured.record(date, DateFigures.split(self.figures, request), DateFigures.split(errors, request))
            allowed = allowed_errors(measured, request, date).joined()
            unsettled = errors > allowed
            if not unsettled.any():
                return True
            by_nodes = covered & unsettled & (self.node_errors > np.maximum(0.3 * allowed, errors / 3))
            plan = self._next_plan(plan, unsettled, allowed)
            if by_nodes.any():
                plan = plan._replace(resolution=finer(plan.resolution))
            if not self._is_affordable(plan, lattice):
                break
        return False

    def law(self) -> Distribution:
        """The law from all lattices so far."""
        return with_quantiles(spliced_law(self.parts), self.request.levels, self.figures[: self.levels])

    def smooth_units(self) -> Floats:
        """By level, the unit of a lattice on which the law is smooth at the quantile; 0 where it is lumpy."""
        units = self.units[: self.levels]
        return np.where((self.hidden_errors[: self.levels] < units) & (self.noises[: self.levels] > 0), units, 0.0)

    def _cell_of(self, value: float, unit: float) -> int:
        return math.floor((value - self.whole.origin) / unit * (1 + 1e-12))

    def _add_lattice(self, plan: LatticePlan) -> Flags:
        """Takes from the plan's lattice the figures that it covers, and returns which they are."""
        whole, levels = self.whole, self.levels
        placed = PlacedSum(whole, plan, self.request.tolerance, self.nodes, self.moments)
        part, std, std_error = _lower_law(placed)
        self.parts.append(part)
        found = lower_figures(part, self.request.levels, self.request.layers)
        found[:2, -1] = std, std_error
        figures, node_errors, hidden_errors, bends = *found[:3], found[3, :levels]
        covered, noise = ~np.isnan(figures), _rounding_noise(placed) if part.blur else 0.0
        is_rounded = np.where(self.places > whole.lowest, noise > 0, False)
        is_rounded[: 2 * levels] = noise > 0
        for level in range(levels if noise else 0):
            if figures[level] == whole.lowest == whole.origin and part.blur <= whole.smallest_step():
                # A quantile of nothing is exact once no amount can be rounded down to nothing.
                hidden_errors[level::levels][:2] = is_rounded[level::levels][:2] = 0
            elif hidden_errors[level] < part.blur and len(self.parts) > 1:
                hidden_errors[level] = min(
                    hidden_errors[level] + self._ripple(figures[level], plan), LUMPY_CELLS * part.blur
                )
        changes, ratios = np.abs(figures - self.figures), self.noises / (noise or 1.0)
        # A smooth quantile moves with its shortfall, which a coarse lattice shows far more steadily.
        np.copyto(changes[:levels], changes[levels : 2 * levels] * bends, where=hidden_errors[:levels] < part.blur)
        powers = np.where(found[3] > 0, _SMOOTH_POWER, 1.0)
        powers[: 2 * levels] = 1.0  # the far tail also feels lumps too fine to show, and the summing by moments
        biases = changes / np.maximum(ratios**powers - 1, 0.7)
        if len(self.parts) > 1:
            biases = np.where(self.units > plan.unit, biases, self.biases)
        else:
            # With nothing to compare, only a layer's bias has a bound: that if every name moved and was split evenly.
            biases = hidden_errors * (noise / plan.unit) ** 2 / 4
            biases[: 2 * levels if placed.granular is None else None] = np.inf
        for kept, new in (
            (self.biases, np.where(is_rounded, biases, 0.0)),
            (self.figures, figures),
            (self.units, plan.unit),
            (self.noises, noise),
            (self.node_errors, node_errors),
            (self.hidden_errors, hidden_errors),
        ):
            np.copyto(kept, new, where=covered)
        # A quantile that was looked for and not found lies further out.
        quantiles, reach = self.places[:levels], part.start + plan.unit * (plan.top - plan.bottom)
        missed = np.where(quantiles < reach, reach + (reach - part.start) / 2, quantiles)
        quantiles[:] = self.places[levels : 2 * levels] = np.where(covered[:levels], figures[:levels], missed)
        return covered

    def _ripple(self, quantile: float, plan: LatticePlan) -> float:
        whole = self.whole
        allowed = self.request.tolerance * max(abs(quantile), 10 * plan.unit)
        return whole.ripples().quantile_error(abs(quantile - whole.origin), whole.mean_movement(), plan.unit, allowed)

    def _wanted_units(self, allowed: Floats) -> Floats:
        """For each figure, a unit at which it is likely to meet its allowed error."""
        levels, units, tolerance = self.levels, self.units, self.request.tolerance
        allowed = np.maximum(allowed - np.minimum(self.node_errors, 0.3 * allowed), 1e-300)
        with np.errstate(all="ignore"):
            shortfall = (self.biases + self.hidden_errors) / allowed
            wanted = 0.8 * units / np.sqrt(shortfall)
            if len(self.parts) == 1:  # nothing shows the bias yet
                wanted = _FIRST_GUESS * units / np.sqrt(self.hidden_errors / allowed)
                wanted[: 2 * levels] = allowed[: 2 * levels] / math.sqrt(tolerance) / _CELLS_A_FIGURE
                return np.where(self.noises > 0, wanted, units)
            # What lumps hide falls only with the root of the unit, until they are all that is left.
            hidden, lumpy = self.hidden_errors[:levels], allowed[:levels] / LUMPY_CELLS / 1.15
            lumpy /= max(self.parts[-1].blur / self.parts[-1].unit, 1.0)
            resolving = np.maximum(units[:levels] * (0.6 * allowed[:levels] / hidden) ** 2, lumpy)
            wanted[:levels] = np.maximum(np.minimum(wanted[:levels], resolving), np.minimum(lumpy, units[:levels] / 2))
        return np.where(self.noises > 0, wanted, units)

    def _next_plan(self, plan: LatticePlan, unsettled: Flags, allowed: Floats) -> LatticePlan:
        whole, part = self.whole, self.parts[-1]
        wanted, farthest = self._wanted_units(allowed), int(np.argmax(np.where(unsettled, self.places, -np.inf)))
        # A finer lattice has no mass where a coarser one had none.
        start = part.start + part.unit * max(int(np.argmax(part.laws[0] > 0)) - 2, 0) if plan.bottom else whole.origin
        start, old_unit = min(start, whole.origin), self.units[farthest]
        finest = min(wanted[farthest], (self.places[farthest] - start) / _SHARED_CELLS)
        wanted_unit = wanted[unsettled & (wanted >= finest)].min(initial=np.inf)
        unit = old_unit
        if self.noises[farthest] and farthest < len(wanted) - 1:
            # Cells that divide the old ones can only have less bias. Beside a lump's error the bias is small anyway.
            divisions = max(old_unit / max(wanted_unit, old_unit / _MOST_DIVISIONS), 2)
            is_lumpy = farthest < self.levels and self.hidden_errors[farthest] >= LUMPY_CELLS * old_unit
            unit /= divisions if is_lumpy and len(self.parts) > 1 else math.ceil(divisions)
        unit = self.shared_unit if unit < 2 * self.shared_unit else unit
        reach = self.places[farthest]
        for place in np.sort(self.places[self.places >= reach]):
            # The joint with the coarser law must not fall close to a figure.
            if place <= reach + 0.1 * (reach - start):
                reach = place + 0.03 * (place - start) + 2 * old_unit + 2 * NEIGHBOURS * unit
        bottom = max(self._cell_of(start, unit), lowest_cell(whole, unit))
        top = max(self._cell_of(min(reach, whole.highest), unit), bottom)
        return LatticePlan(unit, bottom, top, plan.resolution, exact=unit == self.shared_unit)

    def _is_affordable(self, plan: LatticePlan, lattices: int) -> bool:
        cells = plan.top - plan.bottom
        if cells > MOST_CELLS or plan.resolution.spacing <= 0.02:
            return False
        if not lattices or cells <= _SHARED_CELLS:
            return True
        large = self.whole.part(slice(granular_names(self.whole, plan.unit), None))
        return large.operations(plan.unit, cells) <= _MOST_OPERATIONS


def _lower_law(placed: PlacedSum) -> tuple[LowerLaw, float, float]:
    """The lattice's part of the law, and the sum's standard deviation with its error."""
    whole, (unit, bottom, _, resolution, *_) = placed.whole, placed.plan
    laws, moments = placed.laws()
    means = whole.origin + unit * (placed.nodes.weights @ moments[0])
    _, (std,), (std_error,) = total_moments(placed.nodes, *moments)
    blur = unit if (placed.steps % 1).any() else 0.0
    if placed.granular is not None and (movement := whole.mean_movement()):
        blur = 1.5 * unit
        # The exact mean shows what interpolating the moments has cost.
        std_error += std * abs(means[0] - whole.mean[0]) / movement
    start, left_out = whole.origin + unit * bottom, LEFT_OUT * resolution.tail
    blur *= whole.mean_movement() > 0
    return LowerLaw(laws, means, start, unit, whole.lowest, whole.highest, blur, left_out), unit * std, unit * std_error


def _rounding_noise(placed: PlacedSum) -> float:
    """In proportion to the standard deviation that rounding adds to the sum, in money."""
    unit, large = placed.plan.unit, placed.large
    return unit * math.sqrt(1 + np.minimum(large.sizes / unit, 1.0) @ large.count)
