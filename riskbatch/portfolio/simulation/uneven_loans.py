"""Loans whose obligor lies in several segments, and whose part of its loss depends on the outcome."""

from dataclasses import dataclass

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.loans.payments import Terms, amounts_owed
from riskbatch.kernels.simulation.every_name import Changes
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.outcomes import Intervals
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.book.terms import each_loan_alone, runs_of
from riskbatch.portfolio.migration.outcomes import MigratingLoans
from riskbatch.portfolio.segments.split import Split
from riskbatch.portfolio.simulation.risks import Risks
from riskbatch.portfolio.simulation.sources.paths import Exited, PathLosses, PathSource
from riskbatch.portfolio.simulation.sources.repayments import loans_of, name_blocks


@dataclass(frozen=True)
class UnevenLoans:
    """A loan's excess is what it loses beyond its fixed part of its name's loss. Arrays are by uneven loan."""

    starts: Integers
    """By name of the book, where its uneven loans begin, and where the last name's end."""
    loans: Integers
    """The places among all the book's loans."""
    part: Floats
    mean_excess: Floats
    """With all copies, at mean LGD, in money."""
    terms: Terms | None
    """Each of the book's loans as a name of its own, if they repay."""
    changes: Changes | None
    """The excess that each rating adds, if they migrate."""
    last_date: int

    def share_out(self, source: PathSource, paths: PathLosses, weights: Floats, shares: Floats) -> None:
        """Adds the excesses to `shares`, by power, loan and column, as `PathLosses.share_out` does for names."""
        if self.changes is not None:
            for ratings in paths.ratings:
                ratings.share_out(self.changes, weights, shares)
        if self.terms is not None:
            for exited in paths.exited:
                path, row, excess, surprise = self._defaults(self.terms, source, exited, paths.scale)
                for column, own in enumerate(weights.T):
                    amounts = excess * (surprise + 1 if column else surprise)
                    shares[0, :, column] += np.bincount(row, amounts * own[path], len(self.loans))

    def _defaults(
        self, terms: Terms, source: PathSource, exited: Exited, scale: Floats
    ) -> tuple[Integers, Integers, Floats, Floats]:
        """By loan in default on a path: both places, its excess at mean LGD, and the drawn loss over that, less 1."""
        obligors, claims, found, drawn = exited
        path = np.arange(len(scale)).repeat(np.diff(found.starts[: len(scale) + 1]))
        obligor, latent = found.obligor[: len(path)], found.latent[: len(path)]
        name = obligors.name[obligor]
        has_defaulted = latent <= obligors.low[obligor, -1] * scale[path]
        hits = np.flatnonzero(has_defaulted & (self.starts[name + 1] > self.starts[name]))
        times = source.default_times(name[hits], latent[hits] / scale[path[hits]], self.last_date)
        starts, row = runs_of(self.starts, name[hits])
        at, times = hits.repeat(np.diff(starts)), times.repeat(np.diff(starts))
        copies = found.copies[at] if len(found.copies) else 1.0
        at_mean = copies * claims.loss[at]
        excess = copies * amounts_owed(terms, self.loans[row], times)[1] - self.part[row] * at_mean
        surprise = np.zeros(len(at))
        if len(drawn):
            np.divide(drawn[at] - at_mean, at_mean, out=surprise, where=at_mean > 0)
        return path[at], row, excess, surprise


def uneven_loans(book: Book, risks: Risks, split: Split) -> UnevenLoans | None:
    """Those of the book, or None if every loan loses in proportion to its name."""
    if not len(names := split.uneven_names(book)):
        return None
    source = book.outcomes
    assert isinstance(source, RepayingLoans | MigratingLoans)
    loans, last = runs_of(split.loan_starts, names)[1], len(book.default) - 1
    name, part = split.loan_name[loans], split.loan_part[loans]
    starts, repaying = np.searchsorted(name, np.arange(len(book.count) + 1)), loans_of(risks.book)
    outcomes = (source.loan_outcomes(last, block) for block in name_blocks(source, names))
    means = np.concatenate([_means(own.lower) + _means(own.upper) for own in outcomes])
    moves = risks.moves
    return UnevenLoans(
        starts=starts,
        loans=loans,
        part=part,
        mean_excess=means * book.count[name] - part * book.expected_loss_by_name[name],
        terms=None if repaying is None else each_loan_alone(repaying.terms),
        changes=None if moves is None else Changes(starts, moves.by_loan[loans] - part[:, None] * moves.by_name[name]),
        last_date=last,
    )


def _means(intervals: Intervals) -> Floats:
    starts, cumulative, amount = intervals
    owner = np.arange(len(starts) - 1).repeat(np.diff(starts))
    chance = np.where(np.diff(owner, prepend=-1) > 0, cumulative, np.diff(cumulative, prepend=0.0))
    return np.bincount(owner, chance * amount, len(starts) - 1).astype(np.float64)
