"""Times that a table gives in years or as dates."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Floats
from riskbatch.job.settings import Market
from riskbatch.tables.rows import Finding, Rows


def years_of(rows: Rows, in_years: str, as_date: str, market: Market) -> Floats:
    """By row, the time in years that either column gives; NaN if neither does."""
    years = rows.numbers(in_years)
    if not rows.has(as_date) or (today := market.valuation_date) is None:
        return years
    return np.where(rows.filled(as_date), rows.years_after(as_date, today), years)


def with_maturity_in_years(rows: Rows, market: Market) -> Rows:
    """The rows with `maturity` also filled where they give a `maturity_date`."""
    if not rows.has("maturity_date"):
        return rows
    years = years_of(rows, "maturity", "maturity_date", market)
    table = rows.without("maturity").table
    return Rows(rows.schema, table.append_column("maturity", pa.array(years, mask=np.isnan(years))))


def check_not_both(rows: Rows, first: str, second: str) -> Finding:
    """The rows that fill both of two columns which say the same thing."""
    reason = f"is given beside {first}; give one of them, or list the other's header in this input's `ignore`"
    return Finding(rows.filled(first) & rows.filled(second), second, reason)


def check_one_of(rows: Rows, first: str, second: str) -> Iterator[Finding]:
    """The rows that fill both or neither of two columns which say the same thing."""
    yield check_not_both(rows, first, second)
    yield Finding(~rows.filled(first) & ~rows.filled(second), first, f"is missing; give {first} or {second}")


def check_maturity_dates(rows: Rows, market: Market) -> Iterator[Finding]:
    """The rows with both kinds of maturity, or with a `maturity_date` that has passed."""
    if rows.has("maturity_date") and (today := market.valuation_date) is not None:
        yield check_not_both(rows, "maturity", "maturity_date")
        reason = f"is not after market.date, {today}; give a later date, or remove the row"
        yield Finding(rows.years_after("maturity_date", today) <= 0, "maturity_date", reason)
