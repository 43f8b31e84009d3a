"""Cells of whatever type a file has, cast to the kind that their column declares."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Integers
from riskbatch.errors import Problem
from riskbatch.tables.limits import MOST_COLUMN_TEXT
from riskbatch.tables.rows import FILE
from riskbatch.tables.schema import ARROW_TYPES, Kind

EXPECTED: dict[Kind, str] = {
    "number": "a number, such as 0.015 or 1.5e6",
    "integer": "a whole number",
    "text": "text or a whole number",
    "number or word": "a number or a word",
    "flag": "true or false",
    "date": "a date, such as 2031-05-15",
    "numbers": "a list of numbers, such as [0.1, 0.2]",
    "matrix": "a list of rows of numbers, such as [[1, 0], [0, 1]]",
}
_FLAG_WORDS = {"false": False, "true": True, "0": False, "1": True, "no": False, "yes": True}
_NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)$"
_EXACT_INTEGERS = {pa.float16(): 2.0**11, pa.float32(): 2.0**24}
_OTHER_TEXT = (pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())


class WrongTypeError(TypeError):
    """No cell of this type could be of the column's kind."""


def cast_cells(cells: pa.ChunkedArray, kind: Kind) -> tuple[pa.ChunkedArray, Integers]:
    """The cells as `kind`, and the positions of those that cannot be, which are left empty."""
    none = np.empty(0, dtype=np.int64)
    if cells.null_count == len(cells):
        return pa.chunked_array([pa.nulls(len(cells), ARROW_TYPES[kind])]), none
    try:
        cells = plain_cells(cells)
        cast = cells if cells.type == ARROW_TYPES[kind] else _CASTS[kind](cells)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError, pa.ArrowTypeError) as error:
        raise WrongTypeError from error
    if cast.null_count == cells.null_count:
        return cast, none
    return cast, np.flatnonzero(pc.and_(cells.is_valid(), cast.is_null()).to_numpy())


