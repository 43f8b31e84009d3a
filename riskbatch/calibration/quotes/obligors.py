"""What an obligor model makes of quotes on one name: its default curve, its swaps and bonds, and its equity."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from riskbatch.arrays import Floats, Values
from riskbatch.calibration.quotes.interface import BASIS_POINT, QuoteType
from riskbatch.job.settings import Pricing, dates_back_from
from riskbatch.models.catalogue import all_models
from riskbatch.models.curves import model_curves
from riskbatch.models.market.discount import Discount
from riskbatch.models.model import Context, ExitCurves
from riskbatch.portfolio.tranches.legs import leg_weights, legs_on_dates
from riskbatch.tables.checks import sound_rows
from riskbatch.tables.rows import Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE

EQUITY_MODELS = ("black_cox", "merton")
EQUITY_TYPES = ("equity_value", "equity_volatility")
OBLIGOR_QUOTE_TYPES = {
    "default_probability": QuoteType(ZERO_TO_ONE, 1e-6, relative_unit=0.01),
    "cds_spread": QuoteType(NOT_NEGATIVE, BASIS_POINT, suspect_above=1.0),
    "yield_spread": QuoteType(NOT_NEGATIVE, BASIS_POINT, suspect_above=1.0),
    "equity_value": QuoteType(POSITIVE, 0.0, relative_unit=0.01),
    "equity_volatility": QuoteType(POSITIVE, 0.0, relative_unit=0.01, suspect_above=5.0),
}
_SWAP_PERIOD = 0.25


class _Schedule(NamedTuple):
    """The dates that some quotes need, and the weights of a swap's legs by date and quote."""

    dates: Floats
    ends: Values
    protection: Floats
    annuity: Floats
    annuity_start: Floats


@lru_cache(maxsize=64)
def _schedule(types: tuple[str, ...], maturities: tuple[float, ...], discount: Discount) -> _Schedule:
    own = [
        dates_back_from(end, _SWAP_PERIOD if kind == "cds_spread" else end)
        for kind, end in zip(types, maturities, strict=True)
    ]
    dates = np.unique(np.concatenate(own))
    legs = legs_on_dates(dates, own, [leg_weights(schedule, Pricing(), discount) for schedule in own])
    return _Schedule(dates, np.searchsorted(dates, maturities), *legs)


@dataclass(frozen=True)
class ObligorPricer:
    """Prices the quotes on one obligor. `types` and `maturities` (in years) have an entry for each quote."""

    model: str
    fixed: Parameters
    """The model's columns for one row."""
    free: tuple[str, ...]
    lgd: float
    types: tuple[str, ...]
    maturities: tuple[float, ...]
    context: Context

    @property
    def step(self) -> float:
        """The relative step for slopes; larger for a model with a numerical solver."""
        return 1e-7 if all_models()[self.model].closed_form else 1e-5

    def values(self, trials: Floats) -> Floats:
        """The model values as trials by quotes; NaN where the model refuses a trial."""
        values = np.full((len(trials), len(self.types)), np.nan)
        refusals = all_models()[self.model].check(self._parameters(trials), self.context)
        if (sound := sound_rows(len(trials), refusals)).any():
            by_type = self._values_by_type(self._parameters(trials[sound]))
            values[sound] = np.transpose([by_type[kind][:, quote] for quote, kind in enumerate(self.types)])
        return values

    def warnings(self, parameters: Floats) -> list[str]:
        """The warnings of the obligor's exit curves at these parameters."""
        findings = self._curves(self._parameters(parameters[None]), 1).warnings
        return [f"{finding.column or 'the row'}: {finding.reason}" for finding in findings if len(finding.positions())]

    def equity_starts(self, quoted: Floats) -> list[dict[str, float]] | None:
        """Starts near the solutions for a firm's value and volatility from its equity, where there are two.

        Under black_cox, equity below what a riskless firm just above its barrier is worth can belong to a risky
        firm, or to a low_volatility one that is almost at the barrier.
        """
        if self.types != EQUITY_TYPES or set(self.free) != {"asset_value", "volatility"}:
            return None
        barrier, (equity, risk) = self.fixed["default_barrier"][0], quoted
        carry = self.context.settings.market.rate - self.fixed["barrier_growth"][0]
        riskless = -barrier * np.expm1(-carry * self.maturities[0])
        if self.model == "merton" or equity >= riskless:
            return []
        low_volatility = 2 * carry * (riskless - equity) / (equity * risk)
        distance = min(-(low_volatility**2) / (2 * carry) * np.log1p(-equity / riskless), np.log1p(equity / barrier))
        return [
            {"asset_value": barrier * np.exp(distance), "volatility": low_volatility},
            {"asset_value": barrier + equity, "volatility": risk * equity / (barrier + equity)},
        ]

    @property
    def _schedule(self) -> _Schedule:
        return _schedule(self.types, self.maturities, self.context.discount)

    def _parameters(self, trials: Floats) -> Parameters:
        fixed = {name: cell.repeat(len(trials)) for name, cell in self.fixed.items()}
        return fixed | dict(zip(self.free, trials.T.copy(), strict=True))

    def _curves(self, parameters: Parameters, rows: int) -> ExitCurves:
        return model_curves(
            all_models()[self.model], parameters, np.tile(self._schedule.dates, (rows, 1)), self.context
        )

    def _values_by_type(self, parameters: Parameters) -> dict[str, Floats]:
        """By row and quote, as if every quote were of that type."""
        found: dict[str, Floats] = {}
        maturities = np.array(self.maturities)
        if set(self.types) & set(EQUITY_TYPES):
            equity = _equity(self.model, parameters, maturities, self.context.settings.market.rate)
            found |= dict(zip(EQUITY_TYPES, equity, strict=True))
        if set(self.types) - set(EQUITY_TYPES):
            rows, schedule = len(parameters[self.free[0]]), self._schedule
            curves = self._curves(parameters, rows)
            default = np.where(sound_rows(rows, curves.errors)[:, None], curves.default, np.nan)
            left = 1 - default - (0.0 if curves.prepay is None else curves.prepay)
            found["default_probability"] = default[:, schedule.ends]
            with np.errstate(divide="ignore", invalid="ignore"):
                found["yield_spread"] = -np.log1p(-default[:, schedule.ends]) / maturities
                annuity = left @ schedule.annuity + schedule.annuity_start
                found["cds_spread"] = self.lgd * (default @ schedule.protection) / annuity
        return found


def _equity(model: str, parameters: Parameters, maturities: Floats, rate: float) -> tuple[Floats, Floats]:
    """The value and volatility of a call on the firm struck at its barrier, which under black_cox knocks it out."""
    barrier, volatility = parameters["default_barrier"][:, None], parameters["volatility"][:, None]
    cover, rate_over_growth = parameters["asset_value"][:, None] / barrier, rate - parameters["barrier_growth"][:, None]
    distance, width = np.log(cover), volatility * np.sqrt(maturities)
    carry = rate_over_growth * maturities
    upper = (distance + carry) / width + width / 2
    # `exposed` is the slope of the value in the logarithm of the firm's.
    exposed = cover * ndtr(upper)
    value = exposed - np.exp(-carry) * ndtr(upper - width)
    if model == "black_cox":
        power, mirrored = 1 - 2 * rate_over_growth / volatility**2, upper - 2 * distance / width
        share = np.exp((power - 1) * distance + log_ndtr(mirrored))
        image = share - np.exp(power * distance - carry + log_ndtr(mirrored - width))
        value, exposed = value - image, exposed + share - power * image
    return barrier * value, volatility * exposed / value
