"""Inputs and results on a moto server that this test starts on loopback."""

import itertools
import json
import os
import uuid

import pyarrow.parquet as pq
import pytest

import riskbatch
from riskbatch import InputError
from riskbatch.batch.runner import EarlierResults
from riskbatch.cli.terminal import note
from riskbatch.storage import locks
from riskbatch.storage.files import without_secrets
from tests.batch.processes import Gate, toy_run
from tests.batch.test_resuming import interrupted
from tests.batch.toy import changed, items, run

s3fs = pytest.importorskip("s3fs")
moto_server = pytest.importorskip("moto.server")
SECRET = "dummy/secret+0123"


@pytest.fixture(scope="module")
def store():
    server = moto_server.ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_")) or "proxy" in name.lower()]:
            patch.delenv(name)
        variables = {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }
        for name, value in variables.items():
            patch.setenv(name, value)
        s3fs.S3FileSystem.clear_instance_cache()
        yield s3fs.S3FileSystem(endpoint_url=variables["AWS_ENDPOINT_URL"], use_listings_cache=False)
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


@pytest.fixture
def bucket(store):
    store.mkdir(name := f"risk-{uuid.uuid4().hex}")
    return f"s3://{name}"


def upload(store, url, table):
    with store.open(url, "wb") as stream:
        pq.write_table(table, stream)


def entries(store, url):
    return sorted(path.rpartition("/")[2] for path in store.ls(url))


def test_a_run_resumes_is_not_repeated_and_is_replaced(store, bucket, monkeypatch):
    monkeypatch.setattr("riskbatch.batch.inputs.intake.HELD_ROWS", 0)
    inputs, out = {"items": f"{bucket}/book/"}, f"{bucket}/night/out"
    upload(store, f"{bucket}/book/a.parquet", items(8))
    interrupted(inputs, out, after=2)
    with pytest.raises(InputError, match="holds no finished run"):
        riskbatch.load(out)
    results = run(inputs, out)
    assert results.manifest["resumed_shards"] == 2 and dict(results) == dict(run({"items": items(8)}))
    assert isinstance(run(inputs, out), EarlierResults)
    upload(store, f"{bucket}/book/a.parquet", fewer := changed(items(3), "amount", {0: 1.0}))
    with pytest.raises(InputError, match="pass --overwrite"):
        run(inputs, out)
    run(inputs, out, overwrite=True)
    assert pq.read_table(f"{out.removeprefix('s3://')}/totals", filesystem=store).equals(
        run({"items": fewer})["totals"]
    )
    assert entries(store, out) == ["manifest.json", "rejected", "totals"]


@pytest.mark.parametrize("copies", [0, 3])
def test_a_run_that_stops_while_it_copies_is_read_whole_and_finished_later(store, bucket, monkeypatch, copies):
    run({"items": items(1)}, bucket)
    calls, copy = itertools.count(), s3fs.S3FileSystem._cp_file

    async def failing(self, source, target, **options):
        if next(calls) > copies:
            raise ConnectionError("the store has gone")
        await copy(self, source, target, **options)

    with monkeypatch.context() as patch, pytest.raises(ConnectionError):
        patch.setattr(s3fs.S3FileSystem, "_cp_file", failing)
        run({"items": items(6)}, bucket, overwrite=True)
    expected = dict(run({"items": items(6)}))
    assert "manifest.json" not in entries(store, bucket) and dict(riskbatch.load(bucket)) == expected
    assert dict(run({"items": items(6)}, bucket)) == expected
    assert entries(store, bucket) == ["manifest.json", "rejected", "totals"]


def test_a_second_run_is_refused_and_a_killed_one_blocks_nothing(store, bucket, tmp_path):
    gate = Gate(tmp_path)
    upload(store, f"{bucket}/items.parquet", gate.table)
    inputs, out = {"items": f"{bucket}/items.parquet"}, f"{bucket}/out"
    with toy_run(tmp_path, "--workers", 1, "--out", out, "--set", f"inputs.items={inputs['items']}") as first:
        gate.waiting_process()
        with pytest.raises(InputError, match="another run is writing here"):
            run(inputs, out)
    gate.open()
    results = run(inputs, out)
    assert dict(results) == dict(run({"items": gate.table}))
    assert SECRET not in first.log.read_text() + json.dumps(results.manifest)


def test_the_lease_of_another_machine_lapses(store, bucket, monkeypatch):
    store.pipe_file(f"{bucket}/.lock-{uuid.uuid4().hex}", json.dumps({"machine": ["elsewhere"], "process": 1}).encode())
    with pytest.raises(InputError, match="its claim lapses in"):
        run({"items": items(1)}, bucket)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.0)
    monkeypatch.setattr(locks._Lease, "_keep_renewing", lambda self: None)
    run({"items": items(1)}, bucket)
    assert entries(store, bucket) == ["manifest.json", "rejected", "totals"]


@pytest.mark.parametrize("lease_seconds", [0.0, 120.0])
def test_a_users_file_is_not_taken_for_a_lease(store, bucket, monkeypatch, lease_seconds):
    monkeypatch.setattr(locks, "LEASE_SECONDS", lease_seconds)
    monkeypatch.setattr(locks._Lease, "_keep_renewing", lambda self: None)
    store.pipe_file(f"{bucket}/.lock-notes", b"mine")
    run({"items": items(1)}, bucket)
    assert store.cat_file(f"{bucket}/.lock-notes") == b"mine"


def test_a_folder_that_reads_as_a_pattern_does_not_cost_its_neighbour_its_results(store, bucket):
    earlier = dict(run({"items": items(1)}, f"{bucket}/run1"))
    with pytest.raises(InputError, match="as a wildcard"):
        for count in (2, 3):
            run({"items": items(count)}, f"{bucket}/run[1]", overwrite=True)
    assert entries(store, bucket) == ["run1"] and dict(riskbatch.load(f"{bucket}/run1")) == earlier


def test_an_earlier_part_that_the_store_keeps_is_not_left_among_new_ones(store, bucket, monkeypatch):
    run({"items": items(6)}, bucket)
    kept, delete = max(store.ls(f"{bucket}/totals")), s3fs.S3FileSystem._bulk_delete

    async def all_but_one(self, paths, **options):
        return await delete(self, [path for path in paths if path != kept], **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="did not delete"):
        patch.setattr(s3fs.S3FileSystem, "_bulk_delete", all_but_one)
        run({"items": items(1)}, bucket, overwrite=True)
    assert "manifest.json" not in entries(store, bucket)
    assert dict(run({"items": items(1)}, bucket)) == dict(run({"items": items(1)}))
    assert not store.exists(kept)


def test_a_missing_bucket_is_named_and_not_created(store):
    with pytest.raises(InputError, match="s3://absent/out: results cannot be written here"):
        run({"items": items(1)}, "s3://absent/out")
    assert not store.exists("absent")


def test_secrets_in_a_url_are_never_shown(store, bucket, capsys):
    url = bucket.replace("://", f"://dummy:{SECRET}@")
    for inputs, out in (({"items": f"{url}/a.parquet"}, None), ({"items": items(1)}, url)):
        with pytest.raises(InputError, match="holds credentials") as caught:
            run(inputs, out)
        assert "secret+" not in str(caught.value)
    signed = "http://127.0.0.1:9/a@b/c.csv"
    assert without_secrets(f"{signed}?signature=abc") == signed
    note(f"error: no access to '{signed}?signature=abc' or {url}/a")
    assert capsys.readouterr().err == f"error: no access to '{signed}' or {bucket}/a\n"
