"""Paths of a copula: single obligors in bands that are skipped through, and names whose defaults are counted."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.elliptical import Gaussian
from riskbatch.dependence.independent import Independent
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER
from riskbatch.kernels.simulation.path_losses import CountedNames
from riskbatch.kernels.simulation.skipping import Bands, Candidates, CommonDraws, draw_candidates
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.paths import PathSource, obligors_of, severities_of

_MOST_COPIES = 8
"""A row with a larger count has its defaults counted, not drawn one by one."""
_FEWEST_TO_SKIP = 32
_MOST_SKIPPED_PREPAYMENT = 0.1
_NEARLY_ONE = 1 - 2.0**-53


class Latents(NamedTuple):
    """The copula's exits in the form that `riskbatch.kernels.simulation.skipping` describes, by name."""

    link: int
    thresholds: Floats
    """By end (low or high), name and date."""
    slope: Floats
    sector: Integers


def latents_of(book: Book, sector: Integers) -> Latents:
    """The thresholds and slopes of the book's latent values. `sector` has each name's factor."""
    copula, correlation = book.copula, np.minimum(book.correlation, _NEARLY_ONE)
    if isinstance(copula, Independent):
        copula, correlation = Gaussian(correlation=0.0), 0 * correlation
    exits = copula.exits(book.default, book.prepay, correlation)
    signs = np.where(exits.link == FRAILTY_LOWER, -1.0, 1.0) / (copula.sector_alpha or 1.0)
    low = signs[0] * exits.offset[0].T
    high = np.full(low.shape, np.inf) if book.prepay is None else np.maximum(-signs[1] * exits.offset[1].T, low)
    return Latents(int(exits.link[0]), np.array([low, high]), np.abs(exits.slope[0]), sector)


class CopulaPaths(PathSource):
    """Draws which obligors of a book exit under its copula."""

    def __init__(self, book: Book, latents: Latents, boost: Floats) -> None:
        """Names with a `boost` are giants, as `CountedNames` describes."""
        is_counted = book.count > _MOST_COPIES
        names = np.arange(len(is_counted)).repeat(np.where(is_counted, 0, book.count).astype(np.int64))
        order, starts = banded(book, latents, names)
        self.obligors = obligors_of(book, names[order], order, latents.sector, latents.thresholds)
        # A giant keeps a place in its band, where it never exits, so that the others' draws do not depend on it.
        giants = boost[self.obligors.name] > 0
        self.obligors.low[giants], self.obligors.high[giants] = -np.inf, np.inf
        self.severities = severities_of(book)
        self._bands = self._bounds(book, latents, starts)
        counted = np.flatnonzero(is_counted | (boost > 0))
        if len(counted):
            obligors = obligors_of(book, counted, counted, latents.sector, latents.thresholds)
            self.counted = CountedNames(
                latents.link, obligors, book.count[counted], latents.slope[counted], boost[counted]
            )
        dates = len(book.default)
        self.effort = len(names) * (1 + dates / 8) * (1 if book.prepay is None else 4) + 100 * len(counted) * dates

    def _bounds(self, book: Book, latents: Latents, starts: Integers) -> Bands:
        obligors, firsts = self.obligors, starts[:-1]
        slope = latents.slope[obligors.name]
        prepay = np.zeros(len(slope)) if book.prepay is None else book.prepay.max(axis=0)[obligors.name]
        drawn_whole = (np.maximum.reduceat(prepay, firsts) > _MOST_SKIPPED_PREPAYMENT) | (len(slope) < _FEWEST_TO_SKIP)
        return Bands(
            link=latents.link,
            starts=starts,
            sector=obligors.sector[firsts],
            low=np.maximum.reduceat(obligors.low.max(axis=1), firsts),
            high=np.minimum.reduceat(obligors.high.min(axis=1), firsts),
            least_slope=np.minimum.reduceat(slope, firsts),
            most_slope=np.maximum.reduceat(slope, firsts),
            drawn_whole=drawn_whole,
            two_ended=bool(prepay.any()),
            slope=slope,
        )

    def draw(self, draws: CommonDraws, found: Candidates, stream: np.random.Generator) -> None:
        """Fills `found` with each path's obligors that may exit, and their latent values."""
        draw_candidates(self._bands, self.obligors.sector, draws, found)


def banded(book: Book, latents: Latents, names: Integers) -> tuple[Integers, Integers]:
    """An order of the names, and where in it each band starts and the last ends.

    Bands go by rank within a sector and rating, not by the probabilities themselves. A scenario that scales or
    shifts those of a sector or a rating then keeps the bands, and with them every obligor's random numbers.
    """
    if not len(names):
        return names, np.zeros(1, np.int64)
    group, risk, slope = _groups(book, latents, names), book.default.max(axis=0)[names], latents.slope[names]
    order = np.lexsort((slope, group))
    ordered, sizes = [], []
    for whole in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        bands = 1 if len(names) < _FEWEST_TO_SKIP else math.sqrt(len(whole)) / 3
        classes = math.ceil(math.sqrt(bands)) if np.ptp(slope[whole]) else 1
        for part in np.array_split(whole, classes):
            # Probabilities differ most, and cost most, among the riskiest names.
            cuts = np.linspace(0, 1, math.ceil(bands / math.sqrt(classes)) + 1) ** 2
            ordered.append(part[np.lexsort((part, -risk[part]))])
            sizes.append(np.diff(np.unique(np.rint(cuts * len(part)).astype(np.int64))))
    return np.concatenate(ordered), np.append(0, np.concatenate(sizes).cumsum())


def _groups(book: Book, latents: Latents, names: Integers) -> Integers:
    """Names with one factor, divided by their labels as long as the groups stay large."""
    group = latents.sector[names]
    for label in filter(book.rows.has, ("sector", "rating")):
        codes, labels = book.rows.codes(label)
        kinds, finer = np.unique(group * (len(labels) + 1) + codes[names], return_inverse=True)
        if len(kinds) <= len(names) / 16:
            group = finer
    return group
