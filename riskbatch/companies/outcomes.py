"""A company's lines as names with outcomes: one for each cell of a line's law, the largest where default is."""

from collections.abc import Sequence

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.insurance.claims_distribution import SumLaw
from riskbatch.portfolio.book.outcomes import Intervals, Outcomes, OutcomeSource, Quantity


class LineOutcomes(OutcomeSource):
    """Each line's claims above its smallest sum, on the multiples of `unit` up to `most_units`.

    An amount is split between its two neighbours so that its mean is kept. There is one date and one quantity.
    """

    def __init__(self, laws: Sequence[SumLaw], unit: float, most_units: int) -> None:
        self.cut_off = np.zeros(len(laws))
        """By line, the mean of the claims beyond the last multiple, in money."""
        self._amounts, self._cumulative = [], []
        for line, (amounts, probabilities) in enumerate(laws):
            units = (amounts - amounts[0]) / unit
            self.cut_off[line] = unit * (probabilities @ np.maximum(units - most_units, 0))
            part, whole = np.modf(np.minimum(units, most_units))
            cells = np.append(whole, whole + 1).astype(np.int64)
            masses = np.bincount(cells, np.append(probabilities * (1 - part), probabilities * part))
            falling = np.flatnonzero(masses[1:])[::-1] + 1
            self._amounts.append(unit * falling)
            self._cumulative.append(np.minimum(np.cumsum(masses[falling]), 1.0))

    def outcomes(self, quantity: Quantity, date: int, names: Integers) -> Outcomes:
        """The outcomes of the lines at these positions, all counted from the end of default."""
        cumulative, amounts = (
            np.concatenate([np.zeros(0), *(by_line[name] for name in names)])
            for by_line in (self._cumulative, self._amounts)
        )
        lower = Intervals(np.append(0, np.cumsum(self.sizes()[names] - 1)), cumulative, amounts)
        none = Intervals(np.zeros(len(names) + 1, dtype=np.int64), np.zeros(0), np.zeros(0))
        return Outcomes(lower, np.zeros(len(names)), none)

    def sizes(self) -> Integers:
        """By line, the number of its outcomes, that of its smallest sum included."""
        return np.array([len(amounts) + 1 for amounts in self._amounts])

    def bounds(self, quantity: Quantity) -> tuple[Floats, Floats]:
        """By line, its smallest and its largest amount, in money."""
        return np.zeros(len(self._amounts)), np.array([amounts.max(initial=0.0) for amounts in self._amounts])

    def mean(self, quantity: Quantity) -> Floats:
        """The mean of the sum over the lines at the one date, in money."""
        pairs = zip(self._amounts, self._cumulative, strict=True)
        return np.array([sum(amounts @ np.diff(cumulative, prepend=0.0) for amounts, cumulative in pairs)])

    def chances(self) -> Floats:
        """By line, the probability of any amount above 0."""
        return np.array([cumulative.max(initial=0.0) for cumulative in self._cumulative])
