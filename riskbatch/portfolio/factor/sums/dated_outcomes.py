"""A book's outcomes at one date as the cuts that the kernels take. Those of a large book are never held at once."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers, for_kernel
from riskbatch.dependence.interface import Copula, select_exits
from riskbatch.kernels.recursion.conditional import IDENTITY, STEP, Exits
from riskbatch.kernels.recursion.outcome_steps import End, Steps, Survey, fill_steps, spaced_cuts, surveyed
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.portfolio.book.outcomes import Intervals, Outcomes, OutcomeSource, Quantity
from riskbatch.portfolio.book.units import shared_unit
from riskbatch.portfolio.factor.sums.ripples import SAMPLED_MOVES, Ripples

OUTCOMES_A_BLOCK = 1_000_000
_PASSES_A_BLOCK = 10
"""Outcomes that are not held are made in smaller stretches, which stay in the processor's cache."""
_SAMPLED_NAMES, _OUTLIERS = 2048, 64
_TELLING_GAP = 2.0
"""Cuts of one name that are this far apart in the link's argument tell about the factor as separate names would."""


class OutcomeNames(NamedTuple):
    """The names of a sum, in its order, and where their outcomes come from."""

    source: OutcomeSource
    quantity: Quantity
    sign: float
    """The sum takes each amount times this."""
    positions: Integers
    """In the book."""
    copula: Copula
    correlation: Floats
    copies: Floats
    outcome_counts: Integers
    noise: float
    """How far, in money, floating-point arithmetic may have moved an amount."""


def as_steps(outcomes: Outcomes, sign: float = 1.0) -> Steps:
    """The outcomes name after name, with their amounts times `sign`."""
    lower, middle, upper = outcomes
    cuts, starts = len(lower.amount) + len(upper.amount), np.empty(2 * len(middle) + 1, np.int64)
    name, is_upper = np.empty((2, cuts), np.int64)
    cumulative, probability, step = (np.empty(cuts) for _ in range(3))
    steps = Steps(starts, name, is_upper, cumulative, probability, step, sign * for_kernel(middle))
    fill_steps((_as_end(lower), _as_end(upper)), sign, steps)
    return steps


def _as_end(end: Intervals) -> End:
    return np.require(end.starts, np.int64, ["C", "W"]), for_kernel(end.cumulative), for_kernel(end.amount)


def as_cuts(steps: Steps, copula: Copula, correlation: Floats, count: Floats, least_correlation: float) -> Cuts:
    """The cuts under a copula. `correlation` and `count` are by name; `least_correlation` is the whole book's."""
    link, (offset, slope) = np.zeros(2, np.int64), np.empty((2, len(steps.step)))
    for end in range(1 + steps.is_upper.any()):
        chosen = slice(None) if not end else steps.is_upper == 1
        exits = _exits(copula, steps.cumulative[chosen], correlation[steps.name[chosen]], least_correlation, end)
        link[end:], offset[chosen], slope[chosen] = exits.link[0], exits.offset[0, 0], exits.slope[0]
    return Cuts(link, steps.starts, offset, slope, steps.step, count)


def _exits(copula: Copula, cumulative: Floats, correlation: Floats, least_correlation: float, end: int) -> Exits:
    # A copula chooses its link by the least correlation that it is shown, and all blocks must agree.
    chances, correlation = np.append(cumulative, 0.5)[None], np.append(correlation, least_correlation)
    exits = copula.exits(0 * chances, chances, correlation) if end else copula.exits(chances, None, correlation)
    return select_exits(exits, kinds=slice(end, None), names=slice(-1))


