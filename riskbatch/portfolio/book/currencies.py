"""The input `fx_rates`, by which loans in other currencies count in the job's."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.job.settings import Market
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import POSITIVE, Column, TableSchema

FX_RATES = TableSchema(
    name="fx_rates",
    summary="Exchange rates into market.currency, which hold at all dates.",
    columns=(
        Column("currency", "the currency, as the obligors name it", kind="text"),
        Column("fx_rate", "units of market.currency for one unit of this currency", range=POSITIVE),
    ),
    id_column="currency",
)


def currency_code(label: str) -> str:
    """The spelling in which currencies are compared: capitals, without spaces."""
    return "".join(label.upper().split())


def loan_fx_rates(loans: Rows, fx_rates: Rows | None, market: Market) -> Floats:
    """By loan, units of the job's currency for one of its own; NaN if it has no currency or no rate."""
    if market.currency is None or "currency" not in loans.names:
        return np.ones(len(loans))
    known = {}
    if fx_rates is not None:
        known = dict(
            zip(map(currency_code, fx_rates.objects("currency", "")), fx_rates.numbers("fx_rate"), strict=True)
        )
    known[currency_code(market.currency)] = 1.0
    codes, labels = loans.codes("currency")
    return np.array([*(known.get(currency_code(label), np.nan) for label in labels), np.nan])[codes]


def check_currencies(loans: Rows, fx_rates: Rows | None, market: Market) -> Iterator[Finding]:
    """The loans whose currency is empty or has no rate."""
    if market.currency is None or "currency" not in loans.names:
        return
    own, filled = currency_code(market.currency), loans.filled("currency")
    yield Finding(~filled, "currency", f'is empty; fill it, or set defaults = {{ currency = "{own}" }} for this input')
    listed = {own, *map(currency_code, () if fx_rates is None else fx_rates.codes("currency")[1])}
    codes, labels = loans.codes("currency")
    unlisted = np.array([*(currency_code(label) not in listed for label in labels), False])
    yield Finding(unlisted[codes], "currency", f"has no rate into {own}; give it a row of the input `fx_rates`")


def check_fx_rates(rows: Rows, market: Market) -> list[Problem]:
    """The errors in `fx_rates`. They belong to no portfolio."""
    own = currency_code(market.currency or "")
    is_own = np.array([currency_code(label) == own for label in rows.objects("currency", "")], np.bool_)
    reason = f"must be 1 for {own}, which is market.currency; give every rate as {own} for one unit of the currency"
    return rows.problems(
        [
            *check_columns(rows, FX_RATES.columns),
            Finding(rows.repeated("currency"), "currency", "has more than one row; keep one"),
            Finding(is_own & (np.abs(rows.numbers("fx_rate") - 1) > 0), "fx_rate", reason),
        ]
    )
