"""Which loans of a book lie in which segment, and how amounts by name are dealt out to the segments."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.estimates import Contributions, Estimate


@dataclass(frozen=True)
class Split:
    """One book's segments. Those of all columns are numbered through, column after column.

    A loan loses its `loan_part` of what its name loses. Where loans repay or migrate it also has an excess: what it
    loses in an outcome beyond that part. The excesses of one name add up to 0.
    """

    column: Integers
    """By segment, the place of its column among the job's."""
    labels: list[str]
    loan_starts: Integers
    """Where each name's loans begin, and where the last name's end."""
    of_loan: Integers
    """The segment, by column and loan."""
    loan_exposure: Floats
    """Of one copy at time 0, in money; `loan_loss` is that times LGD."""
    loan_loss: Floats

    @property
    def size(self) -> int:
        """The number of segments of all columns."""
        return len(self.labels)

    @cached_property
    def loan_name(self) -> Integers:
        """By loan, its name's place in the book."""
        return np.arange(len(self.loan_starts) - 1).repeat(np.diff(self.loan_starts))

    @cached_property
    def loan_part(self) -> Floats:
        """By loan, its part of its name's exposure times LGD. The loans of a name with none have equal parts."""
        whole = np.add.reduceat(self.loan_loss, self.loan_starts[:-1])[self.loan_name]
        return np.divide(self.loan_loss, whole, out=1 / np.diff(self.loan_starts)[self.loan_name], where=whole > 0)

    def uneven_names(self, book: Book) -> Integers:
        """The names whose loans lie in several segments of a column and may not lose in proportion, rising."""
        if book.outcomes is None:
            return np.empty(0, np.int64)
        is_apart = (self.of_loan != self.of_loan[:, self.loan_starts[self.loan_name]]).any(axis=0)
        return np.unique(self.loan_name[is_apart])

    def add_loans(self, by_loan: Floats, loans: Integers | slice = slice(None)) -> Floats:
        """Amounts of all loans, or of these, added up by segment. Loan and segment are the last axis."""
        rows = by_loan.reshape(-1, by_loan.shape[-1])
        sums = np.zeros((len(rows), self.size))
        for segments in self.of_loan[:, loans]:
            sums += [np.bincount(segments, row, self.size) for row in rows]
        return sums.reshape(*by_loan.shape[:-1], self.size)

    def add_up(self, by_name: Floats) -> Floats:
        """Amounts by name, dealt out by the loans' parts and added up. Name and segment are the last axis."""
        return self.add_loans(by_name[..., self.loan_name] * self.loan_part)

    def summed(self, shares: Contributions) -> Contributions:
        """The segments' shares from the names', for a book without outcomes. Errors are added, as bounds are."""
        std, value_at_risk, shortfall = (
            Estimate(self.add_up(share.value), self.add_up(share.error)[None])
            for share in (shares.loss_std, shares.value_at_risk, shares.expected_shortfall)
        )
        return Contributions(std, value_at_risk, shortfall)
