"""Portfolios of obligors whose tranches are quoted."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from riskbatch.calibration.quotes.interface import QUOTES, QuoteBook
from riskbatch.calibration.quotes.tranches import QuotedTranches, check_tranche_quotes
from riskbatch.calibration.search.fit import Quotes
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.portfolio.book.assembly import Assembly
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.copulas import portfolio_copulas
from riskbatch.portfolio.book.loans import current_exposure, join_loans
from riskbatch.portfolio.checks import check_portfolios
from riskbatch.portfolio.simulation.requirements import may_need_simulation
from riskbatch.tables.rows import Finding, Rows


def with_dependence(shard: Shard, dependence: Mapping[str, Any]) -> Shard:
    """The shard with these settings in place of the job's `[dependence]`."""
    return replace(shard, settings=shard.settings.model_copy(update={"dependence": dict(dependence)}))


def check_method(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """An error if the job asks for simulation, which is too noisy to calibrate with."""
    reason = "method.name = 'simulation' is too noisy to calibrate with; leave it out, or use 'large_pool'"
    return [Problem(reason)] if settings.method.name == "simulation" else []


def check_books(shard: Shard) -> ShardResult:
    """The errors and warnings of the portfolios and their tranche quotes, with what only a calibration refuses."""
    rows, quotes = shard.tables["obligors"], shard.tables[QUOTES]
    outcome, (codes, portfolio_ids) = check_portfolios(shard), rows.codes("portfolio_id")
    owners, copulas = set(quotes.objects("portfolio_id")), portfolio_copulas(shard, portfolio_ids)[0]
    exposed = np.bincount(codes, current_exposure(rows) != 0) > 0
    random = Finding(rows.numbers("lgd_std", 0.0) > 0, "lgd_std", "cannot be used in a calibration; remove it")
    outcome.errors += rows.problems([random]) + quotes.problems(check_tranche_quotes(quotes, shard.settings))
    for portfolio_id, has_exposure in zip(portfolio_ids, exposed, strict=True):
        if not owners & {portfolio_id, None}:
            outcome.warnings.append(Problem("the portfolio has no quotes, so it is not fitted", group=portfolio_id))
        elif not has_exposure:
            outcome.errors.append(Problem("the portfolio has no exposure, so it has no tranches", group=portfolio_id))
        elif portfolio_id in copulas and may_need_simulation(copulas[portfolio_id], None):
            keys = "sector_correlation, sector_alpha, lgd_correlation, factor_columns"
            reason = f"only one-factor copulas can be calibrated; remove {keys}"
            outcome.errors.append(Problem(reason, group=portfolio_id))
    return outcome


def quoted_books(
    shard: Shard, quotes: QuoteBook, outcome: ShardResult
) -> Iterator[tuple[Book, Quotes, QuotedTranches]]:
    """Each portfolio that has quotes, with those and their tranches. Problems of its curves go to `outcome`."""
    names = join_loans(shard)
    copulas = portfolio_copulas(shard, names.portfolio_ids)[0]
    for position, portfolio_id in enumerate(names.portfolio_ids):
        if len((own := quotes.of(portfolio_id)).values):
            tranches = QuotedTranches.of(quotes, own, shard)
            assembly = Assembly(shard, names, np.array([position]), tranches.deal.request.dates, copulas)
            outcome.errors += assembly.errors
            outcome.warnings += assembly.warnings
            for book in assembly.books():
                yield _with_own_rows(book), own, tranches


def _with_own_rows(book: Book) -> Book:
    """The book with a copy of its own rows: a slice of an Arrow table would take the whole shard to a worker."""
    rows = book.source.table.take(np.arange(book.span.start, book.span.stop))
    return replace(book, source=Rows(book.source.schema, rows), span=slice(0, len(rows)))
