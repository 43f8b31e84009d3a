"""What a results folder holds after an interruption, and what the next run makes of it."""

import errno
import itertools
import json
import os
import shutil
from datetime import date
from types import SimpleNamespace

import pyarrow.parquet as pq
import pytest
from fsspec.implementations.local import LocalFileSystem

import riskbatch
from riskbatch import InputError
from riskbatch.batch import pipeline, tasks
from riskbatch.batch.inputs import intake
from riskbatch.batch.runner import EarlierResults
from riskbatch.job import identity
from tests.batch.test_storage import snapshot
from tests.batch.toy import FAILS, WARNS, WARNS_TWICE, changed, items, run


def interrupted(inputs, out, after=3, stop=KeyboardInterrupt, **options):
    calls = itertools.count()

    def compute(*arguments):
        if next(calls) == after:
            raise stop
        return tasks.compute_shard(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, "compute_shard", compute)
        run(inputs, out, **options)


def rewrite_in_disguise(file, old, new):
    before = file.stat()
    file.write_text(file.read_text().replace(old, new))
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert file.stat().st_size == before.st_size


@pytest.fixture
def book(tmp_path):
    rows = "".join(f"b{row // 5},i{row},{1000 + row}\n" for row in range(100))
    (tmp_path / "items.csv").write_text("book_id,item_id,amount\n" + rows)
    return tmp_path / "items.csv"


def test_a_resumed_run_has_the_rejections_and_warnings_of_its_finished_shards(tmp_path):
    inputs = {"items": changed(items(), "amount", {0: FAILS, 6: WARNS, 7: WARNS_TWICE, 99: FAILS})}
    interrupted(inputs, tmp_path, reject=True)
    with pytest.raises(InputError, match="holds no finished run"):
        riskbatch.load(tmp_path)
    resumed, fresh = run(inputs, tmp_path, reject=True), run(inputs, reject=True)
    assert resumed.manifest["resumed_shards"] == 3 and dict(resumed) == dict(fresh)
    assert resumed.manifest["warnings"] == fresh.manifest["warnings"]
    assert [entry["count"] for entry in fresh.manifest["warnings"]] == [1, 1]


def test_damaged_shards_are_computed_again(tmp_path):
    interrupted({"items": items()}, tmp_path)
    receipt, other, _ = sorted(tmp_path.glob(".staging-*/.receipts/*"))
    receipt.write_text("{")
    [part] = tmp_path.glob(f".staging-*/totals/*-{other.stem.rpartition('-')[2]}.parquet")
    part.write_bytes(part.read_bytes()[::-1])
    results = run({"items": items()}, tmp_path)
    assert results.manifest["resumed_shards"] == 1 and dict(results) == dict(run({"items": items()}))


@pytest.mark.parametrize("change", ["file", "table", "setting", "version", "source"])
@pytest.mark.parametrize("was_finished", [False, True])
def test_nothing_stale_is_reused(tmp_path, book, monkeypatch, change, was_finished):
    inputs, out, sections = {"items": str(book), "fees": items()}, tmp_path / "out", {}
    (run if was_finished else interrupted)(inputs, out)
    if change == "file":
        rewrite_in_disguise(book, ",1001\n", ",2001\n")
    elif change == "table":
        inputs["fees"] = changed(items(), "amount", {1: 1.0})
    elif change == "setting":
        sections = {"market": {"rate": 0.01}}
    else:
        monkeypatch.setitem(identity.versions(), {"version": "riskbatch", "source": "riskbatch_build"}[change], "0")
    if was_finished:
        with pytest.raises(InputError, match="pass --overwrite"):
            run(inputs, out, **sections)
    results = run(inputs, out, overwrite=was_finished, **sections)
    assert results.manifest["resumed_shards"] == 0 and dict(results) == dict(run(inputs))
    assert not list(out.glob(".*"))


def test_an_unchanged_job_is_not_run_again_unless_its_results_are_damaged(tmp_path, book):
    inputs, out = {"items": str(book), "fees": items()}, tmp_path / "out"
    first = run(inputs, out)
    (out / "report.html").write_text('<meta name="generator" content="riskbatch">')
    before = snapshot(out)
    book.write_text(book.read_text())
    again = run(inputs | {"fees": items()}, out)
    assert isinstance(again, EarlierResults) and dict(again) == dict(first) and snapshot(out) == before
    max(out.glob("totals/*")).unlink()
    with pytest.raises(InputError, match="pass --overwrite"):
        run(inputs, out)
    assert dict(run(inputs, out, overwrite=True)) == dict(first)
    assert not (out / "report.html").exists()


def test_an_input_that_changes_while_it_is_read_is_refused(tmp_path, book, monkeypatch):
    read = intake.InputReader.read
    monkeypatch.setattr(
        intake.InputReader, "read", lambda *a: (book.write_text(book.read_text() + "b,i,1\n"), read(*a))
    )
    with pytest.raises(InputError, match="changed while it was being read"):
        run({"items": str(book)}, tmp_path / "out")


