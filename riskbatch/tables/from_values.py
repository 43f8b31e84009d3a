"""Rows from Python values, for notebooks and for settings that are declared as columns."""

import contextlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from riskbatch.arrays import Floats
from riskbatch.errors import InputError, Problem
from riskbatch.tables.checks import suggestion
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import ARROW_TYPES, TableSchema

_DEPTH = {"numbers": 1, "matrix": 2}


def _plain(value: Any) -> Any:
    """Arrays and sequences, ragged ones too, as lists."""
    if isinstance(value, list | tuple):
        return [_plain(cell) for cell in value]
    plain = np.asarray(value).tolist()
    return _plain(plain) if isinstance(plain, list) and np.asarray(value).dtype == object else plain


def _depth(value: Any) -> int:
    return 1 + max(map(_depth, value), default=0) if isinstance(value, list) else 0


def literal_rows(schema: TableSchema, values: Mapping[str, Any]) -> Rows:
    """Rows of the declared kinds, with ranges not yet checked.

    Each value is one cell, which all rows share, or a sequence with a cell for each row.
    """
    columns, problems = {}, []
    for name, value in values.items():
        column = schema.column(name)
        if column is None:
            known = {column.name for column in schema.all_columns}
            problems.append(Problem(f"is not known; {suggestion(name, known)}", column=name))
            continue
        plain = _plain(value)
        listed = plain if _depth(plain) > _DEPTH.get(column.kind, 0) else [plain]
        try:
            columns[name] = pa.array(listed).cast(ARROW_TYPES[column.kind])
        except pa.ArrowException:
            problems.append(Problem(f"must be of kind {column.kind!r}", column=name, value=repr(value)))
    lengths = {len(cells) for cells in columns.values()} - {1}
    if len(lengths) > 1:
        problems.append(Problem(f"the columns have different lengths {sorted(lengths)}; give one value a row"))
    if problems:
        raise InputError(problems)
    same = np.zeros(max(lengths, default=1), dtype=np.int64)
    return Rows(schema, pa.table({name: c.take(same) if len(c) == 1 else c for name, c in columns.items()}))


def rising_times(times: ArrayLike, *, finite: bool = True) -> Floats:
    """The times, in years, as a 1-D array.

    Raises `InputError` unless they are positive and rising, and finite if that is asked.
    """
    with contextlib.suppress(TypeError, ValueError):
        dates = np.array(times, dtype=np.float64, ndmin=1)
        rising = dates.ndim == 1 and len(dates) and (dates > np.append(0, dates[:-1])).all()
        if rising and (dates[-1] < np.inf or not finite):
            return dates
    raise InputError(f"times must be positive{', finite' if finite else ''} and rising")
