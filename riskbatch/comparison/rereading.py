"""Finding a finished run's inputs again, as they were."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from riskbatch.batch.as_of import as_date
from riskbatch.batch.cluster.executor import Executor, Progress
from riskbatch.batch.inputs.fingerprints import take_fingerprints
from riskbatch.batch.pipeline import Pipeline
from riskbatch.batch.runner import input_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.errors import InputError, Problem
from riskbatch.job.job import load_job
from riskbatch.storage.files import is_url
from riskbatch.storage.load import Manifest


def require_files(manifest: Manifest, side: str) -> None:
    """Raises `InputError` if an input of the run, which `side` names, was a table in memory."""
    if held := [name for name, entry in manifest["job"]["inputs"].items() if entry["path"] is None]:
        cause = f"the {side} run took {', '.join(held)} from memory, so explain cannot read it again"
        raise InputError(f"{cause}; run the job from files, or compare without explain")


def reopened(manifest: Manifest, url: str, side: str, executor: Executor, progress: Progress) -> Pipeline:
    """The run's job with its inputs listed. Raises `InputError` unless they all still match their fingerprints."""
    job = replace(load_job(_job_as_read(manifest), input_schemas(WORKLOADS)), as_of=as_date(manifest["as_of"]))
    if job.problems:
        raise InputError(
            [Problem(f"the {side} run's job is no longer valid, so it cannot be explained"), *job.problems]
        )
    mend = "explain reads both runs' inputs again, so put it back, or compare without explain"
    changed: list[Problem] = []
    missing: list[Problem] = []
    for folder in dict.fromkeys(_job_folders(manifest, url)):
        pipeline = Pipeline(replace(job, folder=folder), WORKLOADS, progress)
        if lost := [found.name for found in pipeline.inputs if not found.files]:
            reason = f"is an input of the {side} run, and is not found from {folder}; {mend}"
            missing = missing or [Problem(reason, name) for name in lost]
            continue
        take_fingerprints(pipeline.inputs, executor)
        recorded = {name: record["fingerprint"] for name, record in manifest["inputs"].items()}
        if not (
            others := [found.name for found in pipeline.inputs if found.fingerprint != recorded[found.schema.name]]
        ):
            return pipeline
        reason = f"has changed since the {side} run, and no longer matches its fingerprint; {mend}"
        changed = changed or [Problem(reason, name) for name in others]
    raise InputError(changed or missing)


def _job_as_read(manifest: Manifest) -> dict[str, Any]:
    """The run's job, with each Delta table at the version that was its latest then."""
    inputs = dict(manifest["job"]["inputs"])
    for name, record in manifest["inputs"].items():
        if "delta_version" in record:
            inputs[name] = inputs[name] | {"version": record["delta_version"]}
    return manifest["job"] | {"inputs": inputs}


def _job_folders(manifest: Manifest, url: str) -> Iterator[Path]:
    """Where relative paths may start. The folder may have moved, and the first release did not record it."""
    if "job_folder" in manifest:
        yield Path(manifest["job_folder"])
    if not is_url(url):
        yield from Path(url).parents[:3]
    yield Path.cwd()
