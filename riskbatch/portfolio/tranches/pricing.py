"""Tranche schedules and prices, from the mean share of each tranche that is lost and left at each date."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers, Values
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK, Pricing, Settings
from riskbatch.job.workload import Shard
from riskbatch.models.market.dates import check_maturity_dates, years_of
from riskbatch.models.market.discount import Discount, discount_of
from riskbatch.portfolio.estimates import Estimate, FigureRequest
from riskbatch.portfolio.inputs import TRANCHES
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Rows

Terms = tuple[float, float, str, float, float, float]
"""A tranche's attachment, detachment, id, running spread, maturity and option expiry (0 without an option)."""


class LegWeights(NamedTuple):
    """The legs as weights of the shares lost and left: by date, and then by tranche if there are several."""

    protection: Floats
    annuity: Floats
    annuity_start: Floats
    """The part of the annuity that is earned on the full notional at time 0."""

    def annuity_of(self, left: Estimate) -> Estimate:
        """By tranche, the value of a spread of 1 on the shares left, which are by date and tranche."""
        earned, deviations = ((part * self.annuity).sum(axis=-2) for part in left)
        return Estimate(earned + self.annuity_start, deviations)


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
            tranches.numbers("attachment").tolist(),
            tranches.numbers("detachment").tolist(),
            tranches.objects("tranche_id"),
            tranches.numbers("running_spread", 0.0).tolist(),
            _maturities(tranches, settings).tolist(),
            tranches.numbers("option_expiry", 0.0).tolist(),
        )
        for owner, row in zip(tranches.objects("portfolio_id"), zip(*columns, strict=True), strict=True):
            terms.setdefault(owner, []).append(row)
    common = terms.get(None, [])
    keys = [tuple(sorted(common + terms.get(portfolio_id, []))) for portfolio_id in portfolio_ids]
    discount = discount_of(settings, shard.tables)
    deals = {key: deal_with(key, settings, discount) for key in set(keys)}
    return [deals[key] for key in keys]


def _maturities(tranches: Rows, settings: Settings) -> Floats:
    years = years_of(tranches, "maturity", "maturity_date", settings.market)
    return np.where(np.isnan(years), settings.horizon.years, years)


def deal_with(terms: Sequence[Terms], settings: Settings, discount: Discount) -> Deal:
    """The deal of tranches with these terms, whose dates are the job's and those of the tranches' schedules."""
    columns = list(zip(*terms, strict=True)) or [()] * 6
    attachment, detachment, tranche_ids, running_spread, maturities, expiries = columns
    job_dates = settings.horizon.dates()
    schedules = [settings.horizon.dates(maturity) for maturity in maturities]
    dates = job_dates
    for schedule in schedules:
        is_new = np.abs(dates[_positions(dates, schedule)] - schedule) > TIME_SLACK
        dates = np.union1d(dates, schedule[is_new])
    reported = _positions(dates, job_dates)
    request = FigureRequest(
        dates=dates,
        reported=reported,
        with_distribution={"horizon": reported[-1:], "all": reported, "none": reported[:0]}[
            settings.output.distributions
        ],
        levels=np.array(settings.measures.levels),
        tranche_bounds=np.array([attachment, detachment], dtype=np.float64),
        tranche_ends=_positions(dates, np.array(maturities)),
        recovery_writes_down=settings.pricing.recovery_writes_down,
        contributions=settings.measures.contributions,
    )
    ids = np.array(tranche_ids, dtype=object)
    option_expiry = np.array([expiry or np.nan for expiry in expiries])
    legs = legs_on_dates(dates, schedules, settings.pricing, discount)
    is_dated = settings.market.date is not None
    undiscounted = legs_on_dates(dates, schedules, settings.pricing, Discount.flat(0.0)) if is_dated else None
    return Deal(request, ids, np.array(running_spread), legs, undiscounted, option_expiry)


def for_tranches_alone(request: FigureRequest) -> FigureRequest:
    """The request without levels, distributions and contributions, which is far cheaper to compute."""
    return replace(request, levels=request.levels[:0], with_distribution=request.reported[:0], contributions=False)


