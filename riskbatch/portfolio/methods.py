"""Chooses a portfolio's method and runs it."""

from dataclasses import fields, replace

import numpy as np

from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.estimates import Estimate, FigureRequest, Figures
from riskbatch.portfolio.factor.exact_lattice import MOST_CELLS
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.portfolio.simulation.method import simulate
from riskbatch.portfolio.simulation.requirements import may_need_simulation, why_simulated
from riskbatch.portfolio.simulation.tally import unit_of

MOST_DISTRIBUTION_ROWS = 40_000_000


def why_too_large(book: Book, demands: FigureRequest, shard: Shard) -> str | None:
    """A portfolio's distributions are held whole. Those of the horizon alone tell how large they will be."""
    dates = len(demands.with_distribution)
    if 2 * MOST_CELLS * dates <= MOST_DISTRIBUTION_ROWS or _is_simulated(book, shard):
        return None
    if shard.settings.method.name == "large_pool" or dates * _most_values(book) <= MOST_DISTRIBUTION_ROWS:
        return None
    last = replace(book, default=book.default[-1:], prepay=None if book.prepay is None else book.prepay[-1:])
    only = np.zeros(1, np.int64)
    alone = replace(demands, dates=demands.dates[-1:], reported=only, with_distribution=only, contributions=False)
    figures = _figures(last, replace(alone, tranche_bounds=np.empty((2, 0)), tranche_ends=only[:0]), shard)
    if (rows := dates * sum(len(law.values) for law in (*figures.loss, *figures.notional))) <= MOST_DISTRIBUTION_ROWS:
        return None
    return (
        f"its distributions at {dates:,} dates would take about {rows:,} rows, and the limit is "
        f'{MOST_DISTRIBUTION_ROWS:,}; set output.distributions = "horizon", or take a longer horizon.step'
    )


def _most_values(book: Book) -> float:
    """A bound for the laws of loss and notional together: each lies on the multiples of its amounts' unit."""
    recovery = book.exposure - book.loss
    reductions = recovery[None] if book.prepay is None else np.stack([recovery, book.exposure])
    values = 4.0
    for amounts in (book.loss[None], reductions):
        if total := float(amounts[-1] @ book.count):
            unit = unit_of(amounts)
            values += total / unit if unit else np.inf
    return values


def portfolio_figures(book: Book, shaken: Book | None, demands: FigureRequest, shard: Shard) -> Figures:
    """`shaken` carries the error of simulated exit curves into the errors of the figures."""
    figures = _figures(book, demands, shard)
    if shaken is not None:
        moved = _figures(shaken, demands, shard)
        for name in (field.name for field in fields(Figures)):
            if isinstance(estimate := getattr(figures, name), Estimate):
                shift = getattr(moved, name).value - estimate.value
                setattr(figures, name, Estimate(estimate.value, np.concatenate([estimate.deviations, shift[None]])))
    return figures


def _figures(book: Book, demands: FigureRequest, shard: Shard) -> Figures:
    if _is_simulated(book, shard):
        return simulate(book, demands, shard)
    return FactorMethod(book, shard.settings.method, shard.map_blocks).figures(demands)


def _is_simulated(book: Book, shard: Shard) -> bool:
    name = shard.settings.method.name
    return name == "simulation" or (name == "auto" and _needs_simulation(book, shard))


def _needs_simulation(book: Book, shard: Shard) -> bool:
    factors = shard.tables.get("factors")
    if book.loss_std is not None:
        return True
    return may_need_simulation(book.copula, factors) and why_simulated(book.copula, book.rows, factors) is not None
