"""The law of a sum whose amounts share no workable unit.

Each amount is split over its two neighbouring cells, which keeps its mean. A first, coarse lattice covers the
whole range. Each later one has a finer unit but reaches only as far as the figures that are still in doubt, and
replaces that part of the law. So a giant beside small loans costs a few more lattices, not a billion cells.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.kernels.recursion.measures import TIE, measure_laws
from riskbatch.portfolio.distributions import Distribution, TailMeasures, occupied
from riskbatch.portfolio.factor.exact_lattice import MOST_CELLS, operations
from riskbatch.portfolio.factor.exit_sum import (
    LEFT_OUT,
    ExitSum,
    LawRequest,
    first_resolution,
    total_moments,
)
from riskbatch.portfolio.factor.lattice_plan import LatticePlan, granular_names, place_on_lattice
from riskbatch.portfolio.factor.measured import (
    DateFigures,
    Measured,
    add_unseen_errors,
    allowed_errors,
    figures_of,
    unmeasured,
)

_FIRST_CELLS, _FEWEST_CELLS = 1024, 256
_MOST_LATTICES = 60
_MOST_OPERATIONS = 2e11


class LatticeLaw(NamedTuple):
    """One lattice's part of the law."""

    probabilities: Floats
    mean: float
    std: float
    node_errors: Floats
    """What the integral over the factor leaves in doubt, for each figure."""
    blur: float
    """How far rounding may move a value without a coarser lattice showing it; 0 if nothing is rounded."""


def measure_rounded(exit_sum: ExitSum, shared_unit: float, request: LawRequest) -> Measured:
    """The figures and laws by date, with errors that include the rounding. `shared_unit` is 0 if there is none."""
    measured = unmeasured(len(exit_sum.mean), request)
    resolution = first_resolution(exit_sum, request)
    # Halving must arrive at the shared unit, if there is one, as that lattice is exact.
    base = shared_unit or exit_sum.total
    unit = base * 2.0 ** math.ceil(math.log2(exit_sum.total / base / _FIRST_CELLS))
    plan = LatticePlan(unit, int(exit_sum.total / unit), resolution)
    # Later dates come first because they set the scale of the layers' errors.
    for date in reversed(range(len(exit_sum.mean))):
        law = _refine(exit_sum.at(slice(date, date + 1)), plan, request, measured, date)
        if date in request.with_distribution:
            measured.laws[date] = law
    add_unseen_errors(measured, exit_sum, request, resolution)
    return measured


def _refine(exit_sum: ExitSum, plan: LatticePlan, request: LawRequest, measured: Measured, date: int) -> Distribution:
    """Fills in the date's row of `measured` and returns its law."""
    law = Distribution(np.array([exit_sum.total]), np.ones(1))
    figures = errors = np.array(np.inf)  # then vectors, as from `DateFigures.joined`
    for refinement in range(_MOST_LATTICES):
        part = _lattice_law(exit_sum, plan, request)
        law = splice(part, law, plan, exit_sum.total)
        found = figures_of(law, part.std, request).joined()
        change = np.abs(found - figures)
        places = _places(found, request, min(exit_sum.total, law.values[-1] + 2 * plan.unit))
        rounding = _rounding_errors(law, part.blur, change, exit_sum, request) if part.blur else 0 * found
        covered = (places < plan.top * plan.unit) | ((plan.top + 1) * plan.unit > exit_sum.total)
        errors = np.where(covered, rounding + part.node_errors, errors + change)
        figures, measured.means[date] = found, part.mean
        measured.record(date, DateFigures.split(figures, request), DateFigures.split(errors, request))
        allowed = allowed_errors(measured, request, date).joined()
        unsettled = errors > allowed
        if not unsettled.any():
            return law
        if (covered & unsettled & (part.node_errors > np.maximum(0.3 * allowed, 0.5 * rounding))).any():
            plan = plan._replace(resolution=plan.resolution._replace(spacing=0.6 * plan.resolution.spacing))
        plan = _next_plan(plan, part.blur > 0, places, unsettled, exit_sum.total, request)
        if refinement and not _affordable(exit_sum, plan):
            break
    measured.converged = False
    return law


def _places(figures: Floats, request: LawRequest, largest: float) -> Floats:
    """For each figure, the value up to which it needs the law in detail."""
    quantiles = DateFigures.split(figures, request).value_at_risk
    bounds = np.where(request.layers < largest, request.layers, 0.0).max(axis=0)
    return DateFigures(quantiles, quantiles, bounds, np.zeros(())).joined()


def _rounding_errors(law: Distribution, blur: float, change: Floats, exit_sum: ExitSum, request: LawRequest) -> Floats:
    """The change from the coarser lattice, and the errors that two lattices can share without showing them."""
    changes = DateFigures.split(change, request)
    below = np.append(0.0, np.cumsum(law.probabilities))
    # A quantile of 0 is exact once no amount can be rounded down to nothing.
    is_nothing = (law.values[0] == 0) & (1 - below[1] <= (1 - request.levels) * (1 + TIE))
    is_exact = is_nothing & (blur <= exit_sum.amounts[exit_sum.amounts > 0].min() or exit_sum.mean[0] == 0)
    shared = np.where(is_exact, 0.0, blur)
    near = below[np.searchsorted(law.values, request.layers + blur)]
    near -= below[np.searchsorted(law.values, request.layers - blur)]
    near *= (request.layers > 0) & (request.layers < exit_sum.total) & (exit_sum.mean[0] > 0)
    layers = near.sum(axis=0) * blur / 2 / (request.layers[1] - request.layers[0])
    quantiles = np.maximum(changes.value_at_risk + shared, 3 * shared)
    return DateFigures(quantiles, changes.expected_shortfall + shared, changes.layers + layers, np.zeros(())).joined()


