"""The record of what a run did."""

import time
import uuid
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

from riskbatch.batch.pipeline import Pipeline
from riskbatch.batch.receipts import Receipt
from riskbatch.job.identity import job_digest, versions
from riskbatch.storage.load import FORMAT, FORMAT_VERSION, Manifest


class RunRecord:
    """A run's id and timings, from which its manifest is made."""

    def __init__(self) -> None:
        self.run_id = uuid.uuid4().hex
        self.resumed_shards = 0
        self._started = datetime.now(UTC)
        self._first = self._last = time.perf_counter()
        self._seconds: dict[str, float] = {}

    def finish(self, stage: str) -> None:
        """Records the seconds since the previous stage ended as those of this one."""
        before, self._last = self._last, time.perf_counter()
        self._seconds[stage] = round(self._last - before, 3)

    def manifest(self, pipeline: Pipeline, tables: dict[str, Any]) -> Manifest:
        """The contents of manifest.json. `tables` has the entry of each result table, by name."""
        job = pipeline.job.resolved()
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "run_id": self.run_id,
            "started": self._started.isoformat(timespec="seconds"),
            "as_of": pipeline.job.as_of and pipeline.job.as_of.isoformat(),
            "versions": dict(versions()),
            "job": job,
            "job_folder": pipeline.job.folder.as_posix(),
            "job_fingerprint": job_digest(job),
            "inputs": {found.schema.name: found.record() for found in pipeline.inputs},
            "groups": pipeline.group_counts(),
            "scenarios": [scenario.name for scenario in pipeline.scenarios],
            "shocks": {scenario.name: scenario.record() for scenario in pipeline.scenarios[1:]},
            "shards": pipeline.task_count,
            "resumed_shards": self.resumed_shards,
            "tables": tables,
            "warnings": pipeline.findings.warnings(),
            "timings": self._seconds | {"total": round(time.perf_counter() - self._first, 3)},
        }


def update_keys(receipts: Sequence[Receipt], *, is_update: bool) -> Manifest:
    """The keys that tell a later update where the tasks' records are and, of an update, how much it computed."""
    keys: Manifest = {"digests": [receipt.record._asdict() for receipt in receipts if receipt.record]}
    if is_update:
        keys["update"] = {"computed": sum(one.computed for one in receipts), "kept": sum(one.kept for one in receipts)}
    return keys
