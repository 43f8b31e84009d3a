"""The bands of like obligors through which a path skips, visiting only those that may exit."""

import math

import numpy as np

from riskbatch.arrays import Integers
from riskbatch.kernels.simulation.path_losses import Obligors
from riskbatch.kernels.simulation.skipping import Bands
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.latents import Latents

_MOST_SKIPPED_PREPAYMENT = 0.1


def band_bounds(book: Book, latents: Latents, obligors: Obligors, starts: Integers) -> Bands:
    """The bands that begin at `starts` among the obligors, with the extremes of their thresholds and slopes."""
    firsts, slope = starts[:-1], latents.slope[obligors.name]
    prepay = np.zeros(len(slope)) if book.prepay is None else book.prepay.max(axis=0)[obligors.name]
    return Bands(
        link=latents.link,
        starts=starts,
        sector=obligors.sector[firsts],
        low=np.maximum.reduceat(obligors.low.max(axis=1), firsts),
        high=np.minimum.reduceat(obligors.high.min(axis=1), firsts),
        least_slope=np.minimum.reduceat(slope, firsts),
        most_slope=np.maximum.reduceat(slope, firsts),
        drawn_whole=np.maximum.reduceat(prepay, firsts) > _MOST_SKIPPED_PREPAYMENT,
        two_ended=bool(prepay.any()),
        slope=slope,
    )


def banded(book: Book, latents: Latents, names: Integers) -> tuple[Integers, Integers]:
    """An order of the names, and where in it each band starts and the last ends.

    Bands go by rank within a sector and rating, not by the probabilities themselves. A scenario that scales or
    shifts those of a sector or a rating then keeps the bands, and with them every obligor's random numbers.
    """
    group, risk, slope = _groups(book, latents, names), book.default.max(axis=0)[names], latents.slope[names]
    order = np.lexsort((slope, group))
    ordered, sizes = [], []
    for whole in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        bands = math.sqrt(len(whole)) / 3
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
