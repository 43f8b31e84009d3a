"""The Gaussian and Student t copulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri, stdtrit

from riskbatch.arrays import Floats, for_kernel
from riskbatch.dependence.factor_laws import ContinuousLaw, log_gamma_law
from riskbatch.dependence.interface import (
    LGD_CORRELATION,
    Copula,
    CopulaFamily,
    FactorRule,
    Resolution,
    SettingError,
    select_exits,
)
from riskbatch.dependence.quadrature import (
    atom_rule,
    density_rule,
    joined_dates,
    normalised,
    single_node,
    typical_names,
    without_lightest,
)
from riskbatch.dependence.quantiles import quantiles
from riskbatch.dependence.sampling import FactorSampler, NormalFactors, Quantiles
from riskbatch.dependence.student.blended_rule import blended_rule
from riskbatch.errors import InputError
from riskbatch.kernels.maths.special import normal_quantiles
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER, NORMAL, STEP, Exits
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.tables.schema import Column, Range

_NORMAL_GAP = 0.55
# A correlation of 1 beside lower ones keeps this much noise of its own, so that one smooth rule serves all.
LEAST_NOISE = 1e-10
_FEWEST_TO_BLEND, _MOST_TO_BLEND = 30, 50_000
"""Fewer rows cost less than the search for a better rule. The moments of more are interpolated along the factor, which
needs nodes that share their scale."""


def basel_correlation(one_year_pd: Floats) -> Floats:
    """The Basel asset correlation of a corporate exposure, from 0.12 to 0.24, for each one-year PD."""
    weight = np.expm1(-50 * one_year_pd) / math.expm1(-50)
    return 0.12 * weight + 0.24 * (1 - weight)


def _normal_density(x: Floats) -> Floats:
    return np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def _normal_limits(resolution: Resolution) -> Floats:
    end = -ndtri(resolution.tail)
    return np.array([[-end, end], [_NORMAL_GAP, _NORMAL_GAP]])


@dataclass(frozen=True, kw_only=True)
class Gaussian(Copula):
    """The Gaussian copula: a name defaults when its normal asset return is low, and prepays when it is high."""

    correlation: float | str | None

    def joint_default_probability(self, default_probabilities: ArrayLike) -> float:
        """The probability that all of these obligors default. The correlation must be a number."""
        if not isinstance(self.correlation, float):
            raise InputError("give the correlation as a number")
        return super().joint_default_probability(default_probabilities)

    def thresholds(self, probabilities: Floats) -> Floats:
        """The asset return, in standard deviations, below which a name falls with each probability."""
        return normal_quantiles(for_kernel(probabilities).ravel()).reshape(probabilities.shape)

    def exits(self, default: Floats, prepay: Floats | None, correlation: Floats) -> Exits:
        """Exit probabilities given the standard normal factor; steps in it if every correlation is 1."""
        probabilities = np.array([default] if prepay is None else [default, prepay], order="C")
        kinds = len(probabilities)
        direction = np.array([[-1.0], [1.0]])[:kinds]
        if correlation.min() == 1:
            return Exits(np.full(kinds, STEP), ndtri(probabilities), direction * correlation)
        noise = np.maximum(np.sqrt(1 - correlation), LEAST_NOISE)
        slope = direction * (np.sqrt(correlation) / noise)
        return Exits(np.full(kinds, NORMAL), self.thresholds(probabilities) / noise, slope)

    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """Nodes in the factor and their weights, for each date; exact atoms if the exits are steps."""
        if exits.link[0] == STEP:
            jumps = -exits.offset / exits.slope[:, None]
            return atom_rule([_normal_intervals(jumps[:, date]) for date in range(jumps.shape[1])])
        return self._smooth_rule(exits, count, resolution)

    def _smooth_rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        if not exits.slope.any():
            return single_node(exits.offset.shape[1])
        return normalised(density_rule(exits, count, _normal_density, _normal_limits(resolution), resolution))


def _normal_intervals(jumps: Floats) -> tuple[Floats, Floats]:
    """A point in each interval between the jumps, and the interval's probability."""
    edges = np.union1d(jumps[np.isfinite(jumps)], [-40.0, 40.0])
    low, high = edges[:-1], edges[1:]
    return (low + high) / 2, np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


