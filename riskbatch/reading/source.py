"""Where an input table comes from, and the job's description of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, NamedTuple

from riskbatch.storage.files import File
from riskbatch.tables.schema import Column, TableSchema

UNIT_DIVISORS = {"decimal": 1.0, "percent": 100.0, "bp": 10_000.0, "years": 1.0, "months": 12.0, "days": 365.0}
MATRIX_LABEL = "label"


def units_of(column: Column) -> tuple[str, ...]:
    """The units that a file may hold the column in, ours first."""
    if column.kind not in ("number", "number or word") or column.unit.startswith("money"):
        return ()
    return ("years", "months", "days") if column.unit == "years" else ("decimal", "percent", "bp")


@dataclass(frozen=True)
class Layout:
    """The keys of a described input, which `job.inputs.Input` explains. Columns go by our names."""

    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    missing: Sequence[str] = ()
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    skip_rows: Sequence[int] = ()
    keep_rows: Sequence[int] = ()
    row_ids: bool = False
    date_format: str | None = None
    overdue: str | None = None
    header: Sequence[str] = ()
    version: int | None = None
    keep: Mapping[str, Sequence[str]] = field(default_factory=dict)
    drop: Mapping[str, Sequence[str]] = field(default_factory=dict)
    loan_ids: str | None = None
    negative: str | None = None
    join: Mapping[str, Any] = field(default_factory=dict)
    total: str | None = None


@dataclass(frozen=True)
class JobFacts:
    """What the rest of a job says that bears on the reading of an input."""

    valuation_date: date | None = None
    currency: str | None = None
    """That of the results."""
    dormant_headers: Mapping[str, str] = field(default_factory=dict)
    """By switched-off column, the header that the job gives it."""
    joined_files: Sequence[File] = ()
    """Those of the table that `join` names."""


class View(NamedTuple):
    """One input as one job sees it: all that a worker needs in order to read it."""

    schema: TableSchema
    layout: Layout
    job: JobFacts


@dataclass(frozen=True)
class Source:
    """One input of a job: its data, and how to read it."""

    data: Any
    """A file, folder, glob or URL as text, or a table in memory."""
    layout: Layout = field(default_factory=Layout)