def _positions(dates: Floats, wanted: Floats) -> Integers:
    return np.minimum(np.searchsorted(dates, wanted - TIME_SLACK), len(dates) - 1)


def leg_weights(schedule: Floats, pricing: Pricing, discount: Discount) -> LegWeights:
    """Weights of the share lost and the share left at each date of a schedule, and of the share left at its start."""
    periods = np.diff(schedule, prepend=0.0)
    early = 0.5 if pricing.convention == "midpoint" else 0.0
    loss_discount, coupon_discount = discount(np.array([schedule - early * periods, schedule]))
    coupons = periods * coupon_discount
    annuity = (1 - early) * coupons + early * np.append(coupons[1:], 0.0)
    return LegWeights(loss_discount - np.append(loss_discount[1:], 0.0), annuity, early * coupons[0])


def legs_on_dates(dates: Floats, schedules: Sequence[Floats], pricing: Pricing, discount: Discount) -> LegWeights:
    """The weights of several schedules, by date and schedule. `dates` has the dates of them all."""
    protection, annuity = np.zeros((2, len(dates), len(schedules)))
    annuity_start = np.zeros(len(schedules))
    for own, schedule in enumerate(schedules):
        rows = _positions(dates, schedule)
        protection[rows, own], annuity[rows, own], annuity_start[own] = leg_weights(schedule, pricing, discount)
    return LegWeights(protection, annuity, annuity_start)


def check_tranches(tranches: Rows, settings: Settings) -> Iterator[Finding]:
    """What is wrong with the rows of `tranches`."""
    findings = check_columns(tranches, tranches.schema.columns)
    yield from findings
    sound = sound_rows(len(tranches), findings)
    empty = sound & (tranches.numbers("detachment") <= tranches.numbers("attachment"))
    yield Finding(empty, "detachment", "must be above the attachment, or the tranche has no width")
    late = sound & (tranches.numbers("maturity") > settings.horizon.years + TIME_SLACK)
    yield Finding(late, "maturity", f"is after the horizon of {settings.horizon.years:g} years; raise horizon.years")
    yield from check_maturity_dates(tranches, settings.market)
    maturities = _maturities(tranches, settings)
    if (late := sound & tranches.filled("maturity_date") & (maturities > settings.horizon.years + TIME_SLACK)).any():
        needed = math.ceil(1e4 * maturities[late].max() - 1e-6) / 1e4
        reason = f"is after the horizon of {settings.horizon.years:g} years of 365 days; set horizon.years = {needed}"
        yield Finding(late, "maturity_date", reason)
    spread = sound & (tranches.numbers("running_spread") > 1)
    yield Finding(spread, "running_spread", 'is above 100% a year; write a decimal, or set its unit to "bp"')
    expiry = np.where(sound, tranches.numbers("option_expiry"), np.nan)
    expired = expiry >= maturities - TIME_SLACK
    yield Finding(expired, "option_expiry", "must be before the tranche's maturity, or nothing is left to buy")
    no_strike = (expiry > 0) & ~tranches.filled("running_spread")
    yield Finding(no_strike, "running_spread", "is missing; it is the strike of the option, so give it even if it is 0")
    owner, tranche = tranches.codes("portfolio_id")[0], tranches.codes("tranche_id")[0]
    repeated = tranches.repeated("tranche_id", "portfolio_id") | ((owner >= 0) & np.isin(tranche, tranche[owner < 0]))
    yield Finding(repeated & (tranche >= 0), "tranche_id", "is repeated for a portfolio; give each tranche its own id")


def refuse_options(tranches: Rows, portfolio_ids: list[str], kind: str) -> list[Problem]:
    """An error for each of these portfolios on which a tranche asks for an option."""
    reason = (
        f"cannot be priced on {kind}: options need a pool of model 'birth'; "
        "leave it empty, or name such a pool in the row's portfolio_id"
    )
    refused = set(portfolio_ids)
    return [
        replace(problem, group=portfolio_id)
        for problem in tranches.problems([Finding(tranches.filled("option_expiry"), "option_expiry", reason)])
        for portfolio_id in (portfolio_ids if problem.group is None else refused & {problem.group})
    ]
