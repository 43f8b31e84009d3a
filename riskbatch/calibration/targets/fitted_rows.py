"""For targets whose parameters are columns of an input: its rows before and after the fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags
from riskbatch.calibration.schemas import STATUSES, status_of
from riskbatch.calibration.search.fit import Parameter
from riskbatch.calibration.search.parameters import Cells
from riskbatch.calibration.target import Solved
from riskbatch.job.settings import Calibration
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import Column, TableSchema

FIT_STATUS = Column("fit_status", "how the fit ended; empty without quotes", kind="text", choices=STATUSES)


def fitted_schema(table: TableSchema) -> TableSchema:
    """The schema of the result `fitted_<input>`: the input's columns and `fit_status`."""
    return TableSchema(
        name=f"fitted_{table.name}",
        summary=f"The input {table.name} with the fitted parameters, ready for `run`. It also has the models' columns.",
        columns=(*(column for column in table.columns if not column.switches), FIT_STATUS),
        group_column=table.group_column,
        is_open=True,
    )


def with_optional(table: TableSchema, *names: str) -> TableSchema:
    """The schema with these columns optional, as a calibration can fill them."""
    return replace(table, columns=tuple(replace(c, optional=True) if c.name in names else c for c in table.columns))


def keys_of(rows: Rows, ids: Sequence[Column]) -> list[tuple[Any, ...]]:
    """Each row's cells in the columns `ids`, with None for an empty one."""
    return list(zip(*(rows.objects(column.name) for column in ids), strict=True))


def quoted_rows(rows: Rows, quotes: Rows, ids: Sequence[Column]) -> Flags:
    """For each row, whether a quote names it. A quote whose first id is empty serves every group."""
    quoted = set(keys_of(quotes, ids))
    return np.array([key in quoted or (None, *key[1:]) in quoted for key in keys_of(rows, ids)], dtype=np.bool_)


def check_quoted(rows: Rows, quoted: Flags, calibration: Calibration) -> tuple[Finding, Finding]:
    """The error of a row that has quotes but another model, and the warning of one with the model but no quotes."""
    model = calibration.model
    named = rows.objects("model") == model
    implied = ~rows.filled("model") & np.any([rows.filled(name) for name in calibration.free], axis=0)
    other = f"has quotes, but calibration.model is {model!r}; change either, or leave the cell empty"
    return (
        Finding(quoted & rows.filled("model") & ~named, "model", other),
        Finding(~quoted & (named | implied), None, "has no quotes, so it is not fitted and is passed on as it is"),
    )


def started(
    rows: Rows, quoted: Flags, calibration: Calibration, parameters: Callable[[Cells], list[Parameter]]
) -> Rows:
    """The rows with the model, and with starts in the empty cells, so that they can be checked as `run` would."""
    chosen = np.flatnonzero(quoted & (rows.objects("model", calibration.model) == calibration.model))
    starts = [parameters(cells) for cells in rows.table.take(chosen).to_pylist()]
    table = with_cells(rows.table, "model", dict.fromkeys(chosen.tolist(), calibration.model), pa.string())
    for index, name in enumerate(calibration.free):
        kept = rows.filled(name) & (name not in calibration.starts)
        cells = {row: own[index].start for row, own in zip(chosen.tolist(), starts, strict=True) if not kept[row]}
        table = with_cells(table, name, cells, pa.float64())
    return Rows(rows.schema, table)


def fitted_table(rows: Rows, ids: Sequence[Column], calibration: Calibration, solved: Solved) -> pa.Table:
    """The rows, with the model, the fitted values and `fit_status` filled in for those that were solved."""
    solutions = {tuple(fit.ids.values()): solution for fit, solution in solved}
    own = {row: solutions[key] for row, key in enumerate(keys_of(rows, ids)) if key in solutions}
    table = with_cells(rows.table.select(rows.names), "model", dict.fromkeys(own, calibration.model), pa.string())
    for index, name in enumerate(calibration.free):
        table = with_cells(table, name, {row: solution.values[index] for row, solution in own.items()}, pa.float64())
    return with_cells(table, FIT_STATUS.name, {row: status_of(found) for row, found in own.items()}, pa.string())


def with_cells(table: pa.Table, name: str, cells: Mapping[int, object], kind: pa.DataType) -> pa.Table:
    """The table with these cells, by row, set in the column `name`, which is added or moved to the end."""
    present = name in table.column_names
    earlier = table[name].to_pylist() if present else [None] * table.num_rows
    column = pa.array([cells.get(row, cell) for row, cell in enumerate(earlier)], kind)
    return (table.drop_columns(name) if present else table).append_column(name, column)
