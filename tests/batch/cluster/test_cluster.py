"""The toy workloads on real worker processes."""

import http.client
import os
import socket
import ssl
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dask import annotate
from distributed import Status, get_worker

from riskbatch import InputError
from riskbatch.batch.cluster import dask
from riskbatch.batch.cluster.certificate import new_security
from riskbatch.batch.cluster.dask import OnCluster
from riskbatch.batch.cluster.executor import Task
from riskbatch.batch.cluster.launch import ClusterOptions, local_client
from riskbatch.batch.cluster.submitting import submit
from riskbatch.reading.formats.progress import report_rows, reporting
from tests.batch.processes import Gate, until
from tests.batch.toy import CRASHES, SPREADS, changed, items, run


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


def listening_addresses(client):
    ids = (client.run_on_scheduler(os.getppid), client.run_on_scheduler(os.getpid), *client.run(os.getpid).values())
    processes = list(map(psutil.Process, ids))
    return [link.laddr for process in processes for link in process.net_connections() if link.status == "LISTEN"]


def greeting(address, context):
    """The first byte of Dask's handshake, which a server sends to whomever it admits."""
    with socket.create_connection(address, timeout=30) as plain:
        try:
            return context.wrap_socket(plain).recv(1)
        except (ssl.SSLError, ConnectionError):
            return b""


def test_every_port_admits_only_the_run_itself(client, tmp_path):
    addresses, own = listening_addresses(client), client.security
    assert len(addresses) == 3 and client.scheduler.address.startswith("tls://")
    assert stat.S_IMODE(Path(own.tls_client_key).parent.stat().st_mode) == 0o700
    for security, is_admitted in ((None, False), (new_security(tmp_path), False), (own, True)):
        context = ssl.create_default_context(cafile=own.tls_ca_file)
        context.check_hostname, context.verify_flags = False, ssl.VERIFY_DEFAULT
        if security:
            context.load_cert_chain(security.tls_client_cert, security.tls_client_key)
        assert [bool(greeting(address, context)) for address in addresses] == [is_admitted] * 3


def test_status_pages_are_served_if_asked_for():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(OSError, match="in use"), local_client(1, status_port=port):
            pass
    with local_client(1, status_port=port):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
        connection.request("GET", "/json/counts.json")
        assert b'"workers": 1' in connection.getresponse().read()
        connection.close()


def set_status(status, dask_worker):
    dask_worker.status = status


def pause_and_go_on(seconds, context):
    worker = get_worker()
    worker.loop.add_callback(set_status, Status.paused, worker)
    time.sleep(seconds)


def test_paused_workers_end_the_run_once_they_have_finished_what_they_began(client):
    try:
        with OnCluster(client, 2) as executor:
            assert dict(executor.run([Task(partial(pause_and_go_on, 4))])) == {0: None}
            client.run(set_status, Status.paused)
            with pytest.raises(OSError, match="paused 2 of 2 workers for lack of memory"):
                list(executor.run([Task(len)]))
    finally:
        client.run(set_status, Status.running)


def test_long_tasks_go_to_every_worker_although_one_holds_their_rows(client, monkeypatch):
    chosen = []
    with OnCluster(client, 20) as executor:
        until(lambda: executor.thread_count() == 2)
        needs = {0: executor.hold(Task(lambda context: 7))}
        monkeypatch.setattr(dask, "submit", lambda *call, **how: chosen.append(how["workers"]) or submit(*call, **how))
        answers = dict(executor.run(Task(lambda context: context.held[0], needs, is_long=True) for _ in range(4)))
    assert answers == dict.fromkeys(range(4), 7) and sorted(chosen) == sorted([*client.nthreads()] * 2)


def test_long_tasks_stay_on_the_workers_that_the_caller_names(client):
    for address in client.nthreads():
        with annotate(workers=[address]), OnCluster(client, 20) as executor:
            needs = {0: executor.hold(Task(len))}
            answers = executor.run(Task(lambda context: get_worker().address, needs, is_long=True) for _ in range(4))
            assert {place for _, place in answers} == {address}


def test_the_rows_that_a_worker_has_read_reach_the_client(client):
    heard = []
    with reporting(lambda *note: heard.append(note)), OnCluster(client, 20) as executor:
        list(executor.run([Task(lambda context: report_rows("a.xlsx", 5000))]))
        assert until(lambda: heard) == [("a.xlsx", 5000)]


def test_the_cluster_listens_on_loopback_with_one_thread_a_worker(client):
    listening = listening_addresses(client)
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


def test_the_scenarios_of_one_heavy_group_run_side_by_side(client, tmp_path):
    gate = Gate(tmp_path, row=0)
    shocks = pa.table({"scenario": ["up"], "target": ["market.rate"], "operation": ["shift"], "value": ["0.01"]})
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run, {"items": gate.table[:5], "scenarios": shocks}, client=client)
        try:
            until(lambda: len(list(tmp_path.glob("gate.*"))) == 2 or running.done())
        finally:
            gate.open()
        assert running.result(120)["totals"]["scenario"].to_pylist() == ["base", "up"]


def test_blocks_spread_over_the_workers_and_do_not_wait_for_a_second(client):
    table = changed(items(4, 20), "amount", dict.fromkeys(range(0, 80, 20), SPREADS))
    assert run({"items": table.slice(0, 20)}, client=client)["totals"]["processes"].to_pylist() == [2]
    assert len(run({"items": table}, client=client)["totals"]) == 4
    with local_client(1) as alone:
        assert run({"items": table}, client=alone)["totals"]["processes"].to_pylist() == [1] * 4


@pytest.mark.parametrize(
    "options",
    [{"workers": -1}, {"workers": 1.5}, {"workers": 2, "scheduler": "x"}, {"client": 2}, {"status_port": 9000}],
)
def test_bad_cluster_options(options):
    with pytest.raises(InputError):
        ClusterOptions(**options)
