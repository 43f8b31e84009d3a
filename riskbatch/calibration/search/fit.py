"""One fit: what is searched for, against which quotes, and what was found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, Protocol

from riskbatch.arrays import Floats, Integers

Status = Literal["not_converged", "no_solution", "two_solutions", "on_bound", "undetermined", "converged"]
"""From the worst to the best."""


class Guess(NamedTuple):
    """Where a parameter is usually found. With a positive `low` it is searched on a logarithmic scale."""

    start: float
    low: float
    high: float
    limit: float | None = None
    """The default upper bound, if a thousand times `high` is too much."""


class Parameter(NamedTuple):
    """A free parameter with its bounds and start, in the unit of its column."""

    name: str
    low: float
    high: float
    start: float
    guess: Guess


class Quotes(NamedTuple):
    """The quotes of one fit. Each array has an entry for each quote."""

    positions: Integers
    """In the shard's `quotes` table."""
    values: Floats
    units: Floats
    """The difference from each value that counts as an error of 1."""


class QuotePricer(Protocol):
    """Gives the model values of one fit's quotes."""

    @property
    def step(self) -> float:
        """The relative change of a parameter that stands clear of the model's numerical noise."""

    def values(self, trials: Floats) -> Floats:
        """The model values as trials by quotes, from `trials` by parameters; NaN where the model refuses a trial."""

    def warnings(self, parameters: Floats) -> list[str]:
        """What a run would say of these parameters."""


@dataclass(frozen=True)
class Fit:
    """One problem to solve: the free parameters, the quotes that they should meet, and how those are priced."""

    ids: Mapping[str, str]
    """What is fitted, by id column."""
    parameters: list[Parameter]
    quotes: Quotes
    pricer: QuotePricer
    second_solution_starts: Sequence[Mapping[str, float]] | None = None
    """Where to look for a second solution, if that is known; empty if there can be none."""

    def errors(self, trials: Floats) -> Floats:
        """Model values less quotes, in error units, as trials by quotes."""
        return (self.pricer.values(trials) - self.quotes.values) / self.quotes.units


@dataclass
class Solution:
    """Where a fit ended. `model_values` is by quote, and `evaluations` counts the trials that were priced."""

    values: Floats
    """By parameter; NaN if there is none."""
    statuses: list[Status]
    """By parameter."""
    model_values: Floats
    remarks: list[str]
    """Why the statuses are not `converged`."""
    evaluations: int
    second_values: Floats | None = None
    warnings: list[str] = field(default_factory=list)


class UnpricedError(Exception):
    """The model gave no values at any start."""
