"""The tail of the sum of a company's lines, by the portfolio's integration over the common factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.companies.outcomes import LineOutcomes
from riskbatch.dependence.interface import Copula
from riskbatch.insurance.claims_distribution import LatticeSizes, SumLaw
from riskbatch.insurance.line import Line
from riskbatch.insurance.ruin.process import Approximation
from riskbatch.job.settings import Method
from riskbatch.job.workload import BlockMap
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.distributions import NO_LAYERS
from riskbatch.portfolio.estimates import FigureRequest
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.tables.rows import Rows

_POINTS, _POINTS_A_LINE, _MOST_POINTS = 2048, 64, 2**15
_PILOT_COARSENESS = 8
_LINE_POINTS = 4096
_TOLERANCE = 3e-4
_NO_DATES = np.empty(0, dtype=np.int64)


class CompanyTail(NamedTuple):
    """A company's figures at one level, in money."""

    value_at_risk: Approximation
    expected_shortfall: Approximation
    shares: Floats
    """By line, its part of the shortfall."""
    share_errors: Floats


@dataclass(frozen=True)
class Company:
    """Lines, each with a row of `rows`, whose uniforms one copula joins."""

    company_id: str
    lines: Sequence[Line]
    rows: Rows
    copula: Copula
    map_blocks: BlockMap

    def tail(self, level: float) -> CompanyTail:
        """The company's figures at this level. Their errors include the change from lattices half as fine."""
        if len(self.lines) == 1:
            alone = self.lines[0].measures(level)
            share, error = alone.expected_shortfall
            return CompanyTail(*alone, np.array([share]), np.array([error]))
        count, left = len(self.lines), min(1e-7, 1e-4 * (1 - level))
        fine_laws, coarse_laws = (
            [line.law(level, LatticeSizes(points, points, left)) for line in self.lines]
            for points in (_LINE_POINTS, _LINE_POINTS // 2)
        )
        points = min(max(_POINTS, _POINTS_A_LINE * count), _MOST_POINTS)
        # Whatever the copula, the sum of these quantiles is passed with a probability of at most 1 - level.
        bound = sum(_quantile(law, (1 - level) / count) for law in fine_laws)
        pilot = self._on_lattice(fine_laws, level, bound, points // _PILOT_COARSENESS).value_at_risk
        # A lattice moves each line, and so the value at risk, by less than a step.
        top = min(bound, pilot.value + count * pilot.error)
        fine = self._on_lattice(fine_laws, level, top, points)
        coarse = self._on_lattice(coarse_laws, level, top, points // 2)
        (quantile, quantile_error), (shortfall, shortfall_error) = fine.value_at_risk, fine.expected_shortfall
        quantile_error = max(quantile_error, abs(quantile - coarse.value_at_risk.value))
        shortfall_error += abs(shortfall - coarse.expected_shortfall.value)

        # Shares cost ten times what the totals do, and a lattice half as fine costs a quarter.
        shared = self._on_lattice(fine_laws, level, top, points // 2, with_shares=True)
        rougher = self._on_lattice(coarse_laws, level, top, points // 4, with_shares=True)
        shares = shared.shares * (shortfall / shared.shares.sum() if shared.shares.any() else 0.0)
        share_errors = shared.share_errors + np.abs(shares - rougher.shares)

        is_infinite = np.array([line.expected_claims == math.inf for line in self.lines])
        return CompanyTail(
            Approximation(min(quantile, bound), quantile_error),
            Approximation(math.inf, 0.0) if is_infinite.any() else Approximation(shortfall, shortfall_error),
            np.where(is_infinite, math.inf, shares),
            np.where(is_infinite, 0.0, share_errors),
        )

    def _on_lattice(
        self, laws: Sequence[SumLaw], level: float, top: float, points: int, *, with_shares: bool = False
    ) -> CompanyTail:
        """On a lattice of so many points up to `top`, which the value at risk does not pass."""
        smallest = np.array([law.amounts[0] for law in laws])
        step = (top - smallest.sum()) / points
        if step <= 1e-15 * top:
            beyond, step = np.array([law.probabilities @ (law.amounts - law.amounts[0]) for law in laws]), 0.0
            within = CompanyTail(Approximation(0.0, 0.0), Approximation(0.0, 0.0), *np.zeros((2, len(laws))))
        else:
            # A line that reaches the last point puts the company beyond its VaR, so what is cut off adds to the tail.
            outcomes = LineOutcomes(laws, step, points + len(laws) + 1)
            within, beyond = self._by_factor(outcomes, level, with_shares=with_shares), outcomes.cut_off
        outside, (quantile, shortfall) = smallest + beyond / (1 - level), within[:2]
        return CompanyTail(
            Approximation(quantile.value + smallest.sum(), quantile.error + step),
            Approximation(shortfall.value + outside.sum(), shortfall.error + step / 10),
            within.shares + outside,
            within.share_errors + step / 10,
        )

    def _by_factor(self, outcomes: LineOutcomes, level: float, *, with_shares: bool) -> CompanyTail:
        """The tail of the sum of these outcomes. Shares that are not asked for are NaN."""
        count, largest = len(self.lines), outcomes.bounds("loss")[1]
        book = Book(
            portfolio_id=self.company_id,
            copula=self.copula,
            exposure=largest,
            loss=largest,
            count=np.ones(count),
            correlation=np.full(count, float(self.copula.correlation or 0.0)),
            default=outcomes.chances()[None],
            prepay=None,
            source=self.rows,
            span=slice(count),
            outcomes=outcomes,
        )
        request = FigureRequest(
            dates=np.ones(1),
            reported=np.zeros(1, dtype=np.int64),
            with_distribution=_NO_DATES,
            levels=np.array([level]),
            tranche_bounds=NO_LAYERS,
            tranche_ends=_NO_DATES,
            recovery_writes_down=False,
            contributions=with_shares,
        )
        figures = FactorMethod(book, Method(tolerance=_TOLERANCE), self.map_blocks).figures(request)
        value_at_risk, shortfall = (
            Approximation(figure.value.item(), figure.error.item())
            for figure in (figures.value_at_risk, figures.expected_shortfall)
        )
        if figures.contributions is None:
            return CompanyTail(value_at_risk, shortfall, *np.full((2, count), np.nan))
        shares = figures.contributions.expected_shortfall
        return CompanyTail(value_at_risk, shortfall, shares.value[0], shares.error[0])


def _quantile(law: SumLaw, beyond: float) -> float:
    """The smallest amount that is passed with a probability of at most `beyond`."""
    at_least = np.cumsum(law.probabilities[::-1])[::-1]
    return float(law.amounts[np.count_nonzero(at_least[1:] > beyond)])
