"""Clusters and measured commands for the benchmarks of scale."""

import contextlib
import json
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from distributed import Client

from benchmarks.row import Options
from riskbatch.batch.cluster.launch import local_client


class Usage(NamedTuple):
    """A command's seconds and peak memory."""

    seconds: float
    client_bytes: int
    worker_bytes: int
    """The peak of the largest worker."""

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, client {self.client_bytes / 1e6:.0f} MB, worker {self.worker_bytes / 1e6:.0f} MB"


def cluster(options: Options, workers: int) -> contextlib.AbstractContextManager[Any]:
    """A client of the scheduler in the options, or else of a new local cluster with so many workers."""
    return Client(options.scheduler, set_as_default=False) if options.scheduler else local_client(workers)


def write_job(folder: Path, job: Mapping[str, Any]) -> Path:
    """Writes the job as job.toml, and returns its path."""
    lines = (f"{section}.{key} = {json.dumps(value)}\n" for section, keys in job.items() for key, value in keys.items())
    (folder / "job.toml").write_text("".join(lines))
    return folder / "job.toml"


def run_command(job: Path, options: Options, workers: int | None) -> Usage:
    """The whole of `riskbatch run`, from the interpreter's start. Memory is sampled ten times a second."""
    where = ["--scheduler", options.scheduler] if options.scheduler else ["--workers", str(workers)] * bool(workers)
    command = [sys.executable, "-m", "riskbatch", "run", job, "--overwrite", *where]
    with (
        cluster(options, 0) if options.scheduler else contextlib.nullcontext() as watcher,
        tempfile.TemporaryFile() as log,
        ThreadPoolExecutor(1) as sampler,
    ):
        start, ended = time.perf_counter(), threading.Event()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log)
        peaks = sampler.submit(_peak_memory, process.pid, watcher, ended)
        try:
            process.wait()
            seconds = time.perf_counter() - start
        finally:
            ended.set()
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read().decode())
    return Usage(seconds, *peaks.result())


def _peak_memory(process_id: int, watcher: Any, ended: threading.Event) -> tuple[int, int]:
    """Of the client and of its largest worker. The search for children is rare, as it takes time from the workers."""
    client, children, peaks, tick = psutil.Process(process_id), [], (0, 0), 0
    while not ended.wait(0.1):
        with contextlib.suppress(psutil.Error):
            if watcher is None:
                tick += 1
                children = client.children(recursive=True) if tick % (5 if tick < 100 else 100) == 0 else children
                workers = [child.memory_info().rss for child in children]
            else:
                workers = [worker["metrics"]["memory"] for worker in watcher.scheduler_info(-1)["workers"].values()]
            peaks = max(peaks[0], client.memory_info().rss), max([peaks[1], *workers])
    return peaks
