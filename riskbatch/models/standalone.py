"""Exit curves without a job."""

import contextlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from riskbatch.errors import AccuracyWarning, InputError, Problem
from riskbatch.job.settings import Market, Settings
from riskbatch.job.validation import validated
from riskbatch.job.views import switched
from riskbatch.models.catalogue import model_tables
from riskbatch.models.curves import check_model_tables, check_models, row_curves
from riskbatch.models.model import Context, ExitCurves
from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.decode import split_table
from riskbatch.reading.memory import as_arrow, is_table
from riskbatch.reading.read import Reader
from riskbatch.reading.source import Layout
from riskbatch.tables.checks import check_columns
from riskbatch.tables.from_values import literal_rows, rising_times
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import TableSchema


def exit_curves(model: str, times: ArrayLike, *, rate: float = 0.0, **columns: Any) -> ExitCurves:
    """Default and prepayment probabilities, as arrays of obligors by `times` (in years).

    `columns` are those of the `obligors` table: one value for all obligors, or a sequence with one for each.
    The inputs that models read, such as `ratings` and `transitions`, go there too, as Arrow, pandas or Polars
    tables or as dicts of columns. `rate` is the job's `market.rate`, which models such as `cds` need.
    """
    dates = rising_times(times)
    market, mistakes = validated(Market, {"rate": rate})
    if market is None:
        raise InputError(map(Problem, mistakes))
    schema = switched(obligors_schema(), Settings())
    tables = {side.name: _side_rows(side, columns.pop(side.name)) for side in model_tables() if side.name in columns}
    rows = literal_rows(schema, {"model": model, **columns})
    context = Context(Settings(market=market), tables)
    errors, notes = check_models(rows, context)
    errors += check_columns(rows, [column for column in schema.columns if not column.required])
    if problems := check_model_tables(context) + rows.problems(errors):
        raise InputError(problems)
    curves = row_curves(rows, dates, context)
    if problems := rows.problems(curves.errors):
        raise InputError(problems)
    for problem in dict.fromkeys(rows.problems(notes + curves.warnings)):
        warnings.warn(str(problem), AccuracyWarning, stacklevel=2)
    if curves.prepay is None:
        curves.prepay = np.zeros_like(curves.default)
    return curves


def _side_rows(schema: TableSchema, data: Any) -> Rows:
    if isinstance(data, Mapping):
        with contextlib.suppress(pa.ArrowException, TypeError):
            data = pa.table(data)
    if not is_table(data):
        raise InputError(f"{schema.name} must be a table, or a dict of columns of one length")
    reader = Reader(schema, Layout())
    table = reader.read(split_table(schema.name, as_arrow(data, schema, Layout())))
    if problems := reader.remarks.file_errors + reader.remarks.cell_errors:
        raise InputError(problems)
    return Rows(schema, table)
