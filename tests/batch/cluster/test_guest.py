"""A run leaves its caller's process as it found it, and no process behind."""

import contextlib
import copy
import gc
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed
import psutil
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from riskbatch.batch.cluster.dask import OnCluster
from riskbatch.batch.cluster.executor import Task
from riskbatch.batch.cluster.launch import local_client
from tests.batch.processes import Gate, have_ended, started, until
from tests.batch.toy import items, run

CALLER = """
import os, time
import pyarrow.parquet as pq
from riskbatch.batch.cluster.launch import local_client
from tests.batch.toy import run

with local_client(1) as client:
    # The copy holds the pipe to the cluster open after this process has died.
    if not (copy := os.fork()):
        time.sleep(120)
        os._exit(0)
    open(f"copy.{copy}", "w").close()
    run({"items": pq.read_table("items.parquet")}, client=client)
"""


def process_state():
    return {
        "main": sys.modules["__main__"],
        "environment": {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"},
        "dask": copy.deepcopy(dask.config.config),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "imports": (list(sys.path), list(sys.meta_path)),
        "gc": (gc.isenabled(), gc.get_freeze_count() > 0),
        "warnings": list(warnings.filters),
    }


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@contextlib.contextmanager
def overlapping(folder, workers):
    """Two runs that are both computing, and a function that lets the one of that position end."""
    gates, runs = [], []

    def finish(position):
        gates[position].open()
        assert len(runs[position].result(120)["totals"]) == 20

    with ThreadPoolExecutor(2) as pool:
        try:
            for name in "ab":
                (folder / name).mkdir()
                gates.append(Gate(folder / name))
                runs.append(pool.submit(run, {"items": gates[-1].table}, workers=workers))
                gates[-1].waiting_process()
            yield finish
        finally:
            for gate in gates:
                gate.open()


def test_overlapping_runs_on_workers_change_nothing_during_or_after(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    run({"items": items()})
    # The machine's settings are for a shared cluster, whose files need not be here.
    with dask.config.set({"distributed.comm.require-encryption": True, "distributed.comm.tls.ca-file": "absent.pem"}):
        before, children = process_state(), set(psutil.Process().children(recursive=True))
        with overlapping(tmp_path, workers=1) as finish:
            cluster_processes = set(psutil.Process().children(recursive=True)) - children
            assert process_state() == before
            with pytest.raises(ValueError, match="No clients found"):
                distributed.default_client()
            finish(0)
            assert process_state() == before
            finish(1)
        assert process_state() == before
    assert len(cluster_processes) >= 6 and have_ended(cluster_processes)


@pytest.fixture
def two_blas_threads():
    """Set by a thread that ends: while it lives, threadpoolctl lets no other change the limit."""

    def limit(limits):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpool_limits, limits, "blas").result()

    before = max(blas_threads(), default=1)
    limit(2)
    if blas_threads() != {2}:
        pytest.skip("needs a BLAS with one limit for the whole process")
    yield
    limit(before)


@pytest.mark.parametrize(("first", "last"), [(0, 1), (1, 0)])
def test_blas_gets_its_threads_back_when_the_last_of_overlapping_runs_ends(tmp_path, two_blas_threads, first, last):
    with overlapping(tmp_path, workers=0) as finish:
        finish(first)
        assert blas_threads() == {1}
        finish(last)
        assert blas_threads() == {2}


def test_the_cluster_dies_with_a_killed_caller_and_leaves_no_files(tmp_path):
    gate = Gate(tmp_path)
    (tmp_path / "caller.py").write_text(CALLER)
    (scratch := tmp_path / "scratch").mkdir()
    with started("caller", folder=tmp_path, TMPDIR=str(scratch)) as caller:
        gate.waiting_process()
        forked = psutil.Process(int(next(tmp_path.glob("copy.*")).suffix[1:]))
        try:
            family = set(psutil.Process(caller.pid).children(recursive=True)) - {forked}
            assert len(family) >= 3 and any(scratch.glob("riskbatch-*"))
            caller.kill()
            until(lambda: have_ended(family), 30)
        finally:
            forked.kill()
    assert not any(scratch.glob("riskbatch-*"))


def test_large_tasks_raise_no_warning_and_workers_die_with_a_killed_supervisor(recwarn, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with local_client(1) as client:
        with OnCluster(client, 20, ends_with_run=True) as executor:
            large = bytes(11_000_000)
            assert dict(executor.run([Task(lambda context: len(large))])) == {0: len(large)}
        assert not [warning for warning in recwarn if "large graph" in str(warning.message)]
        supervisor = psutil.Process(client.run_on_scheduler(os.getppid))
        servers = supervisor.children()
        client.close()
        supervisor.kill()
        until(lambda: have_ended(servers), 30)


def test_a_cluster_that_cannot_start_is_an_error(tmp_path, monkeypatch):
    (tmp_path / "distributed.py").write_text("raise SystemExit(1)")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(OSError, match="the local cluster did not start"):
        run({"items": items()}, workers=1)
