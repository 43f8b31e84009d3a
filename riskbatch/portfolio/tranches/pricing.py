"""Tranche schedules and prices, from the mean share of each tranche that is lost and left at each date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers, Values
from riskbatch.dependence.catalogue import setting_as_number
from riskbatch.job.settings import TIME_SLACK, Settings
from riskbatch.job.workload import Shard
from riskbatch.models.market.dates import years_of
from riskbatch.models.market.discount import Discount, discount_of
from riskbatch.models.market.standard_contract import schedule_to, tenor_years, trade_date
from riskbatch.portfolio.estimates import Estimate, FigureRequest
from riskbatch.portfolio.inputs import TRANCHES
from riskbatch.portfolio.tranches.legs import (
    LegWeights,
    leg_weights,
    legs_on_dates,
    positions_among,
    standard_leg_weights,
)
from riskbatch.tables.rows import Rows

NTH = "nth_to_default"


class Terms(NamedTuple):
    """One row of `tranches`. The order of the fields is that of a deal's tranches."""

    nth_to_default: int
    """0 for a tranche. A basket has the bounds 0 and 1."""
    attachment: float
    detachment: float
    tranche_id: str
    running_spread: float
    maturity: float
    """In years from time 0, not a tenor."""
    option_expiry: float = 0.0
    """0 without an option."""


@dataclass(frozen=True)
class Deal:
    """The tranches of a portfolio, in order of seniority, and what they ask of its method."""

    request: FigureRequest
    tranche_ids: Values
    running_spread: Floats
    legs: LegWeights
    undiscounted_legs: LegWeights | None
    """For the weighted average life, which only a job with `market.date` has."""
    option_expiry: Floats
    """NaN for a tranche without an option."""
    nth_to_default: Integers
    """0 for a tranche. In `request` a basket holds its place as the whole portfolio, until `price_baskets`."""
    accrued: Floats | None
    """Of standard contracts, at the running spread."""

    @cached_property
    def has_baskets(self) -> bool:
        """Whether any row is an nth-to-default swap."""
        return bool(self.nth_to_default.any())

    @cached_property
    def columns(self) -> dict[str, Values]:
        """The columns of `tranche_prices` that need no model, by tranche."""
        is_basket, request = self.nth_to_default > 0, self.request
        attachment, detachment = np.where(is_basket, np.nan, request.tranche_bounds)
        return {
            "tranche_id": self.tranche_ids,
            "attachment": attachment,
            "detachment": detachment,
            NTH: np.where(is_basket, self.nth_to_default, np.nan),
            "maturity": request.dates[request.tranche_ends],
            **({} if self.accrued is None else {"accrued": self.accrued}),
        }

    @cached_property
    def risk_columns(self) -> dict[str, Floats]:
        """The columns of `risk` that need no model, by reported date and level."""
        times, levels = self.request.dates[self.request.reported], self.request.levels
        return {"time": times.repeat(len(levels)), "level": np.tile(levels, len(times))}

    def prices(self, lost: Estimate, left: Estimate) -> dict[str, Estimate]:
        """The columns of `tranche_prices`, by tranche and for one unit of notional, from shares by date and tranche."""
        protection = Estimate(*((part * self.legs.protection).sum(axis=-2) for part in lost))
        annuity = self.legs.annuity_of(left)
        # A tranche that is surely gone has no spread; rounding must not give it a huge one.
        paying = np.where(annuity.value > annuity.error, annuity.value, np.nan)
        spread, running = protection.value / paying, self.running_spread
        ends, tranches = self.request.tranche_ends, np.arange(len(running))
        prices = {
            "par_spread": Estimate(spread, (protection.deviations - spread * annuity.deviations) / paying),
            "upfront": Estimate(
                protection.value - running * annuity.value, protection.deviations - running * annuity.deviations
            ),
            "protection_leg": protection,
            "annuity": annuity,
            "expected_loss_fraction": Estimate(lost.value[ends, tranches], lost.deviations[:, ends, tranches]),
        }
        if self.undiscounted_legs is not None:
            prices["weighted_average_life"] = self.undiscounted_legs.annuity_of(left)
        return prices


def deals_by_portfolio(shard: Shard, portfolio_ids: list[str]) -> list[Deal]:
    """Each portfolio's deal. Portfolios with the same terms share one object."""
    tranches, settings = shard.tables.get(TRANCHES.name), shard.settings
    terms: dict[str | None, list[Terms]] = {}
    if tranches is not None:
        columns = (
            basket_orders(tranches).tolist(),
            tranches.numbers("attachment", 0.0).tolist(),
            tranches.numbers("detachment", 1.0).tolist(),
            tranches.objects("tranche_id"),
            tranches.numbers("running_spread", 0.0).tolist(),
            tranche_maturities(tranches, settings).tolist(),
            tranches.numbers("option_expiry", 0.0).tolist(),
        )
        for owner, row in zip(tranches.objects("portfolio_id"), map(Terms, *columns), strict=True):
            terms.setdefault(owner, []).append(row)
    common = terms.get(None, [])
    keys = [tuple(sorted(common + terms.get(portfolio_id, []))) for portfolio_id in portfolio_ids]
    discount = discount_of(settings, shard.tables)
    deals = {key: deal_with(key, settings, discount) for key in set(keys)}
    return [deals[key] for key in keys]


