"""What a contract, a model and the method that joins them declare and return."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import Column, Variant

Check = Callable[[Parameters], Iterable[Finding]]
"""Rules that join several columns; it sees only rows whose cells are in their declared ranges."""

_ROUGH, _UNUSABLE = 1e-4, 1e-2


@dataclass
class Prices:
    """The figures of some contracts, by row, with the errors and warnings of those rows."""

    columns: dict[str, Floats] = field(default_factory=dict)
    """Columns of the table `prices`, with NaN where a row has no such figure."""
    errors: list[Finding] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    def place(self, part: "Prices", positions: Integers, count: int) -> None:
        """Takes in the prices of some of `count` rows."""
        for name, values in part.columns.items():
            if name not in self.columns:
                self.columns[name] = np.full(count, np.nan)
            self.columns[name][positions] = values
        self.errors += [finding.within(positions) for finding in part.errors]
        self.warnings += [finding.within(positions) for finding in part.warnings]


def no_findings(parameters: Parameters) -> Iterable[Finding]:
    """No errors: the check of whatever has no rules that join its columns."""
    return ()


@dataclass(frozen=True, kw_only=True)
class Contract(Variant):
    """A kind of contract: the columns of its terms, and the rules that join them."""

    check: Check = no_findings


@dataclass(frozen=True)
class Pricer:
    """How a model prices a contract."""

    price: Callable[[Parameters], Prices]
    seconds: float
    """A rough time for one row, by which long computations are cut up for the workers."""
    check: Check = no_findings
    columns: tuple[Column, ...] = ()
    """Beyond those of the contract and the model."""
    unused: tuple[str, ...] = ()
    """Columns of the model that this contract does without."""
    refused: tuple[str, ...] = ()
    """Terms that would change the contract, and that this method cannot price."""


@dataclass(frozen=True, kw_only=True)
class PricingModel(Variant):
    """A model of the underlying: its columns, and the contracts that it can price."""

    methods: Mapping[str, Pricer]
    """By contract."""
    check: Check = no_findings


def select(parameters: Parameters, rows: Integers | slice) -> Parameters:
    """These rows of every column."""
    return {name: values[rows] for name, values in parameters.items()}


def solved(price: Floats, error: Floats, scale: Floats | float) -> Prices:
    """`price` and `price_error` by row, with an error where the solver failed and a warning where it was rough.

    Errors are judged against `scale`, the size of the contract's payments.
    """
    failed = ~(error <= _UNUSABLE * scale) | ~np.isfinite(price)
    rough = ~failed & (error > _ROUGH * scale)
    return Prices(
        {"price": price, "price_error": error},
        [Finding(failed, "model", "the solver did not converge; check the units of the model's columns")],
        [Finding(rough, "model", "the solver converged slowly, so the price is rough; see price_error")],
    )


def with_bounds(prices: Prices, low: Floats | float, high: Floats | float) -> Prices:
    """The same prices, with a warning added for those that lie outside the no-arbitrage bounds `low` and `high`."""
    price, slack = prices.columns["price"], 2 * prices.columns["price_error"]
    reason = "the expansion gives a price outside its no-arbitrage bounds; its fast_ and slow_ terms are too large"
    prices.warnings.append(Finding((price < low - slack) | (price > high + slack), "model", reason))
    return prices
