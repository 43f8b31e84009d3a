"""The input `rating_values`: what loans are worth at the horizon in each rating, by the user's own pricing."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.errors import Problem
from riskbatch.job.workload import Reference, ShardResult
from riskbatch.models.obligors import PORTFOLIO_ID
from riskbatch.portfolio.book.loan_ids import check_loan_ids, matching_loans
from riskbatch.portfolio.migration.scale import Scale
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import NOT_NEGATIVE, Column, TableSchema

RATING_VALUES = TableSchema(
    name="rating_values",
    summary='Loans\' prices at the horizon in each rating, for measures.loss = "migration". '
    "A row without portfolio_id applies to every portfolio.",
    columns=(
        PORTFOLIO_ID,
        Column("obligor_id", "the obligor", kind="text"),
        Column("loan_id", "the loan; if empty, those that have no rows of their own", kind="text", optional=True),
        Column("rating", "the obligor's rating at the horizon", kind="text"),
        Column("price", "the value then of one unit of the balance", "fraction", NOT_NEGATIVE),
    ),
    id_column="obligor_id",
    group_column="portfolio_id",
)
PRICE_REFERENCES = (Reference(RATING_VALUES.name, "obligor_id"), Reference(RATING_VALUES.name, "loan_id"))
_HIGHEST_PRICE = 10


class _Entries(NamedTuple):
    """The rows that price a loan. A row that serves several loans is there once for each."""

    row: Integers
    loan: Integers
    state: Integers


def _entries(rows: Rows, loans: Rows, scale: Scale) -> _Entries:
    names_loan = rows.filled("loan_id")
    row, loan = matching_loans(rows, loans, rows.filled("obligor_id"), names_loan)
    has_own = np.bincount(loan[names_loan[row]], minlength=len(loans)) > 0
    counts = names_loan[row] | ~has_own[loan]
    return _Entries(row[counts], loan[counts], scale.states_of(rows)[row[counts]])


def loan_prices(rows: Rows, loans: Rows, scale: Scale) -> Floats:
    """The prices that checked `rating_values` give, [loan, rating]; NaN where they give none."""
    row, loan, state = _entries(rows, loans, scale)
    prices = np.full((len(loans), scale.default), np.nan)
    prices[loan, state] = rows.numbers("price")[row]
    return prices


def priced_loans(rows: Rows, loans: Rows) -> Flags:
    """By loan, whether it has rows in `rating_values`."""
    loan = matching_loans(rows, loans, rows.filled("obligor_id"), rows.filled("loan_id"))[1]
    return np.bincount(loan, minlength=len(loans)) > 0


def check_prices(rows: Rows, loans: Rows, scale: Scale, needs_value: Flags) -> tuple[ShardResult, Flags]:
    """The errors and warnings of `rating_values`, and which of the `loans` have rows there."""
    reason = (
        f"is above {_HIGHEST_PRICE} and looks like money or a percentage; give the value of one unit of the balance, "
        'or set units = { price = "percent" } for this input'
    )
    errors = [*check_columns(rows, RATING_VALUES.columns), *scale.check_valued(rows)]
    errors.append(Finding(rows.numbers("price") > _HIGHEST_PRICE, "price", reason))
    unknown, absent = check_loan_ids(rows, loans, rows.filled("obligor_id"))
    entries = _entries(rows, loans, scale)
    has_rows = np.bincount(entries.loan, minlength=len(loans)) > 0
    is_rated = (entries.state >= 0) & (entries.state < scale.default)
    entries = _Entries(*(values[is_rated] for values in entries))
    problems = rows.problems([*errors, *unknown]) + _repeats(rows, loans, entries, scale)
    problems += loans.problems(_gaps(entries, has_rows & needs_value, scale))
    return ShardResult(errors=problems, warnings=rows.problems([absent])), has_rows


def _repeats(rows: Rows, loans: Rows, entries: _Entries, scale: Scale) -> list[Problem]:
    """Each concerns only the portfolio of its loan."""
    cells = entries.loan * scale.default + entries.state
    twice = np.bincount(cells)[cells] > 1
    reason = "is given twice for this loan; keep one row, or tell them apart by portfolio_id or loan_id"
    problems = rows.problems([Finding(entries.row[twice], "rating", reason)])
    owners = loans.take(entries.loan[twice]).objects("portfolio_id")
    return list(dict.fromkeys(replace(problem, group=owner) for problem, owner in zip(problems, owners, strict=True)))


def _gaps(entries: _Entries, chosen: Flags, scale: Scale) -> Iterator[Finding]:
    """The chosen loans that lack some rating, with one finding for each set of such ratings."""
    lacks = np.ones((len(chosen), scale.default), np.bool_)
    lacks[entries.loan, entries.state] = False
    loans = np.flatnonzero(chosen & lacks.any(axis=1))
    gaps, gap_of = np.unique(lacks[loans], axis=0, return_inverse=True)
    for number, gap in enumerate(gaps):
        missing = ", ".join(scale.states[rating] for rating in np.flatnonzero(gap))
        reason = f"has no price in `rating_values` for {missing}; give it one for each rating but default"
        yield Finding(loans[gap_of.ravel() == number], None, reason)
