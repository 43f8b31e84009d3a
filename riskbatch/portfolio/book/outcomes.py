"""A name with outcomes: its uniform falls between thresholds, and each interval adds an amount to a sum.

Default alone is two outcomes. A loan that repays has one more for each period in which it can default.
"""

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from riskbatch.arrays import Floats, Integers

Quantity = Literal["loss", "notional", "tranche_notional"]
"""What is summed over names. `tranche_notional` is the notional without recoveries taken out."""


class Intervals(NamedTuple):
    """Outcomes counted from one end of the uniform's range, the outermost first, name after name."""

    starts: Integers
    """Where each name's outcomes begin, and where the last name's end. A name may have none."""
    cumulative: Floats
    """The probability of this outcome and of those further out; it never falls within a name."""
    amount: Floats
    """What one copy of the name adds, in money, of either sign and in any order."""


class Outcomes(NamedTuple):
    """The outcomes of some names at one date. Each end has its own probabilities, so small ones keep their digits."""

    lower: Intervals
    """From 0 upwards: the end of default."""
    middle: Floats
    """By name, the amount between the two ends, where the likeliest outcome usually is."""
    upper: Intervals
    """From 1 downwards: the end of prepayment."""


class OutcomeSource(ABC):
    """A book's outcomes, made on demand: those of a large book do not fit in memory at once. It can be pickled."""

    @abstractmethod
    def outcomes(self, quantity: Quantity, date: int, names: Integers) -> Outcomes:
        """The outcomes of the names at these positions in the book, in that order, at one of the book's dates."""

    @abstractmethod
    def sizes(self) -> Integers:
        """By name, the most outcomes that it has at any date; callers choose their blocks of names by it."""

    @abstractmethod
    def bounds(self, quantity: Quantity) -> tuple[Floats, Floats]:
        """By name, a floor and a ceiling of one copy's amounts over all outcomes and dates, in money."""

    @abstractmethod
    def mean(self, quantity: Quantity) -> Floats:
        """The exact mean of the sum over all names and their copies, by date, in money."""

    def loan_outcomes(self, date: int, names: Integers) -> Outcomes:
        """As `outcomes` of the loss, but for each loan of these names: its own loss in each of its name's outcomes.

        A name without loans of its own counts as one.
        """
        return self.outcomes("loss", date, names)
