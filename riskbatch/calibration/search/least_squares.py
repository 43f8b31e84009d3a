"""Bounded least squares from several starts, and an honest account of where it ended."""

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.calibration.search.fit import Fit, Solution, Status, UnpricedError
from riskbatch.calibration.search.optimiser import EXACT, MET, NEARBY, Search, descend, rmse
from riskbatch.job.settings import Calibration

_CANDIDATES_A_START = 12
_AT_BOUND = 1e-4
_NO_EFFECT, _DEPENDENT = 1e-3, 1e-6
"""The quotes do not see a direction that moves them by fewer error units, or by less beside the clearest one."""
_INVOLVED = 0.05


def solve_least_squares(fit: Fit, calibration: Calibration) -> Solution:
    """The parameters with the least root mean squared error over all starts, and their statuses.

    Raises `UnpricedError` if the model gives no values at any start.
    """
    search = Search(fit)
    first = search.point(np.array([parameter.start for parameter in fit.parameters]))
    best, lowest, finished = first, np.inf, False
    visited: list[Floats] = []
    for attempt in range(1 + (calibration.restarts or 0)):
        is_usable = attempt == 0 and not np.isnan(search.errors_at(first)).any()
        start = first if is_usable else _promising_start(search, attempt, visited)
        point, ended = descend(search, start, calibration.max_iterations)
        visited += [start, point]
        # Among equally good fits the first is kept, so that the one from the given start wins.
        if (error := float(rmse(search.errors_at(point)))) < lowest * (1 - 1e-6):
            best, lowest, finished = point, error, ended
        if lowest <= MET:
            break
    if np.isinf(lowest):
        raise UnpricedError
    solution = _solution_at(search, _onto_bounds(search, best), finished or lowest <= MET)
    if len(fit.quotes.values) == len(fit.parameters) and not solution.remarks:
        _look_for_second_solution(search, solution, calibration)
    return solution


def _candidates(search: Search, attempt: int) -> Floats:
    """Points that a fixed low-discrepancy sequence (of the generalised golden ratio) spreads over the usual values."""
    guesses = np.array([[p.guess.low, p.guess.high] for p in search.fit.parameters]).T
    low, high = np.clip(search.point(guesses), search.low, search.high)
    low, high = np.where(low < high, low, search.low), np.where(low < high, high, search.high)
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (len(low) + 1))
    places = attempt * _CANDIDATES_A_START + np.arange(_CANDIDATES_A_START)
    return low + (high - low) * ((0.5 + np.outer(places, ratio ** -np.arange(1.0, len(low) + 1))) % 1)


