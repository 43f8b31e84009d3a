"""Result tables in their declared form, and as Parquet parts."""

from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from riskbatch.arrays import Values
from riskbatch.errors import Problem
from riskbatch.tables.schema import Column, TableSchema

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
    declared = schema.arrow_schema()
    if (unknown := [name for name in table.column_names if name not in declared.names]) and not schema.is_open:
        raise ValueError(f"the result table {schema.name} does not declare {sorted(unknown)}")
    first = np.zeros(table.num_rows, dtype=np.int8)
    columns = {SCENARIO.name: pa.DictionaryArray.from_arrays(first, [scenario], safe=False)}
    for column in declared:
        cells = table[column.name] if column.name in table.column_names else pa.nulls(table.num_rows, column.type)
        coded = pa.types.is_dictionary(cells.type) and cells.type.value_type == column.type == pa.string()
        columns[column.name] = cells if coded or cells.type == column.type else cells.cast(column.type)
    return pa.table(columns | {name: table[name] for name in unknown})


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
        chunks.append(used.take(own - first))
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
    text = [field.name for field in table.schema if field.type == pa.string() or pa.types.is_dictionary(field.type)]
    sink = pa.BufferOutputStream()
    # Dictionaries pay only for text, and statistics for the scenario and the group, by which rows are sorted.
    # Without the Arrow schema, every reader sees dictionary-encoded ids as plain text.
    with pq.ParquetWriter(
        sink,
        table.schema,
        use_dictionary=text,
        write_statistics=text[:2],
        store_schema=False,
        write_page_checksum=True,
        write_batch_size=32_768,
        max_rows_per_page=2**17,
        compression={name: "snappy" if _packs(table[name]) else "none" for name in table.column_names},
    ) as writer:
        writer.write_table(table, _GROUP_ROWS)
        if footer:
            writer.add_key_value_metadata(footer)
    return memoryview(sink.getvalue())


def _packs(cells: pa.ChunkedArray) -> bool:
    """Whether compression is worth its time. Most computed numbers look like noise to it."""
    if cells.type != pa.float64() or cells.null_count or len(cells) < 16 * _SAMPLE_ROWS:
        return True
    sample = np.concatenate([cells[len(cells) * at // 4 :][:_SAMPLE_ROWS].to_numpy() for at in range(4)])
    return bool(pa.compress(sample, "snappy").size < 0.75 * sample.nbytes)
