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
from riskbatch.portfolio.distributions import Distribution, measure, occupied
from riskbatch.portfolio.factor.exact_lattice import MOST_CELLS, operations
from riskbatch.portfolio.factor.exit_sum import (
    LEFT_OUT,
    ExitSum,
    LawRequest,
    Measured,
    allowed_errors,
    finish,
    first_resolution,
    total_moments,
    unmeasured,
)
from riskbatch.portfolio.factor.grid import LatticePlan, granular_names, place_on_grid

_FIRST_CELLS, _FEWEST_CELLS = 1024, 256
_MOST_LATTICES = 60
_MOST_OPERATIONS = 2e11


class Rung(NamedTuple):
    """One lattice's part of the law."""

    probabilities: Floats
    mean: float
    std: float
    node_errors: Floats
    """What the integral over the factor leaves in doubt, for each figure."""
    blur: float
    """How far rounding may move a value without a coarser lattice showing it; 0 if nothing is rounded."""


def measure_rounded(exit_sum: ExitSum, shared_unit: float, request: LawRequest) -> Measured:
    measured = unmeasured(len(exit_sum.mean), request)
    resolution = first_resolution(exit_sum, request)
    # Halving must arrive at the shared unit, if there is one, as that lattice is exact.
    base = shared_unit or exit_sum.total
    unit = base * 2.0 ** math.ceil(math.log2(exit_sum.total / base / _FIRST_CELLS))
    grid = LatticePlan(unit, int(exit_sum.total / unit), resolution)
    # Later dates come first because they set the scale of the layers' errors.
    for date in reversed(range(len(exit_sum.mean))):
        law = _refine(exit_sum.at(slice(date, date + 1)), grid, request, measured, date)
        if date in request.with_distribution:
            measured.laws[date] = law
    finish(measured, exit_sum, request, resolution)
    return measured


def _refine(exit_sum: ExitSum, grid: LatticePlan, request: LawRequest, measured: Measured, date: int) -> Distribution:
    """Fills in the date's row of `measured` and returns its law."""
    figures, errors = measured.figures[date], measured.errors[date]
    law = Distribution(np.array([exit_sum.total]), np.ones(1))
    errors[:] = np.inf
    for climbed in range(_MOST_LATTICES):
        rung = _lattice_law(exit_sum, grid, request)
        law = splice(rung, law, grid, exit_sum.total)
        found = np.append(measure(law, request.levels, request.layers), rung.std)
        change = np.abs(found - figures) if climbed else np.full(len(found), np.inf)
        places = _places(found, request, min(exit_sum.total, law.values[-1] + 2 * grid.unit))
        rounding = _rounding_errors(law, rung.blur, change, exit_sum, request) if rung.blur else 0 * found
        covered = (places < grid.top * grid.unit) | ((grid.top + 1) * grid.unit > exit_sum.total)
        errors[:] = np.where(covered, rounding + rung.node_errors, errors + change)
        figures[:], measured.means[date] = found, rung.mean
        allowed = allowed_errors(measured.figures, request)[date]
        unsettled = errors > allowed
        if not unsettled.any():
            return law
        if (covered & unsettled & (rung.node_errors > np.maximum(0.3 * allowed, 0.5 * rounding))).any():
            grid = grid._replace(resolution=grid.resolution._replace(spacing=0.6 * grid.resolution.spacing))
        grid = _next_grid(grid, rung.blur > 0, places, unsettled, exit_sum.total, request)
        if climbed and not _affordable(exit_sum, grid):
            break
    measured.converged = False
    return law


def _places(figures: Floats, request: LawRequest, largest: float) -> Floats:
    """For each figure, the value up to which it needs the law in detail."""
    quantiles = figures[: len(request.levels)]
    bounds = np.where(request.layers < largest, request.layers, 0.0).max(axis=0)
    return np.concatenate([quantiles, quantiles, bounds, [0.0]])


def _rounding_errors(law: Distribution, blur: float, change: Floats, exit_sum: ExitSum, request: LawRequest) -> Floats:
    """The change from the coarser lattice, and the errors that two lattices can share without showing them."""
    levels = len(request.levels)
    below = np.append(0.0, np.cumsum(law.probabilities))
    # A quantile of 0 is exact once no amount can be rounded down to nothing.
    is_nothing = (law.values[0] == 0) & (1 - below[1] <= (1 - request.levels) * (1 + TIE))
    is_exact = is_nothing & (blur <= exit_sum.amounts[exit_sum.amounts > 0].min() or exit_sum.mean[0] == 0)
    shared = np.where(is_exact, 0.0, blur)
    near = below[np.searchsorted(law.values, request.layers + blur)]
    near -= below[np.searchsorted(law.values, request.layers - blur)]
    near *= (request.layers > 0) & (request.layers < exit_sum.total) & (exit_sum.mean[0] > 0)
    layers = near.sum(axis=0) * blur / 2 / (request.layers[1] - request.layers[0])
    quantiles = np.maximum(change[:levels] + shared, 3 * shared)
    return np.concatenate([quantiles, change[levels : 2 * levels] + shared, change[2 * levels : -1] + layers, [0.0]])


