"""What decides how long a portfolio takes, read from its rows while they are checked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.dependence.elliptical import StudentT
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.structural import Structural
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.loans import RowOrder, loss_given_default

_PARTS_OF_SMALLEST = 2520
"""Divisible by 1 to 10, so that a unit is found if the smallest loss is up to ten of it."""
_MOST_PARTS = 2.0**40
_SCHEDULED_A_YEAR = 4


class CostDrivers(NamedTuple):
    """Arrays are [portfolio], in the order of the ids. Those of a portfolio with errors mean nothing."""

    names: Floats
    outcomes: Floats
    """The periods of default of all names: more than the names if loans repay."""
    units: Floats
    """The whole loss in the unit that all amounts share; infinite if they share none."""
    dates: int
    has_tranches: bool
    """They need a law of the recoveries too."""
    mixes_scales: Flags
    """Its copula integrates over a scale as well as the factor."""
    has_random_lgd: Flags
    has_loadings: Flags
    is_structural: Flags


def cost_drivers(shard: Shard, order: RowOrder, copulas: Sequence[Copula | None]) -> CostDrivers:
    """Those of the shard's portfolios, whose `copulas` are in the same order. The rows may be faulty."""
    rows, horizon, tranches = shard.tables["obligors"], shard.settings.horizon, shard.tables.get("tranches")
    starts = np.searchsorted(order.portfolio, np.arange(len(order.portfolio_ids)))
    dates = len(horizon.dates())
    if tranches is not None and len(tranches):
        maturity = np.nan_to_num(tranches.numbers("maturity")).clip(horizon.years, 100 * horizon.years).max()
        dates = round(dates * maturity / horizon.years)
    random_lgd = np.zeros(len(starts), np.bool_)
    if rows.has("lgd_std"):
        random_lgd = np.logical_or.reduceat(rows.numbers("lgd_std")[order.positions] > 0, starts)
    with np.errstate(all="ignore"):
        units = _units((rows.numbers("exposure") * loss_given_default(rows))[order.positions], starts)
    names = np.add.reduceat(order.opens_obligor, starts, dtype=np.float64)
    payments = names * _SCHEDULED_A_YEAR * ("schedules" in shard.tables)
    if shard.settings.market.date is not None and rows.has("amortisation") and rows.has("payments_per_year"):
        payments += np.add.reduceat(
            np.nan_to_num(rows.numbers("payments_per_year")[order.positions]).clip(0, 12), starts
        )
    return CostDrivers(
        names=names,
        outcomes=names + payments * horizon.years,
        units=units,
        dates=dates,
        has_tranches=tranches is not None and len(tranches) > 0,
        mixes_scales=np.array([isinstance(copula, StudentT) for copula in copulas]),
        has_random_lgd=random_lgd,
        has_loadings=np.array([copula is not None and copula.has_loadings for copula in copulas], np.bool_),
        is_structural=np.array([isinstance(copula, Structural) for copula in copulas], np.bool_),
    )


def book_drivers(book: Book) -> CostDrivers:
    """Those of one assembled book without tranches, as if its amounts shared no unit. No PD plays a part."""
    names = np.full(1, float(len(book.count)))
    return CostDrivers(
        names=names,
        outcomes=names if book.outcomes is None else np.full(1, float(book.outcomes.sizes().sum())),
        units=np.full(1, np.inf),
        dates=len(book.default),
        has_tranches=False,
        mixes_scales=np.array([isinstance(book.copula, StudentT)]),
        has_random_lgd=np.array([book.loss_std is not None]),
        has_loadings=np.array([book.copula.has_loadings]),
        is_structural=np.array([isinstance(book.copula, Structural)]),
    )


def _units(losses: Floats, starts: Integers) -> Floats:
    losses = np.where(losses > 0, losses, 0.0)
    smallest = np.minimum.reduceat(np.where(losses > 0, losses, np.inf), starts)
    parts = losses * np.repeat(_PARTS_OF_SMALLEST / smallest, np.diff(starts, append=len(losses)))
    fits = (np.abs(parts - np.rint(parts)) <= 1e-9 * parts) & (parts < _MOST_PARTS)
    whole = np.rint(np.where(fits, parts, 0.0))
    unit = np.gcd.reduceat(whole.astype(np.int64), starts).clip(1)
    return np.where(np.logical_and.reduceat(fits, starts), np.add.reduceat(whole, starts) / unit, np.inf)
