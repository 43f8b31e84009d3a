"""A distribution cut down to what a chart can show. Probability is added up, and never sampled or dropped."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats

_BARS = 80
_MOST_ATOMS = 130
_TAIL_COLUMNS = 400


class Bars(NamedTuple):
    """The bars of a chart: the amount in the middle of each, in money, and its probability."""

    middles: Floats
    probabilities: Floats
    width: float
    """0 where each bar is one amount."""
    outside: float
    """The probability beyond the bars."""


@dataclass(frozen=True)
class ChartDistribution:
    """Amounts of money and the probability of each."""

    values: Floats
    """Rising."""
    probabilities: Floats
    is_continuous: bool = False
    """Each value stands for the amounts around it, and is no atom."""

    @cached_property
    def beyond(self) -> Floats:
        """P(X > value) for each value, summed from the top so that a small tail keeps its digits."""
        return np.append(np.cumsum(self.probabilities[:0:-1])[::-1], 0.0)

    @property
    def negative_mass(self) -> float:
        """The sum of the negative probabilities, which some approximations give; 0 if there are none."""
        return float(self.probabilities[self.probabilities < 0].sum())

    def is_near(self, amount: float) -> bool:
        """Whether a mark at this amount leaves the distribution some room in a chart."""
        low, high = self.values[0], self.values[-1]
        room = 0.2 * (high - low) or 0.1 * abs(high)
        return bool(low - room <= amount <= high + room)

    def span(self, left_out: float) -> tuple[float, float]:
        """The amounts between which all lies but `left_out` at each end. Negative probability counts as positive."""
        sizes = np.abs(self.probabilities)
        first = int(np.searchsorted(np.cumsum(sizes), left_out, "right"))
        from_end = int(np.searchsorted(np.cumsum(sizes[::-1]), left_out, "right"))
        last = max(len(sizes) - 1 - from_end, 0)
        return float(self.values[min(first, last)]), float(self.values[last])

    def bars(self, low: float, high: float) -> Bars:
        """Bars for the amounts from `low` to `high`: one for each if they are few, or else bins of equal width."""
        inside = (self.values >= low) & (self.values <= high)
        values = self.values[inside]
        if len(values) < 2 or (len(values) <= _MOST_ATOMS and not _bars_would_overlap(values)):
            return Bars(values, self.probabilities[inside], 0.0, float(self.probabilities[~inside].sum()))
        edges = _edges(values, self.probabilities[inside])
        masses = (
            self._continuous_masses(edges)
            if self.is_continuous
            else np.histogram(self.values, edges, weights=self.probabilities)[0]
        )
        outside = float(self.probabilities.sum() - masses.sum())
        return Bars((edges[:-1] + edges[1:]) / 2, masses, float(edges[1] - edges[0]), outside)

    def _continuous_masses(self, edges: Floats) -> Floats:
        """Each probability lies evenly between the points halfway to its neighbours, or the bars would be jagged."""
        bounds = np.concatenate([self.values[:1], (self.values[:-1] + self.values[1:]) / 2, self.values[-1:]])
        return np.diff(np.interp(edges, bounds, np.append(0.0, np.cumsum(self.probabilities))))

    def taken_from(self, amount: float) -> "ChartDistribution":
        """The distribution of the amount less this one's values."""
        return ChartDistribution(amount - self.values[::-1], self.probabilities[::-1], self.is_continuous)

    def tail(self, high: float, low: float = 0.0) -> tuple[Floats, Floats]:
        """The amounts x from `low` to `high` at which to draw P(X > x), and those probabilities.

        The first and last amount of each thin strip are kept, so that every jump stays.
        """
        count = min(int(np.searchsorted(self.values, high, "right")) + 1, len(self.values))
        strips = np.floor(self.values[:count] * (_TAIL_COLUMNS / (high - low))) if high > low else np.arange(count)
        changes = np.diff(strips) != 0
        kept = np.flatnonzero((np.append(True, changes) | np.append(changes, True)) & (self.values[:count] >= low))
        at_low = self.probabilities[self.values >= low].sum()
        return np.append(low, self.values[kept]), np.append(at_low, self.beyond[kept])


def _bars_would_overlap(values: Floats) -> bool:
    """Whether separate bars would hide each other."""
    return bool(np.diff(values).min() < (values[-1] - values[0]) / (3 * _MOST_ATOMS))


def _edges(values: Floats, probabilities: Floats) -> Floats:
    """The edges of equal bins. On a lattice each holds equally many points; else the bars would be jagged."""
    gaps, extent = np.diff(values), float(values[-1] - values[0])
    weights = np.abs(probabilities[:-1]) + np.abs(probabilities[1:])
    order = np.argsort(gaps)
    median_place = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    usual = float(gaps[order][median_place])  # the median gap, weighted by probability
    # Not quite half a gap, which could be a point of a finer lattice.
    margin, width = 0.4871 * usual, usual * math.ceil(extent / _BARS / usual)
    if not extent / 1e6 < usual < extent / 20:
        margin, width = extent * 1e-6, extent * (1 + 3e-6) / _BARS
    steps = width * np.arange(math.floor((extent + margin) / width) + 2, dtype=np.float64)
    # The last bin may reach past the distribution, so it goes to the end where little probability is.
    is_top_heavy = weights[values[1:] > values[0] + extent / 2].sum() > weights.sum() / 2
    return (values[-1] + margin - steps)[::-1] if is_top_heavy else values[0] - margin + steps
