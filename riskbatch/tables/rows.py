"""Rows of an input table, cast to their declared types, that remember where they came from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags, Floats, Integers, Values
from riskbatch.errors import Problem
from riskbatch.tables.ranking import Ranks, ranks
from riskbatch.tables.schema import Column, TableSchema

FILE, ROW = "_file", "_row"
DAYS_A_YEAR = 365

Parameters = Mapping[str, Values]
"""A model's columns, one entry a row, as `Rows.parameters` gives them."""


class Finding(NamedTuple):
    """Something wrong with some rows, given as a mask or as positions. The reason includes the mend."""

    rows: Flags | Integers
    column: str | None
    reason: str

    def positions(self) -> Integers:
        """The positions of the rows concerned, however they were given."""
        return np.flatnonzero(self.rows) if self.rows.dtype == np.bool_ else self.rows.astype(np.int64)

    def within(self, positions: Integers) -> "Finding":
        """The same finding for the table from which the rows at `positions` were taken."""
        return self._replace(rows=positions[self.positions()])


@dataclass(frozen=True)
class Rows:
    """Rows of one declared table. The flags, numbers and codes that its methods return have an entry a row."""

    schema: TableSchema
    table: pa.Table
    """The declared columns that the input has, and the `FILE` and `ROW` of each row."""

    def __len__(self) -> int:
        return self.table.num_rows

    @cached_property
    def names(self) -> list[str]:
        """The names of the columns present, without `FILE` and `ROW`."""
        return [name for name in self.table.column_names if name not in (FILE, ROW)]

    @cached_property
    def _columns(self) -> frozenset[str]:
        return frozenset(self.table.column_names)

    @cached_property
    def _ranks(self) -> dict[str, Ranks]:
        return {}

    @property
    def file(self) -> str:
        """What a problem of the whole table names: the first row's file, or else the table's name."""
        return self.table[FILE][0].as_py() if self.has(FILE) else self.schema.name

    def has(self, name: str) -> bool:
        """Whether any row fills the column."""
        return name in self._columns and self.table[name].null_count < len(self)

    def cells(self, name: str) -> pa.Array:
        """The column in one piece. `combine_chunks` would copy it even if it is."""
        column = self.table[name]
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()

    def filled(self, name: str) -> Flags:
        """Whether each row has a value in the column; all false if the column is absent."""
        if not self.has(name) or not self.table[name].null_count:
            return np.full(len(self), self.has(name))
        return self.table[name].is_valid().to_numpy()

    def numbers(self, name: str, default: float = np.nan) -> Floats:
        """The column as floats in its declared unit, with `default` in empty cells.

        The array is fresh and writable: numba would compile a kernel a second time for a read-only one.
        """
        if not self.has(name):
            return np.full(len(self), default, dtype=np.float64)
        cells = self.table[name]
        cells = cells if cells.type == pa.float64() else cells.cast(pa.float64())
        return np.array((cells.fill_null(default) if cells.null_count else cells).to_numpy())

    def dates(self, name: str) -> Values:
        """A column of dates as `datetime64[D]`, with NaT in empty cells."""
        if not self.has(name):
            return np.full(len(self), np.datetime64("NaT", "D"))
        return np.array(self.table[name].to_numpy(), dtype="datetime64[D]")

    def years_after(self, name: str, start: date) -> Floats:
        """A column of dates as the days after `start` over 365, with NaN in empty cells."""
        return (self.dates(name) - np.datetime64(start, "D")) / np.timedelta64(DAYS_A_YEAR, "D")

    def objects(self, name: str, default: object = None) -> Values:
        """The column as objects: text as str, lists and matrices as arrays, and `default` in empty cells."""
        if self.has(name) and self.table[name].type == pa.string():
            values = np.array(self.table[name].to_numpy(), dtype=object)
            values[~self.filled(name)] = default
            return values
        values = np.full(len(self), default, dtype=object)
        if self.has(name):
            for position, cell in enumerate(self.table[name].to_pylist()):
                if cell is not None:
                    values[position] = np.array(cell, dtype=np.float64) if isinstance(cell, list) else cell
        return values

    def codes(self, name: str) -> tuple[Integers, list[str]]:
        """Each row's place in the sorted distinct labels of a text column (-1 if empty), and those labels."""
        codes, examples = self.ranks(name)
        return codes, self.cells(name).take(examples).to_pylist() if len(examples) else []

    def labels(self, name: str) -> tuple[Integers, list[str]]:
        """As `codes`, for a column that the job names as factors or segments; numbers and dates become text."""
        name = self.schema.label_column(name)
        if not self.has(name) or self.table[name].type == pa.string():
            return self.codes(name)
        cells = self.table[name]
        texts = pa.array([None if c is None else str(c) for c in cells.to_pylist()]) if cells.type.num_fields else cells
        return Rows(self.schema, pa.table({name: texts.cast(pa.string())})).codes(name)

    def ranks(self, name: str) -> Ranks:
        """As `codes`, without the labels, for ids that may run to millions."""
        if not self.has(name):
            return Ranks(np.full(len(self), -1), np.empty(0, np.int64))
        if name not in self._ranks:
            self._ranks[name] = ranks(self.cells(name))
        places, examples = self._ranks[name]
        return Ranks(places.copy(), examples.copy())  # fresh and writable, as those of `numbers` are

    def repeated(self, name: str, within: str | None = None) -> Flags:
        """Whether each row's label is another row's too; with `within`, of a row that shares that column's label."""
        own = self.ranks(name).places
        keys = own + 1
        if within is not None:
            pairs = self.ranks(within).places * (len(self) + 1) + keys  # one number for each pair of labels
            keys = np.unique(pairs, return_inverse=True)[1]
        return (own >= 0) & (np.bincount(keys)[keys] > 1)

    def parameters(self, columns: Iterable[Column]) -> dict[str, Values]:
        """The columns as arrays, defaults filled in. Empty numbers are NaN and other empty cells None."""
        found: dict[str, Values] = {}
        for column in columns:
            names = sorted(filter(column.covers, self.names)) if column.by_tenor else [column.name]
            for name in names:
                if column.kind in ("number", "integer"):
                    found[name] = self.numbers(name, np.nan if column.default is None else float(column.default))
                else:
                    found[name] = self.objects(name, column.default)
        return found

    def take(self, positions: Integers) -> "Rows":
        """The rows at these positions, in that order."""
        if len(positions) == len(self) and np.array_equal(positions, np.arange(len(self))):
            return self
        return Rows(self.schema, self.table.take(positions))

    def without(self, name: str) -> "Rows":
        """The rows without this column, which they need not have."""
        return Rows(self.schema, self.table.drop_columns(name)) if name in self._columns else self

    def problems(self, findings: Iterable[Finding]) -> list[Problem]:
        """The findings with the file, row, id and value of each row that they concern."""
        return [
            Problem(
                finding.reason,
                file=cells.get(FILE),
                row=cells.get(ROW),
                id=cells.get(self.schema.id_column),
                column=finding.column,
                value=None if cells.get(finding.column) is None else _shown(cells[finding.column]),
                group=cells.get(self.schema.group_column),
            )
            for finding in findings
            if len(positions := finding.positions())
            for cells in self.table.take(positions).to_pylist()
        ]


def _shown(cell: object) -> str:
    return str(cell) if isinstance(cell, date) else repr(cell)


def distinct_rows(columns: list[Values]) -> tuple[Integers, Integers]:
    """The position of the first of each set of equal rows, and for each row the number of its set."""
    kinds = np.zeros(len(columns[0]), dtype=np.int64)
    for values in columns:
        if values.dtype == object:
            seen: dict[object, int] = {}
            keys = (cell.tobytes() if isinstance(cell, np.ndarray) else cell for cell in values)
            codes = np.array([seen.setdefault(key, len(seen)) for key in keys], dtype=np.int64)
        else:
            codes = np.unique(values, return_inverse=True)[1]
        if codes.any():
            kinds = np.unique(kinds * len(codes) + codes, return_inverse=True)[1]
            if kinds.max() == len(kinds) - 1:  # all differ already
                break
    return np.unique(kinds, return_index=True)[1], kinds
