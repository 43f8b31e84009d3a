"""The toy workloads on real worker processes."""

import os
from functools import partial

import psutil
import pyarrow.parquet as pq
import pytest

from riskbatch import InputError
from riskbatch.batch.cluster.dask import OnCluster
from riskbatch.batch.cluster.executor import Task
from riskbatch.batch.cluster.launch import ClusterOptions, local_client
from tests.batch.processes import until
from tests.batch.toy import CRASHES, SPREADS, changed, items, run


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def test_the_cluster_listens_on_loopback_with_one_thread_a_worker(client):
    ids = (client.run_on_scheduler(os.getppid), client.run_on_scheduler(os.getpid), *client.run(os.getpid).values())
    processes = list(map(psutil.Process, ids))
    listening = [link.laddr for process in processes for link in process.net_connections() if link.status == "LISTEN"]
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert not {address.port for address in listening} & {8786, 8787}
    assert list(client.nthreads().values()) == [1, 1]
    assert set(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == {"1"}


def test_workers_give_the_same_tables_with_and_without_a_folder(client, tmp_path, monkeypatch):
    monkeypatch.setattr("riskbatch.batch.inputs.intake.HELD_ROWS", 0)
    table = items(50)
    pq.write_table(table[::-1], tmp_path / "a.parquet")
    expected = dict(run({"items": table, "fees": table}))
    for out in (None, tmp_path / "out"):
        assert dict(run({"items": str(tmp_path / "a.parquet"), "fees": table}, out, client=client)) == expected


def test_errors_cross_from_the_workers(client, tmp_path):
    with pytest.raises(InputError, match="row 4"):
        run({"items": changed(items(), "amount", {3: -1.0})}, tmp_path / "out", client=client)
    with pytest.raises(ZeroDivisionError):
        run({"items": changed(items(), "amount", {3: CRASHES})}, tmp_path / "out", client=client)
    assert not any(tmp_path.iterdir())


def test_tasks_in_flight_are_bounded(client):
    drawn = []
    tasks = (drawn.append(number) or Task(len) for number in range(40))
    with OnCluster(client, 20) as executor:
        ahead = [len(drawn) - done for done, _ in enumerate(executor.run(tasks))]
    assert len(ahead) == 40 and max(ahead) <= 6


def spread_until(end, context):
    try:
        for _ in context.map_blocks(abs, iter(end.exists, True)):
            end.with_name("started").touch()
    finally:
        end.with_name("stopped").touch()


def test_a_task_that_no_run_waits_for_stops_spreading_blocks(client, tmp_path):
    with OnCluster(client, 20) as executor:
        future = executor.hold(Task(partial(spread_until, tmp_path / "end")))
        try:
            until((tmp_path / "started").exists)
            future.cancel()
            until((tmp_path / "stopped").exists, 30)
        finally:
            (tmp_path / "end").touch()


def test_blocks_spread_over_the_workers_and_do_not_wait_for_a_second(client):
    table = changed(items(4, 20), "amount", dict.fromkeys(range(0, 80, 20), SPREADS))
    assert run({"items": table.slice(0, 20)}, client=client)["totals"]["processes"].to_pylist() == [2]
    assert len(run({"items": table}, client=client)["totals"]) == 4
    with local_client(1) as alone:
        assert run({"items": table}, client=alone)["totals"]["processes"].to_pylist() == [1] * 4


@pytest.mark.parametrize(
    "options", [{"workers": -1}, {"workers": 1.5}, {"workers": 2, "scheduler": "x"}, {"client": 2}]
)
def test_bad_cluster_options(options):
    with pytest.raises(InputError):
        ClusterOptions(**options)
