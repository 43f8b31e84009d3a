"""From a shard's rows to its result tables: exit curves, dependence, laws, measures."""

import heapq
from collections import defaultdict
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from itertools import repeat

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.catalogue import portfolios_schema
from riskbatch.dependence.sectors import FACTORS
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.models.catalogue import model_tables
from riskbatch.models.obligors import obligors_schema
from riskbatch.portfolio.book.assembly import Assembly
from riskbatch.portfolio.book.copulas import check_job_copula, portfolio_copulas
from riskbatch.portfolio.book.loans import Names, join_loans
from riskbatch.portfolio.checks import check_portfolios
from riskbatch.portfolio.inputs import TRANCHES
from riskbatch.portfolio.methods import portfolio_figures, why_too_large
from riskbatch.portfolio.schemas import (
    CONTRIBUTIONS,
    EXIT_CURVES,
    LOSS_DISTRIBUTION,
    NOTIONAL_DISTRIBUTION,
    RISK,
    SUMMARY,
    TRANCHE_PRICES,
)
from riskbatch.portfolio.tabulation import Tabulation
from riskbatch.portfolio.tranches.base_correlation import BASE_CORRELATIONS, curves_by_portfolio, price_from_curve
from riskbatch.portfolio.tranches.pricing import Deal, deals_by_portfolio

_CURVE_CELLS_AT_ONCE = 1_000_000
_SIMULATED = {"sector_correlation", "sector_alpha", "lgd_correlation"}


def compute_portfolios(shard: Shard) -> ShardResult:
    names = join_loans(shard.tables["obligors"])
    copulas = portfolio_copulas(shard, names.portfolio_ids)[0]
    deals = deals_by_portfolio(shard.tables.get("tranches"), names.portfolio_ids, shard.settings)
    base_curves = curves_by_portfolio(shard.tables.get(BASE_CORRELATIONS.name))
    outcome, tabulation = ShardResult(), Tabulation()
    for batch in _batches(names, deals):
        assemblies = [Assembly(shard, names, own, deals[own[0]].demands.dates, copulas) for own in batch]
        for assembly in assemblies:
            outcome.errors += assembly.errors
            outcome.warnings += assembly.warnings
        for (portfolio, book, shaken), assembly in heapq.merge(*(zip(a.books(), repeat(a)) for a in assemblies)):
            deal = deals[portfolio]
            if reason := why_too_large(book, deal.demands, shard):
                outcome.errors.append(Problem(reason, group=book.portfolio_id))
                continue
            tabulation.unload(shard)
            figures = portfolio_figures(book, shaken, deal.demands, shard)
            if curve := base_curves.get(book.portfolio_id, base_curves.get(None)):
                price_from_curve(figures, (book, shaken), deal, curve, shard)
            tabulation.add_figures(book.portfolio_id, figures, deal)
            outcome.warnings += [Problem(reason, group=book.portfolio_id) for reason in figures.warnings]
            if figures.contributions is not None:
                tabulation.add_contributions(book, figures.contributions, deal.demands.levels)
            if shard.settings.output.exit_curves:
                tabulation.add("exit_curves", book.portfolio_id, assembly.curve_columns(portfolio, deal.demands))
    return replace(outcome, tables=tabulation.tables())


def _batches(names: Names, deals: list[Deal]) -> Iterator[list[Integers]]:
    """Runs of portfolios whose exit curves fit in memory. Within one, those with the same dates go together."""
    cells = np.diff(names.starts) * [len(deal.demands.dates) for deal in deals]
    ends = np.flatnonzero(np.diff(np.cumsum(cells) // _CURVE_CELLS_AT_ONCE)) + 1
    for batch in np.split(np.arange(len(deals)), ends):
        by_dates = defaultdict(list)
        for portfolio in batch.tolist():
            by_dates[deals[portfolio].demands.dates.tobytes()].append(portfolio)
        yield list(map(np.array, by_dates.values()))


def _check_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    reason = "is too extreme for a portfolio's probabilities to resolve; use 0.000001 to 0.999999999"
    extreme = [level for level in settings.measures.levels if not 1e-6 <= level <= 1 - 1e-9]
    return check_job_copula(settings, inputs) + [Problem(f"measures.levels: {level!r} {reason}") for level in extreme]


def _planned_as(settings: Settings, columns: Mapping[str, Set[str]]) -> Settings:
    """With the method that `auto` is likely to choose."""
    dependence = settings.dependence.keys() | columns.get("portfolios", set())
    is_simulated = (
        settings.dependence.get("copula") == "structural"
        or _SIMULATED & dependence
        or FACTORS.name in columns
        or "lgd_std" in columns["obligors"]
    )
    if settings.method.name != "auto" or not is_simulated:
        return settings
    return settings.model_copy(update={"method": settings.method.model_copy(update={"name": "simulation"})})


def _seconds(settings: Settings, rows: Floats) -> Floats:
    if settings.method.name == "simulation":
        return 0.01 + (settings.method.paths or 1e5) * len(settings.horizon.dates()) * (1e-7 + 1e-9 * rows)
    return 3e-4 + len(settings.horizon.dates()) * np.minimum(4e-8 * rows**1.5 + 2e-7 * rows, 0.1 + 2e-6 * rows)


PORTFOLIOS = Workload(
    table=obligors_schema(),
    side_tables=(TRANCHES, BASE_CORRELATIONS, portfolios_schema(), FACTORS, *model_tables()),
    results=(SUMMARY, RISK, LOSS_DISTRIBUTION, NOTIONAL_DISTRIBUTION, TRANCHE_PRICES, CONTRIBUTIONS, EXIT_CURVES),
    check_job=_check_job,
    check=check_portfolios,
    compute=compute_portfolios,
    seconds=_seconds,
    planned_as=_planned_as,
)
