"""A sum over names that are independent given one common factor, and the accuracy asked of its law.

The loss is one such sum. The reduction of the notional, by recoveries, prepayments and repayments, is another.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Copula, FactorRule, Resolution
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.portfolio.factor.sums.ripples import Ripples

TRIM = 1e-4
"""Cells are dropped below this share of `Resolution.tail`."""
LEFT_OUT = 10.0
"""Cut tails and dropped cells together hold less than this many times `Resolution.tail`."""


@dataclass(frozen=True, kw_only=True)
class FactorSum(ABC):
    """A sum in money. Each name adds a step, which is 0 in its middle outcome, to the `origin`.

    With several dates its range need only be a bound, and its origin and cuts are those of `at`.
    """

    copula: Copula
    count: Floats
    sizes: Floats
    """By name, the range of one copy's amounts. Names are in rising order of it."""
    mean: Floats
    """By date, exact."""
    origin: float = 0.0
    lowest: float = 0.0
    highest: float
    map_blocks: BlockMap

    @property
    def span(self) -> float:
        """The distance from the lowest value to the highest."""
        return self.highest - self.lowest

    def rule(self, count: Floats, resolution: Resolution) -> FactorRule:
        """Nodes and weights that resolve the law, if each name stands for `count` obligors."""
        return self.copula.rule(*self.telling_exits(count), resolution)

    def mean_movement(self) -> float:
        """The last of `mean_movements`."""
        return self.mean_movements().item(-1)

    @abstractmethod
    def at(self, date: int) -> Self:
        """The same sum at the date with this position."""

    @abstractmethod
    def at_dates(self, dates: Integers | slice) -> Self:
        """The same sum at some of its dates, given as positions."""

    @abstractmethod
    def part(self, names: slice) -> Self:
        """The sum of some names' steps. Its mean stays that of the whole, and its highest value may."""

    @abstractmethod
    def shared_unit(self) -> float:
        """The largest unit of which all steps are multiples, or 0."""

    @abstractmethod
    def operations(self, unit: float, cells: float) -> float:
        """A rough count of the vector operations that the recursion needs for one date, on so many cells."""

    @abstractmethod
    def mean_movements(self) -> Floats:
        """The mean of the steps' sizes added up, by date; only at the last one if the steps vary."""

    @abstractmethod
    def cut_count(self) -> int:
        """About how many probabilities the names have at one node."""

    @abstractmethod
    def smallest_step(self) -> float:
        """The least step above 0."""

    @abstractmethod
    def telling_exits(self, count: Floats) -> tuple[Exits, Floats]:
        """Exits and their counts that tell as much about the factor as these counts of the names do."""

    @abstractmethod
    def cuts(self) -> Cuts:
        """All names' cuts at once, with steps in money."""

    @abstractmethod
    def blocks(self) -> Iterator[Self]:
        """Parts whose cuts fit in memory, in order."""

    @abstractmethod
    def moments(self, factor: Floats, scale: Floats, tolerance: float) -> Floats:
        """The four rows of `conditional_moments` for the sum of the steps, by node and in powers of money.

        Their error is far below the `tolerance`, relatively.
        """

    @abstractmethod
    def ripples(self) -> Ripples:
        """How nearly the steps are multiples of small amounts."""


class LawRequest(NamedTuple):
    """What is asked of the law of one sum. Layers are in money, and dates are given as positions."""

    levels: Floats
    layers: Floats
    """Bottoms in the first row and tops in the second."""
    layer_ends: Integers
    """The last date at which each layer is used. Its value there sets the scale of its errors."""
    layer_floors: Floats
    """The least such scale."""
    with_distribution: Integers
    tolerance: float
    may_be_negative: bool = False
    """A figure can then be near 0, so it is judged by the standard deviation if that is larger."""


def first_resolution(whole: FactorSum, request: LawRequest) -> Resolution:
    """The spacing of nodes and the tail left out that usually meet the request's tolerance at once."""
    spacing = math.sqrt(math.log(1e-5) / math.log(min(request.tolerance, 1e-3)))
    if not len(request.levels) and request.layer_floors.all():
        # Write-downs alone need no far tail.
        return Resolution(spacing, request.tolerance * 1e-4)
    # What is left out may be the whole sum, and must be small beside a shortfall, which is at least the mean.
    rarest = min(1e-3, 1 - request.levels.max(initial=0.0)) * min(1.0, 100 * whole.mean_movement() / whole.span)
    return Resolution(spacing, max(request.tolerance * 1e-4 * rarest, 1e-30))


def finer(resolution: Resolution) -> Resolution:
    """The next resolution to try: closer nodes, and less of the tails left out."""
    return resolution._replace(spacing=0.6 * resolution.spacing, tail=0.01 * resolution.tail)


def recursion_operations(passes: float, steps: Floats, count: Floats, cells: float) -> float:
    """The vector operations of so many passes over the window of names with these largest steps, in cells."""
    window = min(cells, 8 * math.sqrt(steps**2 @ count))
    return passes * window * (4 + math.sqrt(count.sum()) / 2)
