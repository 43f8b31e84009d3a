"""What all Archimedean copulas share. Given the factor Y, P(U <= u) = exp(-Y * inverse generator(u))."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.factor_laws import ContinuousLaw, WholeNumberLaw
from riskbatch.dependence.independent import Independent
from riskbatch.dependence.interface import LGD_CORRELATION, Copula, CopulaFamily, FactorRule, Resolution, SettingError
from riskbatch.dependence.quantiles import quantiles, stable_quantiles
from riskbatch.dependence.sampling import FactorSampler, FrailtyFactors, Quantiles
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER, FRAILTY_UPPER, Exits
from riskbatch.tables.schema import Column, Range

ROTATED = Column("rotated", "whether default lies in the copula's upper tail", kind="flag", default=False)
SECTOR_ALPHA = Column(
    "sector_alpha",
    "nests the copula: the lower, the more a sector's obligors exit together",
    range=Range(0.005, 1),
    optional=True,
)
SHARED_SETTINGS = (ROTATED, SECTOR_ALPHA, LGD_CORRELATION)
KENDALL_TAU = Column("kendall_tau", "Kendall's tau of two obligors", "fraction", Range(0, 0.99), optional=True)


@dataclass(frozen=True, kw_only=True)
class Archimedean(Copula):
    """A copula given by its generator and the law of its factor. If `rotated`, default is in the upper tail."""

    rotated: bool

    @abstractmethod
    def log_inverse_generator(self, log_uniform: Floats) -> Floats:
        """The logarithm of the inverse generator at each uniform, which is given as its logarithm.

        Logarithms on both sides keep the ends of the unit interval, and extreme parameters, accurate.
        """

    @abstractmethod
    def factor_law(self) -> ContinuousLaw | WholeNumberLaw:
        """The law of log Y."""

    @cached_property
    def _factor_law(self) -> ContinuousLaw | WholeNumberLaw:
        return self.factor_law()

    @cached_property
    def _factor_quantiles(self) -> Quantiles | None:
        return quantiles(self._factor_law)

    def factor_sampler(self, mixing: Floats) -> FactorSampler:
        """A sampler of the common log factor and, if nested, of one for each of the `len(mixing)` sectors."""
        alpha = self.sector_alpha or 1.0
        own = stable_quantiles(alpha) if alpha < 1 else None
        return FrailtyFactors(self._factor_quantiles, own, alpha, len(mixing), self.rotated)

    def exits(self, default: Floats, prepay: Floats | None, correlation: Floats) -> Exits:
        """Conditional exit probabilities in log Y, with prepayment in the other tail. `correlation` is unused."""
        kinds = [default] if prepay is None else [default, prepay]
        links = ([FRAILTY_UPPER, FRAILTY_LOWER] if self.rotated else [FRAILTY_LOWER, FRAILTY_UPPER])[: len(kinds)]
        with np.errstate(divide="ignore"):
            log_uniforms = [
                np.log(chance) if link == FRAILTY_LOWER else np.log1p(-chance)
                for chance, link in zip(kinds, links, strict=True)
            ]
            offset = self.log_inverse_generator(np.array(log_uniforms, order="C"))
        return Exits(np.array(links), offset, np.ones((len(links), default.shape[1])))

    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """Nodes in log Y and their weights, for each date."""
        return self._factor_law.rule(exits, count, resolution)


@dataclass(frozen=True, kw_only=True)
class SectorsAlone(Archimedean):
    """Any family at independence, nested: the common factor is 1, and each sector has a Gumbel copula."""

    def log_inverse_generator(self, log_uniform: Floats) -> Floats:
        """log(-log u) at each uniform u, for the generator exp(-s)."""
        return np.log(-log_uniform)

    def factor_law(self) -> ContinuousLaw | WholeNumberLaw:
        """The law of log Y for a factor that is always 1."""
        return WholeNumberLaw(lambda x: np.where(x == 0, 1.0, 0.0), 0.0)

    @cached_property
    def _factor_quantiles(self) -> Quantiles | None:
        return None


def one_parameter_family(
    name: str, summary: str, build: Callable[..., Copula], thetas: Range, kendall_tau: Callable[[float], float]
) -> CopulaFamily:
    """The family set by `theta` or `kendall_tau`. Tau must rise with theta, from independence at the lowest."""

    def from_settings(settings: Mapping[str, Any]) -> Copula:
        theta = settings["theta"] if "theta" in settings else _theta_for(settings["kendall_tau"], kendall_tau, thetas)
        return Independent() if theta == thetas.low else build(theta=theta, rotated=settings.get("rotated", False))

    return CopulaFamily(
        name=name,
        summary=summary,
        columns=(
            Column("theta", "the strength of dependence", range=thetas, optional=True),
            KENDALL_TAU,
            *SHARED_SETTINGS,
        ),
        alternatives=(("theta",), ("kendall_tau",)),
        build=from_settings,
    )


def _theta_for(tau: float, kendall_tau: Callable[[float], float], thetas: Range) -> float:
    from scipy.optimize import brentq

    if tau < 1e-12:
        return thetas.low
    if tau > kendall_tau(thetas.high):
        raise SettingError("kendall_tau", f"must be at most {kendall_tau(thetas.high):.3f} for this copula")
    return brentq(lambda theta: kendall_tau(theta) - tau, thetas.low, thetas.high, xtol=1e-15)


def log_one_minus_exp(x: Floats) -> Floats:
    """log(1 - exp(x)) for x <= 0."""
    return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def log_minus_log_complement(log_share: Floats) -> Floats:
    """log(-log(1 - share)), also where the share underflows."""
    return np.where(log_share < -40, log_share, np.log(-log_one_minus_exp(log_share)))