def _next_grid(
    grid: LatticePlan, rounded: bool, places: Floats, unsettled: Flags, total: float, request: LawRequest
) -> LatticePlan:
    farthest = int(np.argmax(np.where(unsettled, places, -1)))
    halvings = 1 if rounded else 0
    if rounded and farthest < 2 * len(request.levels):
        # Go straight to twice the unit that this quantile will need.
        wanted = request.tolerance * places[farthest] / 3
        halvings = min(max(math.floor(math.log2(grid.unit / wanted)), 1), 4) if wanted else 4
    unit, margin = grid.unit / 2**halvings, 8 * grid.unit
    reach = max(1.1 * places[farthest] + margin, _FEWEST_CELLS * unit)
    # The joint with the coarser law must not fall close to a figure that is already settled.
    for place in np.sort(places):
        if place < 1.2 * reach:
            reach = max(reach, 1.1 * place + margin)
    return LatticePlan(unit, int(min(reach, total) / unit * (1 + 1e-12)), grid.resolution)


def _affordable(exit_sum: ExitSum, grid: LatticePlan) -> bool:
    small = granular_names(exit_sum, grid.unit)
    work = operations(exit_sum.amounts[:, small:] / grid.unit, exit_sum.count[small:], grid.top)
    return grid.top <= MOST_CELLS and work <= _MOST_OPERATIONS and grid.resolution.spacing > 0.02


def _lattice_law(exit_sum: ExitSum, grid: LatticePlan, request: LawRequest) -> Rung:
    unit, placed = grid.unit, place_on_grid(exit_sum, grid, request.tolerance)
    laws, moments = placed.laws()
    means = placed.nodes.weights @ moments[0]
    _, std, std_error = total_moments(placed.nodes, *moments)
    blur = unit if (placed.lattice.steps % 1).any() else 0.0
    if placed.granular is not None:
        blur = 1.5 * unit
        # The exact mean shows what interpolating the moments has cost.
        std_error += std * abs(means[0] * unit / exit_sum.mean[0] - 1) if exit_sum.mean[0] else 0.0
    node_errors = np.append(_node_errors(laws, means, unit, exit_sum.total, request), unit * std_error)
    return Rung(laws[0], unit * means[0], unit * std[0], node_errors, blur)


def _node_errors(laws: Floats, means: Floats, unit: float, total: float, request: LawRequest) -> Floats:
    """Compares the two rules, each closed by masses at the top cell and beyond the range that restore its mean."""
    top = laws.shape[1] - 1
    cells = np.append(np.arange(top + 1.0), total / unit + 1)
    missing = 1 - laws.sum(axis=1)
    far = (means - laws @ cells[:-1] - missing * top) / (cells[-1] - top)
    closed = np.column_stack([laws, far])
    closed[:, top] += missing - far
    return measure_laws(cells * unit, closed[:1], closed[1:], request.levels, request.layers)[1, 0]


def splice(rung: Rung, upper: Distribution, grid: LatticePlan, total: float) -> Distribution:
    """A law with the rung's cells first, and beyond them as much of the far end of `upper` as gives the right mean.

    The mass that remains goes to the joint.
    """
    lower, noise = rung.probabilities, LEFT_OUT * grid.resolution.tail + 1e-13
    values = grid.unit * np.arange(len(lower), dtype=np.float64)
    beyond = 1 - np.cumsum(lower)
    excess = np.maximum(rung.mean - grid.unit * (np.cumsum(beyond) - beyond), 0.0)
    if beyond[-1] <= noise and excess[-1] <= noise * values[-1]:
        return occupied(values, lower)
    # Rounding up can carry mass past the total. The joint then moves down until the mean fits below the total.
    fits = (excess <= (lower + beyond + noise) * (total - values)) & (values < total * (1 - 1e-12))
    joint = int(np.flatnonzero(fits).max(initial=0))
    between = (upper.values > values[joint] + 1e-6 * grid.unit) & (upper.values < total * (1 - 1e-12))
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
