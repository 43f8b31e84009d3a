"""What a decoder is given, and what it gives back."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa

from riskbatch.arrays import Flags, Integers
from riskbatch.errors import InputError, Problem
from riskbatch.reading.headers import Matcher
from riskbatch.storage.files import File


@dataclass(frozen=True)
class FilePiece:
    """Consecutive rows of one file, or of a table in memory."""

    file: File
    rows: int
    """An estimate, except for Parquet and tables in memory."""
    first_row: int = 1
    row_groups: tuple[int, ...] = ()
    table: pa.Table | None = None
    format: str = "Parquet"


class ColumnChoice(NamedTuple):
    """How a decoder finds the header row, and learns which columns to read."""

    matcher: Matcher
    choose: Callable[[Sequence[str]], list[str]]
    """Given a file's headers, names those to read."""


@dataclass
class Cells:
    """The cells of one file piece as the file has them, before any cast or change of unit."""

    table: pa.Table
    """The chosen columns, under the file's headers."""
    rows: Integers
    """Each row's number as the user sees it."""
    form: str
    """The format, and whatever was detected about it."""
    first_column: pa.ChunkedArray | None = None
    """The first column of a text file or sheet, read or not, where totals are labelled. None in other formats."""
    title: str = ""
    """The text above the header."""
    assumes_point: bool = True
    """Whether 1.234 has a decimal point unless other cells say otherwise."""
    numeric: dict[str, Flags] = field(default_factory=dict)
    """By header, the cells that a sheet stores as numbers. Their text has a decimal point in every locale."""
    faults: list[Problem] = field(default_factory=list)
    """Rows, and cells by their header, that are errors unless the row is left out."""
    warnings: list[Problem] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    """The numbers of rows passed over, by cause."""


def refusal(reason: str, file: File, row: int | None = None) -> InputError:
    """The error, for the caller to raise, that refuses a file or one of its rows."""
    return InputError([Problem(reason, file.name, row)])
