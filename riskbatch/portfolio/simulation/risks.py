"""A book as the search and the sources of paths see it."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.importance.sizes import Sizes, sizes_of
from riskbatch.portfolio.simulation.layout import FactorLayout, layout_of
from riskbatch.portfolio.simulation.sources.ratings import RatingMoves, without_migration
from riskbatch.tables.rows import Rows

MOST_COPIES = 8
"""A row with a larger count has its defaults counted, not drawn one by one."""


class Risks(NamedTuple):
    """What can happen to a book's names, and what drives it."""

    book: Book
    """Under the default model."""
    moves: RatingMoves | None
    layout: FactorLayout
    sizes: Sizes
    """Of the whole loss on default, and never below 0."""

    @property
    def default_variances(self) -> Floats:
        """By name, about the variance that its copies' defaults add, in money squared."""
        return self.book.default[-1] * self.book.count * self.sizes.moment(2)

    @property
    def rating_variances(self) -> Floats:
        """By name, about the variance that its copies' changes of rating add, in money squared."""
        if self.moves is None:
            return np.zeros(len(self.book.count))
        return (self.moves.chances * self.moves.by_name**2)[:, 1:].sum(axis=1) * self.book.count

    @property
    def stakes(self) -> Floats:
        """By name, the size of a large loss or gain of one copy, in money; 0 if nothing is left to chance."""
        default = self.book.default[-1]
        stakes = self.sizes.large * ((default > 0) & (default < 1))
        if self.moves is None:
            return stakes
        chances = self.moves.chances
        return np.maximum(stakes, (np.abs(self.moves.by_name) * ((chances > 0) & (chances < 1)))[:, 1:].max(axis=1))


def risks_of(book: Book, factors: Rows | None) -> Risks:
    """The risks of a checked book, given the input `factors`."""
    book, moves = without_migration(book)
    sizes = sizes_of(book)
    if moves is not None:
        small, large = (np.maximum(size + moves.by_name[:, 0], 0.0) for size in sizes[:2])
        sizes = sizes._replace(small=small, large=large)
    return Risks(book, moves, layout_of(book, factors), sizes)
