"""Inputs and results on a moto server that this test starts on loopback."""

import errno
import itertools
import json
from unittest.mock import AsyncMock, Mock

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import riskbatch
from riskbatch import InputError
from riskbatch.batch.runner import EarlierResults
from riskbatch.cli.terminal import note
from riskbatch.storage.files import without_secrets
from riskbatch.storage.staging import RunFolders
from tests.batch.conftest import SECRET
from tests.batch.processes import Gate, toy_run
from tests.batch.test_resuming import interrupted
from tests.batch.toy import changed, items, run

s3fs = pytest.importorskip("s3fs")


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
        with pytest.raises(riskbatch.FolderBusyError, match="another run is writing here"):
            run(inputs, out)
    gate.open()
    results = run(inputs, out)
    assert dict(results) == dict(run({"items": gate.table}))
    assert SECRET not in first.log.read_text() + json.dumps(results.manifest)


@pytest.mark.parametrize("kind", ["unreachable", "busy"])
def test_an_outage_of_the_store_keeps_the_finished_shards(store, bucket, monkeypatch, kind):
    from botocore.exceptions import EndpointConnectionError

    calls, write = itertools.count(), RunFolders.write

    def failing(self, name, data, **options):
        if next(calls) >= 6:
            raise (
                EndpointConnectionError(endpoint_url="the store") if kind == "unreachable" else OSError(errno.EBUSY, "")
            )
        write(self, name, data, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(RunFolders, "write", failing)
        run({"items": items()}, bucket)
    # Nor does a retry that meets the outage while it reads.
    with monkeypatch.context() as patch, pytest.raises(InputError):
        patch.setattr("riskbatch.batch.pipeline.require_unchanged", Mock(side_effect=InputError("cannot be read")))
        run({"items": items()}, bucket)
    results = run({"items": items()}, bucket)
    assert results.manifest["resumed_shards"] == 3 and dict(results) == dict(run({"items": items()}))


def test_a_store_that_is_down_at_the_start_is_not_called_bad_input(store, bucket, monkeypatch):
    monkeypatch.setattr(s3fs.S3FileSystem, "_call_s3", AsyncMock(side_effect=OSError(errno.EBUSY, "slow down")))
    with pytest.raises(OSError, match="slow down"):
        run({"items": items(1)}, bucket)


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


def test_a_delta_tape_that_has_moved_on_is_explained(store, bucket, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    job = {"inputs": {"obligors": f"{bucket}/tape"}, "dependence": {"copula": "independent"}}
    for night, pd in enumerate((0.01, 0.03)):
        tape = pa.table({"obligor_id": ["a"], "exposure": [100.0], "lgd": [0.5], "pd": [pd], "sector": ["Süd/West"]})
        deltalake.write_deltalake(tmp_path / "tape", tape, mode="overwrite", partition_by=["sector"])
        store.put(f"{tmp_path}/tape/", f"{bucket}/tape/", recursive=True)
        assert riskbatch.run(job, out=tmp_path / str(night)).manifest["inputs"]["obligors"]["delta_version"] == night
    causes = riskbatch.compare(tmp_path / "0", tmp_path / "1", explain=True)["causes"].to_pylist()
    moves = {row["cause"]: row["change"] for row in causes if row["figure"] == "expected_loss" and row["change"]}
    assert moves == {"default_probability": pytest.approx(1.0)}
