"""What all quotes share: a type, a value or a bid and an ask, and the unit in which errors are counted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Values
from riskbatch.calibration.search.fit import Quotes
from riskbatch.tables.checks import check_columns, suggestion
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import POSITIVE, Column, Range

QUOTES = "quotes"
BASIS_POINT = 1e-4
MATURITY = Column("maturity", "the time to which the quote runs", "years", Range(0, 100, low_open=True))
QUOTE_TYPE = Column("quote_type", "what is quoted", kind="text")
QUOTED = (
    Column("bid", "the bid; give it with ask", optional=True),
    Column("ask", "the ask", optional=True),
    Column("value", "the quote, if there are no bid and ask", optional=True),
    Column(
        "error_unit", "the difference that counts as an error of 1; default ask - bid", range=POSITIVE, optional=True
    ),
)


class QuoteType(NamedTuple):
    """The range of one type of quote, and the unit in which its errors are counted by default."""

    range: Range
    unit: float
    """The error unit of a quote without a spread between bid and ask."""
    relative_unit: float = 0.0
    """The same as a share of the quote; the larger of the two counts."""
    suspect_above: float = np.inf
    """A larger quote is used, but may be in percent or basis points."""


def check_quotes(
    rows: Rows, terms: Sequence[Column], types: Mapping[str, QuoteType]
) -> tuple[list[Finding], list[Finding]]:
    """The errors and the warnings of the table `quotes`, given the columns that describe a quote and its types."""
    errors, warnings = [*check_columns(rows, (*terms, QUOTE_TYPE, *QUOTED)), *_check_sides(rows)], []
    codes, names = rows.codes("quote_type")
    for code, name in enumerate(names):
        if name not in types:
            reason = f"cannot be fitted by this model; {suggestion(name, types)}"
            errors.append(Finding(codes == code, "quote_type", reason))
            continue
        for side in ("bid", "ask", "value"):
            quoted = (codes == code) & np.isfinite(values := rows.numbers(side))
            mend = f'if it is not a decimal, set units = {{ {side} = "bp" }} or "percent" for this input'
            outside = quoted & ~types[name].range.holds(values)
            errors.append(Finding(outside, side, f"must be {types[name].range} for a quote of type {name!r}; {mend}"))
            large = quoted & ~outside & (values > types[name].suspect_above)
            warnings.append(Finding(large, side, f"is used as it is, but is very high; {mend}"))
    return errors, warnings


def _check_sides(rows: Rows) -> Iterator[Finding]:
    bid, ask, value = (rows.filled(name) for name in ("bid", "ask", "value"))
    yield Finding(~bid & ~ask & ~value, "value", "is missing; give it, or bid and ask")
    yield Finding((bid | ask) & value, "value", "is given beside bid or ask; give either value, or bid and ask")
    yield Finding(bid & ~ask & ~value, "ask", "is missing; give it, or move the bid to the column value")
    yield Finding(ask & ~bid & ~value, "bid", "is missing; give it, or move the ask to the column value")
    yield Finding(rows.numbers("bid") > rows.numbers("ask"), "bid", "is above the ask; swap or correct them")


class QuoteBook:
    """A shard's checked quotes, by what they are for."""

    def __init__(self, rows: Rows, ids: Sequence[str], types: Mapping[str, QuoteType]) -> None:
        """`ids` are the id columns. The first is the group's, and a quote that leaves it empty serves every group."""
        self.rows = rows
        self.types, self.maturities = rows.objects("quote_type"), rows.numbers("maturity")
        bid, ask = rows.numbers("bid"), rows.numbers("ask")
        self._values = np.where(rows.filled("value"), rows.numbers("value"), (bid + ask) / 2)
        usual = [
            max(types[name].unit, types[name].relative_unit * abs(value))
            for name, value in zip(self.types, self._values, strict=True)
        ]
        self._units = np.where(
            rows.filled("error_unit"), rows.numbers("error_unit"), np.where(ask > bid, ask - bid, usual)
        )
        # Sums over quotes round alike whatever the order of the input.
        self._order = np.lexsort([self._units, self._values, *_sort_keys(rows)[::-1]])
        self._ranks: dict[tuple[str | None, ...], list[int]] = {}
        for rank, key in enumerate(zip(*(rows.objects(name)[self._order] for name in ids), strict=True)):
            self._ranks.setdefault(key, []).append(rank)

    def of(self, *ids: str) -> Quotes:
        """The quotes for these ids, with those that serve every group, in order of maturity and then of their terms."""
        positions = self._order[sorted(self._ranks.get(ids, []) + self._ranks.get((None, *ids[1:]), []))]
        return Quotes(positions, self._values[positions], self._units[positions])


def _sort_keys(rows: Rows) -> list[Values]:
    columns = sorted(rows.schema.columns, key=lambda column: (column.name != "maturity", column.kind == "text"))
    return [
        rows.codes(column.name)[0] if column.kind == "text" else rows.numbers(column.name)
        for column in columns
        if column not in QUOTED
    ]
