"""Input rows between the task that decodes them and the shards that use them.

Each input is decoded once, into bundles sorted by group. A shard is a range of sorted groups, so its rows are
one range of each bundle however they were scattered over files. A bundle waits in an Arrow file, or in its
worker's memory if the inputs are small or the run has no folder.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Values
from riskbatch.batch.cluster.executor import TaskContext
from riskbatch.reading.formats.decode import FilePiece
from riskbatch.reading.read import Reader, Remarks
from riskbatch.reading.source import View
from riskbatch.storage.files import is_url, open_file
from riskbatch.storage.saving import replacing
from riskbatch.tables.ranking import ranks

_BATCH_ROWS = 4096


@dataclass(frozen=True)
class Contents:
    """All that the client learns of a bundle."""

    columns: pa.Schema
    ungrouped: int
    """The rows without a group, which come first."""
    groups: pa.Array
    counts: Values
    remarks: Remarks

    @property
    def rows(self) -> int:
        """The number of rows in the bundle."""
        return self.ungrouped + int(self.counts.sum())


class RowRange(NamedTuple):
    """The rows from `start` to before `stop` of a bundle, as a worker is told of them."""

    bundle: str | int
    """The bundle's file, or its number among the task's held values."""
    start: int
    stop: int


def read_bundle(view: View, pieces: Sequence[FilePiece], _: TaskContext) -> tuple[Contents, pa.Table]:
    """Decodes the pieces, and returns their contents and their rows, sorted by group with the ungrouped first."""
    reader, schema = Reader(*view), view.schema
    table = reader.read(pieces)
    if schema.group_column not in table.column_names or not table.num_rows:
        none = np.empty(0, dtype=np.int32)
        return Contents(table.schema, table.num_rows, pa.array([], pa.string()), none, reader.remarks), table
    ids = table[schema.group_column].combine_chunks()
    places, examples = ranks(ids)
    if (places[1:] < places[:-1]).any():
        # NumPy sorts narrow integers by their digits.
        table = table.take(np.argsort((places + 1).astype(np.min_scalar_type(len(examples))), kind="stable"))
    counts = np.bincount(places + 1, minlength=len(examples) + 1).astype(np.int32)
    return Contents(table.schema, int(counts[0]), ids.take(examples), counts[1:], reader.remarks), table


def store_bundle(view: View, pieces: Sequence[FilePiece], url: str, context: TaskContext) -> Contents:
    """Decodes the pieces into an Arrow file at `url`, and returns their contents."""
    contents, table = read_bundle(view, pieces, context)
    # A task may run twice, and its twin's file may be in use.
    with replacing(url, is_scratch=True) as stream, pa.ipc.new_file(stream, table.schema) as writer:
        writer.write_table(table, max_chunksize=_BATCH_ROWS)
    return contents


def held_contents(context: TaskContext) -> Contents:
    """The contents of the one bundle that the task needs, whose rows stay on the worker."""
    [(contents, _)] = context.held.values()
    return contents


def _open(url: str) -> Any:
    return open_file(url) if is_url(url) else pa.memory_map(url)


def gather(ranges: Sequence[RowRange], columns: pa.Schema, context: TaskContext) -> pa.Table:
    """The ranges as one table, with all of the input's `columns` even if these rows lack some."""
    parts = list(_slices(ranges, context))
    # A single slice then needs no copy.
    if not parts or parts[0].schema != columns:
        parts.insert(0, columns.empty_table())
    return pa.concat_tables(parts, promote_options="default").combine_chunks()


def _slices(ranges: Sequence[RowRange], context: TaskContext) -> Iterator[pa.Table]:
    for bundle, start, stop in ranges:
        if isinstance(bundle, int):
            yield context.held[bundle][1].slice(start, stop - start)
            continue
        with _open(bundle) as stream:
            reader = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(use_threads=False))
            batches = [reader.get_batch(at) for at in range(start // _BATCH_ROWS, (stop - 1) // _BATCH_ROWS + 1)]
        yield pa.Table.from_batches(batches).slice(start % _BATCH_ROWS, stop - start)
