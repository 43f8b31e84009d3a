"""Where an input table comes from, and the job's description of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from riskbatch.tables.schema import Column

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


@dataclass(frozen=True)
class Source:
    """One input of a job: its data, and how to read it."""

    data: Any
    """A file, folder, glob or URL as text, or a table in memory."""
    layout: Layout = field(default_factory=Layout)
