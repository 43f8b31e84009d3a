"""A migrating book as the simulation draws it: the default model, plus a step function of each name's uniform."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.simulation.every_name import Changes
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.migration.outcomes import MigratingLoans
from riskbatch.portfolio.simulation.latents import Latents, latents_of
from riskbatch.tables.rows import distinct_rows


class RatingMoves(NamedTuple):
    """States are default, then the ratings from the worst to the best. A cut lies between two states."""

    today: Integers
    """By name, its state if nothing happens."""
    cumulative: Floats
    """By name and cut, the probability of the states below it."""
    by_name: Floats
    """By name and state, what one copy loses beyond the default model's loss, in money; `by_loan` likewise."""
    by_loan: Floats

    @property
    def changes(self) -> Changes:
        """The names' amounts, as the kernels take them."""
        return Changes(np.arange(len(self.today) + 1), self.by_name)

    @property
    def chances(self) -> Floats:
        """The probabilities by name and state."""
        return np.diff(self.cumulative, axis=1, prepend=0.0, append=1.0)

    def cuts(self, book: Book, latents: Latents) -> Floats:
        """By name and cut, the threshold of the latent value."""
        firsts, kind = distinct_rows([self.today, self.cumulative.sum(axis=1), book.default[-1], book.correlation])
        own = latents_of(book.copula, self.cumulative[firsts].T, None, book.correlation[firsts], firsts)
        cuts = own.thresholds[0][kind]
        cuts[:, 0] = latents.thresholds[0, :, -1]
        return np.maximum.accumulate(cuts, axis=1)


def without_migration(book: Book) -> tuple[Book, RatingMoves | None]:
    """The book under the default model, and what its ratings add to that, if anything."""
    if not isinstance(source := book.outcomes, MigratingLoans):
        return book, None
    plain = replace(book, outcomes=source.loans if source.loans.hazards.end.any() else None)
    by_loan = np.column_stack([source.premium, source.value_lost[:, ::-1]])
    if not by_loan.any():
        return plain, None
    firsts, ratings, default = source.loans.terms.starts[:-1], source.shares.shape[1], book.default[-1, :, None]
    moves = np.logical_or.reduceat(source.value_lost.any(axis=1), firsts)
    chances = np.column_stack([default, source.shares[source.rating, ::-1] * (1 - default) * moves[:, None]])
    today = np.maximum(ratings - source.rating, 1)
    below, above = chances.cumsum(axis=1)[:, :-1], chances[:, ::-1].cumsum(axis=1)[:, -2::-1]
    cumulative = np.where(np.arange(ratings) < today[:, None], below, 1 - above).clip(0, 1)
    by_name = np.ascontiguousarray(np.add.reduceat(by_loan, firsts))
    return plain, RatingMoves(today, np.maximum.accumulate(cumulative, axis=1), by_name, by_loan)
