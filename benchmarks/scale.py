"""The `fleet`, `large` and `start` workloads.

    python -m benchmarks.scale [fleet] [large] [start] [--scale 0.1] [--scheduler ADDRESS --folder SHARED]

Each is run once beforehand on a small input, so that its kernels are cached.
"""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import riskbatch
from benchmarks import books
from benchmarks.runs import cluster, parser_for, run_command, scratch, write_job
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


def fleet(folder: Path, options: argparse.Namespace) -> None:
    full = max(20, round(100_000 * options.scale))
    run_command(write_job(folder, books.strip_job(folder, 2)), options, 1)
    usages = []
    for portfolios in (full // 10, full):
        job = write_job(folder, books.strip_job(folder, portfolios))
        usages.append(run_command(job, options, 2))
        print(f"fleet: {portfolios:,} portfolios: {usages[-1]}")
    seconds, client, worker = np.divide(usages[1], usages[0])
    print(f"fleet: ten times the portfolios take {seconds:.1f}x the time and {client:.2f}x, {worker:.2f}x the memory")
    if not options.scheduler:
        both = riskbatch.load(folder / "results")["tranche_prices"]
        alone = run_command(job, options, 1)
        same = "the same" if both.equals(riskbatch.load(folder / "results")["tranche_prices"]) else "DIFFERENT"
        print(
            f"fleet: one worker: {alone}; two are {alone.seconds / usages[1].seconds:.2f}x as fast, with {same} prices"
        )


def large_job(folder: Path, names: int) -> dict[str, Any]:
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
    return best_timed(work, 3)[0]


def read_check_and_curves(job: dict[str, Any]) -> float:
    runner = Runner(WORKLOADS)
    rows = Rows(obligors_schema(), pq.read_table(job["inputs"]["obligors"]))
    return best_seconds(lambda: (runner.check(runner.load(job)), row_curves(rows, np.ones(1), Context())))


def large(folder: Path, options: argparse.Namespace) -> None:
    full, out, timings = max(1000, round(1_000_000 * options.scale)), folder / "results", []
    with cluster(options, 2) as client:
        for names in (full // 10, full):
            job = large_job(folder, names)
            timings.append(best_seconds(lambda job=job: riskbatch.run(job, out=out, client=client, overwrite=True)))
            [risk] = riskbatch.load(out)["risk"].to_pylist()
            error = risk["value_at_risk_error"] / risk["value_at_risk"]
            print(f"large: {names:,} names: {timings[-1]:.2f} s on a running cluster, VaR to {error:.1e}")
    print(f"large: ten times the names take {timings[1] / timings[0]:.1f}x the time")
    alone, floor = best_seconds(lambda: riskbatch.run(job, out=out, overwrite=True)), read_check_and_curves(job)
    print(f"large: in one process {alone:.2f} s, {alone / floor:.1f}x the {floor:.2f} s to read, check and get the PDs")
    print(f"large: as a command: {run_command(write_job(folder, job), options, 2)}")


def start(folder: Path, options: argparse.Namespace) -> None:
    subprocess.run([sys.executable, "-m", "riskbatch", "init", folder], check=True, stdout=subprocess.DEVNULL)
    run_command(folder / "job.toml", options, None)
    ours, idle = [], []
    for _ in range(max(1, round(5 * options.scale))):
        ours.append(run_command(folder / "job.toml", options, None).seconds)
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", IDLE_CLUSTER], check=True)
        idle.append(time.perf_counter() - began)
    seconds, floor = statistics.median(ours), statistics.median(idle)
    print(f"start: {seconds:.2f} s, {seconds / floor:.2f}x the {floor:.2f} s of the imports and an idle local cluster")


def main() -> None:
    workloads = {"fleet": fleet, "large": large, "start": start}
    parser = parser_for(__doc__)
    parser.add_argument("workloads", nargs="*", default=list(workloads))
    options = parser.parse_args()
    for name in options.workloads:
        with scratch(options) as folder:
            workloads[name](folder, options)


if __name__ == "__main__":
    main()
