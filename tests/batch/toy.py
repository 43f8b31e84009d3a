"""Workloads without mathematics: they add up amounts."""

import os
import time
from pathlib import Path

import numpy as np
import pyarrow as pa

from riskbatch.batch.cluster.launch import ClusterOptions
from riskbatch.batch.runner import Runner
from riskbatch.errors import Problem
from riskbatch.job.workload import ShardResult, Workload
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding
from riskbatch.tables.schema import NOT_NEGATIVE, ZERO_TO_ONE, Column, TableSchema

FAILS, WARNS, CRASHES, SPREADS = 13.0, 7.0, 666.0, 4242.0
WAITS, WARNS_TWICE = 555.0, 77.0
BOOK_ID = Column("book_id", "the book", kind="text", optional=True)
AMOUNT = Column("amount", "an amount", "money", NOT_NEGATIVE)


def grouped(name, *columns):
    return TableSchema(name=name, summary="", columns=(BOOK_ID, *columns), id_column="item_id", group_column="book_id")


ITEMS = grouped(
    "items",
    Column("item_id", "an id", kind="text"),
    AMOUNT,
    Column("share", "a share", "fraction", ZERO_TO_ONE, optional=True),
)
FEES = grouped("fees", AMOUNT)
NOTES = grouped("notes", AMOUNT)
PILES = grouped("piles", AMOUNT)
TOTALS = grouped("totals", Column("total", ""), Column("side", ""), Column("processes", "", kind="integer"))


def check(shard):
    outcome = ShardResult()
    for rows in shard.tables.values():
        outcome.errors += rows.problems(check_columns(rows, rows.schema.columns))
        outcome.warnings += rows.problems([Finding(rows.numbers("amount") == WARNS, "amount", "is lucky")])
    outcome.warnings += repeated_warnings(next(iter(shard.tables.values())))
    return outcome


def repeated_warnings(rows):
    return rows.problems([Finding(rows.numbers("amount") == WARNS_TWICE, "amount", "is doubly lucky")])


def wait_at(gate):
    """Says which process has arrived, and stays until the test opens the gate."""
    Path(f"{gate}.{os.getpid()}").touch()
    deadline = time.monotonic() + 120
    while not Path(gate).exists() and time.monotonic() < deadline:
        time.sleep(0.02)


def process_id(block):
    time.sleep(0.02)
    return block, os.getpid()


def sums(rows, books):
    codes, labels = rows.codes("book_id")
    totals = np.bincount(codes + 1, rows.numbers("amount"), len(labels) + 1)
    assert set(labels) <= set(books), "a shard got rows of another's groups"
    own = dict(zip(labels, totals[1:], strict=True))
    return [totals[0] + own.get(book, 0.0) for book in books]


def adding(main, side, result):
    def compute(shard):
        rows = shard.tables[main]
        amounts, books = rows.numbers("amount"), rows.codes("book_id")[1]
        if CRASHES in amounts:
            raise ZeroDivisionError("a bug")
        for gate in rows.objects("item_id")[amounts == WAITS]:
            wait_at(gate)
        columns = {"total": sums(rows, books), "book_id": pa.array(books).dictionary_encode()}
        if side in shard.tables:
            columns["side"] = sums(shard.tables[side], books)
        if SPREADS in amounts:
            for _ in range(2):
                blocks, processes = zip(*shard.map_blocks(process_id, iter(range(12))), strict=True)
                assert blocks == tuple(range(12))
            columns["processes"] = [len(set(processes))] * len(books)
        errors = rows.problems([Finding(amounts == FAILS, "amount", "did not converge")])
        return ShardResult({result: pa.table(columns)}, errors, repeated_warnings(rows))

    return compute


def check_job(settings, inputs):
    return [Problem("market.rate is too high")] if settings.market.rate > 0.5 else []


def workload(main, side, result):
    return Workload(
        table=main,
        side_tables=(side,),
        results=(result,),
        check_job=check_job,
        check=check,
        compute=adding(main.name, side.name, result.name),
        seconds=lambda settings, rows: rows * 0.04,
    )


WORKLOADS = [
    workload(ITEMS, FEES, TOTALS),
    workload(NOTES, ITEMS, grouped("note_totals", *TOTALS.columns[1:])),
    workload(PILES, FEES, TOTALS),
]


def items(books=20, size=5):
    rows = np.arange(books * size)
    return pa.table(
        {
            "book_id": [f"b{row // size}" for row in rows],
            "item_id": [f"i{row % size}" for row in rows],
            "amount": 10_000.0 + rows,
        }
    )


def changed(table, column, cells):
    values = [cells.get(row, value) for row, value in enumerate(table[column].to_pylist())]
    return table.set_column(table.column_names.index(column), column, pa.array(values))


def run(inputs, out=None, *, overwrite=False, client=None, workers=None, reject=False, as_of=None, **sections):
    runner = Runner(WORKLOADS, ClusterOptions(workers=workers, client=client), as_of=as_of)
    job = runner.load({"inputs": inputs, "output": {"on_error": "reject" if reject else "fail"}, **sections})
    return runner.run(job, out and str(out), overwrite=overwrite)
