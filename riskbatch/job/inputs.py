"""The `[inputs]` section."""

import io
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import Field

from riskbatch.job.settings import Section
from riskbatch.job.validation import validated
from riskbatch.reading.cast import EXPECTED, cast_value
from riskbatch.reading.dates import is_date_format
from riskbatch.reading.memory import is_table
from riskbatch.reading.rules.tally import amount_column
from riskbatch.reading.source import Layout, Source, units_of
from riskbatch.tables.checks import suggestion
from riskbatch.tables.schema import TableSchema

RowNumber = Annotated[int, Field(ge=1, lt=2**63, strict=True)]
_LAST_HEADER_ROW = 10_000
AS_OF = re.compile(r"\{as_of(?::([^{}]+))?\}")


class Join(Section):
    """A second table with one row a key, from which an input takes further columns."""

    path: str = Field(min_length=1)
    """A file, folder, glob or URL, relative to the job file."""
    on: str
    """The header of the key, in both tables."""
    sheet: str | None = None
    """The sheet of a workbook."""
    encoding: str | None = None
    """The code page of a text file without a byte-order mark."""
    header_row: RowNumber | None = Field(default=None, le=_LAST_HEADER_ROW)
    """The row that names the columns."""


class Input(Section):
    """One input: where it is, and how to read it."""

    path: Any
    """A file, folder, glob or URL, relative to the job file."""
    columns: dict[str, str] = Field(default={})
    """For each of our columns that the file names otherwise, its header there."""
    units: dict[str, Literal["bp", "percent", "decimal", "days", "months", "years"]] = Field(default={})
    """The unit of a column's bare numbers. A cell's own % or bp comes first."""
    defaults: dict[str, Any] = Field(default={})
    """Values, as decimals, for absent columns and empty cells."""
    labels: dict[str, dict[str, str]] = Field(default={})
    """For a text column such as `rating`, the label that stands for each of the file's; others stay as they are."""
    ignore: list[str] = Field(default=[])
    """Headers to leave unread although they name one of our columns."""
    missing: list[str] = Field(default=[])
    """Texts that stand for an empty cell, such as "-"."""
    sheet: str | None = None
    """The sheet of a workbook."""
    encoding: str | None = None
    """The code page of a text file without a byte-order mark, such as "cp1252"."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of numbers in text. Default: the one that the file's numbers allow."""
    header_row: RowNumber | None = Field(default=None, le=_LAST_HEADER_ROW)
    """The row of a text file or sheet that names the columns. Default: the one that names most of ours."""
    skip_rows: list[RowNumber] = Field(default=[])
    """Rows to leave out of each file, such as notes, numbered as in messages."""
    keep_rows: list[RowNumber] = Field(default=[])
    """Rows that count although they look like totals."""
    row_ids: bool = False
    """Whether to make each row's id from its file and row number, for a file without ids."""
    date_format: str | None = None
    """How dates are spelt, as for `strptime`: "%d/%m/%Y". "excel" reads a spreadsheet's day numbers."""
    overdue: Literal["repaid", "open"] | None = None
    """A loan whose maturity has passed is left out as `repaid`, or stays `open` without a maturity."""
    header: list[str] = Field(default=[])
    """The column names of a text file or sheet that has none."""
    version: int | None = Field(default=None, ge=0, strict=True)
    """The version of a Delta table. Default: the latest."""
    keep: dict[str, Any] = Field(default={})
    """By header, the values of the rows that count. "{as_of}" matches the run's date."""
    drop: dict[str, Any] = Field(default={})
    """By header, the values of the rows to leave out."""
    loan_ids: Literal["rows"] | None = None
    """`rows`: rows with one obligor_id are that obligor's loans."""
    negative: Literal["zero", "net"] | None = None
    """A negative exposure counts as `zero`, or is set off against the obligor's other loans (`net`)."""
    join: Join | None = None
    """Further columns from a second table."""
    total: Decimal | None = None
    """The ledger's total exposure. The run is refused unless the rows that count add up to it, to its last digit."""


def read_inputs(section: Any, schemas: Mapping[str, TableSchema]) -> tuple[dict[str, Source], list[str]]:
    """By name the inputs that are soundly described, and a message for each mistake in the others."""
    if not isinstance(section, dict) or not section:
        return {}, ['the job has no inputs; add a section [inputs] with, say, obligors = "book.parquet"']
    sources, messages = {}, []
    for name, value in section.items():
        if name not in schemas:
            messages.append(f"inputs.{name} is not a known input; {suggestion(name, schemas)}")
            continue
        entry, mistakes = validated(Input, value if isinstance(value, dict) else {"path": value}, f"inputs.{name}.")
        if entry is not None:
            mistakes = [f"inputs.{name}{mistake}" for mistake in _mistakes(entry, schemas[name])]
            if not mistakes:
                sources[name] = Source(entry.path, _layout(entry))
        messages += mistakes
    return sources, messages