def tranche_maturities(tranches: Rows, settings: Settings) -> Floats:
    """By row, the time in years at which it ends. A standard contract's `maturity` is a tenor."""
    years = years_of(tranches, "maturity", "maturity_date", settings.market)
    years = np.where(tranches.filled("maturity_date"), years, tenor_years(years, trade_date(settings)))
    return np.where(np.isnan(years), settings.horizon.years, years)


def is_basket_row(tranches: Rows) -> Flags:
    """By row, whether it has an `nth_to_default` and no bounds."""
    return tranches.filled(NTH) & ~tranches.filled("attachment") & ~tranches.filled("detachment")


def basket_orders(tranches: Rows) -> Integers:
    """By row, the n of its nth-to-default swap; 0 for a tranche, and for a cell that is no whole number from 1."""
    orders = np.zeros(len(tranches), np.int64)
    if (is_basket := is_basket_row(tranches)).any():
        given = np.array([setting_as_number(cell) for cell in tranches.objects(NTH)[is_basket]])
        orders[is_basket] = np.where((given >= 1) & (given <= 2**53) & (given == np.rint(given)), given, 0)
    return orders


class _Schedule(NamedTuple):
    """The dates of the tranches of one maturity, the legs' weights on them, and the accrual at time 0."""

    dates: Floats
    legs: LegWeights
    elapsed: float = 0.0


def _schedule(maturity: float, settings: Settings, discount: Discount) -> _Schedule:
    if (today := trade_date(settings)) is None:
        dates = settings.horizon.dates(maturity)
        return _Schedule(dates, leg_weights(dates, settings.pricing, discount))
    standard = schedule_to(maturity, today)
    return _Schedule(standard.bounds[1:], standard_leg_weights(standard, discount), standard.elapsed)


def deal_with(terms: Sequence[Terms], settings: Settings, discount: Discount) -> Deal:
    """The deal of tranches with these terms, whose dates are the job's and those of the tranches' schedules."""
    columns = list(zip(*terms, strict=True)) or [()] * len(Terms._fields)
    orders, attachment, detachment, tranche_ids, running_spread, maturities, expiries = columns
    by_maturity = {maturity: _schedule(maturity, settings, discount) for maturity in maturities}
    own = [by_maturity[maturity] for maturity in maturities]
    schedules = [schedule.dates for schedule in own]
    dates = job_dates = settings.horizon.dates()
    for schedule, _, _ in by_maturity.values():
        is_new = np.abs(dates[positions_among(dates, schedule)] - schedule) > TIME_SLACK
        dates = np.union1d(dates, schedule[is_new])
    reported = positions_among(dates, job_dates)
    request = FigureRequest(
        dates=dates,
        reported=reported,
        with_distribution={"horizon": reported[-1:], "all": reported, "none": reported[:0]}[
            settings.output.distributions
        ],
        levels=np.array(settings.measures.levels),
        tranche_bounds=np.array([attachment, detachment], dtype=np.float64),
        tranche_ends=positions_among(dates, np.array(maturities)),
        recovery_writes_down=settings.pricing.recovery_writes_down,
        contributions=settings.measures.contributions,
    )
    undiscounted = None
    if settings.market.date is not None:
        lives = [leg_weights(schedule, settings.pricing, Discount.flat(0.0)) for schedule in schedules]
        undiscounted = legs_on_dates(dates, schedules, lives)
    running = np.array(running_spread)
    return Deal(
        request=request,
        tranche_ids=np.array(tranche_ids, dtype=object),
        running_spread=running,
        legs=legs_on_dates(dates, schedules, [schedule.legs for schedule in own]),
        undiscounted_legs=undiscounted,
        option_expiry=np.array([expiry or np.nan for expiry in expiries]),
        nth_to_default=np.array(orders, dtype=np.int64),
        accrued=running * np.array([schedule.elapsed for schedule in own]) if trade_date(settings) else None,
    )


def for_tranches_alone(request: FigureRequest) -> FigureRequest:
    """The request without levels, distributions and shares, which is far cheaper to compute."""
    return replace(
        request, levels=request.levels[:0], with_distribution=request.reported[:0], contributions=False, segments=None
    )
