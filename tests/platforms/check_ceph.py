"""Results on Ceph's S3 gateway."""

import contextlib
import socket
import subprocess
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

import riskbatch
from riskbatch.storage.leases import Lease
from tests.batch.conftest import SECRET, store_at
from tests.batch.processes import until

PORT = 5555
CONFIG = """
[global]
fsid = {id}
mon host = v2:127.0.0.1:3300
public addr = 127.0.0.1
rgw frontends = beast endpoint=127.0.0.1:{port}
rgw thread pool size = 16
auth client required = none
auth cluster required = none
auth service required = none
ms mon client mode = crc
# One copy of each object, in memory.
osd objectstore = memstore
osd crush chooseleaf type = 0
osd pool default size = 1
osd pool default pg num = 1
osd pool default pgp num = 1
osd pool default pg autoscale mode = off
mon allow pool size one = true
mon data avail crit = 1
mon data = {folder}/mon
osd data = {folder}/osd
rgw data = {folder}/rgw
run dir = {folder}
admin socket = {folder}/$name.asok
log file = {folder}/$name.log
mon cluster log file = {folder}/cluster.log
"""


def is_listening():
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", PORT)) == 0


@pytest.fixture(scope="module")
def store(daemons):
    folder, disk = daemons.folder, uuid.uuid4()
    (folder / "ceph.conf").write_text(CONFIG.format(id=uuid.uuid4(), port=PORT, folder=folder))
    for name in ("mon", "osd", "rgw"):
        (folder / name).mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CEPH_CONF", str(folder / "ceph.conf"))
        daemons.ask("ceph-mon", "--mkfs", "-i", "a")
        daemons.start("ceph-mon", "-f", "-i", "a")
        daemons.ask("ceph", "osd", "new", disk)
        daemons.ask("ceph-osd", "-i", 0, "--mkfs", "--osd-uuid", disk)
        daemons.start("ceph-osd", "-f", "-i", 0)
        daemons.start("radosgw", "-f", "-n", "client.rgw")
        until(is_listening, 300, pause=1)
        user = ("--uid", "test", "--display-name", "test", "--access-key", "dummy", "--secret", SECRET)
        daemons.ask("radosgw-admin", "user", "create", *user)
    with store_at(PORT) as store:
        store.mkdir("risk")
        yield store


@contextlib.contextmanager
def pod(name, job, out):
    """The command on a host of this name."""
    script = 'hostname "$0" && exec riskbatch run "$1" --out "$2" --workers 1'
    command = ["unshare", "--uts", "sh", "-c", script, name, job.file, out]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def test_the_retry_of_a_killed_run_waits_out_its_lease_and_resumes(store, job):
    with pod("pod-1", job, out := "s3://risk/night"):
        until(lambda: any("/.receipts/" in file for file in store.find(out)), 300, pause=0.2)
    with pod("pod-2", job, out) as retry:
        log = retry.communicate(timeout=600)[1]
        assert retry.returncode == 0 and '"event": "waiting"' in log and '"event": "progress"' in log, log
    results = riskbatch.load(out)
    assert dict(results) == job.tables and 0 < results.manifest["resumed_shards"] < results.manifest["shards"]
    assert {path.rpartition("/")[2] for path in store.ls(out)} == {*results, "manifest.json"}


def test_a_live_run_makes_the_folder_busy(store, job):
    with Lease(out := "s3://risk/busy", uuid.uuid4().hex, print), pod("pod-2", job, out) as second:
        second.communicate(timeout=300)
        assert second.returncode == 75


@pytest.mark.parametrize("attempt", range(8))
def test_of_two_runs_that_start_together_exactly_one_goes_ahead(store, attempt):
    together = threading.Barrier(2)

    def contend(_):
        together.wait(60)
        try:
            with Lease(f"s3://risk/race-{attempt}", uuid.uuid4().hex, print) as lease:
                together.wait(60)
                lease.confirm()
                return True
        except riskbatch.FolderBusyError:
            together.wait(60)
            return False

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(contend, range(2))) == [False, True]
