"""Books whose loans repay, so that what a default loses depends on when it happens.

Only the names that default on a path are looked up, so no table of loans by payments is kept.
"""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.outcomes import OutcomeSource
from riskbatch.portfolio.book.repaying import RepayingLoans

_OUTCOMES_AT_ONCE = 2**20
_EARLY_SHARE = 0.3
"""In bad years names default early: at about this share of their probability by the horizon."""


def loans_of(book: Book) -> RepayingLoans | None:
    """The book's loans, if they repay."""
    return book.outcomes if isinstance(book.outcomes, RepayingLoans) else None


def usual_claims(book: Book) -> tuple[Floats, Floats, Floats | None]:
    """By name, the exposure, loss and deviation of loss of a typical default in a bad year, in money."""
    if (loans := loans_of(book)) is None:
        return book.exposure, book.loss, book.loss_std
    names, last = np.arange(len(book.count)), len(book.default) - 1
    exposure, loss, loss_std = loans.owed(names, loans.default_times(names, _EARLY_SHARE * book.default[-1], last))
    # A schedule may rise, or stand at 0 for a time.
    least = 0.5 * loans.bounds("loss")[1]
    return np.maximum(exposure, least), np.maximum(loss, least), None if book.loss_std is None else loss_std


def balances(book: Book) -> Floats:
    """By name and date, what one copy owes if it has not exited, in money; no rows if that never changes."""
    if (loans := loans_of(book)) is None:
        return np.empty((0, len(book.default)))
    names = np.arange(len(book.count))
    return np.column_stack([loans.owed(names, np.full(len(names), date))[0] for date in loans.dates])


def name_blocks(loans: OutcomeSource, names: Integers) -> Iterator[Integers]:
    """These names in runs whose outcomes fit in memory."""
    blocks = np.cumsum(loans.sizes()[names]) // _OUTCOMES_AT_ONCE
    return iter(np.split(names, np.flatnonzero(np.diff(blocks)) + 1))
