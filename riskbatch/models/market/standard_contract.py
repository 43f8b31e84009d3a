"""The dates and day counts of the ISDA standard credit default swap. Only weekends are holidays."""

import datetime
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Values
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.tables.rows import DAYS_A_YEAR, Finding

SWITCH = 'pricing.convention = "isda"'
ACCRUAL_A_YEAR = DAYS_A_YEAR / 360
"""Coupons accrue by actual days over 360, while times are actual days over 365."""
HALF_A_DAY = 0.5 / DAYS_A_YEAR
"""A default is taken to fall in the middle of its day, which accrues whole."""
_TO_THE_20TH, _MARCH = np.timedelta64(19, "D"), 2
_SETTLEMENT_WEEKDAYS = 3
_LONGEST_TENOR = 10_000.0


class Schedule(NamedTuple):
    """One contract's periods. Times are in years, from the end of the trade date to the end of a day."""

    bounds: Floats
    """Where the first period starts, which is at or before 0, and where each ends. The last is the maturity."""
    payments: Floats
    """When each period's coupon is paid."""
    elapsed: float
    """The accrual of the first period up to and including the trade date, which the seller refunds."""
    settlement: float
    """When the upfront is paid."""


def trade_date(settings: Settings) -> datetime.date | None:
    """`market.date` if the job prices standard contracts, and None under any other convention."""
    return settings.market.valuation_date if settings.pricing.convention == "isda" else None


def check_trade_date(settings: Settings) -> list[Problem]:
    """An error if the job asks for standard contracts without saying on which day."""
    if settings.pricing.convention != "isda" or settings.market.date is not None:
        return []
    return [Problem(f'{SWITCH} needs market.date; set it to the trade date, such as 2026-06-30, or to "{{as_of}}"')]


def years_to(days: Values, today: datetime.date) -> Floats:
    """The times of these `datetime64[D]` days, in years; NaN for NaT."""
    return (days - np.datetime64(today, "D")) / np.timedelta64(DAYS_A_YEAR, "D")


def is_standard_tenor(tenors: Floats) -> Flags:
    """Whether each tenor, in years, is a positive multiple of 3 months."""
    quarters = 4 * np.where((tenors > 0) & (tenors <= _LONGEST_TENOR), tenors, np.nan)
    return np.abs(quarters - np.maximum(np.rint(quarters), 1)) <= 1e-8


def maturity_dates(tenors: Floats, today: datetime.date) -> Values:
    """The day on which each tenor (in years) ends, as `datetime64[D]`; NaT for one that is not standard.

    Tenors roll on 20 March and 20 September, and count from three months after that.
    """
    is_standard = is_standard_tenor(tenors)
    months = np.rint(12 * np.where(is_standard, tenors, 0.0)).astype(np.int64)
    days = _twentieth(_last_month(np.datetime64(today, "D"), every=6) + 3 + months)
    return np.where(is_standard, days, np.datetime64("NaT", "D"))


def tenors_to(days: Values, today: datetime.date) -> Floats:
    """The tenors in years that end on these standard maturities, which are `datetime64[D]`; NaN for NaT."""
    first = np.datetime64(_last_month(np.datetime64(today, "D"), every=6) + 3, "M")
    return (days.astype("datetime64[M]") - first) / np.timedelta64(12, "M")


def tenor_years(tenors: Floats, today: datetime.date | None) -> Floats:
    """The time in years at which each standard tenor ends. Others, and all without a trade date, stay as they are."""
    if today is None:
        return tenors
    return np.where(is_standard_tenor(tenors), years_to(maturity_dates(tenors, today), today), tenors)


def schedule_to(maturity: float, today: datetime.date) -> Schedule:
    """The schedule of the contract that ends on the standard date at this time, in years, later than tomorrow."""
    trade = np.datetime64(today, "D")
    last = _last_month(trade + round(maturity * DAYS_A_YEAR), every=3)
    months = np.arange(_last_month(trade, every=3) - 3, last + 1, 3)
    coupon_days = np.busday_offset(_twentieth(months), 0, roll="forward")
    coupon_days = coupon_days[np.searchsorted(coupon_days, trade + 1, side="right") - 1 :]
    bounds = np.append(years_to(coupon_days[:-1] - 1, today), maturity)
    settled = np.busday_offset(trade, _SETTLEMENT_WEEKDAYS, roll="backward")
    elapsed = int((trade + 1 - coupon_days[0]).astype(np.int64)) / 360
    return Schedule(bounds, years_to(coupon_days[1:], today), elapsed, float(years_to(np.array(settled), today)))


def why_not_a_tenor(tenor: float, today: datetime.date) -> str | None:
    """What keeps a tenor in years from being a standard contract's, with the nearest that are; None if nothing does."""
    if is_standard_tenor(np.array(tenor)):
        return why_not_a_maturity(maturity_dates(np.array([tenor]), today)[0], today)
    nearest = np.unique(np.clip(np.floor(4 * tenor) + np.arange(2), 1, 4 * _LONGEST_TENOR) / 4)
    offers = (f"{years:g} years (to {day})" for years, day in zip(nearest, maturity_dates(nearest, today), strict=True))
    return f"is no multiple of 3 months, as a standard contract's tenor is; take {' or '.join(offers)}"


def why_not_a_maturity(day: np.datetime64, today: datetime.date) -> str | None:
    """What keeps a day from being a standard contract's maturity, with the nearest that are; None if nothing does."""
    tomorrow = np.datetime64(today, "D") + 1
    if day <= tomorrow:
        first = _twentieth(np.array(_last_month(tomorrow, every=3) + 3))
        return f"ends on {day}, but a standard contract outlasts the day after market.date; the first ends on {first}"
    nearest = _twentieth(_last_month(day, every=3) + np.array([0, 3]))
    if nearest[0] == day:
        return None
    offers = " or ".join(map(str, nearest[nearest > tomorrow]))
    return f"is not 20 March, June, September or December, when standard contracts end; take {offers}"


def check_tenors(tenors: Floats, column: str, today: datetime.date | None) -> Iterator[Finding]:
    """The rows whose positive tenor, in years, no standard contract has. None are found without a trade date."""
    for tenor in np.unique(tenors[(tenors > 0) & np.isfinite(tenors)]).tolist():
        if today is not None and (reason := why_not_a_tenor(tenor, today)):
            yield Finding(tenors == tenor, column, reason)


def _last_month(day: np.datetime64, every: int) -> int:
    """Of the months that lie a multiple of `every` from March, the last whose 20th is not after the day."""
    month = int((day - _TO_THE_20TH).astype("datetime64[M]").astype(np.int64))
    return month - (month - _MARCH) % every


def _twentieth(months: Values) -> Values:
    """Months count from January 1970."""
    return months.astype("datetime64[M]").astype("datetime64[D]") + _TO_THE_20TH
