"""Result tables in their declared form, and as Parquet parts."""

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from riskbatch.arrays import Values
from riskbatch.errors import Problem
from riskbatch.tables.schema import ARROW_TYPES, Column, TableSchema

_GROUP_ROWS = 2**20
_SAMPLE_ROWS = 512
BASE_SCENARIO = "base"
SCENARIO = Column("scenario", 'the scenario; "base" without one', kind="text")
REJECTED = TableSchema(
    name="rejected",
    summary='Each problem that made a run with output.on_error = "reject" leave something out.',
    columns=(
        Column("file", "the input file", kind="text"),
        Column("row", "the line of a text file, or the row of another table, from 1", kind="integer"),
        Column("group", "the portfolio, reserve or contract that was left out", kind="text"),
        Column("id", "the row's own id", kind="text"),
        Column("column", "the column at fault", kind="text"),
        Column("value", "the value found", kind="text"),
        Column("reason", "what is wrong and how to mend it", kind="text"),
    ),
)


def stored_schema(schema: TableSchema) -> pa.Schema:
    """The Arrow schema of a result table as it is stored: `scenario`, then the declared columns."""
    return schema.arrow_schema().insert(0, pa.field(SCENARIO.name, pa.string()))


def conform(table: pa.Table, schema: TableSchema, scenario: str = BASE_SCENARIO) -> pa.Table:
    """`scenario`, then the declared columns in order; those not given are empty.

    Text may stay dictionary-encoded, which Parquet writes fastest; `plain` decodes it.
    """
    given = dict(zip(table.column_names, table.columns, strict=True))
    first = np.zeros(table.num_rows, dtype=np.int8)
    columns = {SCENARIO.name: pa.DictionaryArray.from_arrays(first, pa.array([scenario], pa.string()), safe=False)}
    for column in schema.columns:
        kind = ARROW_TYPES[column.kind]
        cells = given.pop(column.name) if column.name in given else pa.nulls(table.num_rows, kind)
        coded = pa.types.is_dictionary(cells.type) and cells.type.value_type == kind == pa.string()
        columns[column.name] = cells if coded or cells.type == kind else cells.cast(kind)
    if given and not schema.is_open:
        raise ValueError(f"the result table {schema.name} does not declare {sorted(given)}")
    return pa.table(columns | given)


def plain(table: pa.Table) -> pa.Table:
    """The table with its dictionary-encoded text decoded."""
    columns = [cells.cast(pa.string()) if pa.types.is_dictionary(cells.type) else cells for cells in table.columns]
    return pa.table(columns, names=table.column_names)


def coded_text(labels: Values, codes: Values) -> pa.ChunkedArray:
    """`labels[codes]`, dictionary-encoded. Each row group stores its chunk's whole dictionary, so it gets its own."""
    chunks = []
    for start in range(0, len(codes), _GROUP_ROWS):
        own = codes[start : start + _GROUP_ROWS]
        first = own.min()
        used = pa.array(labels[first : own.max() + 1], pa.string()).dictionary_encode()
        is_distinct = len(used.dictionary) == len(used) and not used.null_count
        places = (own - first).astype(np.int32, copy=False)
        chunks.append(
            pa.DictionaryArray.from_arrays(places, used.dictionary, safe=False) if is_distinct else used.take(places)
        )
    return pa.chunked_array(chunks, pa.dictionary(pa.int32(), pa.string()))


def rejected_table(problems: Iterable[Problem]) -> pa.Table:
    """The result table `rejected`, with a row for each problem."""
    rows = [
        {column.name: getattr(problem, column.name) for column in REJECTED.columns}
        | {SCENARIO.name: problem.scenario or BASE_SCENARIO}
        for problem in problems
    ]
    return pa.Table.from_pylist(rows, stored_schema(REJECTED))


def as_parquet(table: pa.Table, footer: Mapping[str, str] | None = None) -> memoryview:
    """The bytes of a Parquet file that holds the table, with page checksums and the `footer` as its metadata."""
    columns = dict(zip(table.column_names, table.columns, strict=True))
    text = [name for name, cells in columns.items() if cells.type == pa.string() or pa.types.is_dictionary(cells.type)]
    sink = pa.BufferOutputStream()
    # Dictionaries pay only for text that repeats, and statistics for the scenario and the group, which sort the rows.
    # Without the Arrow schema, every reader sees dictionary-encoded ids as plain text.
    with pq.ParquetWriter(
        sink,
        table.schema,
        use_dictionary=[name for name in text if _repeats(columns[name])],
        write_statistics=text[:2],
        store_schema=False,
        write_page_checksum=True,
        write_batch_size=32_768,
        max_rows_per_page=2**17,
        compression={name: "snappy" if _packs(cells) else "none" for name, cells in columns.items()},
    ) as writer:
        writer.write_table(table, _GROUP_ROWS)
        if footer:
            writer.add_key_value_metadata(footer)
    return memoryview(sink.getvalue())


def _repeats(text: pa.ChunkedArray) -> bool:
    """Whether a dictionary is worth its time, going by the first cells."""
    if pa.types.is_dictionary(text.type) or len(text) < _SAMPLE_ROWS:
        return True
    return 2 * len(pc.unique(text[:_SAMPLE_ROWS])) < _SAMPLE_ROWS


def _packs(cells: pa.ChunkedArray) -> bool:
    """Whether compression is worth its time. Most computed numbers look like noise to it."""
    if cells.type != pa.float64() or cells.null_count or len(cells) < 16 * _SAMPLE_ROWS:
        return True
    sample = np.concatenate([cells[len(cells) * at // 4 :][:_SAMPLE_ROWS].to_numpy() for at in range(4)])
    return bool(pa.compress(sample, "snappy").size < 0.75 * sample.nbytes)
