"""The input `schedules`: balances through time that no formula gives."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK, Market
from riskbatch.job.workload import Reference, ShardResult
from riskbatch.models.market.dates import check_one_of, years_of
from riskbatch.models.obligors import PORTFOLIO_ID
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import NOT_NEGATIVE, WHOLE_TABLE, Column, TableSchema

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
    row, loan = _matches(rows, loans, times > TIME_SLACK, rows.filled("loan_id"))
    order = np.lexsort((times[row], loan))
    row, loan = row[order], loan[order]
    return Schedules(row, loan, times[row], rows.numbers("exposure")[row])


def _matches(rows: Rows, loans: Rows, chosen: Flags, by_loan: Flags) -> tuple[Integers, Integers]:
    """The pairs of a chosen row and a loan with its obligor, its portfolio if it has one, and if asked its loan id."""
    pairs = [np.empty((2, 0), np.int64)]
    for with_portfolio, with_loan in product((False, True), repeat=2):
        keys = ["obligor_id", *["portfolio_id"] * with_portfolio, *["loan_id"] * with_loan]
        own = chosen & (rows.filled("portfolio_id") == with_portfolio) & (by_loan == with_loan)
        if own.any() and all(rows.has(key) and loans.has(key) for key in keys):
            left = rows.table.select(keys).append_column("row", pa.array(np.arange(len(rows)))).filter(own)
            right = loans.table.select(keys).append_column("loan", pa.array(np.arange(len(loans))))
            joined = left.join(right, keys, join_type="inner", use_threads=False)
            pairs.append(np.array([joined["row"].to_numpy(), joined["loan"].to_numpy()]))
    row, loan = np.concatenate(pairs, axis=1)
    return row, loan


def check_schedules(
    rows: Rows, loans: Rows, market: Market, has_siblings: Flags, is_tranched: Flags
) -> tuple[ShardResult, Flags]:
    """The errors and warnings of `schedules`, and which of the `loans` have a schedule.

    The flags are by loan: whether its obligor has others, and whether its portfolio has tranches.
    """
    errors = [*check_columns(rows, SCHEDULES.columns), *check_one_of(rows, "time", "date")]
    sound = sound_rows(len(rows), errors) & (years_of(rows, "time", "date", market) > TIME_SLACK)
    rows_of_loans, unknown, absent = _check_ids(rows, loans, sound, has_siblings)
    own = rows.take(np.flatnonzero(rows_of_loans))
    schedules = loan_schedules(own, loans, market)
    problems = rows.problems([*errors, *unknown])
    for finding in _check_balances(schedules, own, loans, market, is_tranched):
        problems += _in_portfolios(own, loans, schedules, finding)
    has_schedule = np.bincount(schedules.loan, minlength=len(loans)) > 0
    return ShardResult(errors=problems, warnings=rows.problems([absent])), has_schedule


def _check_ids(rows: Rows, loans: Rows, sound: Flags, has_siblings: Flags) -> tuple[Flags, list[Finding], Finding]:
    """The sound rows that name one loan, errors for those that cannot, and a warning where only a portfolio lacks it.

    The batch looks through all shards for the ids of a row without a portfolio.
    """
    names_loan, count = rows.filled("loan_id"), len(rows)
    has_loan = np.bincount(_matches(rows, loans, sound & names_loan, names_loan)[0], minlength=count) > 0
    row, loan = _matches(rows, loans, sound & ~has_loan, np.zeros(count, np.bool_))
    has_obligor = has_loan | (np.bincount(row, minlength=count) > 0)
    unclear = sound & ~names_loan & (np.bincount(row, has_siblings[loan], count) > 0)
    lacking = sound & names_loan & has_obligor & ~has_loan
    is_whole = loans.codes("portfolio_id")[1] == [WHOLE_TABLE]
    is_certain = rows.filled("portfolio_id") | is_whole | (not loans.has("loan_id"))
    unknown = sound & ~has_obligor & (rows.filled("portfolio_id") | (not loans.has("obligor_id")))
    errors = [
        Finding(unknown, "obligor_id", "matches no row of obligors in its portfolio; correct it or remove the row"),
        Finding(lacking & is_certain, "loan_id", "is no loan of this obligor; correct it or remove the row"),
        Finding(unclear, "loan_id", "is missing, and the obligor has several loans; name the one that is meant"),
    ]
    reason = "is not among this obligor's loans in some portfolio, where the row is unused; give it a portfolio_id"
    return sound & ~unclear, errors, Finding(lacking & ~is_certain, "loan_id", reason)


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
