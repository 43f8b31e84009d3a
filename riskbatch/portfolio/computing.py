"""From a checked shard's rows to its result tables: exit curves, books, figures, rows."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from riskbatch.arrays import Integers
from riskbatch.errors import Problem
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.portfolio.book.assembly import Assembly
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.copulas import portfolio_copulas
from riskbatch.portfolio.book.loans import Names, join_loans
from riskbatch.portfolio.cds_prices import cds_prices
from riskbatch.portfolio.curve_errors import with_curve_errors
from riskbatch.portfolio.estimates import Figures
from riskbatch.portfolio.methods import PortfolioMethod, choose_method
from riskbatch.portfolio.migration.valuation import Valuation
from riskbatch.portfolio.regulatory.table import RegulatoryCapital
from riskbatch.portfolio.result_size import why_too_large
from riskbatch.portfolio.schemas import EXIT_CURVES
from riskbatch.portfolio.segments.labels import Segmentation
from riskbatch.portfolio.segments.table import SEGMENTS, segment_rows
from riskbatch.portfolio.sensitivities.table import SENSITIVITIES, sensitivities
from riskbatch.portfolio.tabulation import Tabulation
from riskbatch.portfolio.tranches.base_correlation import (
    BaseCurve,
    curve_warnings,
    curves_by_portfolio,
    price_from_curve,
)
from riskbatch.portfolio.tranches.baskets import price_baskets
from riskbatch.portfolio.tranches.pricing import Deal, deals_by_portfolio

_CURVE_CELLS_AT_ONCE = 1_000_000
_FIRST_BATCH_ENDS = (256, 2048, 16_384)
"""In names. Some models' curves are slow, and a task can stop only between portfolios."""


def compute_portfolios(shard: Shard) -> ShardResult:
    """The result tables of a checked shard, in order of portfolio, with the problems that only computing shows."""
    names = join_loans(shard)
    deals = deals_by_portfolio(shard, names.portfolio_ids)
    results = _ShardResults(shard, names)
    for portfolio, assembly in _assembled(shard, names, deals, results.outcome):
        if shard.stops_before(names.portfolio_ids[portfolio]):
            break
        results.add(portfolio, assembly, deals[portfolio])
    return results.finished()


class _ShardResults:
    """The rows and problems of a shard's portfolios, which are known by their place in `Names.portfolio_ids`."""

    def __init__(self, shard: Shard, names: Names) -> None:
        self.outcome, self._shard, self._names = ShardResult(), shard, names
        self._tabulation, self._computed = Tabulation(), list[int]()
        measures = shard.settings.measures
        self._base_curves, self._segmentation = curves_by_portfolio(shard), Segmentation(shard, names)
        self._valuation = Valuation(shard, names) if measures.loss == "migration" else None
        self._regulatory = RegulatoryCapital(shard, names, self.outcome) if measures.regulatory else None

    def add(self, portfolio: int, assembly: Assembly, deal: Deal) -> None:
        """Computes a portfolio and adds its rows, or else its errors."""
        book = assembly.book(portfolio)
        if self._valuation is not None:
            if not self._valuation.is_sound(portfolio, self.outcome):
                return
            book = self._valuation.migrating(book, portfolio)
        method = choose_method(book, self._shard)
        if refusals := method.refusals(book):
            self.outcome.errors += refusals
        elif reason := why_too_large(method, book, deal.request, self._shard):
            self.outcome.errors.append(Problem(reason, group=book.portfolio_id))
        else:
            self._tabulation.hand_over_if_large(self._shard)
            self._add_figures(portfolio, book, deal, method)
            if self._shard.settings.output.exit_curves:
                curves = assembly.curve_columns(portfolio, deal.request)
                self._tabulation.add(EXIT_CURVES.name, book.portfolio_id, curves)
            self._computed.append(portfolio)

    def finished(self) -> ShardResult:
        """The outcome with all the rows that have not been handed over."""
        tables = self._tabulation.tables() | cds_prices(self._shard, self._names, self._computed)
        return replace(self.outcome, tables=tables)

    def _add_figures(self, portfolio: int, book: Book, deal: Deal, method: PortfolioMethod) -> None:
        shard, tabulation, portfolio_id = self._shard, self._tabulation, book.portfolio_id
        has_tranches, split = len(deal.tranche_ids) > 0, self._segmentation.split(portfolio)
        base_curve = self._base_curves.get(portfolio_id, self._base_curves.get(None)) if has_tranches else None
        if split is not None:
            deal = replace(deal, request=replace(deal.request, segments=split))
        figures = _portfolio_figures(method, book, deal, base_curve, shard)
        tabulation.add_figures(portfolio_id, figures, deal)
        if figures.contributions is not None:
            tabulation.add_contributions(book, figures.contributions, deal.request.levels)
        if split is not None:
            rows = segment_rows(book, deal.request, figures, shard)
            tabulation.add(SEGMENTS.name, portfolio_id, rows.columns)
            figures.warnings += rows.warnings
        self.outcome.warnings += [Problem(reason, group=portfolio_id) for reason in figures.warnings]
        if shard.settings.measures.sensitivities and has_tranches:
            columns, warnings = sensitivities(book, deal, base_curve, shard)
            tabulation.add(SENSITIVITIES.name, portfolio_id, columns)
            self.outcome.warnings += warnings
        if self._regulatory is not None:
            self._regulatory.add_to(tabulation, portfolio, figures, deal.request)


def _portfolio_figures(
    method: PortfolioMethod, book: Book, deal: Deal, base_curve: BaseCurve | None, shard: Shard
) -> Figures:
    def compute(book: Book) -> Figures:
        figures = method.run(book, deal.request, shard)
        if base_curve is not None:
            price_from_curve(figures, book, deal, base_curve, shard)
        price_baskets(figures, book, deal, shard)
        return figures

    figures = with_curve_errors(compute, book)
    figures.reference_value = book.reference_value
    if base_curve is not None:
        figures.warnings += curve_warnings(figures, deal, base_curve)
    return figures


def _assembled(shard: Shard, names: Names, deals: list[Deal], outcome: ShardResult) -> Iterator[tuple[int, Assembly]]:
    """Each sound portfolio in order, with the assembly that has its exit curves. Their problems go to `outcome`."""
    copulas = portfolio_copulas(shard, names.portfolio_ids)[0]
    for batch in _batches(names, deals):
        assembly_of: dict[int, Assembly] = {}
        for portfolios in batch:
            assembly = Assembly(shard, names, portfolios, deals[portfolios[0]].request.dates, copulas)
            outcome.errors += assembly.errors
            outcome.warnings += assembly.warnings
            assembly_of |= dict.fromkeys(assembly.sound_portfolios(), assembly)
        for portfolio in sorted(assembly_of):
            yield portfolio, assembly_of[portfolio]


def _batches(names: Names, deals: list[Deal]) -> Iterator[list[Integers]]:
    """Runs of portfolios whose exit curves fit in memory. Within one, those with the same dates go together."""
    cells = np.diff(names.starts) * [len(deal.request.dates) for deal in deals]
    batch_numbers = np.cumsum(cells) // _CURVE_CELLS_AT_ONCE + np.searchsorted(_FIRST_BATCH_ENDS, names.starts[1:])
    ends = np.flatnonzero(np.diff(batch_numbers)) + 1
    for batch in np.split(np.arange(len(deals)), ends):
        by_dates = defaultdict(list)
        for portfolio in batch.tolist():
            by_dates[deals[portfolio].request.dates.tobytes()].append(portfolio)
        yield list(map(np.array, by_dates.values()))
