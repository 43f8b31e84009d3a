"""The tail of the sum of a company's lines, by the portfolio's integration over the common factor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.companies.outcomes import LineOutcomes
from riskbatch.dependence.interface import Copula
from riskbatch.insurance.claims_distribution import Resolution, SumLaw
from riskbatch.insurance.line import Line
from riskbatch.job.settings import Method
from riskbatch.job.workload import BlockMap
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.distributions import NO_LAYERS
from riskbatch.portfolio.estimates import FigureRequest
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.tables.rows import Rows

_POINTS, _POINTS_A_LINE, _MOST_POINTS = 2048, 64, 2**15
_PILOT = 8
_LINE_POINTS = 4096
_TOLERANCE = 3e-4
_NO_DATES = np.empty(0, dtype=np.int64)


class CompanyTail(NamedTuple):
    """Figures in money: the value at risk, the expected shortfall, and then each line's part of that shortfall."""

    values: Floats
    errors: Floats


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
            value_at_risk, shortfall = self.lines[0].measures(level)
            return CompanyTail(*np.array([value_at_risk, shortfall, shortfall]).T)
        count, left = len(self.lines), min(1e-7, 1e-4 * (1 - level))
        fine_laws, coarse_laws = (
            [line.law(level, Resolution(points, points, left)) for line in self.lines]
            for points in (_LINE_POINTS, _LINE_POINTS // 2)
        )
        points = min(max(_POINTS, _POINTS_A_LINE * count), _MOST_POINTS)
        # Whatever the copula, the sum of these quantiles is passed with a probability of at most 1 - level.
        bound = sum(_quantile(law, (1 - level) / count) for law in fine_laws)
        pilot = self._on_lattice(fine_laws, level, bound, points // _PILOT)
        # A lattice moves each line, and so the value at risk, by less than a step.
        top = min(bound, pilot.values[0] + count * pilot.errors[0])
        fine = self._on_lattice(fine_laws, level, top, points)
        coarse = self._on_lattice(coarse_laws, level, top, points // 2)
        change = np.abs(fine.values - coarse.values)
        errors = np.append(max(fine.errors[0], change[0]), fine.errors[1:] + change[1:])
        fine.values[0] = min(fine.values[0], bound)
        is_infinite = np.array([line.expected_claims == math.inf for line in self.lines])
        is_infinite = np.concatenate([[False, is_infinite.any()], is_infinite])
        return CompanyTail(np.where(is_infinite, math.inf, fine.values), np.where(is_infinite, 0.0, errors))

    def _on_lattice(self, laws: Sequence[SumLaw], level: float, top: float, points: int) -> CompanyTail:
        """On a lattice of so many points up to `top`, which the value at risk does not pass."""
        smallest = np.array([law.amounts[0] for law in laws])
        step = (top - smallest.sum()) / points
        if step <= 1e-15 * top:
            beyond = np.array([law.probabilities @ (law.amounts - law.amounts[0]) for law in laws])
            values, errors = np.zeros((2, len(laws) + 2))
        else:
            # A line that reaches the last point puts the company beyond its VaR, so what is cut off adds to the tail.
            outcomes = LineOutcomes(laws, step, points + len(laws) + 1)
            (values, errors), beyond = self._by_factor(outcomes, level), outcomes.cut_off
            errors += np.append(step, np.full(len(laws) + 1, step / 10))
        shares = smallest + beyond / (1 - level)
        return CompanyTail(values + np.concatenate([[smallest.sum(), shares.sum()], shares]), errors)

    def _by_factor(self, outcomes: LineOutcomes, level: float) -> CompanyTail:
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
            contributions=True,
        )
        figures = FactorMethod(book, Method(tolerance=_TOLERANCE), self.map_blocks).figures(request)
        assert figures.contributions is not None
        estimates = figures.value_at_risk, figures.expected_shortfall, figures.contributions.expected_shortfall
        return CompanyTail(
            np.concatenate([estimate.value[0] for estimate in estimates]),
            np.concatenate([estimate.error[0] for estimate in estimates]),
        )


def _quantile(law: SumLaw, beyond: float) -> float:
    """The smallest amount that is passed with a probability of at most `beyond`."""
    at_least = np.cumsum(law.probabilities[::-1])[::-1]
    return float(law.amounts[np.count_nonzero(at_least[1:] > beyond)])
