"""The Gaussian correlations that tranche quotes imply: one for each tranche, or one for each base tranche."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Floats
from riskbatch.calibration.quotes.interface import QUOTES, QuoteBook
from riskbatch.calibration.quotes.tranches import PORTFOLIO, TRANCHE_QUOTE_TYPES, TRANCHE_TERMS, QuotedTranches
from riskbatch.calibration.schemas import STATUS, numbers, quote_columns
from riskbatch.calibration.search.fit import Fit, Guess, Parameter
from riskbatch.calibration.search.roots import solve_one_by_one
from riskbatch.calibration.target import Solved, Target
from riskbatch.calibration.targets.books import check_books, check_method, quoted_books, with_dependence
from riskbatch.errors import Problem
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.models.obligors import obligors_schema
from riskbatch.portfolio.estimates import Estimate
from riskbatch.portfolio.inputs import BOOK_TABLES
from riskbatch.portfolio.tranches.base_correlation import BASE_CORRELATIONS, BaseTranches, arbitrage, as_estimates
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import Column, TableSchema

_BASE, _COMPOUND = "base_correlation", "compound_correlation"
_ANY_GAUSSIAN = {"copula": "gaussian", "correlation": 0.0}
_TERMS = [column for column in TRANCHE_TERMS if column.name != "running_spread"]
_IMPLIED = TableSchema(
    name="implied_correlations",
    summary="The compound or base correlation of each quote.",
    columns=(
        PORTFOLIO,
        *_TERMS,
        Column("correlation", "the solution, or the lower of two; empty if there is none", "fraction"),
        Column("second_correlation", "the higher of two solutions", "fraction"),
        STATUS,
    ),
)
_FITTED = replace(
    BASE_CORRELATIONS,
    name="fitted_base_correlations",
    summary="The base correlations that were found, ready for `run` as the input base_correlations.",
)


@dataclass(frozen=True)
class _CorrelationPricer:
    bases: BaseTranches
    tranches: QuotedTranches
    is_base: bool
    step: float = 1e-4

    def value(self, quote: int, parameters: Floats) -> float:
        """One quote's model value, from a correlation for each quote; NaN if one that it needs is NaN."""
        shares = self._shares(quote, parameters)
        return float(self.tranches.values(*as_estimates([shares] * len(parameters)))[quote])

    def values(self, trials: Floats) -> Floats:
        """The model values as trials by quotes."""
        return np.array([self.tranches.values(*self._estimates(trial)) for trial in trials])

    def warnings(self, parameters: Floats) -> list[str]:
        """The warnings of the base tranches, and for base correlations those of arbitrage."""
        return [*arbitrage(self.tranches.deal, *self._estimates(parameters))] * self.is_base + self.bases.warnings

    def _estimates(self, parameters: Floats) -> tuple[Estimate, Estimate]:
        return as_estimates([self._shares(quote, parameters) for quote in range(len(parameters))])

    def _shares(self, quote: int, parameters: Floats) -> Floats:
        request = self.tranches.deal.request
        # Quotes are in order of maturity and attachment, and base tranches leave no gaps.
        lower = parameters[quote - 1 if self.is_base and request.tranche_bounds[0, quote] else quote]
        if np.isnan(lower + parameters[quote]):
            return np.full((2, 3, len(request.dates)), np.nan)
        return self.bases.shares(quote, lower, parameters[quote])


def _check(shard: Shard) -> ShardResult:
    outcome, quotes = check_books(with_dependence(shard, _ANY_GAUSSIAN)), shard.tables[QUOTES]
    if shard.settings.calibration.model == _BASE:
        for portfolio_id in shard.tables["obligors"].codes(PORTFOLIO.name)[1]:
            outcome.errors += _gaps(quotes, portfolio_id)
    return outcome


def _gaps(quotes: Rows, portfolio_id: str) -> Iterator[Problem]:
    own = quotes.take(np.flatnonzero(~quotes.filled(PORTFOLIO.name) | (quotes.objects(PORTFOLIO.name) == portfolio_id)))
    terms = np.array([own.numbers(name) for name in ("detachment", "attachment", "maturity")])
    order = np.lexsort(terms)
    tops, bottoms, maturities = terms[:, order]
    # A tranche starts where the one before it ends, or at 0 if it is the first of its maturity.
    reached = np.zeros(len(own))
    reached[1:] = np.where(maturities[1:] == maturities[:-1], tops[:-1], 0.0)
    reason = (
        "is not where the tranche below it ends; base correlations need, for each maturity, one quote of each tranche "
        "from 0 upwards with no gap or overlap, so add the missing ones and remove the index"
    )
    for problem in own.problems([Finding(order[np.abs(bottoms - reached) > 1e-9], "attachment", reason)]):
        yield replace(problem, group=portfolio_id)


def _fits(shard: Shard, book: QuoteBook, outcome: ShardResult) -> list[Fit]:
    is_base, fits = shard.settings.calibration.model == _BASE, []
    for portfolio, quotes, tranches in quoted_books(with_dependence(shard, _ANY_GAUSSIAN), book, outcome):
        parameters = [Parameter(name, 0.0, 1.0, np.nan, Guess(np.nan, 0.0, 1.0)) for name in tranches.deal.tranche_ids]
        bases = BaseTranches(portfolio, tranches.deal.request, shard.settings.method)
        pricer = _CorrelationPricer(bases, tranches, is_base)
        fits.append(Fit({PORTFOLIO.name: portfolio.portfolio_id}, parameters, quotes, pricer))
    return fits


def _tables(shard: Shard, solved: Solved) -> dict[str, pa.Table]:
    if not solved:
        return {}
    found = {
        "correlation": numbers([solution.values for _, solution in solved]),
        "second_correlation": numbers([solution.second_values for _, solution in solved]),
        "status": [status for _, solution in solved for status in solution.statuses],
    }
    implied = pa.table(quote_columns(solved, shard.tables[QUOTES], [column.name for column in _TERMS]) | found)
    if shard.settings.calibration.model != _BASE:
        return {_IMPLIED.name: implied}
    curve = implied.filter(pc.is_valid(implied["correlation"])).rename_columns({"correlation": _BASE})
    return {_IMPLIED.name: implied, _FITTED.name: curve.select([column.name for column in _FITTED.columns])}


TARGETS = (
    Target(
        name="correlations",
        table=obligors_schema(),
        side_tables=BOOK_TABLES,
        models={_BASE: (), _COMPOUND: ()},
        ids=(PORTFOLIO,),
        terms=TRANCHE_TERMS,
        quote_types=TRANCHE_QUOTE_TYPES,
        results=(_IMPLIED, _FITTED),
        check_job=check_method,
        check=_check,
        fits=_fits,
        solve=solve_one_by_one,
        tables=_tables,
        seconds=2e-3,
    ),
)
