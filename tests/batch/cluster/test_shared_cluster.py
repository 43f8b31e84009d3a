"""`dask scheduler` and `dask worker` on loopback, under TLS, set up with the files in deploy/."""

import contextlib
import json
import os
import pickle
import shutil
import socket
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor

import dask
import pyarrow.parquet as pq
import pytest
import yaml
from distributed import Client

import riskbatch
from riskbatch import InputError
from riskbatch.batch.cluster.dask import OnCluster
from riskbatch.batch.cluster.launch import ClusterOptions
from riskbatch.batch.cluster.submitting import submit
from riskbatch.batch.runner import Runner
from tests.batch.processes import ROOT, Gate, logged, started, toy_run, until
from tests.batch.toy import SPREADS, WORKLOADS, changed, items, run

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


class Cluster:
    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.config = self.certified("tls")
        file = folder / "scheduler.json"
        self.scheduler = self.start("scheduler", "--port", 0, "--scheduler-file", file)
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        with dask.config.set(self.settings(self.config)):
            self.client = stack.enter_context(Client(self.address, set_as_default=False, timeout=5))

    def certified(self, name):
        subprocess.run(["sh", ROOT / "deploy/certificates.sh", self.folder / name], check=True, capture_output=True)
        text = (ROOT / "deploy/dask.yaml").read_text().replace("/etc/riskbatch/tls", str(self.folder / name))
        (self.folder / f"{name}.yaml").write_text(text)
        return self.folder / f"{name}.yaml"

    def settings(self, config):
        tls = yaml.safe_load(config.read_text())["distributed"]["comm"]["tls"]
        return {"distributed.comm.tls": dask.config.get("distributed.comm.tls") | tls}

    def start(self, *command, **variables):
        process = started("dask", *command, *LOOPBACK, folder=self.folder, DASK_CONFIG=str(self.config), **variables)
        return self.stack.enter_context(process)

    def add_worker(self, **variables):
        before = len(self.client.nthreads())
        worker = self.start("worker", self.address, "--nthreads", 1, "--no-nanny", "--memory-limit", 0, **variables)
        until(lambda: len(self.client.nthreads()) > before)
        return worker

    def staffed(self, workers):
        while len(self.client.nthreads()) < workers:
            self.add_worker()
        return self.client

    def run(self, inputs, out=None, *, settings=None, wait=20):
        runner = Runner(WORKLOADS, ClusterOptions(scheduler=self.address, wait=wait))
        with dask.config.set(self.settings(self.config) if settings is None else settings):
            return runner.run(runner.load({"inputs": inputs}), out)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """It grows from no workers to four as the tests go, and the last test ends it."""
    with contextlib.ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


