"""Numbers as people write them: with either decimal mark, grouped digits, a currency sign, % or bp."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.errors import InputError, Problem
from riskbatch.reading import currency_codes
from riskbatch.reading.cast import blanked, may_contain

NOT_AVAILABLE = ("n/a", "na", "n.a.", "n.a", "null", "none", r"\n")
"""In a column of numbers these are empty cells. A dash is not among them, as accountants write it for 0."""
SIGNS = ("", "%", "bp", *currency_codes.SIGNS, *currency_codes.CODES)
_SPACE = "[ \u00a0\u202f\u2009]"
_GROUPERS = "[ \u00a0\u202f\u2009'\u2019]"
_MONEY = r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪]|[A-Z]{3}|kr"
_PARTS = (
    rf"(?i)^(?P<before>{_MONEY}|){_SPACE}*(?P<digits>[+\-\x{{2212}}]?[\d.,](?:.*?[\d.,])?){_SPACE}*"
    rf"(?P<after>%|bp|{_MONEY}|)$"
)
_SPECIAL = r"^[+-]?(nan|inf|infinity)$"
_SAMPLE = 1000
_PLACES = 1e10


def _pattern(mark: str) -> str:
    other = r"\." if mark == "," else ","
    grouped = rf"[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:{_GROUPERS}\d{{3}})+)"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return rf"(?i)^[+\-\x{{2212}}]?(?:(?:\d+|{grouped}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?$"


_VALID = {mark: _pattern(mark) for mark in ".,"}
_EITHER = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"


class Numerals(NamedTuple):
    """A column of text, with each cell's digits apart from its sign."""

    text: pa.ChunkedArray
    digits: pa.ChunkedArray
    signs: Integers | None = None
    """Each cell's place in `SIGNS`."""
    plain: pa.ChunkedArray | None = None
    """The values with a decimal point, if every cell is a bare number."""
    numeric: Flags | None = None
    """The cells that have a decimal point whatever the others have."""

    @property
    def typed(self) -> pa.ChunkedArray:
        """The digits of the cells that were typed as text, which alone tell the decimal mark; others are empty."""
        return self.digits if self.numeric is None else blanked(pa.array(self.numeric), self.digits)


def numerals(text: pa.ChunkedArray, numeric: Flags | None = None, *, is_money: bool = False) -> Numerals:
    """The cells split into digits and signs, with words such as `n/a` made empty."""
    try:
        # A cast that fails is slow, so the first cells try it.
        text[:_SAMPLE].cast(pa.float64())
        return Numerals(text, text, plain=text.cast(pa.float64()), numeric=numeric)
    except pa.ArrowInvalid:
        text = pc.utf8_trim_whitespace(text)
    text = blanked(pc.is_in(pc.ascii_lower(text), pa.array(["", *NOT_AVAILABLE])), text)
    if not may_contain(text, f"(?i)[%(]|bp|{_MONEY}"):
        return Numerals(text, text, numeric=numeric)
    respelt = pc.replace_substring_regex(text, r"(?i)(\d ?)bps$", r"\1bp")
    if is_money:  # Accountants write (35.20) and -$35.20.
        respelt = pc.replace_substring_regex(respelt, r"^(\D*)\((.*\d.*)\)$", r"-\1\2")
        respelt = pc.replace_substring_regex(respelt, rf"(?i)^-({_MONEY}){_SPACE}*", r"\1-")
    parts = pc.extract_regex(respelt, _PARTS)
    before, digits, after = (pc.struct_field(parts, name) for name in ("before", "digits", "after"))
    known = pa.array([sign.lower() for sign in SIGNS])
    signs = pc.index_in(pc.ascii_lower(pc.binary_join_element_wise(before, after, "")), known)
    digits = pc.if_else(signs.is_valid(), digits, text)
    return Numerals(text, digits, signs.fill_null(0).to_numpy().astype(np.int64), numeric=numeric)


def values_of(column: Numerals, mark: str) -> pa.ChunkedArray:
    """Each cell's number, not yet scaled by its % or bp; null where the digits are no number with this mark."""
    if column.plain is not None and mark == ".":
        return column.plain
    digits = column.digits
    valid = pc.match_substring_regex(digits, f"{_VALID[mark]}|{_SPECIAL}")
    digits = pc.replace_substring(blanked(pc.invert(valid), digits), "." if mark == "," else ",", "")
    if may_contain(digits, f"{_GROUPERS}|\u2212"):
        digits = pc.replace_substring(pc.replace_substring_regex(digits, _GROUPERS, ""), "\u2212", "-")
    values = pc.replace_substring(digits, ",", ".").cast(pa.float64())
    if column.numeric is None or mark == ".":
        return values
    return pc.if_else(pa.array(column.numeric), values_of(column, "."), values)


def decimal_mark(columns: Mapping[str, Numerals], rows: Integers, *, assumes_point: bool) -> str:
    """The one mark that the cells of a file allow. Raises if they allow neither, or both with different values."""

    def problem(reason: str, name: str, at: int) -> Problem:
        return Problem(reason, row=int(rows[at]), column=name, value=repr(columns[name].text[at].as_py()))

    comma = _first({name: c for name, c in columns.items() if c.plain is None}, _VALID[","], _VALID["."])
    if comma is None and assumes_point and all(column.plain is not None for column in columns.values()):
        return "."
    point = _first(columns, _VALID["."], _VALID[","])
    if comma and point:
        other = problem("", *point)
        reason = (
            f"is a number only with a decimal comma, but {other.value} in row {other.row}, column {other.column}, "
            "only with a decimal point; write all numbers one way"
        )
        raise InputError([problem(reason, *comma)])
    if comma or point:
        return "," if comma else "."
    if open_cell := _first(columns, _EITHER.replace("[.,]", ",") if assumes_point else _EITHER):
        reason = (
            "may be a decimal or thousands, and no other number in the file tells which; "
            'give the decimal mark, decimal = "." or decimal = ",", for this input'
        )
        raise InputError([problem(reason, *open_cell)])
    return "."


def _first(columns: Mapping[str, Numerals], wanted: str, unwanted: str | None = None) -> tuple[str, int] | None:
    """The column and position of a cell that matches only the first pattern; the top rows mostly have one."""
    typed = {name: column.typed for name, column in columns.items()}
    for stop in (_SAMPLE, None):
        for name, cells in typed.items():
            found = pc.match_substring_regex(cells[:stop], unwanted or wanted)
            if unwanted:
                odd = np.flatnonzero(~found.fill_null(True).to_numpy())
                if (at := pc.index(pc.match_substring_regex(cells.take(odd), wanted), True).as_py()) >= 0:
                    return name, int(odd[at])
            elif (at := pc.index(found, True).as_py()) >= 0:
                return name, at
    return None


def divided(values: Floats, divisors: Floats | float) -> Floats:
    """`values / divisors`, rounded as if written so: 0.007 for 0.7 over 100, not the neighbouring float."""
    with np.errstate(over="ignore", invalid="ignore"):
        whole = np.rint(values * _PLACES)
        is_short = (whole / _PLACES == values) & (np.abs(whole) < 2.0**53)
        return np.where(is_short, whole / (_PLACES * divisors), values / divisors)
