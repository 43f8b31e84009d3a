"""`riskbatch.compare`."""

import os
import uuid
import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from riskbatch.batch.cluster.executor import Progress
from riskbatch.batch.cluster.launch import ClusterOptions
from riskbatch.comparison.changes import changes_between, obligor_changes
from riskbatch.comparison.differences import caveats, differences_between
from riskbatch.comparison.explain import OpenRun, explain_changes
from riskbatch.comparison.schemas import CAUSES, CHANGES, COMPARED, DIFFERENCES, OBLIGOR_CHANGES
from riskbatch.errors import InputError, Problem
from riskbatch.job.identity import versions
from riskbatch.job.problems import WarningCounts, warning_text
from riskbatch.report.document import REPORT, has_report, require_room_for_report, write_report
from riskbatch.report.export import remove_exports
from riskbatch.storage.files import absolute, store_errors_explained, without_secrets
from riskbatch.storage.load import COMPARISON, FORMAT, FORMAT_VERSION, Manifest, Results, load, read_manifest
from riskbatch.storage.staging import Staging
from riskbatch.storage.write import as_parquet

Folder = str | os.PathLike[str]


def compare(
    old: Folder,
    new: Folder,
    *,
    explain: bool = False,
    out: Folder | None = None,
    client: Any = None,
    workers: int | None = None,
) -> Results:
    """Compare the results in two folders, and return a mapping from the names of tables to Arrow tables.

    They are `changes`, `differences`, `obligor_changes` if both runs have contributions and, with `explain`, `causes`.
    Explaining reads both runs' inputs again, and computes where `client` or `workers` say, as in `run`. With `out`
    the tables and a report are stored in that folder, in place of any earlier comparison.
    """
    cluster = ClusterOptions(workers=workers, client=client)
    comparison = compare_runs(old, new, cluster, Progress(), explain=explain, out=out)
    for entry in comparison.manifest["warnings"]:
        warnings.warn(warning_text(entry), stacklevel=2)
    return comparison


@store_errors_explained()
def compare_runs(
    old: Folder, new: Folder, cluster: ClusterOptions, progress: Progress, *, explain: bool, out: Folder | None
) -> Results:
    """What `compare` returns, with its warnings only in the manifest. The command line comes here too."""
    started = datetime.now(UTC)
    before, after = _opened("old", old), _opened("new", new)
    url = None if out is None else _url(out, "the comparison")
    if url:
        _require_room(url)
    manifests = before.results.manifest, after.results.manifest
    tables = {CHANGES.name: changes_between(before.results, after.results)}
    remarks = list(caveats(*manifests))
    if explain:
        tables[CAUSES.name], doubts = explain_changes(before, after, cluster, progress)
        remarks += doubts
    if (obligors := obligor_changes(before.results, after.results)) is not None:
        tables[OBLIGOR_CHANGES.name] = obligors
    tables[DIFFERENCES.name] = differences_between(*manifests)
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "run_id": uuid.uuid4().hex,
        "started": started.isoformat(timespec="seconds"),
        "versions": dict(versions()),
        COMPARISON: {run.side: _record(run) for run in (before, after)},
        "job": after.results.manifest["job"],
        "tables": {name: {"rows": len(table)} for name, table in tables.items()},
        "warnings": list(WarningCounts.of(remarks).entries("input")),
    }
    if url:
        _store(url, manifest, tables, progress)
    return Results(manifest, tables)


def _url(folder: Folder, what: str) -> str:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"give the folder of {what}, not a {type(folder).__name__}")
    if not os.fspath(folder).strip():
        raise InputError(f"the name of the folder of {what} is empty")
    return absolute(os.fspath(folder), Path.cwd())


def _opened(side: str, folder: Folder) -> OpenRun:
    url = _url(folder, f"the {side} run")
    results = load(os.fspath(folder))
    is_calibration = results.manifest["job"].get("calibration", {}).get("model") is not None
    if COMPARISON in results.manifest or (is_calibration and not any(one.schema.name in results for one in COMPARED)):
        kind = "a comparison" if COMPARISON in results.manifest else "a calibration"
        reason = f"holds {kind}, which cannot be compared; give a folder that `riskbatch run` wrote"
        raise InputError([Problem(reason, without_secrets(os.fspath(folder)))])
    return OpenRun(side, url, results)


def _record(run: OpenRun) -> dict[str, Any]:
    facts = {key: run.results.manifest.get(key) for key in ("run_id", "started", "as_of")}
    return {"folder": without_secrets(run.url), **facts}


def _require_room(url: str) -> None:
    if (earlier := read_manifest(url)) and COMPARISON not in earlier:
        reason = "holds the results of a run, which the comparison would replace; choose another folder"
        raise InputError([Problem(reason, without_secrets(url))])
    require_room_for_report(url)


def _store(url: str, manifest: Manifest, tables: Mapping[str, pa.Table], progress: Progress) -> None:
    """Publishes the tables as a run does its own, and enters their parts in the manifest."""
    with Staging(url, manifest["run_id"], overwrite=True, tell=partial(progress.tell, "waiting")) as staging:
        _require_room(url)
        staging.replaceable(tables)
        folders, part = staging.open(manifest["run_id"]), f"part-{manifest['run_id']}.parquet"
        for name, table in tables.items():
            folders.write(f"{name}/{part}", data := as_parquet(table))
            manifest["tables"][name] |= {"bytes": len(data), "parts": [part]}
        remove_exports(url, is_read=False)
        staging.publish(manifest, outdated=[REPORT] if has_report(url) else [])
        write_report(url)
