"""The fast case of a sum: each name has one or two exits, whose amounts are positive and the same at all dates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import select_exits
from riskbatch.kernels.recursion.conditional import Exits, conditional_moments
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum, recursion_operations
from riskbatch.portfolio.factor.sums.ripples import Ripples

_NAMES_A_BLOCK = 131_072


@dataclass(frozen=True, kw_only=True)
class ExitSum(FactorSum):
    """A sum over names of the amounts, in money, that their exits bring about."""

    exits: Exits
    amounts: Floats
    """By kind of exit and name. The last kind has the larger amount."""
    last_ripples: Ripples
    """Those of the last date serve all dates, as the amounts stay."""

    def at(self, date: int) -> Self:
        """The same sum at the date with this position."""
        return self.at_dates(slice(date, date + 1))

    def at_dates(self, dates: Integers | slice) -> Self:
        """The same sum at some of its dates, given as positions."""
        return replace(self, exits=select_exits(self.exits, dates=dates), mean=self.mean[dates])

    def part(self, names: slice) -> Self:
        """Some of the names. The highest value and the mean stay those of the whole, as bounds."""
        exits, amounts = select_exits(self.exits, names=names), np.ascontiguousarray(self.amounts[:, names])
        return replace(self, exits=exits, amounts=amounts, count=self.count[names], sizes=self.sizes[names])

    def shared_unit(self) -> float:
        """The largest unit of which all amounts are multiples, or 0."""
        # Judged by the smallest name, so that one huge loan does not hide the unit of the others.
        return shared_unit(self.amounts, self.sizes[0])

    def operations(self, unit: float, cells: float) -> float:
        """A rough count of vector operations for one date. With one exit, all copies of a name take one pass."""
        passes = len(self.count) if len(self.amounts) == 1 else self.count.sum()
        return recursion_operations(passes, self.sizes / unit, self.count, cells)

    def mean_movements(self) -> Floats:
        """The means, as no step is negative."""
        return self.mean

    def cut_count(self) -> int:
        """The number of exits of all names."""
        return self.amounts.size

    def smallest_step(self) -> float:
        """The least amount above 0."""
        return self.sizes[0] if len(self.amounts) == 1 else self.amounts[self.amounts > 0].min()

    def telling_exits(self, count: Floats) -> tuple[Exits, Floats]:
        """The names' own exits, with these counts."""
        return self.exits, count

    def cuts(self) -> Cuts:
        """The exits of a sum with one date, as a cut at the lower end and perhaps one at the upper."""
        link, offset, slope = self.exits
        starts = (np.arange(2 * len(self.count) + 1) * len(link) + 1) // 2
        offset, slope, step = (by_kind.T.flatten() for by_kind in (offset[:, 0], slope, self.amounts))
        return Cuts(link[[0, -1]], starts, offset, slope, step, self.count)

    def blocks(self) -> Iterator[Self]:
        """Parts of a size that is worth sending to another worker."""
        if len(self.count) <= _NAMES_A_BLOCK:
            return iter([self])
        return (self.part(slice(first, first + _NAMES_A_BLOCK)) for first in range(0, len(self.count), _NAMES_A_BLOCK))

    def moments(self, factor: Floats, scale: Floats, tolerance: float) -> Floats:
        """The four rows of `conditional_moments` by node. They add over names, so blocks can go to other workers."""
        if len(self.count) <= _NAMES_A_BLOCK:
            return conditional_moments(self.exits, 0, self.amounts, self.count, factor, scale)
        blocks = ((block.exits, block.amounts, block.count, factor, scale) for block in self.blocks())
        return sum(self.map_blocks(_block_moments, blocks), np.zeros((4, len(factor))))

    def ripples(self) -> Ripples:
        """How nearly the amounts are multiples of small ones."""
        return self.last_ripples


def _block_moments(block: tuple[Exits, Floats, Floats, Floats, Floats]) -> Floats:
    exits, amounts, count, factor, scale = block
    return conditional_moments(exits, 0, amounts, count, factor, scale)