def _next_plan(
    plan: LatticePlan, rounded: bool, places: Floats, unsettled: Flags, total: float, request: LawRequest
) -> LatticePlan:
    farthest = int(np.argmax(np.where(unsettled, places, -1)))
    halvings = 1 if rounded else 0
    is_tail_measure = farthest < 2 * len(request.levels)
    if rounded and is_tail_measure:
        # Go straight to twice the unit that this quantile will need.
        wanted = request.tolerance * places[farthest] / 3
        halvings = min(max(math.floor(math.log2(plan.unit / wanted)), 1), 4) if wanted else 4
    unit, margin = plan.unit / 2**halvings, 8 * plan.unit
    reach = max(1.1 * places[farthest] + margin, _FEWEST_CELLS * unit)
    # The joint with the coarser law must not fall close to a figure that is already settled.
    for place in np.sort(places):
        if place < 1.2 * reach:
            reach = max(reach, 1.1 * place + margin)
    return LatticePlan(unit, int(min(reach, total) / unit * (1 + 1e-12)), plan.resolution)


def _affordable(exit_sum: ExitSum, plan: LatticePlan) -> bool:
    small = granular_names(exit_sum, plan.unit)
    work = operations(exit_sum.amounts[:, small:] / plan.unit, exit_sum.count[small:], plan.top)
    return plan.top <= MOST_CELLS and work <= _MOST_OPERATIONS and plan.resolution.spacing > 0.02


def _lattice_law(exit_sum: ExitSum, plan: LatticePlan, request: LawRequest) -> LatticeLaw:
    unit, placed = plan.unit, place_on_lattice(exit_sum, plan, request.tolerance)
    laws, moments = placed.laws()
    means = placed.nodes.weights @ moments[0]
    _, std, std_error = total_moments(placed.nodes, *moments)
    blur = unit if (placed.lattice.steps % 1).any() else 0.0
    if placed.granular is not None:
        blur = 1.5 * unit
        # The exact mean shows what interpolating the moments has cost.
        std_error += std * abs(means[0] * unit / exit_sum.mean[0] - 1) if exit_sum.mean[0] else 0.0
    node_errors = DateFigures(*_node_errors(laws, means, unit, exit_sum.total, request), unit * std_error).joined()
    return LatticeLaw(laws[0], unit * means[0], unit * std[0], node_errors, blur)


def _node_errors(laws: Floats, means: Floats, unit: float, total: float, request: LawRequest) -> TailMeasures:
    """Compares the two rules, each closed by masses at the top cell and beyond the range that restore its mean."""
    top = laws.shape[1] - 1
    cells = np.append(np.arange(top + 1.0), total / unit + 1)
    missing = 1 - laws.sum(axis=1)
    far = (means - laws @ cells[:-1] - missing * top) / (cells[-1] - top)
    closed = np.column_stack([laws, far])
    closed[:, top] += missing - far
    found = measure_laws(cells * unit, closed[:1], closed[1:], request.levels, request.layers)
    return TailMeasures._make(errors[0] for _, errors in found)


def splice(part: LatticeLaw, upper: Distribution, plan: LatticePlan, total: float) -> Distribution:
    """A law with the part's cells first, and beyond them as much of the far end of `upper` as gives the right mean.

    The mass that remains goes to the joint.
    """
    lower, noise = part.probabilities, LEFT_OUT * plan.resolution.tail + 1e-13
    values = plan.unit * np.arange(len(lower), dtype=np.float64)
    beyond = 1 - np.cumsum(lower)
    excess = np.maximum(part.mean - plan.unit * (np.cumsum(beyond) - beyond), 0.0)
    if beyond[-1] <= noise and excess[-1] <= noise * values[-1]:
        return occupied(values, lower)
    # Rounding up can carry mass past the total. The joint then moves down until the mean fits below the total.
    fits = (excess <= (lower + beyond + noise) * (total - values)) & (values < total * (1 - 1e-12))
    joint = int(np.flatnonzero(fits).max(initial=0))
    between = (upper.values > values[joint] + 1e-6 * plan.unit) & (upper.values < total * (1 - 1e-12))
    support = np.append(upper.values[between], total)
    masses = np.append(upper.probabilities[between], upper.probabilities[upper.values >= total * (1 - 1e-12)].sum())
    kept = _far_end(support - values[joint], masses, excess[joint])
    room, fewest = lower[joint] + beyond[joint] + noise, excess[joint] / (total - values[joint])
    if not fewest <= kept.sum() * (1 + 1e-9) <= room:
        # The coarser law lies too close in to give that mean, so part of it moves out to the total.
        stays = np.clip((room - fewest) / (kept.sum() - fewest), 0, 1) if kept.sum() > fewest else 0.0
        kept *= stays
        kept[-1] += (1 - stays) * fewest
    rest = max(room - noise - kept.sum(), 0.0)
    return occupied(np.append(values[: joint + 1], support), np.concatenate([lower[:joint], [rest], kept]))


def _far_end(distances: Floats, masses: Floats, moment: float) -> Floats:
    """The farthest of the masses that together have this first moment; all of them, scaled, if they fall short."""
    moments = distances * masses
    if 0 < moments.sum() < moment:
        return masses * (moment / moments.sum())
    farther = np.cumsum(moments[::-1])[::-1] - moments
    return np.clip((moment - farther) / distances, 0, masses)