def test_a_cluster_without_workers_or_without_a_scheduler_is_an_error(cluster, tmp_path):
    with pytest.raises(ConnectionError, match="has had no workers for 2 s"):
        cluster.run({"items": items()}, str(tmp_path / "out"), wait=2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        runner = Runner(WORKLOADS, ClusterOptions(scheduler=f"tcp://127.0.0.1:{silent.getsockname()[1]}", wait=1))
        with pytest.raises(ConnectionError, match="no Dask scheduler answered"):
            runner.run(runner.load({"inputs": {"items": items()}}), str(tmp_path / "out"))
    assert not any(tmp_path.iterdir())


def test_a_client_without_a_certificate_is_refused(cluster):
    with pytest.raises(ConnectionError, match="no TLS session"):
        cluster.run({"items": items()}, settings={}, wait=1)
    # It trusts the scheduler, but another authority has signed its own certificate.
    stranger = cluster.settings(cluster.certified("other"))
    stranger["distributed.comm.tls"]["ca-file"] = str(cluster.folder / "tls/ca.pem")
    with pytest.raises(ConnectionError, match="certificate"):
        cluster.run({"items": items()}, settings=stranger, wait=1)
    context = ssl.create_default_context(cafile=cluster.folder / "tls/ca.pem")
    context.check_hostname = False
    with socket.create_connection(("127.0.0.1", int(cluster.address.rpartition(":")[2])), timeout=30) as plain:
        try:
            greeting = context.wrap_socket(plain).recv(1)
        except (ssl.SSLError, ConnectionError):
            greeting = b""
    assert greeting == b""


def test_a_worker_that_joins_late_takes_the_rest(cluster, tmp_path):
    gate = Gate(tmp_path, row=0)
    cluster.staffed(1)
    with toy_run(tmp_path, "--scheduler", cluster.address, DASK_CONFIG=str(cluster.config)) as command:
        gate.waiting_process()
        finished = len(list(tmp_path.glob("results/.staging-*/.receipts/*")))
        assert finished < 4
        cluster.add_worker()
        until(lambda: len(list(tmp_path.glob("results/.staging-*/.receipts/*"))) > finished)
        gate.open()
        assert command.wait(120) == 0
    assert dict(riskbatch.load(tmp_path / "results")) == dict(run({"items": gate.table}))
    assert logged(command)[-1]["event"] == "finished"


def test_blocks_spread_under_tls(cluster):
    table = changed(items(1), "amount", {0: SPREADS})
    assert run({"items": table}, client=cluster.staffed(2))["totals"]["processes"].to_pylist()[0] >= 2


@pytest.mark.skipif(not os.path.isdir("/proc/self/cwd"), reason="needs /proc")  # noqa: PTH112
def test_files_that_only_the_client_sees_are_named(cluster, tmp_path, monkeypatch):
    """This path leads each process to its own working directory."""
    monkeypatch.chdir(tmp_path)
    pq.write_table(items(), "items.parquet")
    with pytest.raises(InputError, match=r"items\.parquet: cannot be opened .* every worker must be able to read it"):
        run({"items": "/proc/self/cwd/items.parquet"}, client=cluster.staffed(1))
    with pytest.raises(OSError, match="a worker cannot see the results folder"):
        run({"items": items()}, "/proc/self/cwd/out", client=cluster.client)


def test_another_version_is_refused(cluster, tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"a worker has riskbatch .* from other source"):
        patch.setattr("riskbatch.batch.cluster.dask.build", lambda: "another")
        run({"items": items()}, client=cluster.staffed(1))
    (tmp_path / "riskbatch-0.0.1.dist-info").mkdir()
    (tmp_path / "riskbatch-0.0.1.dist-info/METADATA").write_text("Name: riskbatch\nVersion: 0.0.1\n")
    before = len(cluster.client.nthreads())
    old = cluster.add_worker(PYTHONPATH=str(tmp_path))
    with pytest.raises(OSError, match=r"the worker at tls://127.* has riskbatch 0\.0\.1"):
        run({"items": items()}, client=cluster.client)
    old.kill()
    until(lambda: len(cluster.client.nthreads()) == before)


def test_four_workers_give_the_same_tables_and_rows_never_pass_through_the_client(cluster, tmp_path, monkeypatch):
    client, sent, received = cluster.staffed(4), [], []
    answer = OnCluster._answer
    monkeypatch.setattr(
        "riskbatch.batch.cluster.dask.submit", lambda *call, **how: sent.append(call[2].size) or submit(*call, **how)
    )
    monkeypatch.setattr(OnCluster, "_answer", lambda *call: received.append(answer(*call)) or received[-1])
    monkeypatch.setattr("riskbatch.batch.inputs.intake.HELD_ROWS", 0)
    traffic = {}
    for size in (100, 5000):
        sent.clear(), received.clear()
        pq.write_table(table := items(12, size), tmp_path / f"{size}.parquet")
        results = run({"items": str(tmp_path / f"{size}.parquet")}, tmp_path / str(size), client=client)
        assert dict(results) == dict(run({"items": table}))
        # To digest, split and read the file and to look for the folder; then to check and compute each shard.
        assert len(sent) == 4 + 2 * results.manifest["shards"] == 28
        traffic[size] = sum(sent) + len(pickle.dumps(received))
    assert traffic[5000] < 1.02 * traffic[100]


def test_a_lost_scheduler_ends_the_run(cluster, tmp_path):
    gate = Gate(tmp_path)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run, {"items": gate.table}, tmp_path / "out", client=cluster.staffed(1))
        gate.waiting_process()
        cluster.scheduler.kill()
        with pytest.raises(ConnectionError, match=r"the scheduler .* resumes"):
            running.result(120)
    gate.open()
    assert dict(run({"items": gate.table}, tmp_path / "out")) == dict(run({"items": gate.table}))