def test_a_kill_at_any_step_of_publishing_leaves_one_whole_run(tmp_path, monkeypatch):
    """A copy of the folder before each move or removal is what a SIGKILL there would leave."""
    out, moments = tmp_path / "out", []
    earlier, later = dict(run({"items": items(3), "notes": items(1)}, out)), dict(run({"items": items(6)}))

    def watched(operation):
        def call(*arguments, **options):
            moments.append(shutil.copytree(out, tmp_path / f"moment-{len(moments)}"))
            return operation(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for name in ("mv", "rm", "rm_file", "makedirs"):
            patch.setattr(LocalFileSystem, name, watched(getattr(LocalFileSystem, name)))
        run({"items": items(6)}, out, overwrite=True)
    found = [dict(riskbatch.load(moment)) for moment in moments]
    assert found == [earlier] * found.count(earlier) + [later] * found.count(later)
    assert found.count(earlier) >= 2 and found.count(later) >= 8
    for moment, tables in zip(moments, found, strict=True):
        if (moment / "manifest.json").exists():
            listed = json.loads((moment / "manifest.json").read_text())["tables"]
            assert {name: pq.read_table(moment / name) for name in listed} in (earlier, later)
        assert dict(run({"items": items(6)}, moment, overwrite=tables == earlier)) == later
        assert {path.name for path in moment.iterdir() if ".staging" not in path.name} == {*later, "manifest.json"}


@pytest.mark.parametrize("room", range(7))
def test_a_full_disk_leaves_the_earlier_results(tmp_path, monkeypatch, room):
    run({"items": items(2)}, tmp_path)
    before, calls = snapshot(tmp_path), itertools.count()

    def flush(descriptor):
        if next(calls) >= room:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", flush)
    with pytest.raises(OSError, match="No space"):
        run({"items": items(6)}, tmp_path, overwrite=True)
    assert snapshot(tmp_path) == before


def test_the_date_fills_paths_and_is_recorded(tmp_path, book):
    for name in ("2024-02-29", "20240229", str(date.today())):
        shutil.copy(book, tmp_path / f"{name}.csv")
    inputs = {"items": f"{tmp_path}/{{as_of}}.csv", "fees": f"{tmp_path}/{{as_of:%Y%m%d}}.csv"}
    manifest = run(inputs, tmp_path / "out", as_of="2024-02-29").manifest
    assert (manifest["as_of"], manifest["job"]["inputs"]["fees"]["path"]) == ("2024-02-29", f"{tmp_path}/20240229.csv")
    assert run({"items": inputs["items"]}).manifest["as_of"] == str(date.today())
    with pytest.raises(InputError, match="is not a date"):
        run(inputs, as_of="2023-02-29")
    run({"items": str(book)}, tmp_path / "dated", as_of=date(2024, 1, 1))
    with pytest.raises(InputError, match="pass --overwrite"):
        run({"items": str(book)}, tmp_path / "dated", as_of=date(2024, 1, 2))


@pytest.mark.parametrize("was_finished", [False, True])
@pytest.mark.parametrize("use", ["market.date", "a key of an input", "none"])
def test_nothing_is_reused_from_another_day_if_the_date_counts(tmp_path, book, monkeypatch, use, was_finished):
    inputs = {"items": {"path": str(book), "missing": ["{as_of}"] if use == "a key of an input" else []}}
    market, out = {"date": "{as_of}"} if use == "market.date" else {}, tmp_path / "out"
    monkeypatch.setattr("riskbatch.batch.runner.date", SimpleNamespace(today=lambda: date(2026, 6, 29)))
    (run if was_finished else interrupted)(inputs, out, market=market)
    monkeypatch.setattr("riskbatch.batch.runner.date", SimpleNamespace(today=lambda: date(2026, 6, 30)))
    if use == "none":
        results = run(inputs, out)
        assert isinstance(results, EarlierResults) if was_finished else results.manifest["resumed_shards"] == 3
        return
    if was_finished:
        with pytest.raises(InputError, match="pass --overwrite"):
            run(inputs, out, market=market)
    manifest = run(inputs, out, market=market, overwrite=was_finished).manifest
    assert manifest["resumed_shards"] == 0 and manifest["job"]["market"]["date"] == ("2026-06-30" if market else None)


def test_workers_write_a_flood_of_rejections_themselves(tmp_path, monkeypatch):
    monkeypatch.setattr(tasks, "ERRORS_SENT", 3)
    amounts = ["x", *[None] * 49, *["1"] * 50]
    inputs = {"items": items().set_column(2, "amount", [amounts])}
    stored, held = run(inputs, tmp_path, reject=True), run(inputs, reject=True)
    assert stored["rejected"].sort_by("row").equals(held["rejected"].sort_by("row")) and len(held["rejected"]) == 50
    assert pq.read_metadata(min(tmp_path.glob("rejected/*"))).num_rows < 20
    assert stored["totals"].equals(held["totals"])


def test_an_interruption_within_a_kernel_keeps_the_finished_shards(book, tmp_path):
    # As numba wraps what a signal's handler raises.
    stop, inner = SystemError("the kernel"), SystemError("_numba_unpickle")
    stop.__cause__, inner.__cause__ = inner, KeyboardInterrupt()
    interrupted({"items": str(book)}, tmp_path / "out", stop=stop)
    assert run({"items": str(book)}, tmp_path / "out").manifest["resumed_shards"] == 3
