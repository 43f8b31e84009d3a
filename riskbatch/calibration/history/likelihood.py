"""The likelihood of a default history under the one-factor Gaussian copula.

Given its factor, a period's counts are binomial. The integrand over the factor is log-concave, and for a large period
far narrower than the normal density, so each period gets its own nodes around its own mode.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, log_ndtr

from riskbatch.arrays import Flags, Floats

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_NEGLIGIBLE_DROP = 32.0
"""The integrand is left out where its logarithm is this far below its top."""
_FEWEST_STEPS, _MOST_STEPS = 48, 48 * 2**8
_AGREEMENT = 1e-5
"""Of the trapezoid rule with that on every second node; the finer rule's error is then about the square of it."""


@dataclass(frozen=True)
class History:
    """Counts by period and rating. A period that lacks a rating has no obligors in it."""

    obligors: Floats
    defaults: Floats

    @property
    def survivors(self) -> Floats:
        """The obligors that did not default, by period and rating."""
        return self.obligors - self.defaults

    def of(self, ratings: Flags) -> "History":
        """The history of some ratings alone."""
        return History(self.obligors[:, ratings], self.defaults[:, ratings])


class LogLikelihood(NamedTuple):
    """Its value and derivatives. A threshold is the normal quantile of a rating's PD."""

    value: float
    threshold_slopes: Floats
    threshold_curvature: Floats
    """Ratings by ratings; it is negative definite."""
    correlation_slope: float


class _Binomials(NamedTuple):
    """Log probabilities without their coefficients, and two derivatives in the argument; by period, node and rating."""

    value: Floats
    slope: Floats
    curvature: Floats


def log_likelihood(history: History, thresholds: Floats, correlation: float) -> LogLikelihood:
    """The log probability of all the counts, given a finite threshold for each rating and a correlation below 1."""
    stretch = 1 / math.sqrt(1 - correlation)
    integrand = _Integrand(history, thresholds * stretch, math.sqrt(correlation) * stretch)
    log_integrals, weights, binomials = integrand.integrate()
    slopes = np.einsum("pn,pnr->pr", weights, binomials.slope)
    centred = binomials.slope - slopes[:, None, :]
    curvature = np.einsum("pn,pnr,pns->rs", weights, centred, centred, optimize=True)
    curvature += np.diag(np.einsum("pn,pnr->r", weights, binomials.curvature))
    # By the heat equation, the slope in the squared loading is half the second derivative along all arguments at once.
    # Unlike the slope in the loading, it does not vanish at a correlation of 0.
    by_squared_loading = 0.5 * (curvature.sum() + (slopes.sum(axis=1) ** 2).sum())
    correlation_slope = by_squared_loading * stretch**4 + 0.5 * stretch**3 * (slopes.sum(axis=0) @ thresholds)
    coefficients = gammaln(history.obligors + 1) - gammaln(history.defaults + 1) - gammaln(history.survivors + 1)
    value = float(log_integrals.sum() + coefficients.sum())
    return LogLikelihood(value, slopes.sum(axis=0) * stretch, curvature * stretch**2, float(correlation_slope))


@dataclass(frozen=True)
class _Integrand:
    """At the factor z, a rating's PD is Phi(offset - loading * z). Factors are by period and node."""

    history: History
    offsets: Floats
    loading: float

    def integrate(self) -> tuple[Floats, Floats, _Binomials]:
        """Each period's log integral, its nodes' shares of the integral, and the binomials at those nodes."""
        low, high = self._ends().T
        steps = _FEWEST_STEPS
        while True:
            factors = np.linspace(low, high, steps + 1, axis=1)
            binomials = self._binomials(factors)
            logs = binomials.value.sum(axis=2) - 0.5 * factors**2
            heights = np.exp(logs - logs.max(axis=1, keepdims=True))
            sums = heights.sum(axis=1)
            if steps >= _MOST_STEPS or np.abs(2 * heights[:, ::2].sum(axis=1) / sums - 1).max() < _AGREEMENT:
                log_integrals = logs.max(axis=1) + np.log(sums * (high - low) / steps) - _LOG_ROOT_TWO_PI
                return log_integrals, heights / sums[:, None], binomials
            steps *= 2

    def _binomials(self, factors: Floats) -> _Binomials:
        argument = self.offsets - self.loading * factors[:, :, None]
        defaults, survivors = self.history.defaults[:, None, :], self.history.survivors[:, None, :]
        log_default, log_survival = log_ndtr(argument), log_ndtr(-argument)
        log_density = -0.5 * argument**2 - _LOG_ROOT_TWO_PI
        rise, fall = np.exp(log_density - log_default), np.exp(log_density - log_survival)
        return _Binomials(
            defaults * log_default + survivors * log_survival,
            defaults * rise - survivors * fall,
            -defaults * rise * (rise + argument) - survivors * fall * (fall - argument),
        )

    def _logarithm(self, factors: Floats) -> tuple[Floats, Floats, Floats]:
        """The integrand's logarithm, up to a constant, with its slope and curvature in the factor."""
        value, slope, curvature = (part.sum(axis=2) for part in self._binomials(factors))
        return value - 0.5 * factors**2, -self.loading * slope - factors, self.loading**2 * curvature - 1

    def _mode(self) -> tuple[Floats, Floats, Floats]:
        """Each period's mode, and the logarithm and its curvature there. Newton's steps keep within a bracket."""
        mode = np.zeros((len(self.history.obligors), 1))
        value, slope, curvature = self._logarithm(mode)
        # The curvature is at most -1, so the mode is no further away than the slope is steep.
        low, high = np.minimum(slope, 0), np.maximum(slope, 0)
        for _ in range(200):
            if (slope**2 / -curvature).max() < 1e-4:
                break
            step = mode - slope / curvature
            mode = np.where((low <= step) & (step <= high), step, 0.5 * (low + high))
            value, slope, curvature = self._logarithm(mode)
            low, high = np.where(slope > 0, mode, low), np.where(slope > 0, high, mode)
        return mode, value, curvature

    def _ends(self) -> Floats:
        """By period, the factors below and above the mode beyond which the integrand is negligible."""
        mode, top, curvature = self._mode()
        ends = mode + np.sqrt(2 * _NEGLIGIBLE_DROP / -curvature) * [-1.0, 1.0]
        for _ in range(50):
            value, slope, _ = self._logarithm(ends)
            excess = value - (top - _NEGLIGIBLE_DROP)
            if excess.max() < 1 and excess.min() > -_NEGLIGIBLE_DROP:
                break
            ends = ends - excess / slope  # concavity keeps these steps on the far side of the ends
        return ends
