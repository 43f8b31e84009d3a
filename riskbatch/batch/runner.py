"""A job from start to finish."""

import contextlib
import posixpath
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from typing import Any

import pyarrow as pa

from riskbatch.batch.as_of import as_date, dated, reading_date
from riskbatch.batch.cluster.executor import Executor, InProcess, Progress, Task, TaskContext
from riskbatch.batch.cluster.launch import ClusterOptions, open_executor
from riskbatch.batch.inputs.fingerprints import take_fingerprints
from riskbatch.batch.manifest import RunRecord, update_keys
from riskbatch.batch.pipeline import Pipeline
from riskbatch.batch.receipts import Receipt, write_rejected
from riskbatch.batch.update.records import RecordIndex, why_not_reusable
from riskbatch.errors import InputError, Problem
from riskbatch.job.identity import digest, job_digest
from riskbatch.job.job import Job, JobLike, load_job
from riskbatch.job.workload import Workload
from riskbatch.report.document import REPORT, has_report, require_room_for_report, write_report
from riskbatch.report.export import EXPORT, remove_exports
from riskbatch.scenarios.shock import SCENARIOS
from riskbatch.storage.files import absolute, store_errors_explained, without_secrets
from riskbatch.storage.load import Manifest, Results, StoredResults, read_manifest
from riskbatch.storage.staging import RunFolders, Staging
from riskbatch.storage.write import REJECTED, rejected_table
from riskbatch.tables.schema import TableSchema

_KEY_DIGITS = 32


def input_schemas(workloads: Sequence[Workload]) -> dict[str, TableSchema]:
    """By name, every table that a job may have. Where workloads declare one differently, the first has the say."""
    schemas: dict[str, TableSchema] = {}
    for schema in (*(w.table for w in workloads), *(side for w in workloads for side in w.side_tables)):
        schemas.setdefault(schema.name, schema)
    return schemas | {SCENARIOS.name: SCENARIOS}


def result_schemas(workloads: Sequence[Workload]) -> dict[str, TableSchema]:
    """By name, every table that these workloads may write, and `rejected`."""
    return {schema.name: schema for workload in workloads for schema in workload.results} | {REJECTED.name: REJECTED}


class EarlierResults(StoredResults):
    """The results that the folder already held, of the same job on the same inputs."""


@dataclass(frozen=True)
class Runner:
    """Loads, checks and runs jobs. The command line and `riskbatch.run` both come here."""

    workloads: Sequence[Workload]
    cluster: ClusterOptions = field(default_factory=ClusterOptions)
    progress: Progress = field(default_factory=Progress)
    as_of: date | str | None = None

    def load(self, job: JobLike, overrides: Iterable[str] = ()) -> Job:
        """The job with its KEY=VALUE `overrides` and its date. Mistakes in its keys are in its `problems`."""
        as_of = date.today() if self.as_of is None else as_date(self.as_of)
        return dated(load_job(job, input_schemas(self.workloads), overrides), as_of)

    @store_errors_explained()
    def check(self, job: Job) -> tuple[Manifest, pa.Table]:
        """A manifest without tables, and the table of what a run would reject. Computes nothing."""
        record, pipeline = RunRecord(), Pipeline(job, self.workloads, self.progress)
        local = self.cluster.is_this_machine
        with (
            tempfile.TemporaryDirectory(prefix="riskbatch-") if local else contextlib.nullcontext() as scratch,
            open_executor(self._cluster_for(pipeline)) as executor,
        ):
            pipeline.check(executor, scratch)
        return record.manifest(pipeline, {}), rejected_table(pipeline.findings.rejected())

    @store_errors_explained()
    def run(self, job: Job, out: str | None, *, overwrite: bool = False, update: bool = False) -> Results:
        """The job's results, published in `out` (an absolute path or a URL) or, without it, in memory.

        `overwrite` replaces earlier results, and `update` does so too but keeps those that still hold.
        """
        if update and overwrite:
            raise InputError("give either update, which keeps what has not changed, or overwrite, not both")
        if update and out is None:
            raise InputError("update needs a results folder; pass out, or set output.path")
        record, pipeline = RunRecord(), Pipeline(job, self.workloads, self.progress)
        if pipeline.findings.fatal:
            self.check(job)
        if out is None:
            tables = _gathered(pipeline, self._compute(pipeline, record, None))
            return Results(record.manifest(pipeline, {name: {"rows": len(t)} for name, t in tables.items()}), tables)
        staging = Staging(
            out, record.run_id, overwrite=overwrite or update, tell=partial(self.progress.tell, "waiting")
        )
        # A store's failure must be known as one by the time that the staging decides what to keep.
        with staging, store_errors_explained():
            if job.settings.output.report:
                require_room_for_report(out)
            results = None if overwrite else self._up_to_date(pipeline, staging, out)
            if results is None:
                read = _folders_read(pipeline)
                _require_inputs_to_survive(read, out)
                staging.replaceable(result_schemas(pipeline.workloads))
                pipeline.updating = self._reusable(staging, out) if update else None
                receipts = self._compute(pipeline, record, staging)
                self.progress.start("Storing", 0)
                manifest = record.manifest(pipeline, _staged(pipeline, receipts, staging))
                manifest |= update_keys(receipts, is_update=update)
                # The earlier exports' and report's figures would pass for the new ones.
                self._remove_exports(read, out)
                staging.publish(manifest, outdated=[REPORT] if has_report(out) else [])
                results = StoredResults(manifest, out)
            if job.settings.output.report and not has_report(out):
                write_report(out)
        return results

    def _remove_exports(self, read: set[str], out: str) -> None:
        if staying := remove_exports(out, is_read=f"{out.rstrip('/')}/{EXPORT}" in read):
            cause = "are of an EARLIER run, and stay because they were changed or are inputs"
            self.progress.tell("note", f"These files in {EXPORT}/ {cause}: {', '.join(staying)}")

    def _up_to_date(self, pipeline: Pipeline, staging: Staging, out: str) -> Results | None:
        earlier = read_manifest(out)
        if not (earlier and self._is_same(earlier, pipeline) and staging.is_whole(earlier)):
            return None
        self.progress.tell("unchanged", "The results are up to date: the job and its inputs have not changed.")
        return EarlierResults(earlier, out)

    def _reusable(self, staging: Staging, out: str) -> RecordIndex | None:
        if (earlier := read_manifest(out)) is None:
            self.progress.tell("note", f"Everything is computed, as {without_secrets(out)} has no results to update.")
            return None
        if reason := why_not_reusable(earlier) or (None if staging.is_whole(earlier) else "are not whole"):
            self.progress.tell("note", f"Everything is computed, as the earlier results {reason}.")
            return None
        return RecordIndex(out, earlier)

    def _is_same(self, earlier: Manifest, pipeline: Pipeline) -> bool:
        # A date in `market.date` or a path is in the job's fingerprint.
        date_counts = self.as_of is not None or reading_date(pipeline.job) is not None
        if date_counts and earlier.get("as_of") != str(pipeline.job.as_of):
            return False
        if earlier.get("job_fingerprint") != job_digest(pipeline.job.resolved()):
            return False
        take_fingerprints(pipeline.inputs, InProcess())
        recorded = {name: entry["fingerprint"] for name, entry in earlier["inputs"].items()}
        return recorded == _fingerprints(pipeline)

    def _cluster_for(self, pipeline: Pipeline) -> ClusterOptions:
        """A job that is known to be wrong does not wait for a cluster to start."""
        return ClusterOptions() if pipeline.findings.fatal and self.cluster.is_this_machine else self.cluster

    def _compute(self, pipeline: Pipeline, record: RunRecord, staging: Staging | None) -> list[Receipt]:
        # It reads all our source, for which there is time while a cluster starts.
        job_fingerprint = job_digest(pipeline.job.resolved())
        with open_executor(self.cluster) as executor:
            record.finish("start")
            take_fingerprints(pipeline.inputs, executor)
            if staging is not None:
                pipeline.folders = self._open(staging, pipeline, executor, job_fingerprint)
            pipeline.check(executor, pipeline.folders.scratch if pipeline.folders else None)
            record.finish("read_and_check")
            receipts = pipeline.compute(executor)
            record.finish("compute_and_write")
        record.resumed_shards = sum(receipt.is_reused for receipt in receipts)
        if record.resumed_shards:
            counts = f"{record.resumed_shards:,} of {len(receipts):,}"
            self.progress.tell("resumed", f"An interrupted run had already finished {counts} shards.")
        return receipts

    def _open(self, staging: Staging, pipeline: Pipeline, executor: Executor, job_fingerprint: str) -> RunFolders:
        if not self.cluster.is_this_machine:
            dict(executor.run([Task(partial(_find_folder, staging.folders))]))
        key = digest([job_fingerprint, reading_date(pipeline.job), _fingerprints(pipeline)])
        return staging.open(key[:_KEY_DIGITS])


