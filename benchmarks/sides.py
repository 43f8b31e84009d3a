"""Timed one-core runs of this checkout and of the first release, and the comparison of their tables."""

import tempfile
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

import riskbatch
from benchmarks.peers.environments import ask
from benchmarks.row import Options
from benchmarks.timing import best_timed

Job = dict[str, Any]
Tables = Mapping[str, pa.Table]


class Run(NamedTuple):
    """A whole run, Parquet to Parquet."""

    seconds: float
    results: Tables


def run_here(job: Job, options: Options, attempts: int = 3) -> Run:
    """The best of a few runs in this process. The caller warms up."""

    def run() -> Tables:
        return riskbatch.run(job, out=tempfile.mkdtemp(dir=options.folder), workers=0)

    return Run(*best_timed(run, attempts, options.clock))


def run_release(jobs: Sequence[Job], warm_up: Job, options: Options, attempts: int = 3) -> list[Run]:
    """The first release's run of each job, timed as `run_here` does."""
    request = {
        "jobs": jobs,
        "warm_up": warm_up,
        "attempts": attempts,
        "cpu": options.cpu,
        "folder": str(options.folder),
    }
    return [Run(seconds, riskbatch.load(out)) for seconds, out in ask("release", request, options.release)]


def largest_gap(ours: pa.Table, theirs: pa.Table, figure: str) -> float:
    """The largest relative difference in a column of two tables whose rows are in the same order."""
    found, expected = ours[figure].to_numpy(), theirs[figure].to_numpy()
    return float(np.max(np.abs(found - expected) / np.maximum(np.abs(expected), 1e-300)))


def same_tables(ours: Tables, theirs: Tables) -> bool:
    """Whether two runs gave the same tables, to the bit."""
    return set(ours) == set(theirs) and all(ours[name].equals(theirs[name]) for name in ours)