class DatedOutcomes:
    """The outcomes of a sum's names at one date. They are kept if they fit in one block, and else made again."""

    def __init__(self, names: OutcomeNames, date: int) -> None:
        self.names, self._date = names, date
        self._is_held = names.outcome_counts.sum() <= OUTCOMES_A_BLOCK
        self._all = range(len(names.copies))

    def blocks(self, names: range) -> list[range]:
        """Stretches of these names whose outcomes are made at once."""
        if self._is_held:
            return [names]
        passed = np.cumsum(self.names.outcome_counts[names.start : names.stop]) * _PASSES_A_BLOCK // OUTCOMES_A_BLOCK
        edges = np.concatenate([[0], np.flatnonzero(np.diff(passed)) + 1, [len(names)]])
        return [names[first:end] for first, end in pairwise(edges.tolist())]

    def cuts(self, names: range) -> Cuts:
        """The cuts of these names, with steps in money."""
        if not self._is_held:
            return self._cuts_of(self._steps_of(np.array(names, np.int64)), slice(names.start, names.stop))
        link, starts, offset, slope, step, count = self._held_cuts
        starts = starts[2 * names.start : 2 * names.stop + 1]
        own = slice(starts[0], starts[-1])
        return Cuts(link, starts - starts[0], offset[own], slope[own], step[own], count[names.start : names.stop])

    @cached_property
    def survey(self) -> Survey:
        """What the steps of all names are like."""
        return Survey(*np.concatenate([surveyed(steps) for steps in self._all_steps()], axis=1))

    def units(self, reference: float) -> Iterator[float]:
        """For each block that has steps, the largest unit that they share; 0 if none is near `reference` in size."""
        for steps in self._all_steps():
            if (sizes := np.abs(steps.step)).max(initial=0.0) > self.names.noise:
                yield shared_unit(sizes, reference, self.names.noise)

    def telling_exits(self, count: Floats) -> tuple[Exits, Floats]:
        """Some cuts of a sample of the names as exits of their own, and the counts that they stand for."""
        exits, name = self._telling
        return exits, np.add.reduceat(count, self._sample[0])[name]

    @cached_property
    def ripples(self) -> Ripples:
        """How nearly the steps are multiples of small amounts."""
        names, steps = self._sample
        count = np.add.reduceat(self.names.copies, names)
        some = slice(None, None, len(steps.step) // SAMPLED_MOVES + 1)
        chances = steps.probability[some]
        return Ripples(lambda: (steps.step[some], chances * (1 - chances) * count[steps.name[some]]))

    @cached_property
    def _held_steps(self) -> Steps:
        return self._steps_of(np.arange(len(self._all)))

    @cached_property
    def _held_cuts(self) -> Cuts:
        return self._cuts_of(self._held_steps, slice(None))

    def _all_steps(self) -> Iterator[Steps]:
        for block in self.blocks(self._all):
            yield self._held_steps if self._is_held else self._steps_of(np.arange(block.start, block.stop))

    def _steps_of(self, chosen: Integers) -> Steps:
        names = self.names
        return as_steps(names.source.outcomes(names.quantity, self._date, names.positions[chosen]), names.sign)

    def _cuts_of(self, steps: Steps, chosen: slice | Integers) -> Cuts:
        names = self.names
        return as_cuts(steps, names.copula, names.correlation[chosen], names.copies[chosen], names.correlation.min())

    @cached_property
    def _sample(self) -> tuple[Integers, Steps]:
        """Rising positions of names, each of which stands for those up to the next; and their steps."""
        names, every = self.names, np.arange(len(self._all))
        if self._is_held:
            return every, self._held_steps
        if names.correlation.min() == 1:  # every cut is then a node
            return every, self._steps_of(every)
        outliers = [np.argsort(key, kind="stable")[-_OUTLIERS:] for key in (names.correlation, names.copies)]
        chosen = np.unique(np.concatenate([every[:: len(every) // _SAMPLED_NAMES + 1], every[-_OUTLIERS:], *outliers]))
        return chosen, self._steps_of(chosen)

    @cached_property
    def _telling(self) -> tuple[Exits, Integers]:
        """The exits, all from the lower end, and for each its name's place in the sample."""
        (chosen, steps), names = self._sample, self.names
        cuts = self._held_cuts if self._is_held else self._cuts_of(steps, chosen)
        kept = spaced_cuts(cuts, 0.0 if cuts.link[0] in (STEP, IDENTITY) else _TELLING_GAP)
        below = np.where(steps.is_upper[kept], 1 - steps.cumulative[kept], steps.cumulative[kept])
        below, name = (below, steps.name[kept]) if len(kept) else (np.full(1, 0.5), np.zeros(1, np.int64))
        return _exits(names.copula, below, names.correlation[chosen][name], names.correlation.min(), 0), name