def plain_cells(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells without dictionaries, and with every form of text as `string`, in which empty text is null."""
    if pa.types.is_dictionary(cells.type):
        chunks = [plain_cells(pa.chunked_array([chunk.dictionary])).take(chunk.indices) for chunk in cells.chunks]
        return pa.chunked_array([part for chunk in chunks for part in chunk.chunks]) if chunks else cells
    if pa.types.is_run_end_encoded(cells.type):
        return plain_cells(pc.run_end_decode(cells))
    if cells.type in _OTHER_TEXT or pa.types.is_fixed_size_binary(cells.type):
        cells = cells.cast(pa.string())
    if cells.type == pa.string() and pc.min(pc.binary_length(cells)).as_py() == 0:
        return _only(pc.not_equal(cells, ""), cells)
    return cells


def overfull_columns(table: pa.Table, mend: str) -> list[Problem]:
    """A problem for each column with more text than one array can hold; `mend` ends its reason."""
    reason = f"holds more than the limit of 2 GiB of text {mend}"
    sizes = (sum(map(_text_bytes, cells.chunks)) for cells in table.columns)
    return [
        Problem(reason, column=name)
        for name, size in zip(table.column_names, sizes, strict=True)
        if size > MOST_COLUMN_TEXT and name != FILE
    ]


def _text_bytes(cells: pa.Array) -> int:
    """Once decoded, roughly."""
    if not pa.types.is_dictionary(cells.type):
        return cells.nbytes if cells.type == pa.string() or cells.type in _OTHER_TEXT else 0
    if (bound := _text_bytes(cells.dictionary) * len(cells)) <= MOST_COLUMN_TEXT:
        return bound
    return pc.sum(pc.binary_length(cells.dictionary.cast(pa.large_binary())).take(cells.indices)).as_py() or 0


def _only(keep: pa.ChunkedArray, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.if_else(keep, cells, pa.scalar(None, cells.type))


def blanked(drop: pa.ChunkedArray, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """The cells, empty where `drop` is true."""
    return pc.if_else(drop, pa.scalar(None, cells.type), cells)


def may_contain(cells: pa.ChunkedArray, pattern: str) -> bool:
    """False if no cell of text holds the pattern. One search of all their bytes is far quicker than one a cell."""
    blocks = [data.to_pybytes() for chunk in cells.chunks if (data := chunk.buffers()[2]) is not None]
    texts = pa.array(blocks, pa.large_binary()).view(pa.large_string())
    return bool(pc.any(pc.match_substring_regex(texts, pattern)).as_py())


def _numbers(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if cells.type == pa.float16():
        distinct, places = np.unique(cells.to_numpy(), return_inverse=True)
        return _only(cells.is_valid(), pa.chunked_array([distinct.astype(str).astype(np.float64)[places]]))
    if pa.types.is_decimal(cells.type) or cells.type == pa.float32():
        # Through their digits, 0.4 stays the 0.4 that was written and not a neighbour of it.
        cells = cells.cast(pa.string())
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        return cells.cast(pa.float64(), safe=False)
    if cells.type != pa.string():
        raise WrongTypeError
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        cells = pc.utf8_trim_whitespace(cells)
        return _only(pc.match_substring_regex(cells, _NUMBER), cells).cast(pa.float64())


def _integers(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    numbers, exact = _numbers(cells), _EXACT_INTEGERS.get(cells.type, 2.0**53)
    whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), exact))
    return _only(whole, numbers).cast(pa.int64())


def _text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_decimal(cells.type) and cells.type.scale > 0:
        # Databases export whole ids with a scale, as 7.0000000000.
        return pc.replace_substring_regex(cells.cast(pa.string()), r"\.0+$|^(0)E-\d+$", r"\1")
    # pandas stores a column of whole ids as floats once one of them is empty.
    return (_integers(cells) if pa.types.is_floating(cells.type) else cells).cast(pa.string())


def _flags(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    words = pc.utf8_lower(pc.utf8_trim_whitespace(cells.cast(pa.string())))
    places = pc.index_in(words, pa.array(list(_FLAG_WORDS)))
    return pa.chunked_array([list(_FLAG_WORDS.values())]).take(places)


def _dates(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Of stored dates and of text as 2031-05-15. A timestamp's day is that of its own time zone."""
    if pa.types.is_timestamp(cells.type):
        cells = pc.local_timestamp(cells)
    elif not (pa.types.is_date(cells.type) or cells.type == pa.string()):
        raise WrongTypeError
    return cells.cast(pa.date32(), safe=False)


def _lists(kind: Kind, depth: int) -> Callable[[pa.ChunkedArray], pa.ChunkedArray]:
    def cast(cells: pa.ChunkedArray) -> pa.ChunkedArray:
        if cells.type != pa.string():
            return _through_digits(cells, depth).cast(ARROW_TYPES[kind])
        distinct = pc.unique(cells).drop_null()
        parsed = pa.chunked_array([[_json_list(text, depth) for text in distinct.to_pylist()]], ARROW_TYPES[kind])
        return parsed.take(pc.index_in(cells, distinct))

    return cast


def _through_digits(cells: pa.ChunkedArray, depth: int) -> pa.ChunkedArray:
    """Lists of float32 or decimals as lists of text, for the same reason as in `_numbers`."""
    entry, digits = cells.type, pa.string()
    for _ in range(depth):
        entry, digits = getattr(entry, "value_type", pa.null()), pa.list_(digits)
    return cells.cast(digits) if entry == pa.float32() or pa.types.is_decimal(entry) else cells


def _json_list(text: str, depth: int) -> Any:
    def nests(value: Any, depth: int) -> bool:
        if depth == 0:
            return isinstance(value, float)
        return isinstance(value, list) and all(nests(entry, depth - 1) for entry in value)

    try:
        value = json.loads(text, parse_int=float)
    except (ValueError, RecursionError):
        return None
    return value if nests(value, depth) else None


_CASTS: dict[Kind, Callable[[pa.ChunkedArray], pa.ChunkedArray]] = {
    "number": _numbers,
    "integer": _integers,
    "text": _text,
    "number or word": lambda cells: cells.cast(pa.string()),
    "flag": _flags,
    "date": _dates,
    "numbers": _lists("numbers", 1),
    "matrix": _lists("matrix", 2),
}


def cast_value(value: Any, kind: Kind) -> pa.Scalar | None:
    """One value from a job, or None if it is not of the kind."""
    try:
        cell = cast_cells(pa.chunked_array([[value]]), kind)[0][0]
    except (TypeError, pa.ArrowException, OverflowError):
        return None
    return cell if cell.is_valid else None
