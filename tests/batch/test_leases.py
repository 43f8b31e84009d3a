"""One run at a time where there are no locks: on S3, and on some file systems."""

import errno
import json
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import fsspec
import pytest

from riskbatch import FolderBusyError
from riskbatch.storage import leases
from riskbatch.storage.locks import claim
from tests.batch.toy import items, run

ELSEWHERE = json.dumps({"machine": ["pod-1"], "process": 1}).encode()


@pytest.fixture(params=["s3", "disk"])
def folder(request, tmp_path, monkeypatch):
    monkeypatch.setattr(leases, "RENEWAL_SECONDS", 0.1)
    monkeypatch.setattr(leases, "_LOOK_SECONDS", 0.1)
    monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(errno.ENOSYS, "not implemented")))
    return request.getfixturevalue("bucket") if request.param == "s3" else str(tmp_path)


def put(url, data):
    fsspec.url_to_fs(url)[0].pipe_file(url, data)


def names(folder):
    store, path = fsspec.url_to_fs(folder, use_listings_cache=False)
    return sorted(name.rpartition("/")[2] for name in store.ls(path))


def winners(folder, monkeypatch, count=3):
    """How many runs get the folder when all have found it free. Their writes are ordered, as by a store."""
    looked, tried = threading.Barrier(count), threading.Barrier(count)
    turn, create = threading.Lock(), leases.Lease._create

    def create_together(self):
        looked.wait(60)
        # moto tests and writes in two steps.
        with turn:
            create(self)

    def contend(_):
        try:
            with leases.Lease(folder, uuid.uuid4().hex, print) as lease:
                tried.wait(60)
                lease.confirm()
                return True
        except FolderBusyError:
            tried.wait(60)
            return False

    with monkeypatch.context() as patch, ThreadPoolExecutor(count) as pool:
        patch.setattr(leases.Lease, "_create", create_together)
        return sum(pool.map(contend, range(count)))


@pytest.mark.parametrize("after_a_crash", [False, True])
def test_of_runs_that_start_together_exactly_one_goes_ahead(folder, monkeypatch, after_a_crash):
    if after_a_crash:
        put(f"{folder}/.lock-{uuid.uuid4().hex}", ELSEWHERE)
        monkeypatch.setattr(leases, "LEASE_SECONDS", 0.0)
    assert winners(folder, monkeypatch) == 1 and names(folder) == []


def test_a_retry_waits_out_the_lease_of_another_machine(folder, monkeypatch):
    monkeypatch.setattr(leases, "LEASE_SECONDS", 3.0)
    put(f"{folder}/.lock-{uuid.uuid4().hex}", ELSEWHERE)
    with claim(folder, uuid.uuid4().hex, told := Mock()):
        assert len(names(folder)) == 1
    assert "waiting up to" in told.call_args.args[0] and names(folder) == []


def test_a_lease_that_is_renewed_makes_the_folder_busy(folder):
    with claim(folder, uuid.uuid4().hex, print) as confirm:
        with pytest.raises(FolderBusyError, match="another run is writing here"):
            run({"items": items(1)}, folder)
        confirm()
    assert names(folder) == []


def test_a_run_that_stalled_learns_of_its_successor_and_leaves_it_the_folder(folder, monkeypatch):
    monkeypatch.setattr(leases, "RENEWAL_SECONDS", 600.0)
    monkeypatch.setattr(leases, "LEASE_SECONDS", 0.0)
    stalled = leases.Lease(folder, uuid.uuid4().hex, print).__enter__()
    run({"items": items(1)}, folder)
    with claim(folder, uuid.uuid4().hex, print) as confirm:
        with pytest.raises(OSError, match="another has taken over"):
            stalled.confirm()
        stalled.__exit__()
        confirm()


def test_a_store_without_conditional_writes_can_be_used(store, bucket, monkeypatch):
    pipe = type(store)._pipe_file

    async def unconditional(self, path, data, mode="overwrite", **options):
        if mode == "create":
            raise OSError(errno.ENOSYS, "a header you provided implies functionality that is not implemented")
        return await pipe(self, path, data, **options)

    monkeypatch.setattr(type(store), "_pipe_file", unconditional)
    lease = leases.Lease(bucket, uuid.uuid4().hex, print)
    monkeypatch.setattr(lease._system, "pipe_file", fsspec.asyn.sync_wrapper(lease._system._pipe_file, lease._system))
    with lease:
        assert len(names(bucket)) == 1


def test_a_users_file_is_not_taken_for_a_lease(folder):
    put(f"{folder}/.lock-notes", b"mine")
    run({"items": items(1)}, folder)
    assert names(folder) == [".lock-notes", "manifest.json", "rejected", "totals"]
