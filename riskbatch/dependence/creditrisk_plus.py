"""CreditRisk+ among the choices of `dependence.copula`. It is no copula, and has a portfolio method of its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Copula, CopulaFamily, FactorRule, Resolution, SettingError
from riskbatch.errors import InputError
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.tables.schema import Column

MOST_VARIANCE = 1e6
FACTOR_VARIANCE = Column(
    "factor_variance",
    "the variance of each factor that the input factor_variances does not list; a number of at least 0",
    kind="number or word",  # so that the column breaks no portfolio of another copula
    optional=True,
)
_NO_COPULA = "creditrisk_plus counts defaults, and has no joint probabilities of exits; run a job"


@dataclass(frozen=True, kw_only=True)
class CreditRiskPlus(Copula):
    """Poisson numbers of defaults, whose means move with independent gamma factors."""

    factor_variance: float | None = None

    def exits(self, default: Floats, prepay: Floats | None, correlation: Floats) -> Exits:
        """Raises `InputError`: an obligor may default more than once."""
        raise InputError(_NO_COPULA)

    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """Raises `InputError`: the factors are integrated out in closed form."""
        raise InputError(_NO_COPULA)


def _build(settings: Mapping[str, Any]) -> CreditRiskPlus:
    if (given := settings.get(FACTOR_VARIANCE.name)) is None:
        return CreditRiskPlus()
    try:
        variance = float(given)
    except ValueError:
        variance = math.nan
    if not 0 <= variance <= MOST_VARIANCE:
        raise SettingError(FACTOR_VARIANCE.name, f"must be a number from 0 to {MOST_VARIANCE:g}")
    return CreditRiskPlus(factor_variance=variance)


CREDITRISK_PLUS = CopulaFamily(
    name="creditrisk_plus",
    summary="Poisson defaults whose rates move with independent gamma factors.",
    columns=(FACTOR_VARIANCE,),
    build=_build,
)
COPULAS = (CREDITRISK_PLUS,)
