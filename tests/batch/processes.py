"""Real processes for the tests of failure, all on loopback."""

import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from tests.batch.toy import WAITS, changed, items

ROOT = Path(__file__).parents[2]


def until(condition, seconds=90, pause=0.02):
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(pause)
    return answer


@contextlib.contextmanager
def started(module, *arguments, folder, **variables):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    log = folder / f"{module}-{time.monotonic_ns()}.log"
    with log.open("w") as stream:
        command = [sys.executable, "-m", module, *map(str, arguments)]
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.DEVNULL, stderr=stream)
    process.log = log
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def toy_run(folder, *options, **variables):
    return started("tests.batch.toy_command", "run", "job.toml", *options, folder=folder, **variables)


def logged(process):
    """Every line must be JSON."""
    return [json.loads(line) for line in process.log.read_text().splitlines()]


def have_ended(processes):
    def has_ended(process):
        with contextlib.suppress(psutil.NoSuchProcess):
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        return True

    return all(map(has_ended, processes))


class Gate:
    """A job of several shards, one of which waits until the gate is opened."""

    def __init__(self, folder, row=47):
        """Row 0 is in the first shard, and row 47 in the last."""
        self._file = folder / "gate"
        self.table = changed(changed(items(), "amount", {row: WAITS}), "item_id", {row: str(self._file)})
        pq.write_table(self.table, folder / "items.parquet")
        (folder / "job.toml").write_text('[inputs]\nitems = "items.parquet"\n')

    def waiting_process(self):
        return int(until(lambda: next(self._file.parent.glob("gate.*"), None)).suffix[1:])

    def open(self):
        self._file.touch()
