"""Tells a quoted cell of several lines from two stray quotes, which make one cell of the rows between them."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags

_NUMBER = re.compile(r"\W*\d[\d.,]*(?:[eE][+-]?\d+)?\W*")
_GROUPED = re.compile(r"(?<![\w.,])\d{1,3}(?:,\d{3})+(?!\d)")
_MOST_COUNTED = 20


def swallowing_row(records: pa.Table, is_ragged: Flags, separator: str) -> int | None:
    """The position of the first record with a cell that has taken in other rows; None if there is none."""
    width, found = records.num_columns, []
    if width < 2:
        return None
    for place, cells in enumerate(records.columns):
        holds_row = pc.match_substring_regex(cells, _rows_worth(separator, width))
        suspects = np.flatnonzero(pc.and_(pc.match_substring(cells, "\n"), holds_row).to_numpy())
        columns = (column.to_pylist() for column in records.take(suspects).columns)
        for at, record in zip(suspects.tolist(), zip(*columns, strict=True), strict=True):
            if is_ragged[at] or _unfolds_into_rows(record, place, separator):
                found.append(at)
                break
    return min(found, default=None)


def _rows_worth(separator: str, width: int) -> str:
    """A pattern for a cell that holds a row's worth of separators, and no space after them as prose has."""
    mark = re.escape(separator) if separator == "|" else separator
    return rf"(?s)(?:{mark}(?:[^ {mark}][^{mark}]*)?){{{min(width - 1, _MOST_COUNTED)}}}"


def _unfolds_into_rows(record: tuple[str, ...], place: int, separator: str) -> bool:
    """Whether the record's lines are rows of the table once the quotes around one cell are taken away."""
    first, *middle, last = (line.split(separator) for line in re.split(r"\r?\n", record[place]))
    # Prose whose only commas group the digits of amounts may have a row's shape by chance.
    is_prose = len(first) > 1 and len(last) > 1 and separator not in _GROUPED.sub("", record[place])
    if place + len(first) == len(record) and len(last) == place + 1 and not is_prose:
        return True
    numbers = [at for at, cell in enumerate(record) if _NUMBER.fullmatch(cell)]
    whole = (line for line in middle if len(line) == len(record))
    return any(all(_NUMBER.fullmatch(line[at]) for at in numbers) for line in whole)
