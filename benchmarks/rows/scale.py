"""The `fleet`, `large` and `start` workloads.

Each is run once beforehand on a small input, so that its kernels are cached.
"""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import riskbatch
from benchmarks import books
from benchmarks.row import Line, Options, Row, Target
from benchmarks.runs import cluster, run_command, write_job
from benchmarks.timing import best_timed
from riskbatch.batch.runner import Runner
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.models.curves import row_curves
from riskbatch.models.model import Context
from riskbatch.models.obligors import obligors_schema
from riskbatch.tables.rows import Rows

IDLE_CLUSTER = """
import numba, numpy, pyarrow.parquet, pydantic, rich, scipy.special, typer
from distributed import Client, LocalCluster
with LocalCluster(threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
                  scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"}) as local, Client(local):
    pass
"""


def fleet(options: Options) -> Iterator[Line]:
    """The lines of `strip` as a command on very many portfolios: its growth, and the gain from a second worker."""
    folder = options.folder
    full = options.scaled(100_000, 20)
    run_command(write_job(folder, books.strip_job(folder, 2)), options, 1)
    usages = []
    for portfolios in (full // 10, full):
        job = write_job(folder, books.strip_job(folder, portfolios))
        usages.append(run_command(job, options, 2))
    _, client, worker = np.divide(usages[1], usages[0])
    note = f"{usages[1]}: {client:.2f}x and {worker:.2f}x the memory"
    yield Line("fleet: ten times", usages[1].seconds, usages[0].seconds, Target(11, at_most=True), note)
    if not options.scheduler:
        both = riskbatch.load(folder / "results")["tranche_prices"]
        alone = run_command(job, options, 1)
        same = both.equals(riskbatch.load(folder / "results")["tranche_prices"])
        yield Line(
            "fleet: two workers",
            usages[1].seconds,
            alone.seconds,
            Target(1.7, tuned=1.9),
            "prices compared by bit",
            same,
        )


def large_job(folder: Path, names: int) -> dict[str, Any]:
    """The job of one portfolio with so many lumpy names, in shuffled order."""
    random = np.random.default_rng(0)
    book = {
        "obligor_id": [f"n{number:07}" for number in random.permutation(names)],
        "exposure": random.lognormal(10, 1.5, names).round(2),
        "lgd": random.uniform(0.2, 0.8, names),
        "pd": np.minimum(random.lognormal(-5, 1.1, names), 0.5),
    }
    pq.write_table(pa.table(book), folder / "large.parquet", row_group_size=125_000)
    return {
        "inputs": {"obligors": str(folder / "large.parquet")},
        "dependence": {"copula": "gaussian", "correlation": 0.2},
        "measures": {"levels": [0.999]},
    }


def best_seconds(work: Callable[[], Any]) -> float:
    """The shortest time of three."""
    return best_timed(work, 3)[0]


def read_check_and_curves(job: dict[str, Any]) -> float:
    """The seconds to read and check the job and to find its PDs, which no run can do without."""
    runner = Runner(WORKLOADS)
    rows = Rows(obligors_schema(), pq.read_table(job["inputs"]["obligors"]))
    return best_seconds(lambda: (runner.check(runner.load(job)), row_curves(rows, np.ones(1), Context())))


def large(options: Options) -> Iterator[Line]:
    """The lines of one very large portfolio, on two workers and in one process."""
    folder = options.folder
    full, out, timings = options.scaled(1_000_000, 1000), folder / "results", []
    with cluster(options, 2) as client:
        for names in (full // 10, full):
            job = large_job(folder, names)
            timings.append(best_seconds(lambda job=job: riskbatch.run(job, out=out, client=client, overwrite=True)))
            [risk] = riskbatch.load(out)["risk"].to_pylist()
            error = risk["value_at_risk_error"] / risk["value_at_risk"]
    note = f"on a running cluster, VaR to {error:.1e}"
    yield Line("large: ten times", timings[1], timings[0], Target(12, at_most=True), note, error <= 1e-3)
    alone, floor = best_seconds(lambda: riskbatch.run(job, out=out, overwrite=True)), read_check_and_curves(job)
    note = f"beside reading, checking and the PDs; as a command {run_command(write_job(folder, job), options, 2)}"
    yield Line("large: one process", alone, floor, Target(5, at_most=True), note)


def start(options: Options) -> Iterator[Line]:
    """The line of the starter job as a command, beside the imports and an idle cluster."""
    folder = options.folder
    subprocess.run([sys.executable, "-m", "riskbatch", "init", folder], check=True, stdout=subprocess.DEVNULL)
    run_command(folder / "job.toml", options, None)
    ours, idle = [], []
    for _ in range(options.scaled(5, 1)):
        ours.append(run_command(folder / "job.toml", options, None).seconds)
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", IDLE_CLUSTER], check=True)
        idle.append(time.perf_counter() - began)
    seconds, floor = statistics.median(ours), statistics.median(idle)
    yield Line("start", seconds, floor, Target(1.5, at_most=True), "beside the imports and an idle local cluster")


ROWS = [
    Row("fleet", "`strip` at 100,000 portfolios, beside a tenth of them and beside one worker", fleet),
    Row("large", "one portfolio of a million obligors, beside a tenth of them", large),
    Row("start", "the command on the starter job, beside an idle cluster", start),
]
