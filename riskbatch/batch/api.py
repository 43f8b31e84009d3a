"""`riskbatch.run` and `riskbatch.calibrate`."""

import os
import warnings
from datetime import date
from pathlib import Path
from typing import Any

from riskbatch.batch.cluster.launch import ClusterOptions
from riskbatch.batch.runner import Runner
from riskbatch.batch.workloads import WORKLOADS, require_command
from riskbatch.errors import AccuracyWarning, InputError
from riskbatch.job.inputs import filled
from riskbatch.job.job import Job, JobLike
from riskbatch.job.problems import warning_text
from riskbatch.storage.files import absolute
from riskbatch.storage.load import Results


def run(
    job: JobLike,
    *,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    as_of: date | str | None = None,
    update: bool = False,
) -> Results:
    """Run a job, and return a mapping from the names of its result tables to Arrow tables.

    `job` is the path of a TOML file, or a mapping of the same shape in which an input may also be an Arrow, pandas
    or Polars table. Results are written to `out` or the job's `output.path`; with neither, nothing is left on disk.
    Earlier results there are replaced only with `overwrite`, or with `update`, which computes just what has changed.
    The work is done by the Dask `client`, by a local cluster of `workers` processes or, with neither, in this process.
    `as_of` (default: today) fills `{as_of}` in the job. An interrupted run resumes, and a finished one is returned as
    it is. Bad input raises `InputError`.
    """
    runner = Runner(WORKLOADS, ClusterOptions(workers=workers, client=client), as_of=as_of)
    return _execute(job, out, runner, overwrite=overwrite, update=update, calibrating=False)


def calibrate(
    job: JobLike,
    *,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    workers: int | None = None,
    overwrite: bool = False,
    as_of: date | str | None = None,
) -> Results:
    """Fit the model that the job's `[calibration]` names to its `quotes`. The arguments are as in `run`.

    The results are `fits`, `fit_parameters`, `quote_fits`, and a table `fitted_<input>` that `run` takes as it is.
    """
    runner = Runner(WORKLOADS, ClusterOptions(workers=workers, client=client), as_of=as_of)
    return _execute(job, out, runner, overwrite=overwrite, update=False, calibrating=True)


def _execute(
    job: JobLike,
    out: str | os.PathLike[str] | None,
    runner: Runner,
    *,
    overwrite: bool,
    update: bool,
    calibrating: bool,
) -> Results:
    loaded = runner.load(job)
    require_command(loaded, calibrating=calibrating)
    if loaded.settings.output.report and results_folder(loaded, out) is None:
        warnings.warn("no report is written without a results folder; pass out, or set output.path", stacklevel=3)
    results = runner.run(loaded, results_folder(loaded, out), overwrite=overwrite, update=update)
    for entry in results.manifest["warnings"]:
        category = AccuracyWarning if entry["category"] == "accuracy" else UserWarning
        warnings.warn(warning_text(entry), category, stacklevel=3)
    if problems := results.manifest["tables"]["rejected"]["rows"]:
        warnings.warn(f'input was left out; results["rejected"] lists {problems:,} problem(s)', stacklevel=3)
    return results


def results_folder(job: Job, out: str | os.PathLike[str] | None, default: str | None = None) -> str | None:
    """The absolute path or URL of the results folder, or None if neither `out`, the job nor `default` names one.

    `out` is relative to the working directory; the job's own path and `default` are relative to the job.
    """
    if out is not None:
        if not os.fspath(out).strip():
            raise InputError("the name of the results folder is empty")
        return absolute(filled(os.fspath(out), job.as_of), Path.cwd())
    path = job.settings.output.path or default
    return absolute(path, job.folder) if path else None