def _layout(entry: Input) -> Layout:
    """Dates and listed values become text, which the manifest can hold."""
    defaults = {name: _as_text(value) if isinstance(value, date) else value for name, value in entry.defaults.items()}
    keys = entry.model_dump(exclude={"path"})
    keys.update(defaults=defaults, total=None if entry.total is None else str(entry.total))
    keys["join"] = entry.join.model_dump(exclude_none=True) if entry.join else {}
    for rule in ("keep", "drop"):
        keys[rule] = {header: list(map(_as_text, _listed(values))) for header, values in keys[rule].items()}
    return Layout(**keys)


def _listed(values: Any) -> list[Any]:
    return values if isinstance(values, list) else [values]


def _as_text(value: Any) -> str:
    return str(value)[:10] if isinstance(value, date) else str(value)


def filled(text: str, as_of: date | None) -> str:
    """The text with the date in it: `{as_of}` becomes 2025-12-31, and `{as_of:%Y%m%d}` 20251231."""
    return AS_OF.sub(lambda match: format(as_of, match[1] or ""), text) if as_of else text


def on_date(layout: Layout, as_of: date | None) -> Layout:
    """The layout with `{as_of}` filled in the values of `keep` and `drop` and in the path of `join`."""
    keep, drop = (
        {key: [filled(value, as_of) for value in values] for key, values in rule.items()}
        for rule in (layout.keep, layout.drop)
    )
    join = {key: filled(value, as_of) if key == "path" else value for key, value in layout.join.items()}
    return replace(layout, keep=keep, drop=drop, join=join)


def _mistakes(entry: Input, schema: TableSchema) -> Iterator[str]:
    if not (entry.path.strip() if isinstance(entry.path, str) else is_table(entry.path)):
        found = "empty" if isinstance(entry.path, str) else f"of type {type(entry.path).__name__}"
        yield f" is {found}; give a path, folder, glob or URL, or an Arrow, pandas or Polars table"
    yield from _option_mistakes(entry, schema)
    known = {f"{column.name}_5y" if column.by_tenor else column.name for column in schema.all_columns}
    for key in ("columns", "units", "defaults", "labels"):
        for name, value in getattr(entry, key).items():
            column = schema.column(name)
            if schema.matrix:
                if key != "defaults" or value != 0:
                    yield f".{key} does not apply to a matrix; give its cells as decimals"
            elif column is None and key == "columns" and schema.column(value):
                yield f'.columns.{name} is the wrong way round; write {value} = "{name}"'
            elif column is None:
                yield f".{key}.{name} is not a column of {schema.name}; {suggestion(name, known)}"
            elif key == "units" and (column.kind != "number" or value not in units_of(column)):
                fitting = " or ".join(units_of(column)) if column.kind == "number" else ""
                yield f".units.{name} cannot be in {value}; " + (f"use {fitting}" if fitting else "it takes no unit")
            elif key == "labels" and column.kind != "text":
                yield f".labels.{name} does not apply, as the column is not text"
            elif key == "defaults" and cast_value(value, column.kind) is None:
                yield f".defaults.{name} = {value!r} must be {EXPECTED[column.kind]}"


def _rule_mistakes(entry: Input, schema: TableSchema) -> Iterator[str]:
    unfit = [key for key in ("overdue", "negative", "loan_ids") if schema.name != "obligors"]
    unfit += ["total"] * (amount_column(schema) is None) + ["join"] * schema.matrix
    yield from (
        f".{key} does not apply to {schema.name}; remove it" for key in unfit if getattr(entry, key) is not None
    )
    for rule in ("keep", "drop"):
        for header, values in getattr(entry, rule).items():
            if not _listed(values) or not all(isinstance(one, str | int | float | date) for one in _listed(values)):
                yield f'.{rule}.{header} = {values!r} must list at least one value, as in ["Current", "Late"]'
    if entry.loan_ids and "loan_id" in entry.columns:
        yield ".loan_ids would replace the loan_id that the job also gives; keep one of them"
    if repeated := [name for name in entry.header if name and entry.header.count(name) > 1]:
        yield f'.header lists {repeated[0]!r} twice; give each column a name of its own, or ""'


def _option_mistakes(entry: Input, schema: TableSchema) -> Iterator[str]:
    for key, encoding in (("encoding", entry.encoding), ("join.encoding", entry.join and entry.join.encoding)):
        try:
            io.TextIOWrapper(io.BytesIO(), encoding or "utf-8")
        except (LookupError, ValueError):
            yield f'.{key} = {encoding!r} is not known; name a code page such as "cp1252"'
    yield from _rule_mistakes(entry, schema)
    if entry.date_format is not None and not is_date_format(entry.date_format):
        yield f'.date_format = {entry.date_format!r} must give a year and a month as for strptime, such as "%d/%m/%Y"'
    if both := sorted(set(entry.skip_rows) & set(entry.keep_rows)):
        yield f".keep_rows and skip_rows both list row {both[0]}; take it out of one"
    if entry.row_ids and (schema.matrix or schema.id_column in (None, schema.group_column, "rating")):
        yield f".row_ids does not apply to {schema.name}, whose ids have a meaning"
    elif entry.row_ids and schema.id_column in (*entry.columns, *entry.defaults):
        yield f".row_ids would replace the {schema.id_column} that the job also gives; keep one of them"