def _promising_start(search: Search, attempt: int, visited: list[Floats]) -> Floats:
    """Among the better candidates, the farthest from where the earlier searches began and ended."""
    points = _candidates(search, attempt)
    errors = rmse(search.errors(points))
    half_of_priced = max(1, np.isfinite(errors).sum() // 2)
    better = points[np.argsort(errors, kind="stable")[:half_of_priced]]
    if not visited:
        return better[0]
    gaps = (better[:, None] - np.array(visited)) / np.maximum(np.ptp(points, axis=0), NEARBY)
    return better[np.linalg.norm(gaps, axis=2).min(axis=1).argmax()]


def _second_solution_starts(search: Search, restarts: int) -> Floats:
    """The fit's own, or else the outermost usual values on each side of each parameter."""
    if (known := search.fit.second_solution_starts) is not None:
        starts = [[start[parameter.name] for parameter in search.fit.parameters] for start in known]
        return np.clip(search.point(np.reshape(starts, (-1, len(search.low)))), search.low, search.high)
    points = _candidates(search, 0)
    points = points[~np.isnan(search.errors(points)).any(axis=1)]
    outermost = [at for along in points.T if len(along) for at in (along.argmin(), along.argmax())]
    return points[list(dict.fromkeys(outermost))[: 2 * restarts]]


def _look_for_second_solution(search: Search, solution: Solution, calibration: Calibration) -> None:
    """As many equations as unknowns may have two solutions: two points that meet them, with a miss in between."""
    found = search.point(solution.values)
    for start in _second_solution_starts(search, calibration.restarts or 0):
        point = descend(search, start, calibration.max_iterations)[0]
        error, between = rmse(search.errors(np.array([point, (point + found) / 2])))
        if error <= MET and not between <= max(1e-6, 100 * error, 100 * rmse(search.errors_at(found))):
            solution.second_values = search.values(point)
            solution.statuses = ["two_solutions"] * len(point)
            solution.remarks.append("has two solutions, see second_value; set bounds or starts to choose between them")
            break
    solution.evaluations = search.evaluations


def _onto_bounds(search: Search, point: Floats) -> Floats:
    """The search stays strictly inside its bounds, but a parameter that ends on one should be that bound."""
    error = rmse(search.errors_at(point))
    for bounds in (search.low, search.high):
        for index in np.flatnonzero(np.abs(point - bounds) < 100 * NEARBY):
            moved = np.where(np.arange(len(point)) == index, bounds, point)
            if (moved_error := rmse(search.errors_at(moved))) <= error * (1 + 1e-7) + EXACT:
                point, error = moved, moved_error
    return point


def _solution_at(search: Search, point: Floats, finished: bool) -> Solution:
    fit, errors, values = search.fit, search.errors_at(point), search.values(point)
    names = np.array([parameter.name for parameter in fit.parameters])
    to_bound = np.minimum(point - search.low, search.high - point)
    bounded = to_bound < _AT_BOUND * np.minimum(search.high - search.low, 1)
    undetermined, stalled = _local_shape(search, point, ~bounded)
    statuses: list[Status] = [
        "on_bound" if on else "undetermined" if loose else "converged"
        for on, loose in zip(bounded, undetermined, strict=True)
    ]
    remarks = []
    if stalled or not finished:
        statuses = ["not_converged"] * len(names)
        stuck = "it stalled at the edge of the model's domain or in numerical noise; try other starts or bounds"
        remarks.append(f"did not converge: {stuck if finished else 'raise max_iterations, or free fewer parameters'}")
    elif len(errors) <= (~bounded).sum() and rmse(errors) > 10 * MET and not undetermined.all():
        statuses = ["no_solution"] * len(names)
        remarks.append("found no values that meet the quotes, and gives the nearest")
    if bounded.any():
        ends = ", ".join(f"{name} = {value:.6g}" for name, value in zip(names[bounded], values[bounded], strict=True))
        remarks.append(f"ended on a bound: {ends}")
    if undetermined.any():
        remarks.append(f"leaves {', '.join(names[undetermined])} undetermined: other values fit the quotes as well")
    model_values = fit.pricer.values(values[None])[0]
    return Solution(values, statuses, model_values, remarks, search.evaluations, warnings=fit.pricer.warnings(values))


def _local_shape(search: Search, point: Floats, inner: Flags) -> tuple[Flags, bool]:
    """The parameters in a direction that the quotes do not see, and whether a short step would still gain."""
    undetermined = np.zeros(len(point), dtype=np.bool_)
    if not inner.any():
        return undetermined, False
    errors, steps = search.errors_at(point), np.where(inner, max(10 * search.fit.pricer.step, _AT_BOUND), 0.0)
    up, down = search.slopes(point, steps)[inner], search.slopes(point, -steps)[inner]
    slopes = np.nan_to_num(np.where(np.isnan(up), down, np.where(np.isnan(down), up, (up + down) / 2)))
    directions, sizes, effects = np.linalg.svd(slopes)
    seen = np.count_nonzero(sizes > max(_NO_EFFECT, _DEPENDENT * sizes[0]))
    undetermined[inner] = np.linalg.norm(directions[:, seen:], axis=1) > _INVOLVED
    removable = np.abs(effects[:seen] @ errors)
    gain = np.minimum(removable**2, 2 * NEARBY * sizes[:seen] * removable).sum()
    return undetermined, bool(gain > 1e-3 * (errors @ errors) + (10 * MET) ** 2)
