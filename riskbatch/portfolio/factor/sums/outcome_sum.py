"""The general case of a sum: each name has any number of outcomes, with amounts of either sign that vary by date."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Copula
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.outcome_moments import outcome_moments
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.outcomes import OutcomeSource, Quantity
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.factor.sums.dated_outcomes import OUTCOMES_A_BLOCK, DatedOutcomes, OutcomeNames
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum, recursion_operations
from riskbatch.portfolio.factor.sums.ripples import Ripples

_NOISE = 1e-14
"""Of the largest exposure: amounts can be differences of values of that size."""
_SMOOTH_STRETCH = 1.8
"""Of a link's argument. Over this, eight points give a probability to about 1e-6, which suits a tolerance of 1e-3."""


@dataclass(frozen=True, kw_only=True)
class OutcomeSum(FactorSum):
    """A constant plus the names' amounts, or less them. With several dates its range is only a bound."""

    outcomes_at: Callable[[int], DatedOutcomes]
    dates: Integers
    """Positions among the book's dates."""
    names: range
    """Its part of the names of `outcomes_at`."""
    constant: float

    @property
    def outcomes(self) -> DatedOutcomes:
        """The outcomes at the last date, of this part's names and all others."""
        return self.outcomes_at(int(self.dates[-1]))

    def at(self, date: int) -> Self:
        """The same sum at the date with this position, with its origin and its range there."""
        one = replace(self, dates=self.dates[[date]], mean=self.mean[[date]])
        origin = self.constant + float(one.outcomes.survey.middle @ self.count)
        moved = one.part(slice(None))
        return replace(one, origin=origin, lowest=origin + moved.lowest, highest=origin + moved.highest)

    def at_dates(self, dates: Integers | slice) -> Self:
        """The same sum at some of its dates, given as positions."""
        return replace(self, dates=self.dates[dates], mean=self.mean[dates])

    def part(self, names: slice) -> Self:
        """The sum of some names' steps. The mean stays that of the whole."""
        part = replace(self, names=self.names[names], count=self.count[names], sizes=self.sizes[names], origin=0.0)
        survey, own = self.outcomes.survey, part._own
        lowest, highest = float(survey.lowest[own] @ part.count), float(survey.highest[own] @ part.count)
        return replace(part, lowest=lowest, highest=highest)

    @property
    def _own(self) -> slice:
        return slice(self.names.start, self.names.stop)

    def shared_unit(self) -> float:
        """The largest unit of which the steps at all dates are multiples, or 0."""
        units, smallest = [], self.sizes[self.sizes > 0][0]
        for date in self.dates[::-1].tolist():
            for unit in self.outcomes_at(date).units(smallest):
                if not unit:
                    return 0.0
                units.append(unit)
        return shared_unit(np.array(units), smallest, 1e-11 * min(units)) if units else self.span

    def operations(self, unit: float, cells: float) -> float:
        """A rough count of vector operations for one date. Squaring adds the copies of a name in a few wide passes."""
        steps = self.sizes / unit
        taps = np.minimum(self.outcomes.names.outcome_counts[self._own], steps + 2)
        taps = np.minimum(taps * self.count, taps + 16 * steps * np.sqrt(self.count))
        return recursion_operations(taps.sum() / 2, steps, self.count, cells)

    def mean_movements(self) -> Floats:
        """The mean of the steps' sizes added up, at the last date."""
        return self.outcomes.survey.mean_size[None, self._own] @ self.count

    def cut_count(self) -> int:
        """The most outcomes that the names can have."""
        return int(self.outcomes.names.outcome_counts[self._own].sum())

    def smallest_step(self) -> float:
        """The least step above 0; infinite if there is none."""
        return self.outcomes.survey.least_rise[self._own].min()

    def telling_exits(self, count: Floats) -> tuple[Exits, Floats]:
        """Some of the cuts as exits of their own. A part keeps those of the other names, which count for nothing."""
        counts = np.zeros(len(self.outcomes.names.copies))
        counts[self._own] = count
        return self.outcomes.telling_exits(counts)

    def cuts(self) -> Cuts:
        """All names' cuts at once, with steps in money."""
        return self.outcomes.cuts(self.names)

    def blocks(self) -> Iterator[Self]:
        """Parts whose cuts fit in memory, in order."""
        first = self.names.start
        return (self.part(slice(block.start - first, block.stop - first)) for block in self.outcomes.blocks(self.names))

    def moments(self, factor: Floats, scale: Floats, tolerance: float) -> Floats:
        """The four rows of `conditional_moments` by node, a block of names at a time."""
        blocks = map(self.outcomes.cuts, self.outcomes.blocks(self.names))
        width = _SMOOTH_STRETCH * min(tolerance / 1e-3, 1.0) ** (1 / 8) / scale.max()
        return sum((outcome_moments(cuts, factor, scale, width) for cuts in blocks), np.zeros((4, len(factor))))

    def ripples(self) -> Ripples:
        """How nearly the steps are multiples of small amounts."""
        return self.outcomes.ripples


def outcome_sum(
    book: Book, source: OutcomeSource, quantity: Quantity, copula: Copula, map_blocks: BlockMap
) -> OutcomeSum:
    """The book's loss at all its dates; or, for a notional, how far that is below the exposure."""
    sign, constant = (1.0, 0.0) if quantity == "loss" else (-1.0, book.total_exposure)
    floors, ceilings = source.bounds(quantity)
    order, mean = np.argsort(ceilings - floors, kind="stable"), constant + sign * source.mean(quantity)
    lowest, highest = sorted(constant + sign * float(bound @ book.count) for bound in (floors, ceilings))
    count, outcome_counts = book.count[order], source.sizes()[order]
    noise = _NOISE * book.exposure.max()
    names = OutcomeNames(source, quantity, sign, order, copula, book.correlation[order], count, outcome_counts, noise)
    kept_dates = max(1, OUTCOMES_A_BLOCK // max(int(outcome_counts.sum()), 1))
    return OutcomeSum(
        copula=copula,
        count=count,
        sizes=(ceilings - floors)[order],
        mean=mean,
        lowest=lowest,
        highest=highest,
        map_blocks=map_blocks,
        outcomes_at=lru_cache(kept_dates)(partial(DatedOutcomes, names)),
        dates=np.arange(len(mean)),
        names=range(len(count)),
        constant=constant,
    )
