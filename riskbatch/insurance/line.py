"""All the figures of one reserve at the job's dates and levels."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.insurance.claims_distribution import LatticeSizes, SumLaw, whole_law
from riskbatch.insurance.ruin.counts import ClaimCounts
from riskbatch.insurance.ruin.process import Approximation
from riskbatch.insurance.ruin.reserve import Reserve
from riskbatch.insurance.total_claims import TailMeasures, TotalClaims
from riskbatch.insurance.treaties.cover import Cover
from riskbatch.insurance.treaties.programme import NO_TREATIES, STOP_LOSS, Programme, Treaty
from riskbatch.insurance.treaties.stop_loss import Recovery, SumLayers
from riskbatch.job.settings import Settings

_PANEL_ERROR = 1e-11
"""The relative error of a payment's moments."""
_NEVER = 1e-11
"""A probability that a distribution does not show."""
_WRITTEN = LatticeSizes(points=1024, outer_points=256, left=1e-7)
_BODY = 0.99, 0.999
"""The written distribution is finest up to beyond the job's highest level, moved into this range."""


class LineFigures(NamedTuple):
    """One reserve's rows of the result tables, each as rows by the table's numeric columns."""

    ruin: Floats
    summary: Floats
    risk: Floats
    treaties: Floats
    distribution: Floats


class Line:
    """A reserve's sum of claims up to the horizon, net of all its treaties, of some, or of none."""

    def __init__(self, reserve: Reserve, settings: Settings) -> None:
        self.reserve, self.programme, self._horizon = reserve, reserve.cover.programme, settings.horizon
        self.levels = sorted(set(settings.measures.levels))
        self._totals: dict[Programme, TotalClaims] = {}
        self._measures: dict[tuple[Programme, float], TailMeasures] = {}
        self._net = self._total(self.programme)
        self._layers = SumLayers(self._net)

    def _total(self, programme: Programme) -> TotalClaims:
        """The sum of the claims that the programme leaves, before any stop loss."""
        by_claim, cover = programme.by_claim, self.reserve.cover
        if by_claim not in self._totals:
            process = (cover if by_claim == self.programme.by_claim else Cover(cover.gross, by_claim)).net
            count = process.claim_rate * self._horizon.years
            self._totals[by_claim] = TotalClaims(process.law, count, process.claim_rate_cv)
        return self._totals[by_claim]

    def _before_stop_loss(self, programme: Programme, level: float) -> TailMeasures:
        if (key := (programme.by_claim, level)) not in self._measures:
            total = self._total(programme)
            # A reserve without treaties keeps the search, and so the very digits that stored results have.
            self._measures[key] = total.quick_measures(level) if self.programme.treaties else total.measures(level)
        return self._measures[key]

    @cached_property
    def expected_claims(self) -> float:
        """The mean of the net sum, in money; it may be infinite."""
        return self._layers.mean(self.programme.net_sum).value

    def measures(self, level: float) -> TailMeasures:
        """The tail of the net sum at this level."""
        return self._layers.measures(self.programme.net_sum, level, self._before_stop_loss(self.programme, level))

    def law(self, level: float, sizes: LatticeSizes) -> SumLaw:
        """The law of the net sum, at its finest up to well beyond the quantile at this level."""
        total = self._net
        if total.no_claims > 1 - _NEVER:
            return SumLaw(np.zeros(1), np.ones(1))
        if level in self.levels and level > total.no_claims:
            excess = self._before_stop_loss(self.programme, level).value_at_risk.value - total.floor
        else:
            excess = total.rough_excess(max(level, 1 - (1 - total.no_claims) / 10))
        return whole_law(total, self.programme.net_sum, 2 * max(excess, 1e-3 * total.law.typical), sizes)

    def figures(self, *, with_distribution: bool) -> LineFigures:
        """The reserve's results. What is wrong with them goes to its `errors` and `warnings`."""
        dates, gross_mean = self._horizon.dates(), self._total(NO_TREATIES).mean
        ruin = self.reserve.ruin(np.append(dates, math.inf))
        if gross_mean == math.inf:
            figures = (
                "expected claims and shortfall" if self.expected_claims == math.inf else "gross mean and shortfall"
            )
            self.reserve.warn("claim_shape", f"gives claims of infinite mean, so {figures} are infinite")
        risk, distribution = np.array([self._risk(level) for level in self.levels]), np.zeros((0, 2))
        if with_distribution and not self.reserve.errors:
            distribution = np.column_stack(self.law(min(max(self.levels[-1], _BODY[0]), _BODY[1]), _WRITTEN))
        return LineFigures(
            ruin=np.vstack([dates, ruin[:, :-1]]).T,
            summary=np.array([[*ruin[:, -1], self.expected_claims, gross_mean]]),
            risk=risk,
            treaties=np.array([self._treaty(treaty) for treaty in self.programme.treaties]),
            distribution=distribution,
        )

    def _risk(self, level: float) -> list[float]:
        """The numeric columns of `reserve_risk` in their declared order, without those of companies."""
        net, gross = self.measures(level), self._before_stop_loss(NO_TREATIES, level)
        self.reserve.judge(f"the claims' tail at level {level}", list(net), 1e-6 * self._net.law.typical)
        if gross != net:
            negligible = 1e-6 * self.reserve.cover.gross.law.typical
            self.reserve.judge(f"the gross claims' tail at level {level}", list(gross), negligible)
        required = self.reserve.required(self._horizon.years, level)
        return [level, *(number for figure in (required, *net, *gross) for number in figure)]

    def _treaty(self, treaty: Treaty) -> list[float]:
        """The numeric columns of `treaty_results` in their declared order."""
        cost, level = treaty.cost_rate * self._horizon.years, self.levels[-1]
        recovery = self._layers.recovery(treaty) if treaty.kind == STOP_LOSS else self._recovery_by_claim(treaty)
        held = without = Approximation(0.0, 0.0)
        if treaty.share:
            held = self._value_at_risk(self.programme, level)
            without = self._value_at_risk(self.programme.without(treaty), level)
        saved = Approximation(without.value - held.value - cost, without.error + held.error)
        return [cost, *(number for figure in (*recovery, saved) for number in figure), level]

    def _value_at_risk(self, programme: Programme, level: float) -> Approximation:
        return programme.net_sum.of_estimate(self._before_stop_loss(programme, level).value_at_risk)

    def _recovery_by_claim(self, treaty: Treaty) -> Recovery:
        cover = self.reserve.cover
        counts = ClaimCounts(cover.gross.claim_rate * self._horizon.years, cover.gross.claim_rate_cv)
        mean, mean_square, probability = cover.payment(self.programme.ceded_claim(treaty))
        std = math.sqrt(counts.sum_variance(mean, mean_square))
        figures = counts.mean * mean, std, -math.expm1(-counts.exponent(probability))
        return Recovery(*(Approximation(value, _PANEL_ERROR * value if value < math.inf else 0.0) for value in figures))
