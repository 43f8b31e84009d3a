"""Rows of a result table as a table on the page."""

import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from riskbatch.report.blocks import Cell, PageTable
from riskbatch.report.formatting import (
    EMPTY,
    NEGLIGIBLE,
    decimals_for,
    given,
    is_finite,
    level_name,
    number,
    two_digits,
    visible,
)
from riskbatch.storage.stored_run import Row

Style = Literal["text", "status", "count", "term", "level", "money", "number", "loose", "percent", "change", "bp"]
_SCALES = {"percent": 100.0, "change": 100.0, "bp": 1e4}


class PageColumn(NamedTuple):
    """A column of a page's table: the key of the rows that it shows, its header, and its format."""

    name: str
    header: str
    style: Style = "money"
    """Money has the same decimals throughout a table, a `number` throughout its column, and a `loose` one its own."""


def page_table(
    title: str, fields: Sequence[PageColumn], rows: Sequence[Row], note: str = "", has_total: bool = False
) -> PageTable:
    """The rows as formatted cells, each with its `<name>_error`, and without the columns that are empty.

    A row's `anchor` makes its first cell a link.
    """
    fields = [field for field in fields if any(row.get(field.name) is not None for row in rows)]
    money = _decimals(row.get(field.name) for field in fields if field.style == "money" for row in rows)
    columns = [_cells(field, rows, money) for field in fields]
    lines = [
        [first._replace(anchor=row.get("anchor", "")), *others]
        for row, (first, *others) in zip(rows, zip(*columns, strict=True), strict=True)
    ]
    headers = [visible(field.header, 60) for field in fields]
    is_figure = [field.style not in ("text", "status") for field in fields]
    return PageTable(title, headers, is_figure, lines, note, has_total)


def fact_table(title: str, entries: Mapping[str, str]) -> PageTable:
    """A table without headers, with a row for each name and its text."""
    return PageTable(title, (), (False, False), [[Cell(visible(k)), Cell(visible(v))] for k, v in entries.items()])


def _decimals(values: Iterable[float | None], digits: int = 4) -> int:
    sizes = [abs(value) for value in values if is_finite(value) and abs(value) > 1e-9]
    return decimals_for(statistics.median(sizes), digits) if sizes else 0


def _cells(field: PageColumn, rows: Sequence[Row], money_decimals: int) -> list[Cell]:
    if field.style in ("text", "status", "count", "term", "level"):
        return [_label(field.style, row.get(field.name)) for row in rows]
    scale = _SCALES.get(field.style, 1.0)
    values, errors = (
        [None if row.get(name) is None else scale * row[name] for row in rows]
        for name in (field.name, f"{field.name}_error")
    )
    fixed = {"money": money_decimals, "change": 1, "bp": 2, "percent": 2, "loose": None}
    decimals = fixed[field.style] if field.style in fixed else _decimals(values)
    return [_figure(field.style, value, error, decimals) for value, error in zip(values, errors, strict=True)]


def _label(style: Style, value: str | float | None) -> Cell:
    if value is None:
        return Cell("" if style in ("text", "status") else EMPTY)
    if not isinstance(value, str):
        return Cell(level_name(value) if style == "level" else given(value))
    if style == "status":
        return Cell(value.replace("_", " "), is_alarming=value != "converged")
    return Cell(visible(value))


def _figure(style: Style, value: float | None, error: float | None, decimals: int | None) -> Cell:
    if not is_finite(value):
        return Cell(number(value))
    decimals = decimals_for(abs(value), 5) if decimals is None else decimals
    if style == "change":
        rounded = round(value, 1)
        return Cell(f"{'+' if rounded > 0 else ''}{number(rounded, 1)}%")
    last_digit = 10.0**-decimals
    if 0 < abs(value) < last_digit:
        last_digit = abs(value) / 50
    sign = "%" if style == "percent" else ""
    if error is None or error < max(last_digit, NEGLIGIBLE * abs(value)):
        return Cell(number(value, decimals) + sign)
    return Cell(number(value, decimals) + sign, f"± {number(two_digits(error), decimals)}{sign}")
