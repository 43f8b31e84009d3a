"""The obligors that every path visits and may tilt, in the form that the kernels take."""

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.simulation.path_losses import Obligors
from riskbatch.kernels.simulation.tilting import OddsTable
from riskbatch.kernels.simulation.visiting import TiltedObligors
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.importance.plan import Tilts
from riskbatch.portfolio.simulation.importance.sizes import Sizes
from riskbatch.portfolio.simulation.latents import Latents, latents_of
from riskbatch.portfolio.simulation.sources.repayments import loans_of


def odds_table(sizes: Sizes, tilts: Tilts, names: Integers) -> OddsTable:
    """What the tilts do to the odds of an obligor for each entry of `names`."""
    growth = sizes.take(names).growth(tilts.rates) * tilts.is_tilted[names]
    by_name, giants = np.ascontiguousarray(growth.T), np.flatnonzero(tilts.harm[names])
    spared = np.array([np.isin(names, own) for own in [names[:0], *tilts.giants]])
    return OddsTable(
        rates=tilts.rates,
        targets=tilts.targets,
        log_odds=np.log1p(by_name),
        growth=by_name,
        multipliers=1 + growth * ~spared[:, None],
        giants=giants,
        giant_log_odds=np.log1p(by_name[giants]),
        spared=np.ascontiguousarray(spared[:, giants], np.float64),
    )


def tilted_obligors(book: Book, latents: Latents, obligors: Obligors, singles: int) -> TiltedObligors:
    """The first `singles` obligors are drawn one by one, and the others counted. The last low threshold is tilted."""
    low, high, everyone = obligors.low, obligors.high, np.arange(len(obligors.name))
    cuts, owners = [low[:, -1]], [everyone]
    has_other_exits = bool((low[:singles].max(axis=1) > low[:singles, -1]).any() or (high[:singles] < np.inf).any())
    if has_other_exits:
        cuts += [low[:singles].max(axis=1), high[:singles].min(axis=1)]
        owners += [everyone[:singles]] * 2
    before, (row, ends) = sum(map(len, cuts)), _cell_ends(book, obligors, singles)
    starts = before + np.searchsorted(row, np.arange(singles, len(everyone) + 1))
    defaulted = np.bincount(row[ends <= low[row, -1]] - singles, minlength=len(everyone) - singles)
    owner = np.concatenate([*owners, row])
    return TiltedObligors(
        link=latents.link,
        singles=singles,
        has_other_exits=has_other_exits,
        is_timed=has_other_exits or low.shape[1] > 1 or book.outcomes is not None,
        serial=obligors.serial,
        copies=np.where(everyone < singles, 1.0, book.count[obligors.name]),
        cuts=np.concatenate([*cuts, ends]),
        slope=latents.slope[obligors.name[owner]],
        sector=obligors.sector[owner],
        inside=np.append(np.zeros(before), _insides(row, ends)),
        runs=np.append(np.flatnonzero(np.diff(obligors.sector[owner], prepend=-1)), len(owner)),
        cell_starts=starts,
        first_alive=starts[:-1] + defaulted,
    )


def with_rating_cuts(obligors: Obligors, cuts: Floats, today: Integers) -> Obligors:
    """The obligors with their cuts, by obligor, as further thresholds: to leave today's state is then an exit."""
    is_up = np.arange(cuts.shape[1]) >= today[:, None]
    low, high = np.where(is_up, -np.inf, cuts), np.where(is_up, cuts, np.inf)
    return obligors._replace(low=np.hstack([low, obligors.low]), high=np.hstack([high, obligors.high]))


def _cell_ends(book: Book, obligors: Obligors, singles: int) -> tuple[Integers, Floats]:
    """Each counted row's distinct thresholds, rising to infinity, row after row; and before them, whose they are."""
    counted = np.arange(singles, len(obligors.name))
    table = np.hstack([obligors.low[singles:], obligors.high[singles:], np.full((len(counted), 1), np.inf)])
    row, ends = counted.repeat(table.shape[1]), table.ravel()
    if (loans := loans_of(book)) is not None and len(counted):
        last = len(book.default) - 1
        for date in [last] if obligors.is_final else range(last + 1):
            periods = loans.periods(date, obligors.name[singles:])
            owner = counted.repeat(np.diff(periods.starts))
            more = latents_of(
                book.copula, periods.cumulative[None], None, book.correlation[obligors.name[owner]], owner
            )
            row, ends = np.append(row, owner), np.append(ends, more.thresholds[0])
    order = np.lexsort((ends, row))
    row, ends = row[order], ends[order]
    kept = (ends > -np.inf) & ((np.diff(row, prepend=-1) > 0) | (ends != np.roll(ends, 1)))
    return row[kept], ends[kept]


def _insides(row: Integers, ends: Floats) -> Floats:
    """A finite value well inside each cell."""
    starts = np.where(np.diff(row, prepend=-1) > 0, -np.inf, np.roll(ends, 1))
    has_start, has_end = np.isfinite(starts), np.isfinite(ends)
    start, end = np.where(has_start, starts, 0.0), np.where(has_end, ends, 0.0)
    within = [(start + end) / 2, start + 1 + np.abs(start), end - 1 - np.abs(end)]
    return np.select([has_start & has_end, has_start, has_end], within, 0.0)
