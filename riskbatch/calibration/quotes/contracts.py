"""What a model of contracts makes of the quotes on one underlying."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from riskbatch.arrays import Floats, Integers, Values
from riskbatch.calibration.quotes.contract_parameters import FreeColumns
from riskbatch.calibration.quotes.interface import BASIS_POINT, QuoteType
from riskbatch.contracts.catalogue import PAIRS, Pair
from riskbatch.contracts.credit_equity.vasicek import rate_integrals
from riskbatch.contracts.interface import Prices, select
from riskbatch.tables.checks import sound_rows
from riskbatch.tables.rows import Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, Range

CONTRACT_QUOTE_TYPES = {
    "price": QuoteType(NOT_NEGATIVE, 0.0, relative_unit=0.01),
    "implied_volatility": QuoteType(POSITIVE, 1e-3, suspect_above=5.0),
    "yield": QuoteType(Range(-1), BASIS_POINT, suspect_above=1.0),
    "yield_spread": QuoteType(NOT_NEGATIVE, BASIS_POINT, suspect_above=1.0),
    "cds_spread": QuoteType(NOT_NEGATIVE, BASIS_POINT, suspect_above=1.0),
}
RATE_MODELS = ("hybrid", "vasicek")
"""They have the same short rate, so a fit of either serves the rows of both."""
_LARGEST_DEVIATION, _BISECTIONS = 16.0, 54


def quote_types_of(contract: str) -> tuple[str, ...]:
    """The types of quote that a contract of this kind can have."""
    return {
        "call": ("price", "implied_volatility"),
        "put": ("price", "implied_volatility"),
        "zero_bond": ("price", "yield", "yield_spread"),
        "cds": ("cds_spread",),
        "buyout": (),
    }.get(contract, ("price",))


def model_columns(pair: Pair) -> set[str]:
    """The names of the columns that a fit of the pair's model may fill. A buyout's `volatility` is not one."""
    return {column.name for column in pair.columns} - set(pair.method.unused)


class QuotedContracts(NamedTuple):
    """The quotes of one type on one pair of contract and model."""

    contract: str
    model: str
    quote_type: str
    places: Integers
    """Among the quotes of the fit."""
    ids: Values
    fixed: Parameters
    """A row for each quote."""

    def priced(self, free: Mapping[str, Values]) -> tuple[Floats, Prices]:
        """The model values as trials by quotes, NaN where a trial has none, and the prices behind them."""
        pair, trials, count = PAIRS[self.contract, self.model], len(next(iter(free.values()))), len(self.places)
        rows = {name: np.tile(cells, trials) for name, cells in self.fixed.items()}
        rows |= {name: free[name].repeat(count) for name in free.keys() & model_columns(pair)}
        sound = np.flatnonzero(sound_rows(trials * count, [*pair.model.check(rows), *pair.method.check(rows)]))
        values, prices = np.full(trials * count, np.nan), Prices()
        if len(sound):
            rows = dict(select(rows, sound))
            with np.errstate(all="ignore"):
                prices = pair.method.price(rows)
                values[sound] = np.where(sound_rows(len(sound), prices.errors), self._quoted(rows, prices), np.nan)
        return values.reshape(trials, count), prices

    def _quoted(self, rows: Parameters, prices: Prices) -> Floats:
        if self.quote_type == "implied_volatility":
            return _implied_volatility(self.contract, rows, prices.columns["price"])
        if self.quote_type == "yield":
            return -np.log(prices.columns["price"]) / rows["maturity"]
        return prices.columns["par_spread" if self.quote_type == "cds_spread" else self.quote_type]


@dataclass(frozen=True)
class ContractPricer:
    """Prices the quoted contracts of one underlying."""

    free: FreeColumns
    parts: Sequence[QuotedContracts]

    @property
    def step(self) -> float:
        """The relative step for slopes; larger for the slow methods, whose meshes leave more noise."""
        return 1e-4 if any(PAIRS[part.contract, part.model].method.seconds > 1e-4 for part in self.parts) else 1e-7

    @property
    def places(self) -> Integers:
        """The rising positions of these quotes among those of the fit."""
        return np.sort(np.concatenate([part.places for part in self.parts]))

    def values(self, trials: Floats) -> Floats:
        """The model values as trials by quotes, in the order of `places`; NaN where a trial has none."""
        free = self.free.cells(trials)
        values = np.concatenate([part.priced(free)[0] for part in self.parts], axis=1)
        return values[:, np.argsort(np.concatenate([part.places for part in self.parts]))]

    def warnings(self, parameters: Floats) -> list[str]:
        """The warnings of pricing the quoted contracts at these parameters, each naming its contract."""
        free = self.free.cells(parameters[None])
        return [
            f"contract {contract_id!r}, {finding.column}: {finding.reason}"
            for part in self.parts
            for finding in part.priced(free)[1].warnings
            for contract_id in part.ids[finding.rows]
        ]


def _implied_volatility(contract: str, rows: Parameters, price: Floats) -> Floats:
    """Black's, on the model's riskless bond; 0 for a price that is not above the option's value at no volatility."""
    maturity = rows["maturity"]
    discount = rate_integrals(rows, maturity).discount if "rate_level" in rows else np.exp(-rows["rate"] * maturity)
    stock, strike = rows["spot"] * np.exp(-rows["dividend_yield"] * maturity), rows["strike"] * discount
    premium = price - np.maximum((stock - strike) * (1 if contract == "call" else -1), 0.0)
    lesser, greater, distance = np.minimum(stock, strike), np.maximum(stock, strike), -np.abs(np.log(stock / strike))
    deviation = np.zeros(len(price))
    for halving in range(1, _BISECTIONS):
        wider = deviation + _LARGEST_DEVIATION / 2**halving
        score = distance / wider + wider / 2
        deviation = np.where(lesser * ndtr(score) - greater * ndtr(score - wider) < premium, wider, deviation)
    return deviation / np.sqrt(maturity)
