"""One bounded search for the least sum of squared errors, by SciPy's optimisers."""

import contextlib

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.calibration.search.fit import Fit

EXACT, MET = 1e-8, 1e-3
"""Root mean squared errors, in error units, at which a search stops and at which no other is needed."""
NEARBY = 1e-3
"""A short distance in the search's coordinates, where 1 is about a factor of e."""
_SETTLED = 1e-7
"""The relative gain of a step below which a search ends."""
_STEPS_AT_ONCE = 15


class _EndError(Exception):
    """Ends a search that can do no better."""


class Search:
    """A fit in coordinates that are linear near 0 and logarithmic beyond each parameter's usual size."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.evaluations = fit, 0
        guesses = [parameter.guess for parameter in fit.parameters]
        self._scale = np.array([g.low if g.low > 0 else (g.high - g.low) / 2 for g in guesses])
        self._bounds = np.array([[p.low, p.high] for p in fit.parameters]).T
        self.low, self.high = self.point(self._bounds)
        self._last = (np.empty(0), np.empty(0))

    def point(self, values: Floats) -> Floats:
        """The search's coordinates of these values; parameters are on the last axis."""
        return np.arcsinh(values / self._scale)

    def values(self, points: Floats) -> Floats:
        """The parameters' values at these coordinates, within their bounds; the inverse of `point`."""
        low, high = self._bounds
        inside = np.clip(np.sinh(points) * self._scale, low, high)
        return np.where(points <= self.low, low, np.where(points >= self.high, high, inside))

    def errors(self, points: Floats) -> Floats:
        """The errors in error units, as points by quotes; NaN where the model gives no value."""
        self.evaluations += len(points)
        with np.errstate(all="ignore"):
            errors = self.fit.errors(self.values(points))
        return np.where(np.abs(errors) < 1e100, errors, np.nan)

    def errors_at(self, point: Floats) -> Floats:
        """Each quote's error at one point, in error units. The last point's are remembered."""
        if not np.array_equal(point, self._last[0]):
            self._last = point.copy(), self.errors(point[None])[0]
        return self._last[1]

    def slopes(self, point: Floats, steps: Floats) -> Floats:
        """The errors' difference quotients, as parameters by quotes; NaN for a step of 0 or one that is not allowed."""
        inside = (point + steps >= self.low) & (point + steps <= self.high)
        slopes = np.full((len(point), len(self.fit.quotes.values)), np.nan)
        if (chosen := inside & (steps != 0)).any():
            slopes[chosen] = (self.errors(point + np.diag(steps)[chosen]) - self.errors_at(point)) / steps[chosen, None]
        return slopes

    def jacobian(self, point: Floats) -> Floats:
        """The errors' slopes, as quotes by parameters: by a step up, or else down, and 0 if neither is allowed."""
        step = np.minimum(self.fit.pricer.step, (self.high - self.low) / 2)
        forward = self.slopes(point, step)
        blocked = np.asarray(np.isnan(forward).any(axis=1))
        return np.nan_to_num(np.where(blocked[:, None], self.slopes(point, -step * blocked), forward)).T


def rmse(errors: Floats) -> Floats:
    """The root mean square over the last axis, which is that of the quotes."""
    return np.sqrt(np.mean(errors**2, axis=-1))


def descend(search: Search, start: Floats, iterations: int) -> tuple[Floats, bool]:
    """The point at which a search from `start` ends, and whether it ended by itself."""
    margin = np.minimum(NEARBY, (search.high - search.low) / 4)
    point, error = start, rmse(search.errors_at(start))
    while iterations > 0 and error > EXACT:
        inside = np.clip(point, search.low + margin, search.high - margin)
        if np.isnan(search.errors_at(inside)).any():
            return point, False
        point, ended = _gauss_newton(search, inside, min(iterations, _STEPS_AT_ONCE))
        iterations -= _STEPS_AT_ONCE
        error = rmse(search.errors_at(point))
        if not ended and iterations > 0 and error > MET:
            point, ended, steps = _quasi_newton(search, point, iterations)
            iterations -= steps
        if ended:
            return point, True
        margin = 0 * margin
    return point, bool(error <= EXACT)


def _gauss_newton(search: Search, start: Floats, iterations: int) -> tuple[Floats, bool]:
    from scipy.optimize import least_squares

    # SciPy takes its first trust radius, and its measure of a small step, from the size of the start.
    origin = start - 1
    reached: list[Floats] = []
    bounds = search.low - origin, search.high - origin

    def errors(shifted: Floats) -> Floats:
        found = search.errors_at(origin + shifted)
        # SciPy moves its start a little, which can be enough to leave the model's domain.
        if not reached and np.isnan(found).any():
            reached.append(start)
            raise _EndError
        reached.append(origin + shifted)
        if rmse(found) <= EXACT:
            raise _EndError
        return found.copy()

    with contextlib.suppress(_EndError), np.errstate(all="ignore"):
        result = least_squares(
            errors,
            np.clip(1.0, *bounds),
            lambda shifted: search.jacobian(origin + shifted),
            bounds=bounds,
            ftol=_SETTLED,
            xtol=1e-12,
            gtol=1e-12,
            max_nfev=iterations + 1,
        )
        return origin + result.x, result.status > 0
    return reached[-1], True


def _quasi_newton(search: Search, start: Floats, iterations: int) -> tuple[Floats, bool, int]:
    """Where large errors remain, Gauss-Newton steps miss part of the curvature and creep. These steps learn it."""
    from scipy.optimize import LinearConstraint, minimize

    size = np.linalg.norm(search.errors_at(start))
    jacobian = search.jacobian(start) / size
    curvatures, directions = np.linalg.eigh(jacobian.T @ jacobian)
    axes = directions / np.sqrt(np.maximum(curvatures, 0) + 1e-2)

    def place(step: Floats) -> Floats:
        return np.clip(start + axes @ step, search.low, search.high)

    def cost(step: Floats) -> float:
        return float(np.nan_to_num(np.sum((search.errors_at(place(step)) / size) ** 2) / 2, nan=1e6))

    def gradient(step: Floats) -> Floats:
        return np.nan_to_num(search.errors_at(place(step))) @ search.jacobian(place(step)) @ axes / size**2

    bounds = LinearConstraint(axes, search.low - start, search.high - start)
    options = {"maxiter": iterations, "ftol": _SETTLED / 10}
    result = minimize(cost, 0 * start, jac=gradient, method="SLSQP", constraints=bounds, options=options)
    if not cost(result.x) < 0.5:
        return start, False, result.nit
    # Errors that have shrunk a lot may go on to vanish, which Gauss-Newton steps do best.
    return place(result.x), result.success and result.fun > 0.05, result.nit
