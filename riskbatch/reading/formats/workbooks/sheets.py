"""What the readers of xlsx, xls and ods have in common: a sheet's stored cells, and those as exact text."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats
from riskbatch.reading.formats.workbooks.number_formats import Display

STORED = pa.schema(
    {"row": pa.int64(), "place": pa.int64(), "kind": pa.int8(), "text": pa.string(), "style": pa.int64()}
)
"""A cell: its row from 1, its column from 0, its `Stored` kind, its value, and its place among the displays."""
_DAY_SECONDS = 86_400
_PHANTOM_LEAP_DAY = 60
"""The 1900 system counts 29 February 1900, which never was."""
_LAST_SECOND = np.datetime64("9999-12-31T23:59:59")
_PLACES = 1e12
_MOST_DIGITS = 1e15


class Stored(IntEnum):
    """What a cell holds. A `DATE`'s text is in ISO form, and an `UNCALCULATED` cell's is its formula."""

    TEXT = 0
    NUMBER = 1
    DATE = 2
    ERROR = 3
    UNCALCULATED = 4


class Merged(NamedTuple):
    """Merged cells, by their first and last row from 1 and column from 0."""

    top: int
    bottom: int
    left: int
    right: int


@dataclass
class Contents:
    """Cells of a sheet as `STORED` lays them out, and what else bears on their meaning."""

    cells: pa.Table
    displays: Sequence[Display]
    counts_from_1904: bool = False
    merged: list[Merged] = field(default_factory=list)
    hides_rows: bool = False


class Sheet(Protocol):
    """One sheet of a workbook in any format."""

    title: str
    is_visible: bool

    def top(self, rows: int) -> Contents:
        """At least the cells of the first `rows` rows."""

    def columns(self, places: Collection[int]) -> Contents:
        """At least the cells of these columns, and a filled cell of every row that has one."""


def stored_table(cells: Iterable[tuple[int, int, int, str, int]]) -> pa.Table:
    """Cells that were gathered one by one, as `STORED` lays them out."""
    columns = list(zip(*cells, strict=True)) or [()] * len(STORED)
    return pa.table([pa.array(own, kind) for own, kind in zip(columns, STORED.types, strict=True)], schema=STORED)


def replaced(texts: pa.Array, where: Flags, new: pa.Array | list[str]) -> pa.Array:
    """The texts with `new` ones, in order, at the flagged places."""
    return pc.replace_with_mask(texts, pa.array(where), pa.array(new, texts.type)) if where.any() else texts


def as_shown(contents: Contents) -> pa.Table:
    """The cells with numbers and dates as exact text, and with a column `currency` in place of `style`."""
    cells = contents.cells
    kinds, texts = cells["kind"].to_numpy().copy(), cells["text"].combine_chunks()
    is_number = kinds == Stored.NUMBER
    distinct = {display: at for at, display in enumerate(dict.fromkeys([Display(), *contents.displays]))}
    by_style = np.array([*(distinct[display] for display in contents.displays), 0])
    styles = np.where(is_number, by_style[cells["style"].to_numpy().clip(0, len(by_style) - 1)], 0)
    displays = list(distinct)
    for style in np.flatnonzero(np.bincount(styles[is_number])):
        where = is_number & (styles == style)
        stored = texts.filter(where)
        values = pc.ascii_trim_whitespace(stored).cast(pa.float64()).to_numpy()
        if displays[style].is_date:
            shown, kinds[where] = _dates(values, contents.counts_from_1904)
        else:
            shown = _numbers(values, displays[style])
        texts = replaced(texts, where, shown)
    currencies = pa.array([display.currency for display in displays], pa.string()).take(styles)
    return pa.table(
        {"row": cells["row"], "place": cells["place"], "kind": kinds, "text": texts, "currency": currencies}
    )


def _numbers(values: Floats, display: Display) -> pa.Array:
    if display.is_percent:
        return pc.binary_join_element_wise(_hundredfold(values), "%", "")
    is_whole = values == np.rint(values)
    fits = is_whole & (np.abs(values) < 2.0**63)
    whole = pa.array(np.where(fits, values, 0).astype(np.int64)).cast(pa.string())
    if display.digits > 1:
        whole = pc.if_else(values < 0, whole, pc.ascii_lpad(whole, display.digits, "0"))
    texts = replaced(whole, ~fits, pa.array(values[~fits]).cast(pa.string()))
    is_huge = is_whole & ~fits & np.isfinite(values)
    texts = replaced(texts, is_huge, [str(int(value)) for value in values[is_huge]])
    return pc.binary_join_element_wise(texts, display.unit, "") if display.unit else texts


def _hundredfold(values: Floats) -> pa.Array:
    """The digits with their point moved, where a product would give 0.7000000000000001 for 0.007."""
    with np.errstate(over="ignore", invalid="ignore"):
        digits = np.rint(values * _PLACES)
        is_long = (digits / _PLACES != values) | (np.abs(digits) >= _MOST_DIGITS)
    long = [f"{Decimal(repr(value)).scaleb(2):f}" for value in values[is_long].tolist()]
    return replaced(pa.array(digits / (_PLACES / 100)).cast(pa.string()), is_long, long)


def _dates(days: Floats, counts_from_1904: bool) -> tuple[pa.Array, np.ndarray]:
    """The text and the kind of numbers shown as dates. One that is no day stays text that no date or number matches."""
    epoch = np.datetime64("1904-01-01" if counts_from_1904 else "1899-12-30", "s")
    is_valid = (days >= 0) & (days * _DAY_SECONDS < (_LAST_SECOND - epoch).astype(np.int64))
    seconds = np.rint(np.where(is_valid, days, 0) * _DAY_SECONDS).astype(np.int64)
    is_time = seconds < _DAY_SECONDS
    if not counts_from_1904:
        seconds += _DAY_SECONDS * (days < _PHANTOM_LEAP_DAY)
    moments = pa.array(epoch + seconds).cast(pa.string())
    texts = pc.if_else(seconds % _DAY_SECONDS == 0, pc.utf8_slice_codeunits(moments, 0, 10), moments)
    texts = replaced(texts, is_time, pc.utf8_slice_codeunits(moments.filter(is_time), 11))
    texts = replaced(texts, ~is_valid, [f"{value:.15g} shown as ####" for value in days[~is_valid]])
    return texts, np.where(is_valid, Stored.DATE, Stored.ERROR)


def iso_date(text: str) -> str:
    """A date or timestamp that a file spells in ISO form, as the sheets' other dates are spelt."""
    day, _, time = text.strip().partition("T")
    return day[:10] if time[:8] in ("", "00:00:00") else f"{day} {time[:8]}"
