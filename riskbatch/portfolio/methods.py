"""The table of methods: which portfolios each can compute, what it checks, what it costs, and how it is run.

A new method is one more entry of `METHODS`, and one more value of `method.name` in the job's settings.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.creditrisk_plus import CreditRiskPlus
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import FACTORS
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.loans import RowOrder
from riskbatch.portfolio.cost_drivers import CostDrivers, cost_drivers
from riskbatch.portfolio.creditrisk_plus.inputs import varying_amounts
from riskbatch.portfolio.creditrisk_plus.method import creditrisk_plus_figures, seconds_to_transform
from riskbatch.portfolio.estimates import FigureRequest, Figures
from riskbatch.portfolio.factor.cost import recursion_seconds
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.portfolio.simulation.in_place import is_faster_simulated, seconds_to_simulate, simulate_in_place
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


class Features(NamedTuple):
    """What a portfolio has that not every method can compute."""

    beyond_one_factor: bool = False
    """Its dependence is more than one common factor; `why_simulated` says how."""
    random_lgd: bool = False
    poisson_defaults: bool = False
    """It is under CreditRisk+."""


@dataclass(frozen=True, kw_only=True)
class PortfolioMethod:
    """One value of `method.name`."""

    name: str
    applies: Callable[[Features], bool]
    """Whether it can compute a portfolio with these features."""
    check: Callable[[Shard, RowOrder, Mapping[str, Copula]], list[Problem]] = lambda shard, order, copulas: []
    """Errors of its own, given the copulas of the sound portfolios. Called whenever the job may use the method."""
    seconds: Callable[[Settings, CostDrivers], Floats]
    """A rough computing time for each portfolio. The batch corrects it by the pace that it measures."""
    run: Callable[[Book, FigureRequest, Shard], Figures]
    refusals: Callable[[Book], list[Problem]] = lambda book: []
    """Errors that show only in the assembled book."""
    is_automatic: bool
    """Whether `auto` may choose it. It takes the first in the table that applies."""
    faster: Callable[[Book, Shard], "PortfolioMethod | None"] = lambda book, shard: None
    """What `auto` takes in its place for this book, if another method is clearly faster to the same tolerance."""
    has_long_distributions: bool = False
    """Whether a distribution can have a row for each multiple of the amounts' unit."""


def _integrate(book: Book, request: FigureRequest, shard: Shard) -> Figures:
    return FactorMethod(book, shard.settings.method, shard.map_blocks).figures(request)


def _faster_than_integrating(book: Book, shard: Shard) -> PortfolioMethod | None:
    return replace(_SIMULATION, run=simulate_in_place) if is_faster_simulated(book, shard) else None


_SIMULATION = PortfolioMethod(
    name="simulation",
    applies=lambda features: True,
    check=check_base_correlations,
    seconds=seconds_to_simulate,
    run=simulate,
    is_automatic=True,
)
METHODS = (
    PortfolioMethod(
        name="recursion",
        applies=lambda features: features.poisson_defaults,
        seconds=seconds_to_transform,
        run=creditrisk_plus_figures,
        refusals=varying_amounts,
        is_automatic=True,
        has_long_distributions=True,
    ),
    PortfolioMethod(
        name="recursion",
        applies=lambda features: not (features.beyond_one_factor or features.random_lgd),
        seconds=recursion_seconds,
        run=_integrate,
        is_automatic=True,
        faster=_faster_than_integrating,
        has_long_distributions=True,
    ),
    PortfolioMethod(
        name="large_pool",
        applies=lambda features: not features.beyond_one_factor,  # random LGDs average out
        seconds=recursion_seconds,
        run=_integrate,
        is_automatic=False,
    ),
    _SIMULATION,
)


def choose_method(book: Book, shard: Shard) -> PortfolioMethod:
    """The method that computes this book of a checked shard."""
    allowed, factors = _allowed(shard.settings), shard.tables.get(FACTORS.name)
    if len(allowed) == 1:
        return allowed[0]
    is_beyond = may_need_simulation(book.copula, factors) and why_simulated(book.copula, book.rows, factors) is not None
    method = _first_that_applies(
        allowed, Features(is_beyond, book.loss_std is not None, isinstance(book.copula, CreditRiskPlus))
    )
    faster = method.faster(book, shard) if shard.settings.method.name == "auto" else None
    return faster or method


def check_methods(shard: Shard, order: RowOrder, copulas: Mapping[str, Copula]) -> ShardResult:
    """Errors and warnings about the portfolios' features, and about a method that cannot compute them; and costs."""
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
    seconds = _estimated_seconds(shard, order, sound)
    return ShardResult(errors=errors + outcome.errors, warnings=outcome.warnings, seconds=seconds)


def _estimated_seconds(shard: Shard, order: RowOrder, copulas: Mapping[str, Copula]) -> Floats:
    """A rough computing time for each portfolio, by the method that it is likely to get."""
    own, factors = [copulas.get(name) for name in order.portfolio_ids], shard.tables.get(FACTORS.name)
    drivers, allowed = cost_drivers(shard, order, own), _allowed(shard.settings)
    beyond = [copula is not None and may_need_simulation(copula, factors) for copula in own]
    poisson = [isinstance(copula, CreditRiskPlus) for copula in own]
    features = list(map(Features, beyond, drivers.has_random_lgd.tolist(), poisson))
    seconds = {kind: _first_that_applies(allowed, kind).seconds(shard.settings, drivers) for kind in set(features)}
    books = 1 + 2 * len(shard.settings.measures.segments)  # a column costs its shares and its stand-alone figures
    return books * np.array([seconds[kind][portfolio] for portfolio, kind in enumerate(features)])


def _allowed(settings: Settings) -> list[PortfolioMethod]:
    name = settings.method.name
    return [method for method in METHODS if (method.is_automatic if name == "auto" else method.name == name)]


def _first_that_applies(allowed: list[PortfolioMethod], features: Features) -> PortfolioMethod:
    """A named method stands even if it does not apply, which the checks report."""
    for method in allowed:
        if method.applies(features):
            return method
    return allowed[-1]


def _refusal(shard: Shard, cause: str) -> str:
    name = shard.settings.method.name
    return f'method {name!r} cannot compute a portfolio with {cause}; set method.name to "auto" or "simulation"'
