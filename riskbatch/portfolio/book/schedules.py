"""The input `schedules`: balances through time that no formula gives."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK, Market
from riskbatch.job.workload import Reference, ShardResult
from riskbatch.models.market.dates import check_one_of, years_of
from riskbatch.models.obligors import PORTFOLIO_ID
from riskbatch.portfolio.book.loan_ids import check_loan_ids, matching_loans
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import NOT_NEGATIVE, Column, TableSchema

SCHEDULES = TableSchema(
    name="schedules",
    summary="Loans' balances through time; needs market.date. A row without portfolio_id applies to every portfolio.",
    columns=(
        PORTFOLIO_ID,
        Column("obligor_id", "the obligor", kind="text"),
        Column("loan_id", "the loan; needed if the obligor has several", kind="text", optional=True),
        Column("time", "when the balance changes", "years", optional=True),
        Column("date", "the same as a date; give either", kind="date", optional=True),
        Column("exposure", "the balance from just after then, in the loan's currency", "money", NOT_NEGATIVE),
    ),
    id_column="obligor_id",
    group_column="portfolio_id",
)
SCHEDULE_REFERENCES = (Reference(SCHEDULES.name, "obligor_id"), Reference(SCHEDULES.name, "loan_id"))


class Schedules(NamedTuple):
    """The rows after time 0, by loan and time. A row that serves several portfolios is there once for each."""

    row: Integers
    loan: Integers
    time: Floats
    balance: Floats
    """In the loan's own currency."""


def loan_schedules(rows: Rows | None, loans: Rows, market: Market) -> Schedules:
    """The rows of `schedules` with the positions of their `loans`."""
    if rows is None:
        return Schedules(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))
    times = years_of(rows, "time", "date", market)
    row, loan = matching_loans(rows, loans, times > TIME_SLACK, rows.filled("loan_id"))
    order = np.lexsort((times[row], loan))
    row, loan = row[order], loan[order]
    return Schedules(row, loan, times[row], rows.numbers("exposure")[row])


def check_schedules(
    rows: Rows, loans: Rows, market: Market, has_siblings: Flags, is_tranched: Flags
) -> tuple[ShardResult, Flags]:
    """The errors and warnings of `schedules`, and which of the `loans` have a schedule.

    The flags are by loan: whether its obligor has others, and whether its portfolio has tranches.
    """
    errors = [*check_columns(rows, SCHEDULES.columns), *check_one_of(rows, "time", "date")]
    sound = sound_rows(len(rows), errors) & (years_of(rows, "time", "date", market) > TIME_SLACK)
    unknown, absent = check_loan_ids(rows, loans, sound)
    row, loan = matching_loans(rows, loans, sound & ~rows.filled("loan_id"), np.zeros(len(rows), np.bool_))
    unclear = np.bincount(row, has_siblings[loan], len(rows)) > 0
    reason = "is missing, and the obligor has several loans; name the one that is meant"
    unknown.append(Finding(unclear, "loan_id", reason))
    own = rows.take(np.flatnonzero(sound & ~unclear))
    schedules = loan_schedules(own, loans, market)
    problems = rows.problems([*errors, *unknown])
    for finding in _check_balances(schedules, own, loans, market, is_tranched):
        problems += _in_portfolios(own, loans, schedules, finding)
    has_schedule = np.bincount(schedules.loan, minlength=len(loans)) > 0
    return ShardResult(errors=problems, warnings=rows.problems([absent])), has_schedule


def _check_balances(
    schedules: Schedules, rows: Rows, loans: Rows, market: Market, is_tranched: Flags
) -> Iterator[Finding]:
    """Findings by entry of the schedules."""
    row, loan, time, balance = schedules
    follows = np.diff(loan, prepend=-1) == 0
    twice = follows & (np.diff(time, prepend=0.0) <= TIME_SLACK)
    for column in ("time", "date"):
        yield Finding(twice & rows.filled(column)[row], column, "is given twice for this loan; keep one row")
    late = (balance > 0) & (time >= years_of(loans, "maturity", "maturity_date", market)[loan] - TIME_SLACK)
    reason = "is above 0 at or after the loan's maturity; a row gives what is left after its payment, so mend either"
    yield Finding(late, "exposure", reason)
    rises = balance > np.where(follows, np.roll(balance, 1), loans.numbers("exposure")[loan])
    reason = (
        "is above the loan's balance before it, so a repaid tranche would come back; "
        "give later drawings as undrawn and ccf, or compute this portfolio without tranches"
    )
    yield Finding(rises & is_tranched[loan] & ~twice & ~late, "exposure", reason)


def _in_portfolios(rows: Rows, loans: Rows, schedules: Schedules, finding: Finding) -> list[Problem]:
    """A finding by entry as problems of the rows, each of which concerns only the portfolio of its loan."""
    entries = finding.positions()
    owners = loans.take(schedules.loan[entries]).objects("portfolio_id")
    problems = rows.problems([finding._replace(rows=schedules.row[entries])])
    return [replace(problem, group=owner) for problem, owner in zip(problems, owners, strict=True)]
