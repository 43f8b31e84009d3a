"""For each portfolio, reserve or contract, a digest of all that decides its results."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Integers
from riskbatch.job.identity import digest
from riskbatch.job.settings import Settings
from riskbatch.tables.hashing import Hashes, mixed, row_hashes, text_hash
from riskbatch.tables.rows import FILE, ROW, Rows
from riskbatch.tables.schema import TableSchema

_WITHOUT_EFFECT = {"output": {"path", "report", "on_error"}}


def group_digests(settings: Settings, tables: Mapping[str, Rows], main: TableSchema, groups: pa.Array) -> Hashes:
    """By group, a digest of the settings, its own rows, and the rows that all groups share.

    The order of the main table's rows does not count, nor do the files and lines that rows come from.
    """
    digests = np.full(len(groups), text_hash(digest(settings.model_dump(mode="json", exclude=_WITHOUT_EFFECT))))
    for name, rows in tables.items():
        owners, salt = _owners(rows, main, groups), repr([name, rows.names if rows.schema.matrix else ()])
        hashes = row_hashes(rows.table, [column for column in rows.names if column != _owning_column(rows, main)])
        if name != main.name:
            hashes += _places_within(owners).astype(np.uint64)
        digests += _sums(mixed(hashes, salt), owners, len(groups))
    return digests


def place_digests(tables: Mapping[str, Rows], main: TableSchema, groups: pa.Array) -> Hashes:
    """By group, a digest of the file and line of each row that it uses, which its warnings may quote."""
    digests = np.zeros(len(groups), np.uint64)
    for rows in tables.values():
        digests += _sums(row_hashes(rows.table, [*rows.names, FILE, ROW]), _owners(rows, main, groups), len(groups))
    return digests


def _owning_column(rows: Rows, main: TableSchema) -> str | None:
    """The column that says whose each row is, if there is one."""
    column = rows.schema.group_column
    return column if column and column == main.group_column and rows.has(column) else None


def _owners(rows: Rows, main: TableSchema, groups: pa.Array) -> Integers:
    """By row, its group's place; the number of groups if all share it, and one more if it is another group's."""
    if (column := _owning_column(rows, main)) is None:
        return np.full(len(rows), len(groups))
    codes, examples = rows.ranks(column)
    labels = rows.cells(column).take(examples)
    places = np.arange(len(groups)) if labels.equals(groups) else pc.index_in(labels, groups).fill_null(len(groups) + 1)
    return np.append(places, len(groups))[codes]  # an empty cell has the code -1


def _places_within(owners: Integers) -> Integers:
    order = np.argsort(owners, kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    return places


def _sums(hashes: Hashes, owners: Integers, count: int) -> Hashes:
    sums = np.zeros(count + 2, np.uint64)
    np.add.at(sums, owners, hashes)
    return sums[:count] + mixed(sums[count : count + 1])
