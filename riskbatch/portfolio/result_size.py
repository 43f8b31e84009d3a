"""Refuses a portfolio whose distributions would not fit in memory, before they are computed."""

from dataclasses import replace

import numpy as np

from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.estimates import FigureRequest
from riskbatch.portfolio.factor.laws.exact_lattice import MOST_CELLS
from riskbatch.portfolio.methods import PortfolioMethod

MOST_DISTRIBUTION_ROWS = 40_000_000


def why_too_large(method: PortfolioMethod, book: Book, request: FigureRequest, shard: Shard) -> str | None:
    """The reason to refuse this portfolio, or None.

    A portfolio's distributions are held whole. Those of the horizon alone tell how large they will be.
    """
    dates = len(request.with_distribution)
    if 2 * MOST_CELLS * dates <= MOST_DISTRIBUTION_ROWS or not method.has_long_distributions:
        return None
    if dates * _most_values(book) <= MOST_DISTRIBUTION_ROWS:
        return None
    last = replace(book, default=book.default[-1:], prepay=None if book.prepay is None else book.prepay[-1:])
    only = np.zeros(1, np.int64)
    alone = replace(request, dates=request.dates[-1:], reported=only, with_distribution=only)
    bare = replace(alone, tranche_bounds=np.empty((2, 0)), tranche_ends=only[:0], contributions=False, segments=None)
    figures = method.run(last, bare, shard)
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
            unit = shared_unit(amounts)
            values += total / unit if unit else np.inf
    return values
