"""Every root of each quote's error, for fits in which quote i depends on parameter i and on earlier ones alone."""

from collections.abc import Callable
from functools import cache
from typing import Protocol, cast

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.calibration.search.fit import Fit, Solution, Status
from riskbatch.calibration.search.optimiser import MET
from riskbatch.job.settings import Calibration

_SCAN = np.array([0, 0.02, 0.06, 0.12, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.88, 0.94, 0.98, 1])
"""Shares of a parameter's range. Prices move fastest at the ends of a correlation's."""
_REMARKS: dict[Status, str] = {
    "no_solution": "has no solution for {}",
    "two_solutions": "has two solutions for {}, and the lower one is given first",
    "not_converged": "did not converge for {}: the price jumps across the quote; lower method.tolerance",
    "on_bound": "ended on a bound for {}",
    "undetermined": "leaves {} undetermined: the quote does not depend on it",
}


class StepwisePricer(Protocol):
    """A pricer that can value one quote before the later parameters are known."""

    def value(self, quote: int, parameters: Floats) -> float:
        """One quote's model value; NaN if a parameter that it needs is NaN."""


def solve_one_by_one(fit: Fit, calibration: Calibration) -> Solution:
    """The lowest root for each parameter in turn, with the highest as its second value if there are several."""
    count, pricer = len(fit.parameters), cast(StepwisePricer, fit.pricer)
    values, second_values = np.full((2, count), np.nan)
    statuses: list[Status] = []
    evaluations = 0
    for index, parameter in enumerate(fit.parameters):

        @cache
        def error(value: float, index: int = index) -> float:
            values[index] = value
            # The arctangent keeps roots and order, and makes an infinite spread finite.
            return float(np.arctan((pricer.value(index, values) - fit.quotes.values[index]) / fit.quotes.units[index]))

        status, roots = _roots(error, parameter.low + (parameter.high - parameter.low) * _SCAN)
        statuses.append(status)
        values[index] = roots[0] if roots else np.nan
        second_values[index] = roots[-1] if len(roots) > 1 else np.nan
        evaluations += error.cache_info().currsize
    remarks = [
        remark.format(", ".join(names))
        for status, remark in _REMARKS.items()
        if (names := [p.name for p, own in zip(fit.parameters, statuses, strict=True) if own == status])
    ]
    model_values, warnings = fit.pricer.values(values[None])[0], fit.pricer.warnings(values)
    values[np.array(statuses) == "undetermined"] = np.nan
    return Solution(values, statuses, model_values, remarks, evaluations, second_values, warnings)


def _roots(error: Callable[[float], float], grid: Floats) -> tuple[Status, list[float]]:
    """The status and up to two roots. An undetermined parameter gets its lowest value, to price the quote with."""
    from scipy.optimize import brentq

    scanned = np.array([error(point) for point in grid])
    if np.isnan(scanned).any():
        return "no_solution", []
    if np.ptp(np.tan(scanned)) <= MET:
        return "undetermined", [float(grid[0])]
    points = sorted({*grid.tolist(), *_turning_points(error, grid, scanned)})
    errors = np.array([error(point) for point in points])
    crossings = np.flatnonzero((errors[:-1] > 0) != (errors[1:] > 0))
    roots = [brentq(error, points[at], points[at + 1], xtol=1e-11) for at in crossings]
    # A quote can also be met without being crossed: at an end of the range, or at a turning point.
    crossed = {*crossings.tolist(), *(crossings + 1).tolist()}
    roots += [point for at, point in enumerate(points) if abs(errors[at]) <= MET and at not in crossed]
    roots = sorted(roots)
    if not roots:
        return "no_solution", []
    if max(abs(error(root)) for root in roots) > 100 * MET:
        return "not_converged", roots[:1]
    if roots[-1] - roots[0] > 1e-6:
        return "two_solutions", [roots[0], roots[-1]]
    on_bound = min(roots[0] - grid[0], grid[-1] - roots[0]) < 1e-7
    return ("on_bound" if on_bound else "converged"), roots[:1]


def _turning_points(error: Callable[[float], float], grid: Floats, scanned: Floats) -> list[float]:
    """Where the error turns back before it reaches 0 on the grid, it may have two roots between the grid's points."""
    from scipy.optimize import minimize_scalar

    found = []
    for at in range(len(grid)):
        near, sign = slice(max(at - 1, 0), at + 2), np.sign(scanned[at])
        rise = np.tan(sign * scanned[near]) - np.tan(sign * scanned[at])
        if rise.min() >= 0 and 0 < np.tan(sign * scanned[at]) <= 2 * rise.max():
            bounds, options = grid[near][[0, -1]], {"xatol": 1e-4}
            turn = minimize_scalar(
                lambda x, sign=sign: sign * error(x), bounds=bounds, method="bounded", options=options
            )
            found += [float(turn.x)] if turn.fun < sign * scanned[at] else []
    return found
