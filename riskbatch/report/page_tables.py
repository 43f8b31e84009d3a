"""Rows of a result table as a table on the page."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from riskbatch.report.blocks import Cell, PageTable
from riskbatch.report.formatting import (
    EMPTY,
    change,
    decimals_for,
    given,
    is_finite,
    level_name,
    number,
    ratio,
    rounded,
)
from riskbatch.storage.stored_run import Row
from riskbatch.text import printable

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

    A `<name>_implied_error` only limits the digits, and is not printed. A row's `anchor` makes its first cell a link.
    """
    fields = [field for field in fields if any(row.get(field.name) is not None for row in rows)]
    money = _decimals(row.get(field.name) for field in fields if field.style == "money" for row in rows)
    columns = [_cells(field, rows, money) for field in fields]
    lines = [
        [first._replace(anchor=row.get("anchor", "")), *others]
        for row, (first, *others) in zip(rows, zip(*columns, strict=True), strict=True)
    ]
    headers = [printable(field.header, 60) for field in fields]
    is_figure = [field.style not in ("text", "status") for field in fields]
    return PageTable(title, headers, is_figure, lines, note, has_total)


def error_of(row: Row, name: str) -> float | None:
    """The error of a row's figure, whether it is printed or only implied; None if it has neither."""
    return row.get(f"{name}_error", row.get(f"{name}_implied_error"))


def share_cells(key: str, row: Row, name: str, whole: float | None) -> Row:
    """The cell `key` with a row's figure as a share of `whole`, and the error that it implies."""
    return {key: ratio(row.get(name), whole), f"{key}_implied_error": ratio(error_of(row, name), whole and abs(whole))}


def change_cells(key: str, row: Row, name: str, base: float | None) -> Row:
    """The cell `key` with the rise of a row's figure from `base`, as a fraction, and the error that it implies."""
    return share_cells(key, row, name, base) | {key: change(row[name], base)}


def fact_table(title: str, entries: Mapping[str, str]) -> PageTable:
    """A table without headers, with a row for each name and its text."""
    return PageTable(title, (), (False, False), [[Cell(printable(k)), Cell(printable(v))] for k, v in entries.items()])


def _decimals(values: Iterable[float | None], digits: int = 4) -> int:
    sizes = [abs(value) for value in values if is_finite(value) and abs(value) > 1e-9]
    return decimals_for(statistics.median(sizes), digits) if sizes else 0


def _cells(field: PageColumn, rows: Sequence[Row], money_decimals: int) -> list[Cell]:
    if field.style in ("text", "status", "count", "term", "level"):
        return [_label(field.style, row.get(field.name)) for row in rows]
    scale = _SCALES.get(field.style, 1.0)
    values, errors, implied = (
        [None if row.get(name) is None else scale * row[name] for row in rows]
        for name in (field.name, f"{field.name}_error", f"{field.name}_implied_error")
    )
    fixed = {"money": money_decimals, "change": 1, "bp": 2, "percent": 2, "loose": None}
    decimals = fixed[field.style] if field.style in fixed else _decimals(values)
    return [_figure(field.style, *figure, decimals) for figure in zip(values, errors, implied, strict=True)]


def _label(style: Style, value: str | float | None) -> Cell:
    if value is None:
        return Cell("" if style in ("text", "status") else EMPTY)
    if not isinstance(value, str):
        return Cell(level_name(value) if style == "level" else given(value))
    if style == "status":
        return Cell(value.replace("_", " "), is_alarming=value != "converged")
    return Cell(printable(value))


def _figure(
    style: Style, value: float | None, error: float | None, implied: float | None, decimals: int | None
) -> Cell:
    if not is_finite(value):
        return Cell(number(value))
    decimals = decimals_for(abs(value), 5) if decimals is None else decimals
    if style == "change":
        value = round(value, decimals)
    elif 0 < abs(value) < 10.0**-decimals:
        decimals = 1 - math.floor(math.log10(abs(value)))  # it keeps two digits of its own
    shown = rounded(value, implied if error is None else error, decimals, is_stated=error is not None)
    decimals = shown.decimals if shown.value else min(shown.decimals, 6)
    sign, unit = "+" * (style == "change" and shown.value > 0), "%" * (style in ("percent", "change"))
    stated = "" if shown.error is None else f"± {number(shown.error, shown.decimals)}{unit}"
    return Cell(f"{sign}{number(shown.value, decimals)}{unit}", stated)
