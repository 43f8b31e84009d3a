"""A book's loss, or the reduction of its notional, as it is and with every name after each of the three moves."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Copula, FactorRule, Resolution, select_exits
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.outcomes import Intervals, Outcomes, OutcomeSource, Quantity
from riskbatch.portfolio.factor.sums.exit_sum import ExitSum
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum
from riskbatch.portfolio.factor.sums.outcome_sum import OutcomeSum, outcome_sum
from riskbatch.portfolio.factor.sums.ripples import Ripples

SPREAD, JUMP, CORRELATION = MOVES = range(3)


class MovedBook(NamedTuple):
    """A book, the same with all spreads raised, and its names' raised correlations."""

    book: Book
    raised: Book
    correlation: Floats


@dataclass(frozen=True)
class MovedSums:
    """One sum and its three moved forms. All have the same names in the same order, and the same middle outcomes."""

    base: FactorSum
    moved: list[FactorSum]
    """In the order of `MOVES`."""
    positions: Integers
    """Of the sums' names in the book. Names that add nothing may be left out."""

    def at(self, date: int) -> Self:
        """The sums at the date with this position."""
        return replace(self, base=self.base.at(date), moved=[one.at(date) for one in self.moved])

    def at_dates(self, dates: Integers) -> Self:
        """The sums of exits at some of their dates, given as positions."""
        return replace(self, base=self.base.at_dates(dates), moved=[one.at_dates(dates) for one in self.moved])

    def part(self, names: slice) -> Self:
        """The sums of some names' steps."""
        moved = [one.part(names) for one in self.moved]
        return replace(self, base=self.base.part(names), moved=moved, positions=self.positions[names])

    def mean_changes(self) -> Floats:
        """By move, date and name, the exact change in one copy's mean, in money."""
        return np.array([mean_steps(one) for one in self.moved]) - mean_steps(self.base)

    def probes(self) -> Cuts:
        """Name after name, its cuts as they are and then after each move, with steps in money."""
        forms = [one.cuts() for one in (self.base, *self.moved)]
        lengths = np.stack([np.diff(cuts.starts).reshape(-1, 2) for cuts in forms])
        name = np.tile(np.arange(len(self.positions)), len(forms)).repeat(lengths.sum(axis=2).ravel())
        order, starts = np.argsort(name, kind="stable"), np.append(0, np.cumsum(lengths.transpose(1, 0, 2)))
        offset, slope, step = (np.concatenate(part)[order] for part in zip(*(cuts[2:5] for cuts in forms), strict=True))
        # A form without cuts at the upper end does not know that end's link.
        link = forms[int(lengths[:, :, 1].sum(axis=1).argmax())].link
        return Cuts(link, starts, offset, slope, step, np.ones(len(forms) * len(self.positions)))

    def with_shared_nodes(self) -> FactorSum:
        """The base sum, with a rule over the factor that resolves the moved names as well."""
        others = [self.moved[move].telling_exits(self.base.count) for move in (SPREAD, CORRELATION)]
        return replace(self.base, copula=_AlsoResolving(copula=self.base.copula, others=others))


def moved_sums(books: MovedBook, quantity: Quantity, map_blocks: BlockMap) -> MovedSums | None:
    """The loss; or, for a notional, how far that is below the exposure. None if no move takes it from 0."""
    book, raised, correlation = books
    if (source := book.outcomes) is None:
        return _exit_sums(books, quantity, map_blocks)
    forms = (book, raised, replace(book, outcomes=_Defaulted(source, book)), replace(book, correlation=correlation))
    base, *moved = (outcome_sum(form, form.outcomes or source, quantity, book.copula, map_blocks) for form in forms)
    return MovedSums(base, list(moved), base.outcomes.names.positions) if base.span else None


def amounts_at_once(book: Book, quantity: Quantity) -> Floats:
    """By name, what one copy's default at time 0 adds to the sum of `moved_sums`, in money."""
    return book.loss if quantity == "loss" else (book.exposure - book.loss) * (quantity == "notional")


def mean_steps(whole: FactorSum) -> Floats:
    """By date and name, the exact mean of one copy's step, in money. A sum of outcomes must have one date."""
    if isinstance(whole, OutcomeSum):
        return whole.outcomes.survey.mean[None, whole.names.start : whole.names.stop]
    assert isinstance(whole, _ExitsWithMeans)
    return whole.name_means


