"""The table of methods: which portfolios each can compute, what it checks, what it costs, and how it is run.

A new method is one more entry of `METHODS`, and one more value of `method.name` in the job's settings.
"""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import FACTORS
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.loans import RowOrder
from riskbatch.portfolio.estimates import FigureRequest, Figures
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.portfolio.simulation.method import simulate
from riskbatch.portfolio.simulation.requirements import (
    check_base_correlations,
    check_dependence,
    check_lgd_std,
    first_random_lgds,
    may_need_simulation,
    why_simulated,
)
from riskbatch.tables.rows import Finding

_BEYOND_ONE_FACTOR = {"sector_correlation", "sector_alpha", "lgd_correlation"}


class Features(NamedTuple):
    """What a portfolio has that not every method can compute."""

    beyond_one_factor: bool = False
    """Its dependence is more than one common factor; `why_simulated` says how."""
    random_lgd: bool = False


@dataclass(frozen=True, kw_only=True)
class PortfolioMethod:
    """One value of `method.name`."""

    name: str
    applies: Callable[[Features], bool]
    """Whether it can compute a portfolio with these features."""
    check: Callable[[Shard, RowOrder, Mapping[str, Copula]], list[Problem]] = lambda shard, order, copulas: []
    """Errors of its own, given the copulas of the sound portfolios. Called whenever the job may use the method."""
    seconds: Callable[[Settings, Floats], Floats]
    """A rough computing time for portfolios with these numbers of rows."""
    run: Callable[[Book, FigureRequest, Shard], Figures]
    is_automatic: bool
    """Whether `auto` may choose it. It takes the first in the table that applies."""
    has_long_distributions: bool = False
    """Whether a distribution can have a row for each multiple of the amounts' unit."""
    takes_outcomes: bool = False
    """Whether it can compute a book with `outcomes`."""


def _integrate(book: Book, request: FigureRequest, shard: Shard) -> Figures:
    return FactorMethod(book, shard.settings.method, shard.map_blocks).figures(request)


def _seconds_to_integrate(settings: Settings, rows: Floats) -> Floats:
    return 3e-4 + len(settings.horizon.dates()) * np.minimum(4e-8 * rows**1.5 + 2e-7 * rows, 0.1 + 2e-6 * rows)


def _seconds_to_simulate(settings: Settings, rows: Floats) -> Floats:
    return 0.01 + (settings.method.paths or 1e5) * len(settings.horizon.dates()) * (1e-7 + 1e-9 * rows)


METHODS = (
    PortfolioMethod(
        name="recursion",
        applies=lambda features: not (features.beyond_one_factor or features.random_lgd),
        seconds=_seconds_to_integrate,
        run=_integrate,
        takes_outcomes=True,
        is_automatic=True,
        has_long_distributions=True,
    ),
    PortfolioMethod(
        name="large_pool",
        applies=lambda features: not features.beyond_one_factor,  # random LGDs average out
        seconds=_seconds_to_integrate,
        run=_integrate,
        takes_outcomes=True,
        is_automatic=False,
    ),
    PortfolioMethod(
        name="simulation",
        applies=lambda features: True,
        check=check_base_correlations,
        seconds=_seconds_to_simulate,
        run=simulate,
        takes_outcomes=True,
        is_automatic=True,
    ),
)


def choose_method(book: Book, shard: Shard) -> PortfolioMethod:
    """The method that computes this book of a checked shard."""
    allowed, factors = _allowed(shard.settings), shard.tables.get(FACTORS.name)
    if len(allowed) == 1:
        return allowed[0]
    is_beyond = may_need_simulation(book.copula, factors) and why_simulated(book.copula, book.rows, factors) is not None
    return _first_that_applies(allowed, Features(is_beyond, random_lgd=book.loss_std is not None))


def check_methods(shard: Shard, order: RowOrder, copulas: Mapping[str, Copula]) -> ShardResult:
    """Errors and warnings about the portfolios' features, and about a method that cannot compute them."""
    rows, factors, allowed = shard.tables["obligors"], shard.tables.get(FACTORS.name), _allowed(shard.settings)
    errors = rows.problems(check_lgd_std(rows))
    if not any(method.applies(Features(random_lgd=True)) for method in allowed):
        errors += rows.problems([Finding(first_random_lgds(rows, order), "lgd_std", _refusal(shard, "random LGD"))])
    outcome, sound = check_dependence(shard, order, copulas)
    if not any(method.applies(Features(beyond_one_factor=True)) for method in allowed):
        for portfolio, portfolio_id in enumerate(order.portfolio_ids):
            if portfolio_id not in sound or not may_need_simulation(sound[portfolio_id], factors):
                continue
            if cause := why_simulated(sound[portfolio_id], rows.take(order.positions_of(portfolio)), factors):
                outcome.errors.append(Problem(_refusal(shard, cause), group=portfolio_id))
    for method in allowed:
        errors += method.check(shard, order, sound)
    return ShardResult(errors=errors + outcome.errors, warnings=outcome.warnings)


def planned_as(settings: Settings, columns: Mapping[str, Set[str]]) -> Settings:
    """The settings with the method that is likely to be chosen, judged by the columns that each input fills."""
    dependence = settings.dependence.keys() | columns.get("portfolios", set())
    is_structural = settings.dependence.get("copula") == "structural"
    likely = Features(
        beyond_one_factor=is_structural or bool(_BEYOND_ONE_FACTOR & dependence) or FACTORS.name in columns,
        random_lgd="lgd_std" in columns["obligors"],
    )
    name = _first_that_applies(_allowed(settings), likely).name
    return settings.model_copy(update={"method": settings.method.model_copy(update={"name": name})})


def estimated_seconds(settings: Settings, rows: Floats) -> Floats:
    """A rough computing time for portfolios with these numbers of rows, under settings from `planned_as`."""
    return _allowed(settings)[0].seconds(settings, rows)


def _allowed(settings: Settings) -> list[PortfolioMethod]:
    name = settings.method.name
    return [method for method in METHODS if (method.is_automatic if name == "auto" else method.name == name)]


def _first_that_applies(allowed: list[PortfolioMethod], features: Features) -> PortfolioMethod:
    """Planning comes before the checks, so a named method stands even if it does not apply."""
    for method in allowed:
        if method.applies(features):
            return method
    return allowed[0]


def _refusal(shard: Shard, cause: str) -> str:
    name = shard.settings.method.name
    return f'method {name!r} cannot compute a portfolio with {cause}; set method.name to "auto" or "simulation"'
