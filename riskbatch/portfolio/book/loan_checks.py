"""What can be wrong with the terms of loans, their schedules and their currencies."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Flags
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.models.market.dates import check_maturity_dates
from riskbatch.portfolio.book.currencies import FX_RATES, check_currencies, check_fx_rates
from riskbatch.portfolio.book.loans import RowOrder
from riskbatch.portfolio.book.schedules import SCHEDULES, check_schedules
from riskbatch.portfolio.book.terms import repays_as
from riskbatch.tables.rows import Finding, Rows

_FREQUENCIES = (1, 2, 3, 4, 6, 12)
_MOST_YEARS_OF_PAYMENTS = 1000


def check_switches(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """An error for each input of loans whose switch the job lacks."""
    problems = []
    if SCHEDULES.name in inputs and settings.market.date is None:
        problems.append(Problem('inputs.schedules needs market.date; set it to the day of time 0, or to "{as_of}"'))
    if FX_RATES.name in inputs and settings.market.currency is None:
        problems.append(Problem('inputs.fx_rates needs market.currency; set it to that of the results, such as "EUR"'))
    return problems


def check_loans(shard: Shard, order: RowOrder, is_tranched: Flags) -> ShardResult:
    """The errors and warnings about a shard's loans. `is_tranched` is by portfolio."""
    rows, fx_rates, market = shard.tables["obligors"], shard.tables.get(FX_RATES.name), shard.settings.market
    outcome, has_schedule = ShardResult(), np.zeros(len(rows), np.bool_)
    if (schedules := shard.tables.get(SCHEDULES.name)) is not None:
        has_siblings, in_tranches = np.empty((2, len(rows)), np.bool_)
        has_siblings[order.positions] = ~(order.opens_obligor & np.append(order.opens_obligor[1:], True))
        in_tranches[order.positions] = is_tranched[order.portfolio]
        outcome, has_schedule = check_schedules(schedules, rows, market, has_siblings, in_tranches)
    errors = [*check_maturity_dates(rows, market), *check_currencies(rows, fx_rates, market)]
    if rows.has("undrawn"):
        reason = "is missing; give the share of undrawn that is drawn at default, from 0 to 1"
        errors.append(Finding((rows.numbers("undrawn") > 0) & ~rows.filled("ccf"), "ccf", reason))
    if rows.has("amortisation") or rows.has("payments_per_year"):
        errors += _check_instalments(rows, has_schedule)
        outcome.warnings += rows.problems(_doubtful_instalments(rows, has_schedule))
    outcome.errors += rows.problems(errors) + ([] if fx_rates is None else check_fx_rates(fx_rates, market))
    return outcome


def _check_instalments(rows: Rows, has_schedule: Flags) -> Iterator[Finding]:
    frequency = rows.numbers("payments_per_year")
    odd = (frequency >= 1) & ~np.isin(frequency, _FREQUENCIES)
    yield Finding(odd, "payments_per_year", "must be 1, 2, 3, 4, 6 or 12; for other payments use the input `schedules`")
    pays = repays_as(rows, "linear", "annuity") & ~has_schedule
    reason = "is missing; a linear loan or an annuity needs"
    yield Finding(pays & np.isnan(frequency), "payments_per_year", f"{reason} one of 1, 2, 3, 4, 6 or 12")
    yield from check_last_payment(rows, pays, f"{reason} its last date")
    lacks_rate = pays & repays_as(rows, "annuity") & ~rows.filled("interest_rate")
    yield Finding(lacks_rate, "interest_rate", "is missing; an annuity needs its nominal rate a year")


def _doubtful_instalments(rows: Rows, has_schedule: Flags) -> Iterator[Finding]:
    replaced = has_schedule & repays_as(rows, "linear", "annuity")
    yield Finding(replaced, "amortisation", "is not used, as the loan has rows in `schedules`")
    yield doubtful_interest(rows, repays_as(rows, "annuity") & ~has_schedule)


def check_last_payment(rows: Rows, pays: Flags, if_missing: str) -> Iterator[Finding]:
    """Of the loans with regular payments, those that lack a maturity, with that reason, or have an absurd one."""
    column = "maturity_date" if "maturity_date" in rows.names else "maturity"
    yield Finding(pays & ~rows.filled("maturity") & ~rows.filled("maturity_date"), column, if_missing)
    too_long = pays & (rows.numbers("maturity") > _MOST_YEARS_OF_PAYMENTS)
    yield Finding(too_long, "maturity", f"is over {_MOST_YEARS_OF_PAYMENTS:,} years of payments; check its unit")


def doubtful_interest(rows: Rows, is_used: Flags) -> Finding:
    """Of the loans whose `interest_rate` is used, those in which it looks like a percentage."""
    reason = 'is used as it is, above 100% a year; for percentages set units = { interest_rate = "percent" }'
    return Finding(is_used & (rows.numbers("interest_rate") > 1), "interest_rate", reason)
