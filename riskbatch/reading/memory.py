"""Arrow tables from the tables that a caller holds in memory."""

import json
from typing import Any

import pyarrow as pa

from riskbatch.reading.header_words import folded, likely_headers
from riskbatch.reading.headers import Matcher
from riskbatch.reading.source import Layout
from riskbatch.tables.schema import TableSchema


def is_table(data: Any) -> bool:
    """Whether `data` is a pandas frame or anything that offers an Arrow stream."""
    return hasattr(data, "__arrow_c_stream__") or _is_pandas(data)


def _is_pandas(data: Any) -> bool:
    return hasattr(data, "iloc") and hasattr(data, "columns")


def as_arrow(data: Any, schema: TableSchema, layout: Layout) -> pa.Table:
    """The caller's table in Arrow. Of a pandas frame, a named index becomes columns and unused columns are empty."""
    if isinstance(data, pa.Table):
        return data
    if not _is_pandas(data):
        return pa.table(data)
    labels_in_index = schema.matrix and data.shape[0] == data.shape[1]
    if labels_in_index or any(name is not None and name not in data.columns for name in data.index.names):
        data = data.reset_index(allow_duplicates=True)
    headers = [str(header) for header in data.columns]
    used = set(Matcher(schema, layout).match(headers).headers.values())
    named = {folded(key) for key in (*layout.keep, *layout.drop, layout.join.get("on", ""))}
    used.update(likely_headers("currency", headers), (header for header in headers if folded(header) in named))
    columns = [_cells(data.iloc[:, at]) if name in used else pa.nulls(len(data)) for at, name in enumerate(headers)]
    return pa.table(columns, names=headers)


def _cells(series: Any) -> pa.Array:
    """pandas marks an empty cell with NaN. Mixed objects go on as text, so that the cast names each bad cell."""
    try:
        return pa.array(series, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        return pa.array([None if empty else _text(cell) for cell, empty in zip(series, series.isna(), strict=True)])


def _text(cell: Any) -> str:
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    return json.dumps(cell, default=str) if isinstance(cell, list | tuple) else str(cell)
