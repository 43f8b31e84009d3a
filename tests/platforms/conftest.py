"""What `make test-platforms` shares. Its files are named check_*.py, so that `make test` passes them over."""

import contextlib
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import riskbatch

JOB = """
inputs = {obligors = "book.parquet", scenarios = "scenarios.parquet"}
horizon = {years = 5, step = 1}
dependence = {copula = "gaussian", correlation = 0.3}
"""


class Daemons:
    """Starts programs whose files and logs are in one folder."""

    def __init__(self, folder, stack):
        self.folder, self._stack = folder, stack

    def start(self, *command):
        with (self.folder / f"{command[0]}.out").open("a") as log:
            process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def ask(self, *command):
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()


@pytest.fixture(scope="module")
def daemons():
    reachable = {name for name, state in psutil.net_if_stats().items() if state.isup}
    assert reachable == {"lo"}, "run these through tests/platforms/run.sh, which gives them a network of their own"
    # A short path, since sockets go there.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, contextlib.ExitStack() as stack:
        Path(folder).chmod(0o755)
        yield Daemons(Path(folder), stack)


@pytest.fixture(scope="session")
def job(tmp_path_factory):
    """A book in cents under so many scenarios that a run can be killed halfway, and the tables that it should give."""
    folder, random, names, count = tmp_path_factory.mktemp("job"), np.random.default_rng(0), 125, 80
    book = {
        "obligor_id": [f"o{number}" for number in range(names)],
        "exposure": random.lognormal(8, 1, names).round(2),
        "lgd": random.uniform(0.2, 0.7, names).round(2),
        "pd": random.uniform(0.002, 0.05, names),
    }
    shocks = [{"scenario": f"s{n}", "target": "pd", "operation": "scale", "value": 1 + n / 50} for n in range(count)]
    pq.write_table(pa.table(book), folder / "book.parquet")
    pq.write_table(pa.Table.from_pylist(shocks), folder / "scenarios.parquet")
    (file := folder / "job.toml").write_text(JOB)
    return SimpleNamespace(file=file, tables=dict(riskbatch.run(file)))
