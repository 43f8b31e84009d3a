"""The BB1 copula and its two edges: Clayton (alpha = 1) and Gumbel (theta = 0)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import loggamma

from riskbatch.arrays import Complexes, Floats
from riskbatch.dependence.archimedean.generator import (
    SHARED_SETTINGS,
    Archimedean,
    log_one_minus_exp,
    one_parameter_family,
)
from riskbatch.dependence.factor_laws import DEPTH, ContinuousLaw, law_from_moments, log_gamma_law, log_gamma_range
from riskbatch.dependence.independent import Independent
from riskbatch.dependence.interface import Copula, CopulaFamily, SettingError
from riskbatch.tables.schema import Column, Range

_LEAST_ALPHA, _MOST_THETA = 0.005, 200.0
# Closer to independence the factor's density is too narrow beside its tail to be tabulated.
_LEAST_THETA, _LEAST_GUMBEL_THETA = 1e-4, 1.001


@dataclass(frozen=True, kw_only=True)
class BB1(Archimedean):
    """Generator (1 + theta s^alpha)^(-1/theta). The factor is S G^(1/alpha), S stable and G gamma with mean 1.

    The usual generator lacks the inner theta; it only rescales the factor, and makes theta = 0 a proper limit.
    """

    alpha: float
    theta: float

    def log_inverse_generator(self, log_uniform: Floats) -> Floats:
        """log((u^-theta - 1) / theta) / alpha at each uniform u, or its limit if theta is 0."""
        if self.theta == 0:
            return np.log(-log_uniform) / self.alpha
        power = self.theta * log_uniform
        return (log_one_minus_exp(power) - power - math.log(self.theta)) / self.alpha

    def factor_law(self) -> ContinuousLaw:
        """The law of log Y: in closed form for Clayton, otherwise tabulated from its moments."""
        if self.alpha == 1:
            return log_gamma_law(1 / self.theta)
        low, high = log_gamma_range(1 / self.theta) if self.theta else (0.0, 0.0)
        # The stable factor's lower tail is doubly exponential, and its upper tail falls like exp(-alpha x).
        return law_from_moments(self._log_moment, (low - 5) / self.alpha, (high + DEPTH) / self.alpha)

    def _log_moment(self, power: Complexes) -> Complexes:
        scaled = power / self.alpha
        stable = loggamma(1 - scaled) - loggamma(1 - power)
        if self.theta == 0:
            return stable
        shape = 1 / self.theta
        return stable + loggamma(shape + scaled) - loggamma(shape + 0j) - scaled * math.log(shape)


def _gumbel(theta: float, rotated: bool) -> Copula:
    if theta < _LEAST_GUMBEL_THETA:
        reason = f"gives a Gumbel theta of {theta:.7g}, too near independence to resolve"
        raise SettingError("theta", f"{reason}; use 1, or at least {_LEAST_GUMBEL_THETA}")
    return BB1(alpha=1 / theta, theta=0.0, rotated=rotated)


def _bb1(settings: Mapping[str, Any]) -> Copula:
    rotated = settings.get("rotated", False)
    if "alpha" in settings:
        alpha, theta = settings["alpha"], settings["theta"]
    else:
        alpha = math.log2(2 - settings["upper_tail"])
        theta = -alpha / math.log2(settings["lower_tail"]) if settings["lower_tail"] else 0.0
    if theta == 0:
        return Independent() if alpha == 1 else _gumbel(1 / alpha, rotated)
    if theta < _LEAST_THETA:
        raise SettingError("theta", f"is too small to resolve; use 0, or at least {_LEAST_THETA}")
    return BB1(alpha=alpha, theta=theta, rotated=rotated)


COPULAS = (
    one_parameter_family(
        "clayton",
        "Dependence in the lower tail.",
        lambda theta, rotated: BB1(alpha=1.0, theta=theta, rotated=rotated),
        Range(0, _MOST_THETA),
        lambda theta: theta / (theta + 2),
    ),
    one_parameter_family(
        "gumbel", "Dependence in the upper tail.", _gumbel, Range(1, 1 / _LEAST_ALPHA), lambda theta: 1 - 1 / theta
    ),
    CopulaFamily(
        name="bb1",
        summary="Dependence in both tails, each with its own strength.",
        columns=(
            Column("alpha", "the upper tail's parameter", range=Range(_LEAST_ALPHA, 1), optional=True),
            Column("theta", "the lower tail's parameter", range=Range(0, _MOST_THETA), optional=True),
            Column("lower_tail", "lower tail dependence, 2^(-alpha/theta)", "fraction", Range(0, 0.99), optional=True),
            Column("upper_tail", "upper tail dependence, 2 - 2^alpha", "fraction", Range(0, 0.99), optional=True),
            *SHARED_SETTINGS,
        ),
        alternatives=(("alpha", "theta"), ("lower_tail", "upper_tail")),
        build=_bb1,
    ),
)
