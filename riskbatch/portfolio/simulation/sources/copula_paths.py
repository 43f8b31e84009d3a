"""Paths of a copula: obligors that are visited one by one and tilted, and in a large book bands of the others."""

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.simulation.path_losses import ForcedDefaults, Obligors
from riskbatch.kernels.simulation.skipping import Candidates, CommonDraws, draw_candidates
from riskbatch.kernels.simulation.tilting import Aims, Ladder, draw_tilted
from riskbatch.kernels.simulation.visiting import TiltedObligors
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.importance.plan import Tilts
from riskbatch.portfolio.simulation.importance.sketch import Sizes, Sketch
from riskbatch.portfolio.simulation.latents import Latents, Margins, latents_of
from riskbatch.portfolio.simulation.sources.bands import band_bounds, banded
from riskbatch.portfolio.simulation.sources.paths import Density, PathSource, group_of
from riskbatch.portfolio.simulation.sources.repayments import loans_of

MOST_COPIES = 8
"""A row with a larger count has its defaults counted, not drawn one by one."""
MOST_VISITED = 2500
"""A book of more single obligors is skipped through, but for its riskiest."""
_FEWEST_TILTED, _SHARE_TILTED = 512, 1 / 16


def tiltable(book: Book, sizes: Sizes) -> Flags:
    """By name, whether it may be tilted: all but, in a large book, the single obligors that add least variance."""
    copies = np.where(book.count > MOST_COPIES, 0.0, book.count)
    if copies.sum() <= MOST_VISITED:
        return np.ones(len(copies), np.bool_)
    variance = np.where(copies > 0, book.default[-1] * sizes.moment(2), 0.0)
    most = min(max(_FEWEST_TILTED, int(_SHARE_TILTED * len(copies))), MOST_VISITED, len(copies) - 1)
    # Names that tie at the cut stay together, so that identical names are drawn alike.
    return (copies == 0) | (variance > -np.partition(-variance, most)[most])


class CopulaPaths(PathSource):
    """Draws which obligors of a book exit under its copula."""

    def __init__(self, book: Book, sector: Integers, sizes: Sizes, tilts: Tilts) -> None:
        super().__init__(book)
        latents = latents_of(book.copula, book.default, book.prepay, book.correlation, sector)
        is_counted = book.count > MOST_COPIES
        singles = np.arange(len(sector)).repeat(np.where(is_counted, 0, book.count).astype(np.int64))
        counted = np.flatnonzero(is_counted)
        is_visited = tilts.is_tilted | (tilts.harm > 0) | is_counted | (len(singles) <= MOST_VISITED)
        visited = np.flatnonzero(is_visited[singles])
        visited = visited[np.argsort(sector[singles[visited]], kind="stable")]
        names, serial = np.append(singles[visited], counted), np.append(visited, len(singles) + counted)
        group = group_of(book, names, serial, sector, latents.thresholds)
        self._tilted = _tilted_obligors(book, latents, group.obligors, len(visited))
        self._ladder, self._harm = _ladder(sizes, tilts, names), tilts.harm[names]
        cells = int(np.ptp(self._tilted.cell_starts))
        self.groups = [group._replace(most_candidates=len(names) + cells)]
        self._bands, self._others = None, None
        if len(visited) < len(singles):
            order, starts = banded(book, latents, singles)
            self.groups.append(skipped := group_of(book, singles[order], order, sector, latents.thresholds))
            # A visited name keeps a place in its band, where it never exits, so that the others' draws stay theirs.
            absent = is_visited[skipped.obligors.name]
            skipped.obligors.low[absent], skipped.obligors.high[absent] = -np.inf, np.inf
            self._bands = band_bounds(book, latents, skipped.obligors, starts)
            if tilts.is_tilted.any():
                self._others = Sketch(book, sector, sizes, np.flatnonzero(~is_visited))
        if self._loans is not None:
            self._margins = Margins(book.copula, book.correlation)
        work = (1 + len(book.default) / 8) * (1 if book.prepay is None else 4) * (1 if self._loans is None else 3)
        self.effort = len(singles) * work + 50 * cells

    def draw(self, draws: CommonDraws, aims: Aims, found: list[Candidates], stream: np.random.Generator) -> Density:
        """Fills `found` with each path's obligors that may exit, and their latent values."""
        paths, rates = len(draws.keys), self._ladder.rates
        others = np.zeros((paths, len(rates)))
        if self._others is not None:
            mean, variance = self._others.moments(self._others.chances(draws.stress, draws.scale))
            others = np.outer(mean, rates) + np.outer(variance, rates**2 / 2)
        if self._bands is not None:
            draw_candidates(self._bands, self.groups[1].obligors.sector, draws, found[1])
        if not self.groups[0].most_candidates:
            return Density(aims.densities.sum(axis=1))
        forced = ForcedDefaults(self._harm, np.empty(paths, np.int64), np.empty(paths))
        return Density(*draw_tilted(self._tilted, self._ladder, draws, aims, others, found[0], forced), forced)

    def default_times(self, names: Integers, latents: Floats, date: int) -> Floats:
        """The end of the period in which each name's curve reaches its uniform, in years."""
        assert self._loans is not None
        return self._loans.default_times(names, self._margins.uniforms(names, latents), date)


def _ladder(sizes: Sizes, tilts: Tilts, names: Integers) -> Ladder:
    growth = sizes.take(names).growth(tilts.rates) * tilts.is_tilted[names]
    by_name, giants = np.ascontiguousarray(growth.T), np.flatnonzero(tilts.harm[names])
    spared = np.array([np.isin(names, own) for own in [names[:0], *tilts.giants]])
    return Ladder(
        rates=tilts.rates,
        targets=tilts.targets,
        log_odds=np.log1p(by_name),
        growth=by_name,
        multipliers=1 + growth * ~spared[:, None],
        giants=giants,
        giant_log_odds=np.log1p(by_name[giants]),
        spared=np.ascontiguousarray(spared[:, giants], np.float64),
    )


def _tilted_obligors(book: Book, latents: Latents, obligors: Obligors, singles: int) -> TiltedObligors:
    """The first `singles` obligors are drawn one by one, and the others counted."""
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
