import errno
import json
import os
import shutil

import duckdb
import fsspec
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fsspec.implementations.local import LocalFileSystem

import riskbatch
from riskbatch import InputError
from riskbatch.batch.inputs.bundles import store_bundle
from riskbatch.reading.formats.decode import split_table
from riskbatch.reading.source import JobFacts, Layout, View
from riskbatch.storage import files, load
from tests.batch.toy import CRASHES, ITEMS, changed, items, run


def snapshot(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_every_reader_sees_the_same_table(tmp_path):
    expected = run({"items": items()})["totals"]
    assert run({"items": items()}, tmp_path)["totals"].equals(expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["manifest.json", "rejected", "totals"]
    folder = tmp_path / "totals"
    assert riskbatch.load(tmp_path)["totals"].equals(expected)
    assert pq.read_table(folder).equals(expected)
    assert pl.read_parquet(folder).to_dicts() == expected.to_pylist()
    assert list(pd.read_parquet(folder)["book_id"]) == expected["book_id"].to_pylist()
    assert duckdb.sql(f"select count(*) from '{folder}/*.parquet'").fetchall() == [(20,)]


def test_earlier_results_are_replaced_only_when_asked_and_nothing_else_is(tmp_path):
    first = run({"items": items(), "notes": items(1)}, tmp_path)
    (tmp_path / "readme.txt").write_text("mine")
    with pytest.raises(InputError, match="pass --overwrite"):
        run({"items": items(2)}, tmp_path)
    run({"items": items(2)}, tmp_path, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["manifest.json", "readme.txt", "rejected", "totals"]
    assert (len(first["totals"]), len(pq.read_table(tmp_path / "totals"))) == (20, 2)


@pytest.mark.parametrize("mine", ["totals/mine.parquet", "totals", "manifest.json"])
def test_overwrite_never_deletes_what_is_not_a_result(tmp_path, mine):
    if "/" in mine:
        run({"items": items()}, tmp_path)
    (tmp_path / mine).write_text("{}")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="move it away"):
        run({"items": items()}, tmp_path, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("amount", "error"), [(-1.0, InputError), (CRASHES, ZeroDivisionError)])
def test_a_failed_run_changes_nothing(tmp_path, amount, error):
    run({"items": items()}, tmp_path / "old")
    before = snapshot(tmp_path)
    for out in ("old", "new/deep"):
        with pytest.raises(error):
            run({"items": changed(items(), "amount", {49: amount})}, tmp_path / out, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("failing", range(6))
def test_a_failure_while_publishing_restores_the_earlier_results(tmp_path, monkeypatch, failing):
    run({"items": items()}, tmp_path)
    before, calls, move = snapshot(tmp_path), iter(range(99)), LocalFileSystem.mv

    def unreliable(self, *paths, **options):
        if next(calls) == failing:
            raise OSError(errno.ENOSPC, "no space left")
        move(self, *paths, **options)

    monkeypatch.setattr(LocalFileSystem, "mv", unreliable)
    with pytest.raises(OSError, match="no space"):
        run({"items": items(2)}, tmp_path, overwrite=True)
    assert snapshot(tmp_path) == before


def test_large_tables_are_never_read_from_a_later_run(tmp_path, monkeypatch):
    monkeypatch.setattr(load, "_KEPT_BYTES", 0)
    first = run({"items": items()}, tmp_path)
    run({"items": changed(items(), "amount", {0: 1.0})}, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="another run has replaced"):
        first["totals"]


def test_a_reader_of_some_portfolios_skips_the_other_parts(tmp_path):
    for number, ids in enumerate((["a", "c"], ["d", "f"])):
        (tmp_path / "risk").mkdir(exist_ok=True)
        pq.write_table(pa.table({"level": [1, 2], "portfolio_id": ids}), tmp_path / f"risk/{number}")
    manifest = {"format": load.FORMAT, "format_version": 1, "run_id": "x"}
    manifest["tables"] = {"risk": {"rows": 4, "bytes": 1, "parts": ["0", "1"]}}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    [part] = load.parts_of(riskbatch.load(tmp_path), "risk", load.Wanted(["portfolio_id"], ["f"]))
    assert part.to_pydict() == {"portfolio_id": ["d", "f"]}


def test_load_refuses_what_is_not_a_whole_run(tmp_path):
    with pytest.raises(InputError, match="holds no finished run"):
        riskbatch.load(tmp_path)
    manifest = run({"items": items()}, tmp_path).manifest
    shutil.copy(tmp_path / "manifest.json", part := max(tmp_path.glob("totals/*")))
    with pytest.raises(InputError, match="damaged"):
        riskbatch.load(tmp_path)["totals"]
    part.unlink()
    with pytest.raises(InputError, match="is missing"):
        riskbatch.load(tmp_path)
    for change, message in [({"format_version": 2}, "upgrade"), ({"tables": {"..": {"parts": []}}}, "damaged")]:
        (tmp_path / "manifest.json").write_text(json.dumps(manifest | change))
        with pytest.raises(InputError, match=message):
            riskbatch.load(tmp_path)


def test_another_file_system(monkeypatch):
    monkeypatch.setattr("riskbatch.batch.inputs.intake.HELD_ROWS", 0)
    memory = fsspec.filesystem("memory")
    with memory.open("/risk/book/a.parquet", "wb") as stream:
        pq.write_table(items(), stream)
    for _ in range(2):
        run({"items": "memory://risk/book"}, "memory://risk/out", overwrite=True)
    assert riskbatch.load("memory://risk/out")["totals"].equals(run({"items": items()})["totals"])
    assert sorted(memory.ls("/risk/out", detail=False)) == [
        f"/risk/out/{n}" for n in ("manifest.json", "rejected", "totals")
    ]
    memory.rm("/risk", recursive=True)


def test_a_run_never_deletes_its_own_input(tmp_path):
    run({"items": items()}, tmp_path)
    before = snapshot(tmp_path)
    for path in ("totals", "rejected/../totals/*.parquet"):
        with pytest.raises(InputError, match="holds totals, which this job reads"):
            run({"items": str(tmp_path / path)}, tmp_path, overwrite=True)
    assert snapshot(tmp_path) == before


def test_the_query_of_a_web_address_is_a_secret_and_no_pattern(monkeypatch):
    monkeypatch.setattr(files, "locate", lambda url: (fsspec.filesystem("memory"), "/absent"))
    with pytest.raises(InputError, match=r"^http://127.0.0.1/a.csv: does not exist, or the server refuses it"):
        files.find_files("http://127.0.0.1/a.csv?token", None)
    assert files.without_secrets("s3://bucket/part-?.csv") == "s3://bucket/part-?.csv"


def test_a_repeated_task_does_not_write_into_the_bundle_that_is_in_use(tmp_path):
    path, pieces = tmp_path / "0.arrow", split_table("items", items())
    store_bundle(View(ITEMS, Layout(), JobFacts()), pieces, str(path), None)
    with path.open("rb") as in_use:
        store_bundle(View(ITEMS, Layout(), JobFacts()), pieces, str(path), None)
        assert not os.path.samestat(os.fstat(in_use.fileno()), path.stat()) and in_use.read() == path.read_bytes()
    assert list(tmp_path.iterdir()) == [path]
