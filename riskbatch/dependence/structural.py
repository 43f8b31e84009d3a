"""Firms whose values are driven by correlated Brownian motions, and that default at their first passage."""

from dataclasses import dataclass

from riskbatch.arrays import Floats
from riskbatch.dependence.elliptical import CORRELATION, Gaussian, correlation_setting
from riskbatch.dependence.interface import LGD_CORRELATION, CopulaFamily, FactorRule, Resolution
from riskbatch.errors import InputError
from riskbatch.kernels.recursion.conditional import Exits


@dataclass(frozen=True, kw_only=True)
class Structural(Gaussian):
    """Joint first passage. Its exits are the Gaussian copula's, which are close enough for importance sampling."""

    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """Raises `InputError`: no single factor makes first passages independent, so there is no rule."""
        raise InputError("structural dependence needs the firms, not their probabilities; run a job or use `pairs`")


COPULAS = (
    CopulaFamily(
        name="structural",
        summary="Joint first passage of firm values with correlated Brownian motions; always simulated.",
        columns=(CORRELATION, LGD_CORRELATION),
        build=lambda settings: Structural(correlation=correlation_setting(settings)),
    ),
)
