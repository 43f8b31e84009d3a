"""Ruin under a claim rate that is drawn once from a gamma law: the average of ruin at fixed rates.

The average is an integral over the rate's normal score. With many claims the integrand is nearly a step, so panels
are halved where it is rough. They are the same panels for every reserve, which lets a search reuse their solvers.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from riskbatch.arrays import Floats
from riskbatch.insurance.ruin.process import Approximation, RiskProcess
from riskbatch.insurance.ruin.solvers import FLOOR, DiffusionRuin, ExactRuin

_EDGES = (-5.5, -1.5, 2.5, 6.5)
_DEGREE = 16
_FINE, _ROUGH = 2e-5, 1e-2
"""The relative errors at which work stops."""
_MOST_PANELS = 40
_NO_CLAIMS = 1e-14


@cache
def _rule() -> tuple[Floats, Floats, Floats]:
    """Nodes in [0, 1] with both ends, Clenshaw-Curtis weights, and the map from values to the last coefficients."""
    nodes = np.sin(np.pi * (np.arange(_DEGREE + 1) / _DEGREE - 0.5))
    fit = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))
    integrals = np.array([0.0 if degree % 2 else 1 / (1 - degree**2) for degree in range(_DEGREE + 1)])
    return (1 + nodes) / 2, integrals @ fit, fit[-3:] / 2


def _above(score: float) -> float:
    return 0.5 * math.erfc(score / math.sqrt(2))


def _density(score: float) -> float:
    return math.exp(-0.5 * score * score) / math.sqrt(2 * math.pi)


class _Panel(NamedTuple):
    roughness: float
    """The error of the quadrature, beyond what that of its nodes explains."""
    low: float
    high: float
    integral: Approximation


class _Integrand:
    """Ruin from one reserve by the rate's score. It rises, so neighbours that agree spare the solving between them."""

    def __init__(self, solve: Callable[[float, float], Approximation], tolerance: float) -> None:
        self._solve, self._tolerance, self._least_average = solve, tolerance, 0.0
        self._scores, self._found = [-math.inf, math.inf], [Approximation(0.0, 0.0), Approximation(1.0, 0.0)]

    def at(self, score: float) -> Approximation:
        place = bisect_left(self._scores, score)
        below, above = self._found[place - 1 : place + 1]
        if self._scores[place] == score:
            return above
        enough = max(self._tolerance * self._least_average, FLOOR) / (10 * _density(score))
        low, high = below.value - below.error, above.value + above.error
        if abs(high - low) < enough / 10:
            return Approximation((low + high) / 2, abs(high - low) / 2)
        found = self._solve(score, enough)
        self._scores.insert(place, score)
        self._found.insert(place, found)
        self._least_average = max(self._least_average, (found.value - found.error) * _above(score))
        return found

    def over(self, low: float, high: float) -> _Panel:
        nodes, weights, last_coefficients = _rule()
        scores = np.append(low + (high - low) * nodes[:-1], high).tolist()
        # From the top down, so that the average is known roughly before the small values are asked for.
        found = np.array([self.at(score) for score in scores[::-1]])[::-1]
        values, errors = (high - low) * found.T * [_density(score) for score in scores]
        quadrature_error, node_error = float(np.abs(last_coefficients @ values).sum()), float(weights @ errors)
        integral = Approximation(float(weights @ values), quadrature_error + node_error)
        return _Panel(quadrature_error - node_error, low, high, integral)


class RandomRateRuin:
    """As the solver `fixed`, for a process whose claim rate is random."""

    def __init__(self, process: RiskProcess, time: float, fixed: type[ExactRuin | DiffusionRuin]) -> None:
        self.process, self.time, self._fixed = process, time, fixed
        self._shape = process.claim_rate_cv**-2
        self._solvers: dict[float, ExactRuin | DiffusionRuin | None] = {}

    def __call__(self, reserve: float) -> Approximation:
        return self._average(lambda solver, enough: solver(reserve, enough), _FINE)

    def rough(self, reserve: float) -> Approximation:
        """The probability of ruin by a finite date and its error, aiming only at 1%, to start a search from."""
        return self._average(lambda solver, _: solver.rough(reserve), _ROUGH)

    def _solver(self, score: float) -> ExactRuin | DiffusionRuin | None:
        """None where the rate is too low for any claim."""
        from scipy.special import gammainccinv, gammaincinv

        if score not in self._solvers:
            quantile = gammainccinv if score > 0 else gammaincinv
            ratio = float(quantile(self._shape, _above(abs(score)))) / self._shape
            process = replace(self.process, claim_rate=self.process.claim_rate * ratio, claim_rate_cv=0.0)
            exposure = process.loss_ratio if self.time == math.inf else process.claim_rate * self.time
            self._solvers[score] = self._fixed(process, self.time) if exposure > _NO_CLAIMS else None
        return self._solvers[score]

    def _certain_from(self) -> float:
        """The score from which ruin is certain: for ruin ever, that at which expected claims equal the premiums."""
        from scipy.special import gammaincc, ndtri

        if self.time < math.inf:
            return math.inf
        return -float(ndtri(gammaincc(self._shape, self._shape / self.process.loss_ratio)))

    def _average(
        self, solve: Callable[[ExactRuin | DiffusionRuin, float], Approximation], tolerance: float
    ) -> Approximation:
        def at_score(score: float, enough: float) -> Approximation:
            solver = self._solver(score)
            found = solve(solver, enough) if solver else Approximation(0.0, _NO_CLAIMS)
            return found if found.error < 1 else Approximation(0.5, 0.5)

        top = min(self._certain_from(), _EDGES[-1])
        if top <= _EDGES[0]:
            return Approximation(1.0, _above(-top))
        integrand = _Integrand(at_score, tolerance)
        edges = [*(edge for edge in _EDGES if edge < top), top]
        spans = sorted(pairwise(edges), key=lambda span: abs(sum(span) - 1))
        panels = [integrand.over(*span) for span in spans]
        while len(panels) < _MOST_PANELS:
            worst = max(panels)
            if worst.roughness <= (tolerance * sum(panel.integral.value for panel in panels) + FLOOR) / 2:
                break
            panels.remove(worst)
            middle = (worst.low + worst.high) / 2
            panels += [integrand.over(middle, worst.high), integrand.over(worst.low, middle)]
        lowest, highest = integrand.at(edges[0]).value * _above(-edges[0]), integrand.at(top).value
        value, error = np.sum([panel.integral for panel in panels], axis=0).tolist()
        value += lowest + highest * _above(top)
        return Approximation(min(max(value, 0.0), 1.0), error + lowest + (1 - highest) * _above(top))
