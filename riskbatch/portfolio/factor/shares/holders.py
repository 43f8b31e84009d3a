"""Those among whom a sum's figures are shared out: its names, and the loans that do not lose in proportion."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.portfolio.book.terms import runs_of
from riskbatch.portfolio.factor.laws.lattice_plan import PlacedSum
from riskbatch.portfolio.factor.sums.dated_outcomes import OUTCOMES_A_BLOCK, as_cuts, as_steps
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum
from riskbatch.portfolio.factor.sums.moments import moments_by_name
from riskbatch.portfolio.factor.sums.outcome_sum import OutcomeSum
from riskbatch.portfolio.segments.split import Split


class Holders:
    """The names of a sum with one date, in its order. Results have a holder for their last axis."""

    def __init__(self, whole: FactorSum) -> None:
        self.is_name: Flags = np.ones(len(whole.count), np.bool_)
        self.loans: Integers = np.empty(0, np.int64)
        """The places in the book of the holders that are not names."""

    def moments(self, part: FactorSum, nodes: Nodes, weights: Floats, tolerance: float | None) -> tuple[Floats, Floats]:
        """As `moments_by_name` for a part of the sum: each holder's mean, and its covariance with its name."""
        return moments_by_name(part, nodes, weights, tolerance)

    def weighted_steps(self, placed: PlacedSum, by_cut: Floats) -> Floats:
        """For the names that go through the recursion, each holder's steps in cells times `by_cut`, added up."""
        return _added_by_name(placed.lattice.cuts, by_cut)


class _LoanCuts(NamedTuple):
    """Some loans, each with the cuts of its name. Steps are in money."""

    cuts: Cuts
    """With the name's steps."""
    excess: Floats
    name: Integers
    """By loan, the place of its name in the sum."""


class NamesAndLoans(Holders):
    """Each of the `uneven` names is followed by its loans, which hold their excess (see `Split`)."""

    def __init__(self, whole: OutcomeSum, split: Split, uneven: Integers) -> None:
        self._names, self._date, self._split = whole.outcomes.names, int(whole.dates[-1]), split
        self._uneven = np.flatnonzero(np.isin(self._names.positions, uneven))
        starts, self.loans = runs_of(split.loan_starts, self._names.positions[self._uneven])
        self._loan_counts = np.diff(starts)
        self.is_name = np.insert(np.ones(len(whole.count), np.bool_), self._uneven.repeat(self._loan_counts) + 1, False)

    def moments(self, part: FactorSum, nodes: Nodes, weights: Floats, tolerance: float | None) -> tuple[Floats, Floats]:
        """As `moments_by_name` for a part of the sum: each holder's mean, and its covariance with its name."""
        means, covariances = super().moments(part, nodes, weights, tolerance)
        if not len(places := self._places_in(part)):
            return means, covariances

        def with_excess(sign: float) -> Iterator[Cuts]:
            return (cuts._replace(step=cuts.step + sign * excess) for cuts, excess, _ in self._blocks(part))

        # The variances of a sum and of a difference give the covariance.
        more, less = (moments_by_name(part, nodes, weights, tolerance, with_excess(sign)) for sign in (1.0, -1.0))
        return (
            np.insert(means, places, (more[0] - less[0]) / 2, axis=-1),
            np.insert(covariances, places, (more[1] - less[1]) / 4, axis=-1),
        )

    def weighted_steps(self, placed: PlacedSum, by_cut: Floats) -> Floats:
        """For the names that go through the recursion, each holder's steps in cells times `by_cut`, added up."""
        of_names, of_loans = super().weighted_steps(placed, by_cut), []
        for cuts, excess, name in self._blocks(placed.large):
            own = runs_of(placed.lattice.cuts.starts[::2], name - _range_of(placed.large).start)[1]
            of_loans.append(_added_by_name(cuts._replace(step=excess / placed.plan.unit), by_cut[..., own]))
        if not of_loans:
            return of_names
        return np.insert(of_names, self._places_in(placed.large), np.concatenate(of_loans, axis=-1), axis=-1)

    def _within(self, part: FactorSum) -> slice:
        """The part's stretch of the uneven names."""
        return slice(*np.searchsorted(self._uneven, [_range_of(part).start, _range_of(part).stop]))

    def _places_in(self, part: FactorSum) -> Integers:
        """By loan of the part, how many of the part's names come before it."""
        own = self._within(part)
        return self._uneven[own].repeat(self._loan_counts[own]) + 1 - _range_of(part).start

    @cached_property
    def _block_numbers(self) -> Integers:
        return np.cumsum(self._names.outcome_counts[self._uneven] * self._loan_counts) // OUTCOMES_A_BLOCK

    def _blocks(self, part: FactorSum) -> Iterator[_LoanCuts]:
        own = self._within(part)
        blocks = np.split(self._uneven[own], np.flatnonzero(np.diff(self._block_numbers[own])) + 1)
        return (self._loan_cuts(block) for block in blocks if len(block))

    def _loan_cuts(self, chosen: Integers) -> _LoanCuts:
        names = self._names
        starts, loans = runs_of(self._split.loan_starts, names.positions[chosen])
        owner = np.arange(len(chosen)).repeat(np.diff(starts))
        whole = as_steps(names.source.outcomes("loss", self._date, names.positions[chosen]))
        own = as_steps(names.source.loan_outcomes(self._date, names.positions[chosen]))
        name, steps = chosen[owner], whole.step[runs_of(whole.starts[::2], owner)[1]]
        cuts = as_cuts(own, names.copula, names.correlation[name], names.copies[name], names.correlation.min())
        return _LoanCuts(cuts._replace(step=steps), own.step - self._split.loan_part[loans][own.name] * steps, name)


def _range_of(part: FactorSum) -> range:
    assert isinstance(part, OutcomeSum)
    return part.names


def _added_by_name(cuts: Cuts, by_cut: Floats) -> Floats:
    """The steps of each name and its copies times `by_cut`, whose last axis is the cut."""
    sums, moving = np.zeros((*by_cut.shape[:-1], len(cuts.copies))), np.flatnonzero(np.diff(cuts.starts[::2]))
    sums[..., moving] = np.add.reduceat(by_cut * cuts.step, cuts.starts[2 * moving], axis=-1) * cuts.copies[moving]
    return sums