@dataclass(frozen=True, kw_only=True)
class StudentT(Gaussian):
    """A Gaussian copula whose thresholds are all scaled by the root of one chi-squared variate over its mean."""

    degrees_of_freedom: float

    @cached_property
    def _log_variance_law(self) -> ContinuousLaw:
        return log_gamma_law(self.degrees_of_freedom / 2)

    @cached_property
    def _log_variance_quantiles(self) -> Quantiles:
        return quantiles(self._log_variance_law)

    def factor_sampler(self, mixing: Floats) -> FactorSampler:
        """A sampler of the sectors' normal factors, and of the scale that all sectors share."""
        return NormalFactors(mixing, self._log_variance_quantiles)

    def thresholds(self, probabilities: Floats) -> Floats:
        """The Student t quantile of each probability; infinite within 1e-100 of 0 or 1."""
        tail = np.minimum(probabilities, 1 - probabilities)
        size = np.where(tail > 1e-100, -stdtrit(self.degrees_of_freedom, np.maximum(tail, 1e-100)), np.inf)
        return np.where(probabilities < 0.5, -size, size)

    def _smooth_rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        if resolution.limit_law:
            return self._product_rule(exits, count, resolution)
        if not _FEWEST_TO_BLEND <= len(count) <= _MOST_TO_BLEND:
            return without_lightest(self._product_rule(exits, count, resolution), resolution.tail)
        dates = (select_exits(exits, dates=slice(date, date + 1)) for date in range(exits.offset.shape[1]))
        rules = [
            blended_rule(self.degrees_of_freedom, date, count, resolution)
            or self._product_rule(date, count, resolution)
            for date in dates
        ]
        return without_lightest(joined_dates(rules), resolution.tail)

    def _product_rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """A whole rule in the factor at each node of the scale."""
        exits, count = typical_names(exits, count)
        outer, widths = self._scale_rule(exits, count, resolution)
        scales = np.exp(outer.factor / 2)
        if not exits.slope.any():
            return FactorRule(Nodes(outer.starts, np.zeros(len(scales)), scales, outer.weights), widths)
        dates = np.arange(len(outer.starts) - 1).repeat(np.diff(outer.starts))
        inner, widths = density_rule(
            exits, count, _normal_density, _normal_limits(resolution), resolution, (dates, scales)
        )
        weights = inner.weights * outer.weights.repeat(np.diff(inner.starts), axis=1)
        return normalised(FactorRule(inner._replace(starts=inner.starts[outer.starts], weights=weights), widths))

    def _scale_rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """Nodes in the log of the variance, x. A name's probability falls like exp(-threshold^2 exp(x) / 2)."""
        squared_slope = exits.slope**2
        with np.errstate(divide="ignore"):
            offset = 2 * np.log(np.abs(exits.offset)) - np.log(2 + 2 * squared_slope[:, None])
        scale_exits = Exits(np.full(len(offset), FRAILTY_LOWER), offset, np.ones_like(exits.slope))
        # The Gaussian factor blurs the law, so that many names tell no more about the scale than a few.
        least_correlation = (squared_slope / (1 + squared_slope)).min()
        names = 1e5 if resolution.limit_law else count.sum()
        effective_names = 1.5 / (least_correlation + 1 / names)
        effective_count = count * (effective_names / count.sum())
        limit_law = resolution.limit_law and not exits.slope.any()
        return self._log_variance_law.rule(scale_exits, effective_count, resolution._replace(limit_law=limit_law))


def correlation_setting(settings: Mapping[str, Any]) -> float | str | None:
    """The setting `correlation` as a number from 0 to 1, "basel", or None if absent. May raise `SettingError`."""
    given = settings.get("correlation")
    if given is None or given.strip().lower() == "basel":
        return given and "basel"
    try:
        number = float(given)
    except ValueError:
        number = math.nan
    if 1 < number <= 100:
        raise SettingError("correlation", "is above 1 and looks like a percentage; write it as a decimal")
    if not 0 <= number <= 1:
        raise SettingError("correlation", 'must be a number from 0 to 1, or "basel"')
    return number


CORRELATION = Column(
    "correlation", 'the correlation of two obligors, from 0 to 1, or "basel"', kind="number or word", optional=True
)
_SECTOR_CORRELATION = Column(
    "sector_correlation", "the correlation of any two sectors' factors", "fraction", Range(-1, 1), optional=True
)
_SHARED = (CORRELATION, _SECTOR_CORRELATION, LGD_CORRELATION)
COPULAS = (
    CopulaFamily(
        name="gaussian",
        summary="Jointly normal asset returns with a common factor, or one for each sector.",
        columns=_SHARED,
        build=lambda settings: Gaussian(correlation=correlation_setting(settings)),
    ),
    CopulaFamily(
        name="student_t",
        summary="As gaussian, with a common random variance that makes both tails dependent.",
        columns=(*_SHARED, Column("degrees_of_freedom", "the degrees of freedom", range=Range(1, 1e6))),
        build=lambda settings: StudentT(
            correlation=correlation_setting(settings), degrees_of_freedom=settings["degrees_of_freedom"]
        ),
    ),
)
