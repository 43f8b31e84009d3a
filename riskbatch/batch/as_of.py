"""The date that a run is for, and its place in a job."""

from dataclasses import replace
from datetime import date, datetime

from riskbatch.errors import InputError
from riskbatch.job.inputs import AS_OF, filled
from riskbatch.job.job import Job


def as_date(given: date | str) -> date:
    """The date that a date, a datetime or YEAR-MONTH-DAY stands for; anything else raises `InputError`."""
    if isinstance(given, date):
        return given.date() if isinstance(given, datetime) else given
    try:
        return date.fromisoformat(given)
    except (TypeError, ValueError):
        raise InputError(f"the as-of date {given!r} is not a date; write YEAR-MONTH-DAY, such as 2025-12-31") from None


def dated(job: Job, as_of: date) -> Job:
    """The job for that date, with `{as_of}` filled in `market.date` and in the paths of its inputs and results."""
    inputs = {
        name: replace(source, data=filled(source.data, as_of)) if isinstance(source.data, str) else source
        for name, source in job.inputs.items()
    }
    output = job.settings.output
    output = output.model_copy(update={"path": output.path and filled(output.path, as_of)})
    market = job.settings.market
    market = market.model_copy(update={"date": as_of}) if market.date == "{as_of}" else market
    settings = job.settings.model_copy(update={"output": output, "market": market})
    return replace(job, inputs=inputs, settings=settings, as_of=as_of)


def reading_date(job: Job) -> date | None:
    """The job's date if a key of an input, such as `keep`, still refers to it, so that it decides which rows count."""
    keys = str([source.layout for source in job.inputs.values()])
    return job.as_of if AS_OF.search(keys.lower()) else None
