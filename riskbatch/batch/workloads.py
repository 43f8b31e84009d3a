"""Every workload, and which of them a job asks for: those of a run, or the one calibration that fits its model."""

from collections.abc import Sequence

from riskbatch.calibration.history.workload import HISTORY_FITS
from riskbatch.calibration.workload import calibration_workloads
from riskbatch.companies.workload import COMPANIES
from riskbatch.contracts.workload import CONTRACT_BOOKS
from riskbatch.errors import InputError, Problem
from riskbatch.insurance.workload import INSURANCE
from riskbatch.job.job import Job
from riskbatch.job.workload import Workload
from riskbatch.pairs.workload import PAIRS_OF_FIRMS
from riskbatch.pools.workload import BIRTH_POOLS
from riskbatch.portfolio.workload import PORTFOLIOS
from riskbatch.tables.checks import suggestion

WORKLOADS: list[Workload] = [
    PORTFOLIOS,
    BIRTH_POOLS,
    PAIRS_OF_FIRMS,
    INSURANCE,
    COMPANIES,
    CONTRACT_BOOKS,
    *calibration_workloads(),
    HISTORY_FITS,
]


def eligible_workloads(job: Job, workloads: Sequence[Workload]) -> tuple[list[Workload], list[Problem]]:
    """The workloads of the job's kind, and the errors in its choice of model. It runs each whose main table it has."""
    if not job.is_calibration:
        return [workload for workload in workloads if not workload.calibrates and workload.serves(job.settings)], []
    model = job.settings.calibration.model
    eligible = [workload for workload in workloads if model in workload.calibrates]
    known = [name for workload in workloads for name in workload.calibrates]
    tables = [workload.table.name for workload in eligible]
    given = [name for name in tables if name in job.inputs]
    if job.problems or len(given) == 1:
        return eligible, []
    if model is None:
        reason = "calibration.model is missing; a job with quotes names in [calibration] the model to fit to them"
    elif not eligible:
        reason = f"calibration.model = {model!r} cannot be calibrated; {suggestion(model, set(known))}"
    elif given:
        reason = f"calibration.model = {model!r} could mean {' or '.join(given)}; give only one of these inputs"
    else:
        reason = f"calibration.model = {model!r} needs the input {' or '.join(tables)}; add it"
        if suited := {
            name for workload in workloads if workload.table.name in job.inputs for name in workload.calibrates
        }:
            reason += f", or choose a model for the inputs that the job has: {', '.join(sorted(suited))}"
    return [], [Problem(reason, file=job.file)]


def require_command(job: Job, *, calibrating: bool) -> None:
    """Raises `InputError` if the job is for the other command: `run` and `calibrate` write different tables."""
    if job.problems or job.is_calibration == calibrating:
        return
    if calibrating:
        reason = "the job has nothing to calibrate; add inputs.quotes and a section [calibration], or use `run`"
    else:
        reason = "the job has quotes or a section [calibration]; use `calibrate`, or remove them to run it"
    raise InputError([Problem(reason, file=job.file)])
