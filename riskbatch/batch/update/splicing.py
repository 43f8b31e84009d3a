"""A task's earlier and newly computed rows, joined in the order of a fresh run."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from riskbatch.arrays import Integers
from riskbatch.batch.receipts import ResultWriter
from riskbatch.batch.update.records import reading_earlier
from riskbatch.batch.update.revision import Revision
from riskbatch.job.workload import Workload
from riskbatch.storage.files import read_whole
from riskbatch.storage.write import SCENARIO, coded_text, conform, plain
from riskbatch.tables.rows import Rows

_PART_ROWS = 2_000_000
_COPIED_BYTES = 200_000
"""A part of this size whose groups are all kept is copied as it is. Smaller ones are joined, lest they multiply."""


class _Piece(NamedTuple):
    """Consecutive rows of one stretch of groups, without the id column, and each row's place among the ids."""

    stretch: int
    rows: pa.Table
    ids: Integers


class _Part(NamedTuple):
    """A whole earlier part that lies within one stretch."""

    stretch: int
    data: bytes
    checksum: str


class Splice:
    """The groups fall into stretches that are kept or computed by turns. This writes each table stretch by stretch."""

    def __init__(
        self, url: str, revision: Revision, workload: Workload, main: Rows, groups: pa.Array, writer: ResultWriter
    ) -> None:
        """`url` is the folder of the earlier results, and `main` has the rows of the `groups`, kept or not."""
        self._url, self._sources, self._writer = url, revision.sources, writer
        self._schemas = {schema.name: schema for schema in workload.results}
        is_kept = np.array([group in revision.kept for group in groups.to_pylist()])
        self._stretches = np.cumsum(np.diff(is_kept, prepend=is_kept[0]))
        self._kept_stretches = set(self._stretches[is_kept].tolist())
        self._stretch_of_kept = dict(zip(groups.filter(is_kept).to_pylist(), self._stretches[is_kept], strict=True))
        # By id column, the ids and the stretch of each. A company's results name its reserves.
        self._ids = {str(workload.table.group_column): (groups, self._stretches)}
        for column in {str(schema.group_column) for schema in workload.results} - self._ids.keys():
            owners = pc.index_in(main.cells(str(workload.table.group_column)), groups).to_numpy()
            self._ids[column] = main.cells(column), self._stretches[owners]
        self._earlier = {name: self._earlier_pieces(name) for name in self._schemas}
        self._next: dict[str, _Piece | _Part | None] = {}
        self._waiting: dict[str, list[_Piece]] = defaultdict(list)
        self._waiting_rows: dict[str, int] = defaultdict(int)

    def add(self, tables: Mapping[str, pa.Table]) -> None:
        """Takes computed results, in the order of their groups, and puts the earlier rows that precede them first."""
        for name, table in tables.items():
            rows = conform(table, self._schemas[name]).drop_columns(SCENARIO.name)
            for piece in self._pieces(name, rows):
                self._take_earlier(name, piece.stretch)
                self._append(name, piece)

    def finish(self, done: int) -> dict[str, pa.Table]:
        """The rows that are not written yet, up to the end of the first `done` groups."""
        for name in self._schemas:
            self._take_earlier(name, self._stretches[done] if done < len(self._stretches) else len(self._stretches))
        return {name: self._joined(name) for name, pieces in self._waiting.items() if pieces}

    def _take_earlier(self, name: str, before: int) -> None:
        while (piece := self._next.pop(name, None) or next(self._earlier[name], None)) and piece.stretch < before:
            if isinstance(piece, _Piece):
                self._append(name, piece)
            else:
                self._flush(name)
                self._writer.copy(name, piece.data, piece.checksum)
        self._next[name] = piece

    def _append(self, name: str, piece: _Piece) -> None:
        if self._waiting_rows[name] >= _PART_ROWS:
            self._flush(name)
        self._waiting[name].append(piece)
        self._waiting_rows[name] += len(piece.ids)

    def _flush(self, name: str) -> None:
        if self._waiting_rows[name]:
            self._writer.add({name: self._joined(name)})
        self._waiting[name], self._waiting_rows[name] = [], 0

    def _joined(self, name: str) -> pa.Table:
        column, pieces = str(self._schemas[name].group_column), self._waiting[name]
        labels = self._ids[column][0].to_numpy(zero_copy_only=False)
        ids = coded_text(labels, np.concatenate([piece.ids for piece in pieces]))
        return pa.concat_tables(piece.rows for piece in pieces).append_column(column, ids)

    def _pieces(self, name: str, table: pa.Table) -> Iterator[_Piece]:
        """The table cut where the stretch changes, without the rows of other tasks' groups."""
        column = str(self._schemas[name].group_column)
        known, stretches = self._ids[column]
        ids = np.concatenate([np.empty(0, np.int32), *(_places(chunk, known) for chunk in table[column].chunks)])
        rows = plain(table.drop_columns(column))
        if not len(ids):  # a table without rows is there all the same
            yield _Piece(-1, rows, ids)
            return
        starts = np.append(0, np.flatnonzero(ids[1:] != ids[:-1]) + 1)
        own = np.append(stretches, -1)[ids[starts]]
        opens = np.diff(own, prepend=-2) != 0
        for stretch, (start, stop) in zip(own[opens], pairwise([*starts[opens], len(ids)]), strict=True):
            if stretch >= 0:
                yield _Piece(int(stretch), rows.slice(start, stop - start), ids[start:stop])

    def _earlier_pieces(self, name: str) -> Iterator[_Piece | _Part]:
        column = str(self._schemas[name].group_column)
        with reading_earlier():
            for record in self._sources:
                stretch, *others = {self._stretch_of_kept.get(group, -1) for group in record.groups}
                for part, checksum in record.parts.get(name, {}).items():
                    data = read_whole(f"{self._url}/{name}/{part}")
                    if checksum and not others and len(data) >= _COPIED_BYTES:
                        if hashlib.sha256(data).hexdigest() != checksum:
                            raise ValueError("the part does not match its checksum")
                        yield _Part(int(stretch), data, checksum)
                        continue
                    for piece in self._pieces(name, _decoded(data, column)):
                        if piece.stretch < 0 or piece.stretch in self._kept_stretches:
                            yield piece


def _decoded(data: bytes, id_column: str) -> pa.Table:
    options = {"read_dictionary": [id_column], "pre_buffer": False, "page_checksum_verification": True}
    file = pq.ParquetFile(pa.BufferReader(data), **options)
    return file.read([name for name in file.schema_arrow.names if name != SCENARIO.name], use_threads=False)


def _places(ids: pa.Array, known: pa.Array) -> Integers:
    """By row, where its id is among the known, or -1."""
    if pa.types.is_dictionary(ids.type):
        return _places(ids.dictionary, known)[ids.indices.to_numpy()]
    return pc.index_in(ids, known).fill_null(-1).to_numpy()
