"""From a shard's rows to its result tables: exit curves, dependence, laws, measures."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from riskbatch.arrays import Integers
from riskbatch.dependence.catalogue import portfolios_schema
from riskbatch.dependence.sectors import FACTORS
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.models.market.discount import check_one_rate
from riskbatch.models.market.standard_contract import check_trade_date
from riskbatch.models.obligors import obligors_schema
from riskbatch.portfolio.book.assembly import Assembly
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.copulas import check_job_copula, portfolio_copulas
from riskbatch.portfolio.book.loan_checks import check_switches
from riskbatch.portfolio.book.loans import Names, join_loans
from riskbatch.portfolio.book.schedules import SCHEDULE_REFERENCES
from riskbatch.portfolio.cds_prices import CDS_PRICES, cds_prices
from riskbatch.portfolio.checks import check_portfolios
from riskbatch.portfolio.creditrisk_plus.inputs import FACTOR_VARIANCES, check_creditrisk_plus_job
from riskbatch.portfolio.curve_errors import with_curve_errors
from riskbatch.portfolio.estimates import FigureRequest, Figures
from riskbatch.portfolio.inputs import BOOK_TABLES, TRANCHES
from riskbatch.portfolio.loadings.weights import LOADING_REFERENCES, LOADINGS
from riskbatch.portfolio.methods import PortfolioMethod, choose_method
from riskbatch.portfolio.migration.checks import MIGRATION_TABLES, check_migration_job, with_migration_checks
from riskbatch.portfolio.migration.prices import PRICE_REFERENCES
from riskbatch.portfolio.migration.valuation import Valuation
from riskbatch.portfolio.regulatory.table import REGULATORY, RegulatoryCapital
from riskbatch.portfolio.result_size import why_too_large
from riskbatch.portfolio.schemas import (
    CONTRIBUTIONS,
    EXIT_CURVES,
    LOSS_DISTRIBUTION,
    NOTIONAL_DISTRIBUTION,
    RISK,
    SUMMARY,
    TRANCHE_PRICES,
)
from riskbatch.portfolio.segments.labels import Segmentation
from riskbatch.portfolio.segments.table import SEGMENTS, segment_rows
from riskbatch.portfolio.sensitivities.checks import check_job_sensitivities
from riskbatch.portfolio.sensitivities.table import SENSITIVITIES, sensitivities
from riskbatch.portfolio.tabulation import Tabulation
from riskbatch.portfolio.tranches.base_correlation import (
    BASE_CORRELATIONS,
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
    base_curves = curves_by_portfolio(shard)
    outcome, tabulation, computed = ShardResult(), Tabulation(), []
    valuation = Valuation(shard, names) if shard.settings.measures.loss == "migration" else None
    segmentation = Segmentation(shard, names)
    regulatory = RegulatoryCapital(shard, names, outcome) if shard.settings.measures.regulatory else None
    for portfolio, assembly in _assembled(shard, names, deals, outcome):
        if shard.stops_before(names.portfolio_ids[portfolio]):
            break
        book, deal = assembly.book(portfolio), deals[portfolio]
        if valuation is not None:
            if not valuation.is_sound(portfolio, outcome):
                continue
            book = valuation.migrating(book, portfolio)
        method = choose_method(book, shard)
        if refusals := method.refusals(book):
            outcome.errors += refusals
            continue
        if reason := why_too_large(method, book, deal.request, shard):
            outcome.errors.append(Problem(reason, group=book.portfolio_id))
            continue
        tabulation.hand_over_if_large(shard)
        base_curve = base_curves.get(book.portfolio_id, base_curves.get(None)) if len(deal.tranche_ids) else None
        request = replace(deal.request, segments=split) if (split := segmentation.split(portfolio)) else deal.request
        figures = _portfolio_figures(method, book, deal, request, base_curve, shard)
        if split is not None:
            rows = segment_rows(book, request, figures, shard)
            tabulation.add(SEGMENTS.name, book.portfolio_id, rows.columns)
            figures.warnings += rows.warnings
        outcome.warnings += [Problem(reason, group=book.portfolio_id) for reason in figures.warnings]
        tabulation.add_figures(book.portfolio_id, figures, deal)
        computed.append(portfolio)
        if figures.contributions is not None:
            tabulation.add_contributions(book, figures.contributions, deal.request.levels)
        if shard.settings.measures.sensitivities and len(deal.tranche_ids):
            columns, warnings = sensitivities(book, deal, base_curve, shard)
            tabulation.add(SENSITIVITIES.name, book.portfolio_id, columns)
            outcome.warnings += warnings
        if regulatory is not None:
            regulatory.add_to(tabulation, portfolio, figures, deal.request)
        if shard.settings.output.exit_curves:
            tabulation.add("exit_curves", book.portfolio_id, assembly.curve_columns(portfolio, deal.request))
    return replace(outcome, tables=tabulation.tables() | cds_prices(shard, names, computed))


def _portfolio_figures(
    method: PortfolioMethod, book: Book, deal: Deal, request: FigureRequest, base_curve: BaseCurve | None, shard: Shard
) -> Figures:
    def compute(book: Book) -> Figures:
        figures = method.run(book, request, shard)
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


def _check_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    reason = "is too extreme for a portfolio's probabilities to resolve; use 0.000001 to 0.999999999"
    extreme = [level for level in settings.measures.levels if not 1e-6 <= level <= 1 - 1e-9]
    problems = check_job_copula(settings, inputs) + check_switches(settings, inputs) + check_one_rate(settings, inputs)
    problems += check_creditrisk_plus_job(settings, inputs)
    problems += check_migration_job(settings, inputs)
    problems += check_trade_date(settings) + check_job_sensitivities(settings, inputs)
    return problems + [Problem(f"measures.levels: {level!r} {reason}") for level in extreme]


def _check(shard: Shard) -> ShardResult:
    return with_migration_checks(shard, check_portfolios(shard))


PORTFOLIOS = Workload(
    table=obligors_schema(),
    side_tables=(
        TRANCHES,
        BASE_CORRELATIONS,
        portfolios_schema(),
        FACTORS,
        LOADINGS,
        FACTOR_VARIANCES,
        *BOOK_TABLES,
        *MIGRATION_TABLES,
    ),
    references=(*SCHEDULE_REFERENCES, *LOADING_REFERENCES, *PRICE_REFERENCES),
    results=(
        SUMMARY,
        RISK,
        LOSS_DISTRIBUTION,
        NOTIONAL_DISTRIBUTION,
        TRANCHE_PRICES,
        CONTRIBUTIONS,
        SEGMENTS,
        REGULATORY,
        EXIT_CURVES,
        CDS_PRICES,
        SENSITIVITIES,
    ),
    check_job=_check_job,
    check=_check,
    compute=compute_portfolios,
)