def joined_exits(forms: list[Exits]) -> Exits:
    """The names of several exits with the same links and dates, one after the other."""
    offset = np.concatenate([own.offset for own in forms], axis=2)
    return Exits(forms[0].link, offset, np.concatenate([own.slope for own in forms], axis=1))


@dataclass(frozen=True, kw_only=True)
class _ExitsWithMeans(ExitSum):
    name_means: Floats
    """By date and name, for one copy."""

    def at_dates(self, dates: Integers | slice) -> Self:
        """The same sum at some of its dates, given as positions."""
        exits = select_exits(self.exits, dates=dates)
        return replace(self, exits=exits, mean=self.mean[dates], name_means=self.name_means[dates])

    def part(self, names: slice) -> Self:
        """Some of the names."""
        return replace(super().part(names), name_means=self.name_means[:, names])


def _exit_sums(books: MovedBook, quantity: Quantity, map_blocks: BlockMap) -> MovedSums | None:
    book, raised, correlation = books
    prepays = quantity != "loss" and book.prepay is not None
    amounts = np.array([amounts_at_once(book, quantity), book.exposure][: 1 + prepays])
    names = np.argsort(amounts[-1], kind="stable")[len(book.count) - np.count_nonzero(amounts[-1]) :]
    if not len(names):
        return None
    amounts, count = amounts.take(names, axis=1), book.count[names]

    def summed(default: Floats, prepay: Floats | None, correlation: Floats) -> FactorSum:
        prepay = prepay if prepays else None
        means = default[:, names] * amounts[0] + (0.0 if prepay is None else prepay[:, names] * amounts[1])
        return _ExitsWithMeans(
            copula=book.copula,
            count=count,
            sizes=amounts[-1],
            mean=means @ count,
            highest=float(amounts[-1] @ count),
            map_blocks=map_blocks,
            exits=select_exits(book.copula.exits(default, prepay, correlation), names=names),
            amounts=amounts,
            last_ripples=Ripples(lambda: (amounts[-1], count)),
            name_means=means,
        )

    moved = [
        summed(raised.default, raised.prepay, book.correlation),
        summed(np.ones(book.default.shape), np.zeros(book.default.shape), book.correlation),
        summed(book.default, book.prepay, correlation),
    ]
    return MovedSums(summed(book.default, book.prepay, book.correlation), moved, names)


@dataclass(frozen=True)
class _Defaulted(OutcomeSource):
    """Every name has defaulted at time 0. Its middle outcome, which cannot happen, stays as the origin of its step."""

    source: OutcomeSource
    book: Book

    def outcomes(self, quantity: Quantity, date: int, names: Integers) -> Outcomes:
        """One certain outcome at the lower end."""
        lower = Intervals(np.arange(len(names) + 1), np.ones(len(names)), self._amounts(quantity)[names])
        upper = Intervals(np.zeros(len(names) + 1, np.int64), np.empty(0), np.empty(0))
        return Outcomes(lower, self.source.outcomes(quantity, date, names).middle, upper)

    def sizes(self) -> Integers:
        """Those of the source, whose outcomes are made for their middles."""
        return self.source.sizes()

    def bounds(self, quantity: Quantity) -> tuple[Floats, Floats]:
        """Those of the source, which set the order of the names."""
        return self.source.bounds(quantity)

    def mean(self, quantity: Quantity) -> Floats:
        """The sum of the certain amounts, by date."""
        return np.full(len(self.book.default), self._amounts(quantity) @ self.book.count)

    def _amounts(self, quantity: Quantity) -> Floats:
        return self.book.exposure if quantity == "tranche_notional" else self.book.loss


@dataclass(frozen=True, kw_only=True)
class _AlsoResolving(Copula):
    """A copula whose rules serve further exits too: a book of correlation 0 needs one node, but its moves more."""

    copula: Copula
    others: list[tuple[Exits, Floats]]

    def exits(self, default: Floats, prepay: Floats | None, correlation: Floats) -> Exits:
        """Those of the copula."""
        return self.copula.exits(default, prepay, correlation)

    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """The copula's rule for all the exits together, which share the count equally."""
        forms = [(exits, count), *self.others]
        counts = np.concatenate([own * (count.sum() / own.sum() / len(forms)) for _, own in forms])
        return self.copula.rule(joined_exits([own for own, _ in forms]), counts, resolution)
