"""The bands of like obligors by which a path finds those that may exit."""

import math

import numpy as np

from riskbatch.arrays import Flags, Integers
from riskbatch.kernels.simulation.path_losses import Obligors
from riskbatch.kernels.simulation.screening import OBLIGORS_A_WORD, Bands, ScreenedObligors
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.latents import Latents


def banded(book: Book, latents: Latents, names: Integers) -> tuple[Integers, Flags]:
    """Positions in `names` by layer, band and byte; and which places are filled. The others repeat a neighbour.

    Bands go by rank within a sector and rating, not by the probabilities themselves. A scenario that scales or
    shifts those of a sector or a rating then keeps every obligor's place, and with it its random numbers.
    """
    group, risk, slope = _groups(book, latents, names), book.default.max(axis=0)[names], latents.slope[names]
    order = np.lexsort((slope, group))
    groups = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    # Wider bands have fewer probabilities to work out, but let more obligors through.
    layers = max(1, round(math.sqrt(len(names) / len(groups)) / OBLIGORS_A_WORD))
    width, positions, is_filled = layers * OBLIGORS_A_WORD, [], []
    for whole in groups:
        classes = math.ceil(math.sqrt(len(whole) / width / 2)) if np.ptp(slope[whole]) else 1
        for part in np.array_split(whole, classes):
            ranks = np.arange(len(part) + -len(part) % width)
            positions.append(part[np.lexsort((part, -risk[part]))][np.minimum(ranks, len(part) - 1)])
            is_filled.append(ranks < len(part))
    shape = (-1, layers, OBLIGORS_A_WORD)
    places, filled = np.concatenate(positions).reshape(shape), np.concatenate(is_filled).reshape(shape)
    return places.swapaxes(0, 1), filled.swapaxes(0, 1)


def screened_obligors(book: Book, latents: Latents, obligors: Obligors, is_drawn: Flags) -> ScreenedObligors:
    """The obligors, which are in the places of `banded`. `is_drawn` has the axes of those places."""
    slope = latents.slope[obligors.name]
    low, high, slopes = (
        values.reshape(is_drawn.shape) for values in (obligors.low.max(axis=1), obligors.high.min(axis=1), slope)
    )
    bands = Bands(
        sector=obligors.sector.reshape(is_drawn.shape)[0, :, 0].copy(),
        low=low.max(axis=(0, 2), where=is_drawn, initial=-np.inf),
        high=high.min(axis=(0, 2), where=is_drawn, initial=np.inf) if obligors.can_leave else np.empty(0),
        least_slope=slopes.min(axis=(0, 2)),
        most_slope=slopes.max(axis=(0, 2)),
    )
    return ScreenedObligors(
        link=latents.link,
        is_timed=obligors.can_leave or len(book.default) > 1 or book.outcomes is not None,
        bands=bands,
        present=np.ascontiguousarray(np.packbits(is_drawn, axis=2, bitorder="little")[:, :, 0]),
        sector=obligors.sector,
        slope=slope,
        threshold=obligors.low[:, -1].copy(),
    )


def _groups(book: Book, latents: Latents, names: Integers) -> Integers:
    """Names with one factor, divided by their labels as long as the groups stay large."""
    group = latents.sector[names]
    for label in filter(book.rows.has, ("sector", "rating")):
        codes, labels = book.rows.codes(label)
        kinds, finer = np.unique(group * (len(labels) + 1) + codes[names], return_inverse=True)
        if len(kinds) <= len(names) / 16:
            group = finer
    return group
