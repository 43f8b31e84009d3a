"""`desks` and `update`: 2,000 ordinary portfolios on two workers, and again after a few of them have changed."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import riskbatch
from benchmarks import books
from benchmarks.row import Line, Options, Row, Target
from benchmarks.runs import run_command, write_job
from benchmarks.sides import run_here, same_tables
from benchmarks.timing import best_timed

PORTFOLIOS, CHANGED = 2000, 20


def desks(options: Options) -> Iterator[Line]:
    """The whole command on both sides, with the start of its local cluster."""
    options = options._replace(scheduler=None)
    run_command(write_job(options.folder, books.bespoke_job(options.folder, 2)), options, 1)
    job = write_job(options.folder, books.bespoke_job(options.folder, options.scaled(PORTFOLIOS)))
    one = run_command(job, options, 1)
    alone = dict(riskbatch.load(options.folder / "results"))
    two = run_command(job, options, 2)
    same = same_tables(riskbatch.load(options.folder / "results"), alone)
    yield Line("desks", two.seconds, one.seconds, Target(1.8, tuned=1.9), "all tables compared by bit", same)


def raise_some_pds(path: str, portfolios: int, changed: int) -> None:
    """Rewrite the book with higher PDs in portfolios that are scattered through it."""
    book, factors = pq.read_table(path), np.ones(portfolios)
    factors[np.random.default_rng(0).choice(portfolios, changed, replace=False)] = 1.05
    pds = book["pd"].to_numpy() * factors.repeat(len(book) // portfolios)
    book = book.set_column(book.column_names.index("pd"), "pd", pa.array(pds))
    pq.write_table(book, path, row_group_size=books.ROW_GROUP_ROWS)


def update(options: Options) -> Iterator[Line]:
    """The line of an update after a few portfolios have changed, beside a full run."""
    portfolios, changed, out = options.scaled(PORTFOLIOS), options.scaled(CHANGED, 1), options.folder / "results"
    job = books.cents_job(options.folder, portfolios)
    riskbatch.run(job, out=out, workers=0)
    raise_some_pds(job["inputs"]["obligors"], portfolios, changed)
    seconds, updated = best_timed(lambda: riskbatch.run(job, out=out, workers=0, update=True), 1, options.clock)
    full = run_here(job, options, 1)
    note = f"{changed} of {portfolios:,} portfolios changed; all tables compared by bit"
    yield Line(
        "update",
        seconds,
        full.seconds,
        Target(0.15, at_most=True, tuned=0.08),
        note,
        same_tables(updated, full.results),
    )


ROWS = [
    Row("desks", "`bespoke` at 2,000 portfolios on two workers, beside one", desks),
    Row("update", "`cents` at 2,000 portfolios of which 20 have changed, beside a full run", update),
]
