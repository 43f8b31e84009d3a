"""What is wrong or doubtful about a job's scenarios, as far as it shows without the rows that they shock."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from riskbatch.errors import Problem
from riskbatch.job.job import Job
from riskbatch.job.workload import Workload
from riskbatch.scenarios.shock import FILTERS, Scenario
from riskbatch.scenarios.stress import stressed

_NOTES = ("description", "comment", "note", "notes")


def unread_columns(headers: Iterable[str], file: str) -> Iterator[Problem]:
    """A warning for each unread header but those of notes: one meant as a filter would let its shock hit every row."""
    reason = f"is ignored and filters nothing; the filters are {', '.join(column.name for column in FILTERS)}"
    for header in sorted(headers):
        if header.strip().lower() not in _NOTES:
            yield Problem(reason, file, column=header)


def settings_errors(scenario: Scenario, job: Job, workloads: Sequence[Workload]) -> list[Problem]:
    """The mistakes that the job's settings have once the scenario has shocked them."""
    settings, _, _, errors = stressed(scenario, job.settings, {}, frozenset())
    for workload in workloads:
        errors += map(scenario.label, workload.check_job(settings, frozenset(job.inputs)))
    return [replace(error, file=error.file or scenario.shocks[0].place.file) for error in errors]


def doubtful_shocks(scenario: Scenario, job: Job) -> Iterator[Problem]:
    """A warning for each shock that is given twice, or that passes over the job's pools."""
    yield from _repeats(scenario)
    if "pools" in job.inputs:
        yield from _spared_pools(scenario)


def _repeats(scenario: Scenario) -> Iterator[Problem]:
    seen = set()
    for shock in (shock for shock in scenario.shocks if shock.operation != "set"):
        if (what := (shock.target, shock.operation, shock.value, *shock.filters.items())) in seen:
            yield shock.problem(
                "repeats an earlier row, so the shock is applied TWICE; if it should not be, remove one"
            )
        seen.add(what)


def _spared_pools(scenario: Scenario) -> Iterator[Problem]:
    """Pools are added up with the other portfolios, but have no pd or correlation of their own to shock."""
    if all(shock.tables != ("pools",) for shock in scenario.shocks):
        for shock in scenario.shocks:
            if "obligors" in shock.tables and not ("pools" in shock.tables or shock.filters or shock.column == "rate"):
                yield shock.problem("leaves the pools UNSHOCKED; add a shock to a column of their own")