def _folders_read(pipeline: Pipeline) -> set[str]:
    folders = {posixpath.dirname(file.url) for found in pipeline.inputs for file in found.files}
    return {absolute(folder, pipeline.job.folder) for folder in folders}


def _require_inputs_to_survive(read: set[str], out: str) -> None:
    """A calibration and the run on its fitted table have the same folder by default."""
    for name in (read_manifest(out) or {}).get("tables", ()):
        if f"{out.rstrip('/')}/{name}" in read:
            reason = (
                f"holds {name}, which this job reads and its results would delete; choose another folder with --out"
            )
            raise InputError([Problem(reason, file=without_secrets(out))])


def _find_folder(folders: RunFolders, _: TaskContext) -> None:
    folders.require_run()


def _fingerprints(pipeline: Pipeline) -> dict[str, str | None]:
    return {found.schema.name: found.fingerprint for found in pipeline.inputs}


def _gathered(pipeline: Pipeline, receipts: Sequence[Receipt]) -> dict[str, pa.Table]:
    tables = {
        name: pa.concat_tables(parts)
        for name in result_schemas(pipeline.workloads)
        if (parts := [receipt.tables[name] for receipt in receipts if name in receipt.tables])
    }
    return tables | {REJECTED.name: rejected_table(pipeline.findings.rejected())}


def _staged(pipeline: Pipeline, receipts: Sequence[Receipt], staging: Staging) -> dict[str, Any]:
    """Completes the staged tables, and lists them for the manifest."""
    own = write_rejected(staging.folders, 0, pipeline.findings.rejected())
    writers = [own, *(receipt for _, receipt in sorted(pipeline.written_rejections.items())), *receipts]
    tables = {}
    for name in result_schemas(pipeline.workloads):
        parts = {part: size for receipt in writers for part, size in receipt.sizes.get(name, {}).items()}
        sizes = staging.sizes(name)
        if any(sizes.get(part) != size for part, size in parts.items()):
            raise OSError("the workers' results are not in the results folder; it must be on storage that they share")
        # Left by a task that was interrupted or ran twice, or whose groups were rejected after it had run.
        for part in sizes.keys() - parts.keys():
            staging.discard(name, part)
        if parts:
            rows = sum(receipt.rows.get(name, 0) for receipt in writers)
            tables[name] = {"rows": rows, "bytes": sum(parts.values()), "parts": list(parts)}
    return tables
