"""Declarations of columns and tables. Validation, `riskbatch schema` and the manual all read these."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import pyarrow as pa

from riskbatch.arrays import Flags, Floats

Kind = Literal["number", "integer", "text", "number or word", "flag", "date", "numbers", "matrix"]
Unit = Literal["", "money", "money per year", "fraction", "probability", "per year", "per root year", "years"]

ARROW_TYPES: dict[Kind, pa.DataType] = {
    "number": pa.float64(),
    "integer": pa.int64(),
    "text": pa.string(),
    "number or word": pa.string(),
    "flag": pa.bool_(),
    "date": pa.date32(),
    "numbers": pa.list_(pa.float64()),
    "matrix": pa.list_(pa.list_(pa.float64())),
}
WHOLE_TABLE = "all"
"""The one group of a main table that has no group column."""
TIME_SLACK = 1e-9
"""Times closer than this many years are one date."""
_TENOR = re.compile(r"(.+)_(\d+(?:\.\d+)?)([ym])")


@dataclass(frozen=True)
class Range:
    """The numbers that a column admits. An open end is not itself admitted."""

    low: float = -math.inf
    high: float = math.inf
    low_open: bool = False
    high_open: bool = False

    def holds(self, values: Floats) -> Flags:
        """Whether each value is in the range; false for NaN."""
        above = values > self.low if self.low_open else values >= self.low
        return above & (values < self.high if self.high_open else values <= self.high)

    def __str__(self) -> str:
        low = f"{'above' if self.low_open else 'at least'} {self.low:g}" if self.low > -math.inf else ""
        high = f"{'below' if self.high_open else 'at most'} {self.high:g}" if self.high < math.inf else ""
        return " and ".join(filter(None, (low, high))) or "any"


ANY = Range()
POSITIVE = Range(0, low_open=True)
NOT_NEGATIVE = Range(0)
ZERO_TO_ONE = Range(0, 1)
CORRELATION = Range(-1, 1)


@dataclass(frozen=True)
class Column:
    """The declaration of one column of an input or a result."""

    name: str
    description: str
    unit: Unit = ""
    range: Range = ANY
    kind: Kind = "number"
    default: float | str | bool | None = None
    optional: bool = False
    """May be empty although it has no default."""
    choices: tuple[str, ...] = ()
    by_tenor: bool = False
    """Stands for the columns `<name>_1y`, `<name>_6m` and so on."""
    switch: str | tuple[str, ...] = ()
    """What lets the column in, or several such of which one is enough. Without it the column is not read, and warns.

    Each is a key that the job sets, as `market.date`, or a key with its value, as `measures.loss = "migration"`.
    """

    @property
    def switches(self) -> tuple[str, ...]:
        """The column's switches; none if every job reads it."""
        return (self.switch,) if isinstance(self.switch, str) else self.switch

    @property
    def required(self) -> bool:
        """Whether every row must fill it."""
        return self.default is None and not self.optional and not self.by_tenor

    def tenor(self, name: str) -> float | None:
        """The years that `name` stands for, if it is one of this column's tenors."""
        match = _TENOR.fullmatch(name) if self.by_tenor else None
        if not match or match[1] != self.name:
            return None
        return float(match[2]) / (12 if match[3] == "m" else 1)

    def covers(self, name: str) -> bool:
        """Whether a table's column of this name is this one, or one of its tenors."""
        return self.tenor(name) is not None if self.by_tenor else name == self.name


def with_error(column: Column) -> tuple[Column, Column]:
    """An estimated figure and the column that holds its error."""
    return column, Column(f"{column.name}_error", f"the estimated error of {column.name}", column.unit)


@dataclass(frozen=True, kw_only=True)
class Variant:
    """A model, copula or contract: a name that a row selects, and the columns that such a row uses."""

    name: str
    summary: str
    columns: tuple[Column, ...]


@dataclass(frozen=True, kw_only=True)
class TableSchema:
    """The declaration of an input or a result table."""

    name: str
    summary: str
    columns: tuple[Column, ...]
    variants: tuple[Variant, ...] = ()
    id_column: str | None = None
    """Names a row in messages."""
    group_column: str | None = None
    """Rows that share its value are computed, and rejected, together."""
    matrix: bool = False
    """The first column holds labels and is read as `label`; the others are numbers and keep their headers."""
    is_open: bool = False
    """A result that also keeps undeclared columns: those of the input that it hands back."""
    switched_off: tuple[Column, ...] = ()
    """In one job's view of the table, the columns that none of the job's switches lets in."""
    labels: tuple[tuple[str, str], ...] = ()
    """In one job's view, each column that the job names as factors or segments, with the column that holds it."""
    plain_labels: tuple[str, ...] = ()
    """The columns that are read only for that, and mean nothing else."""

    @cached_property
    def all_columns(self) -> tuple[Column, ...]:
        """The table's own columns, then each variant's; a name that variants share repeats."""
        return (*self.columns, *(column for variant in self.variants for column in variant.columns))

    def column(self, name: str) -> Column | None:
        """The first declaration that covers `name`, or None.

        Variants that share a column may give it different ranges, but only one kind.
        """
        return self._first_named.get(name) or next((own for own in self.all_columns if own.covers(name)), None)

    @cached_property
    def _first_named(self) -> dict[str, Column]:
        return {column.name: column for column in reversed(self.all_columns) if not column.by_tenor}

    def label_column(self, name: str) -> str:
        """The column that holds the labels which the job calls `name`."""
        return dict(self.labels).get(name, name)

    def arrow_schema(self) -> pa.Schema:
        """The Arrow names and types of the table's own columns, without its variants'."""
        return pa.schema([(column.name, ARROW_TYPES[column.kind]) for column in self.columns])
