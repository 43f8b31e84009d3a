"""Strong and weak scaling of `strip`, the costs that do not scale, and a projection from them.

    python -m benchmarks.scaling [--scale 0.1] [--scheduler ADDRESS --folder SHARED]

It uses 1, 2, 4, ... of the cluster's workers, which should have one thread each. A local cluster has one a core.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import dask
import numpy as np

import riskbatch
from benchmarks import books
from benchmarks.row import Options
from benchmarks.runs import cluster
from riskbatch.batch.cluster.dask import OnCluster
from riskbatch.batch.cluster.executor import Task
from riskbatch.batch.cluster.launch import core_count
from riskbatch.batch.cluster.processes import WAIT_SECONDS
from riskbatch.batch.pipeline import _CHECK_TASKS_WANTED, _MOST_CHECKS_A_TASK
from riskbatch.batch.plan import cut
from riskbatch.job.settings import Settings
from riskbatch.portfolio.workload import PORTFOLIOS
from riskbatch.reading.formats.decode import PIECE_ROWS

STRONG_PORTFOLIOS, WEAK_PORTFOLIOS = 20_000, 10_000
PROJECTED = (100_000, 1_000_000)
EMPTY_TASKS = 500


class Costs(NamedTuple):
    """In seconds."""

    task: float
    """Of the client and the scheduler, for each task."""
    fixed: float
    serial: float
    """For each portfolio, while no worker has anything to do."""
    work: float
    """Of a worker, for each portfolio."""


class Timing(NamedTuple):
    """A run's seconds, and those of its part that does not scale."""

    seconds: float
    serial: float


def timed(job: dict[str, Any], folder: Path, client: Any, workers: int) -> Timing:
    """The serial time is all that the client spends outside the stages in which it waits for tasks."""
    run, waiting = OnCluster.run, []

    def watched(executor: OnCluster, tasks: Any) -> Any:
        began = time.perf_counter()
        yield from run(executor, tasks)
        waiting.append(time.perf_counter() - began)

    with dask.annotate(workers=sorted(client.nthreads())[:workers]), patch.object(OnCluster, "run", watched):
        start = time.perf_counter()
        riskbatch.run(job, out=folder / "results", client=client, overwrite=True)
        seconds = time.perf_counter() - start
    return Timing(seconds, seconds - sum(waiting))


def task_seconds(client: Any) -> float:
    """The CPU seconds of client and scheduler for one empty task."""

    def clock() -> float:
        return time.process_time() + client.run_on_scheduler(time.process_time)

    with OnCluster(client, WAIT_SECONDS) as executor:
        start = clock()
        dict(executor.run(Task(len) for _ in range(EMPTY_TASKS)))
        return (clock() - start) / EMPTY_TASKS


def projected_seconds(costs: Costs, portfolios: int, workers: int) -> float:
    """Shards run in whole waves, unless the client and the scheduler cannot hand them out that fast."""
    rows = np.full(portfolios, float(len(books.HAZARDS)))
    settings = Settings.model_validate({"horizon": {"years": 5, "step": 0.25}})
    shards = len(cut(PORTFOLIOS.seconds(settings, rows), rows)) - 1
    tasks = shards + max(min(shards, _CHECK_TASKS_WANTED), shards / _MOST_CHECKS_A_TASK) + rows.sum() / PIECE_ROWS
    waves = costs.work * portfolios * math.ceil(shards / workers) / shards
    return costs.fixed + costs.serial * portfolios + max(waves, costs.task * tasks)


def project(costs: Costs) -> None:
    """Prints the speed-ups that these costs imply on more workers."""
    for portfolios in PROJECTED:
        alone = projected_seconds(costs, portfolios, 1)
        speeds = {2**power: alone / projected_seconds(costs, portfolios, 2**power) for power in range(1, 13)}
        end = max((workers for workers, speed in speeds.items() if speed >= workers / 2), default=1)
        some = ", ".join(f"{speeds[workers]:.0f}x on {workers:,}" for workers in (8, 32, 128, 512, 2048))
        print(
            f"PROJECTION, not measured, for {portfolios:,} portfolios: {some}; half efficiency holds to {end:,} workers"
        )


def study(options: Options) -> None:
    """Measures and prints strong and weak scaling, the costs and their projection."""
    folder = options.folder
    strong, weak = (options.scaled(size, 20) for size in (STRONG_PORTFOLIOS, WEAK_PORTFOLIOS))
    with cluster(options, core_count()) as client:
        available = len(client.nthreads())
        counts = sorted({available, *(2**power for power in range(available.bit_length()))})
        small = books.strip_job(folder, 2)
        for worker in client.nthreads():
            with dask.annotate(workers=[worker]):
                riskbatch.run(small, client=client)
        fixed = timed(small, folder, client, 1)
        job = books.strip_job(folder, strong)
        timings = [timed(job, folder, client, workers) for workers in counts]
        for workers, (seconds, _) in zip(counts, timings, strict=True):
            print(f"strong: {strong:,} portfolios on {workers}: {seconds:.2f} s, {timings[0].seconds / seconds:.2f}x")
        grown = [timed(books.strip_job(folder, weak * workers), folder, client, workers).seconds for workers in counts]
        for workers, seconds in zip(counts, grown, strict=True):
            print(
                f"weak: {weak * workers:,} portfolios on {workers}: {seconds:.2f} s, {grown[0] / seconds:.0%} efficient"
            )
        seconds, serial = timings[0]
        task = task_seconds(client)
    costs = Costs(task, fixed.seconds, max(0, serial - fixed.serial) / strong, (seconds - serial) / strong)
    print(
        f"measured: {1e3 * costs.task:.1f} ms of client and scheduler a task; {costs.fixed:.2f} s a run; "
        f"for each portfolio {1e6 * costs.serial:.1f} us serial and {1e6 * costs.work:.0f} us on a worker"
    )
    project(costs)


def main() -> None:
    """Runs the study with the options of the command line."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the work to run")
    parser.add_argument("--scheduler", help="the address of a Dask cluster to use in place of a local one")
    parser.add_argument("--folder", help="where to put the files; with --scheduler, a folder that the workers share")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        study(Options(Path(name).resolve(), arguments.scale, scheduler=arguments.scheduler))


if __name__ == "__main__":
    main()
