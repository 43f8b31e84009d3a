"""What can be wrong with the rows of `tranches`."""

import datetime
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from riskbatch.arrays import Flags
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK, Settings
from riskbatch.models.market.dates import check_maturity_dates
from riskbatch.models.market.standard_contract import SWITCH, check_tenors, trade_date, why_not_a_maturity
from riskbatch.portfolio.inputs import TRANCHE_BOUNDS
from riskbatch.portfolio.tranches.pricing import NTH, basket_orders, is_basket_row, tranche_maturities
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Rows


def check_tranches(tranches: Rows, settings: Settings) -> Iterator[Finding]:
    """What is wrong with the rows of `tranches`."""
    findings = [*check_columns(tranches, tranches.schema.columns), *_check_kinds(tranches)]
    if (today := trade_date(settings)) is not None:
        findings += _check_standard(tranches, today)
    yield from findings
    sound = sound_rows(len(tranches), findings)
    empty = sound & (tranches.numbers("detachment") <= tranches.numbers("attachment"))
    yield Finding(empty, "detachment", "must be above the attachment, or the tranche has no width")
    yield from check_maturity_dates(tranches, settings.market)
    maturities, horizon = tranche_maturities(tranches, settings), settings.horizon.years
    late, is_dated = sound & (maturities > horizon + TIME_SLACK), tranches.filled("maturity_date")
    if today is None:
        yield Finding(late & ~is_dated, "maturity", f"is after the horizon of {horizon:g} years; raise horizon.years")
        late &= is_dated
    if late.any():
        needed = math.ceil(1e4 * maturities[late].max() - 1e-6) / 1e4
        reason = f"after the horizon of {horizon:g} years of 365 days; set horizon.years = {needed}"
        yield Finding(late & is_dated, "maturity_date", f"is {reason}")
        yield Finding(late & ~is_dated, "maturity", f"is a tenor that ends {reason}")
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


def _check_kinds(tranches: Rows) -> Iterator[Finding]:
    """A row is a tranche with both bounds, or a basket with neither."""
    is_basket = is_basket_row(tranches)
    for column in TRANCHE_BOUNDS:
        reason = f"is missing; give {column.description}"
        if column.name not in tranches.names:
            reason += ", or name its header under `columns` for this input"
        yield Finding(~is_basket & ~tranches.filled(column.name), column.name, reason)
    reason = "must be a whole number from 1, which stands for the first default"
    yield Finding(is_basket & (basket_orders(tranches) == 0), NTH, reason)


def _check_standard(tranches: Rows, today: datetime.date) -> Iterator[Finding]:
    days = tranches.dates("maturity_date")
    reason = "is missing; a standard contract needs its tenor, such as 5, or a maturity_date"
    yield Finding(~tranches.filled("maturity") & np.isnat(days), "maturity", reason)
    yield from check_tenors(tranches.numbers("maturity"), "maturity", today)
    for day in np.unique(days[days > np.datetime64(today)]):
        if why_not := why_not_a_maturity(day, today):
            yield Finding(days == day, "maturity_date", why_not)
    reason = f"cannot be priced under {SWITCH}; leave it empty, or choose another convention"
    yield Finding(tranches.filled("option_expiry"), "option_expiry", reason)


def doubtful_tranches(tranches: Rows) -> list[Problem]:
    """A warning for each tranche whose `nth_to_default` has no effect."""
    reason = "is not used beside attachment and detachment; leave those empty for a basket swap"
    return tranches.problems([Finding(tranches.filled(NTH) & ~is_basket_row(tranches), NTH, reason)])


def refuse_options(tranches: Rows, portfolio_ids: list[str], kind: str) -> list[Problem]:
    """An error for each of these portfolios on which a tranche asks for an option."""
    reason = (
        f"cannot be priced on {kind}: options need a pool of model 'birth'; "
        "leave it empty, or name such a pool in the row's portfolio_id"
    )
    return _refuse(tranches, tranches.filled("option_expiry"), "option_expiry", reason, portfolio_ids)


def refuse_baskets(tranches: Rows, pool_ids: list[str]) -> list[Problem]:
    """An error for each of these pools to which a basket swap applies."""
    reason = "cannot be priced on a pool, which has no nth name; name a portfolio of obligors in the row's portfolio_id"
    return _refuse(tranches, is_basket_row(tranches), NTH, reason, pool_ids)


def _refuse(tranches: Rows, chosen: Flags, column: str, reason: str, portfolio_ids: list[str]) -> list[Problem]:
    refused = set(portfolio_ids)
    return [
        replace(problem, group=portfolio_id)
        for problem in tranches.problems([Finding(chosen, column, reason)])
        for portfolio_id in (portfolio_ids if problem.group is None else refused & {problem.group})
    ]
