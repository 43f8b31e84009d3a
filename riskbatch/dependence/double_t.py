"""Hull and White's double t copula: the common factor and a name's own variate each have a t law of variance 1."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.elliptical import CORRELATION, LEAST_NOISE, Gaussian, correlation_setting
from riskbatch.dependence.factor_laws import DEPTH, ContinuousLaw
from riskbatch.dependence.interface import CopulaFamily, FactorRule, Resolution, SettingError
from riskbatch.dependence.quadrature import single_node
from riskbatch.dependence.quantiles import quantiles
from riskbatch.dependence.sampling import Factors, FactorSampler, Quantiles
from riskbatch.dependence.student.sum_quantiles import Variate, sum_quantiles
from riskbatch.kernels.maths.student import student_link
from riskbatch.kernels.quadrature.node_placement import GROWTH, NORMAL_GAP
from riskbatch.kernels.recursion.conditional import NORMAL, Exits
from riskbatch.tables.schema import Column, Range

_LIMIT_POINTS = 801
_FARTHEST_FACTOR = 1e10
"""In units of a standard t variate, which has less than 1e-20 beyond. Nodes are placed by adding up their gaps, and
from farther out rounding would move them off the peak."""
_LEAST_RELATIVE_NOISE = 1e-14


@dataclass(frozen=True)
class TabulatedFactor:
    """One factor with a symmetric law, drawn by inversion."""

    law: Quantiles

    @property
    def dimension(self) -> int:
        """The number of normals a path."""
        return 1

    def factors(self, normals: Floats) -> Factors:
        """Each path's factor, from normals by path and dimension."""
        return Factors(self.law.at(normals), np.ones(len(normals)), normals)

    def directions(self) -> tuple[Floats, Floats]:
        """The one normal harms the one sector, and no other harms all."""
        return np.ones((1, 1)), np.zeros(1)


@dataclass(frozen=True, kw_only=True)
class DoubleT(Gaussian):
    """The Gaussian copula's asset returns, with t variates in place of the normal ones."""

    factor: Variate
    own: Variate

    @cached_property
    def _factor_law(self) -> ContinuousLaw:
        end = min(-float(self.factor.quantile(np.array(math.exp(-2 * DEPTH)))), _FARTHEST_FACTOR * self.factor.scale)
        points = self.factor.scale * np.sinh(np.linspace(-1, 1, _LIMIT_POINTS) * math.asinh(end / self.factor.scale))
        # The density has poles at a distance of about the root of the degrees, and is a power far beyond that.
        degrees = self.factor.degrees
        central_gap = self.factor.scale / math.sqrt(1 / NORMAL_GAP**2 + 16 / degrees)
        gaps = np.hypot(central_gap, min(GROWTH, NORMAL_GAP / math.sqrt(degrees)) * points)
        return ContinuousLaw(
            self.factor.density, np.stack([points, gaps]), self.factor.cdf(np.stack([points, -points]))
        )

    @cached_property
    def _factor_quantiles(self) -> Quantiles:
        return quantiles(self._factor_law)

    def factor_sampler(self, mixing: Floats) -> FactorSampler:
        """A sampler of the one factor."""
        return TabulatedFactor(self._factor_quantiles)

    def exits(self, default: Floats, prepay: Floats | None, correlation: Floats) -> Exits:
        """Exit probabilities given the factor; if every correlation is 1, the steps that all copulas then share."""
        if correlation.min() == 1:
            return super().exits(default, prepay, correlation)
        probabilities = np.array([default] if prepay is None else [default, prepay], order="C")
        kinds = len(probabilities)
        thresholds = sum_quantiles(self.factor, self.own, correlation, probabilities)
        # Far out, the noise that a correlation of 1 keeps must still be wider than the factor's last digit.
        farthest = np.abs(thresholds).max(axis=(0, 1), where=np.abs(thresholds) < 2 * _FARTHEST_FACTOR, initial=0.0)
        least_noise = np.maximum(_LEAST_RELATIVE_NOISE * farthest, LEAST_NOISE)
        noise = np.maximum(np.sqrt(1 - correlation) * self.own.scale, least_noise)
        slope = np.array([[-1.0], [1.0]])[:kinds] * (np.sqrt(correlation) / noise)
        link = NORMAL if self.own.is_normal else student_link(self.own.degrees)
        return Exits(np.full(kinds, link), thresholds / noise, slope)

    def _smooth_rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        if not exits.slope.any():
            return single_node(exits.offset.shape[1])
        return self._factor_law.rule(exits, count, resolution)


def _build(settings: Mapping[str, Any]) -> DoubleT:
    factor, own = (Variate(settings.get(f"{name}_degrees_of_freedom", math.inf)) for name in ("factor", "own"))
    if factor.is_normal and own.is_normal:
        reason = "needs factor_degrees_of_freedom, own_degrees_of_freedom or both; with neither, choose gaussian"
        raise SettingError("copula", reason, is_open=True)
    return DoubleT(correlation=correlation_setting(settings), factor=factor, own=own)


_DEGREES = Range(2, 1e6, low_open=True)
COPULAS = (
    CopulaFamily(
        name="double_t",
        summary="As gaussian, with t laws for the one common factor and for each obligor's own part.",
        columns=(
            CORRELATION,
            Column(
                "factor_degrees_of_freedom", "of the common factor; normal if absent", range=_DEGREES, optional=True
            ),
            Column(
                "own_degrees_of_freedom", "of an obligor's own part; normal if absent", range=_DEGREES, optional=True
            ),
        ),
        build=_build,
    ),
)
