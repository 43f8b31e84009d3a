"""What a decoder is given, and what it gives back."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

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
    warning: Problem | None = None
    """What was noticed when the file was split."""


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
    above: dict[str, str] = field(default_factory=dict)
    """By header, the text over it in the nearest row above that is not empty. Only headers that have some."""
    assumes_point: bool = True
    """Whether 1.234 has a decimal point unless other cells say otherwise."""
    numeric: dict[str, Flags] = field(default_factory=dict)
    """By header, the cells that a sheet stores as numbers. Their text has a decimal point in every locale."""
    dates: dict[str, Flags] = field(default_factory=dict)
    """By header, the cells that a sheet stores as dates. Their text is `2031-05-15` or `2031-05-15 13:30:00`."""
    currencies: dict[str, pa.ChunkedArray] = field(default_factory=dict)
    """By header, the sign or code that each cell's number format states, or null. Only headers that have some."""
    faults: list[Problem] = field(default_factory=list)
    """Rows, and cells by their header, that are errors unless the row is left out."""
    warnings: list[Problem] = field(default_factory=list)
    skipped: Counter[str] = field(default_factory=Counter)
    """The numbers of rows passed over, by cause."""

    def keep_only(self, keep: Flags) -> None:
        """Drops the other rows from all that has an entry a row. `faults` stay."""
        if self.table.num_columns:
            self.table = self.table.filter(keep)
        self.rows = self.rows[keep]
        self.first_column = None if self.first_column is None else self.first_column.filter(keep)
        self.numeric = {header: flags[keep] for header, flags in self.numeric.items()}
        self.dates = {header: flags[keep] for header, flags in self.dates.items()}
        self.currencies = {header: signs.filter(keep) for header, signs in self.currencies.items()}


def on_one_line(header: str) -> str:
    """The header with a space for each line break, so that messages and jobs can quote it."""
    return " ".join(filter(None, map(str.strip, lines))) if (lines := header.splitlines()) != [header] else header


def refusal(reason: str, file: File, row: int | None = None) -> InputError:
    """The error, for the caller to raise, that refuses a file or one of its rows."""
    return InputError([Problem(reason, file.name, row)])


def stated_headers(names: Sequence[str], columns: int, file: File) -> list[str]:
    """The job's names for a file's columns. Raises `InputError` if the file has more columns, or fewer."""
    if len(names) != columns:
        reason = f"has {columns:,} column{'s' * (columns != 1)}, but `header` names {len(names):,}; name each of them"
        raise refusal(reason, file)
    return list(names)


def texts_above(rows: Sequence[Sequence[str]], places: dict[str, int]) -> dict[str, str]:
    """`Cells.above` for the headers at these places, given the rows above the header."""
    nearest = next((row for row in reversed(rows) if "".join(row).strip()), ())
    return {header: nearest[at].strip() for header, at in places.items() if at < len(nearest) and nearest[at].strip()}


def is_filled(texts: pa.Array | pa.ChunkedArray) -> Flags:
    """Which texts hold more than spaces."""
    filled = pc.and_not(pc.greater(pc.binary_length(texts), 0), pc.utf8_is_space(texts))
    return filled.to_numpy(zero_copy_only=False)
