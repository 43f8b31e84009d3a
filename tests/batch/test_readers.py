"""The manual's recipes give one whole run or an error, at every step of a replacement, on disk and on S3."""

import contextlib
import re
from functools import partial

import duckdb
import fsspec
import pandas
import polars
import pyarrow.dataset as ds
import pytest

import riskbatch
from tests.batch.processes import ROOT
from tests.batch.toy import items, run

PAGE = (ROOT / "docs/reference/results.md").read_text().replace('files["risk"]', 'files["totals"]')
OPENING, _, READS = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[1].rpartition("\n\n")
OLD, NEW = items(6), items(6).set_column(2, "amount", [[1.0] * 30])


@pytest.fixture(params=["disk", "s3"])
def out(request, tmp_path):
    # DuckDB would fetch an extension for S3 from the internet.
    duckdb.execute("set autoinstall_known_extensions = false; set autoload_known_extensions = false")
    if request.param == "disk":
        yield str(tmp_path)
        return
    duckdb.register_filesystem(request.getfixturevalue("store"))
    yield f"{request.getfixturevalue('bucket')}/out"
    duckdb.unregister_filesystem("s3")


def totals(table):
    return list(run({"items": table})["totals"]["total"].to_pylist())


def recipes(out):
    """A function for each library, after the manifest has been read."""
    exec(OPENING, names := {"out": out})
    return [partial(eval, line.removeprefix("risk = "), names) for line in READS.splitlines()]


def folder_readers(out):
    store, path = fsspec.url_to_fs(f"{out}/totals", use_listings_cache=False)
    return [
        lambda: pandas.read_parquet(path, filesystem=store),
        lambda: polars.read_parquet(f"{out}/totals/"),
        lambda: duckdb.sql(f"select * from '{out}/totals/*.parquet'").df(),
    ]


def seen(reader):
    try:
        return list(reader()["total"])
    except (OSError, ValueError, duckdb.Error, polars.exceptions.PolarsError):
        return "error"


def test_a_reader_who_has_begun_on_a_run_never_gets_its_successor(out):
    run({"items": OLD}, out)
    readers = recipes(out)
    store, path = fsspec.url_to_fs(f"{out}/totals", use_listings_cache=False)
    listed = ds.dataset(path, filesystem=store)
    readers.append(lambda: listed.to_table().to_pydict())
    assert list(map(seen, readers)) == [totals(OLD)] * 4
    run({"items": NEW}, out, overwrite=True)
    assert list(map(seen, readers)) == ["error"] * 4
    assert list(map(seen, recipes(out) + folder_readers(out))) == [totals(NEW)] * 6


def test_a_kill_at_any_step_of_a_replacement_shows_one_whole_run_or_an_error(out, monkeypatch):
    """What readers see between two steps is what they would see after a kill there."""
    run({"items": OLD}, out)
    store, views = fsspec.url_to_fs(out, **({"use_listings_cache": False} if "://" in out else {}))[0], []
    early = recipes(out)

    def look():
        readers = early + folder_readers(out)
        with contextlib.suppress(FileNotFoundError):
            readers += recipes(out)
        views.extend(map(seen, readers))
        assert riskbatch.load(out)["totals"]["total"].to_pylist() in (totals(OLD), totals(NEW))

    def one_at_a_time(step):
        def call(*paths, **options):
            for each in zip(*paths, strict=True) if isinstance(paths[0], list) else [paths]:
                step(*each, **options)
                if "/totals" in "".join(each) or each[-1].endswith("manifest.json"):
                    look()

        return call

    with monkeypatch.context() as patch:
        for name in ("rm", "rm_file", "copy") if "://" in out else ("mv",):
            patch.setattr(store, name, one_at_a_time(getattr(store, name)))
        patch.setattr("riskbatch.storage.staging.locate", lambda url: (store, store._strip_protocol(url)))
        run({"items": NEW}, out, overwrite=True)
    assert {str(view) for view in views} == {str(totals(OLD)), "error", str(totals(NEW))}
