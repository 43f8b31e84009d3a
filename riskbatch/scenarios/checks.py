"""What is wrong or doubtful about a job's scenarios, as far as it shows without the rows that they shock."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from riskbatch.errors import Problem
from riskbatch.job.job import Job
from riskbatch.job.settings import Settings
from riskbatch.job.views import is_on
from riskbatch.job.workload import Workload
from riskbatch.scenarios.cells import declarations
from riskbatch.scenarios.shock import FILTERS, Scenario
from riskbatch.scenarios.stress import stressed

_NOTES = ("description", "comment", "note", "notes")


def unread_columns(headers: Iterable[str], file: str) -> Iterator[Problem]:
    """A warning for each unread header but those of notes: one meant as a filter would let its shock hit every row."""
    filters = (" with ".join([column.name, *column.switches]) for column in FILTERS)
    reason = f"is ignored and filters nothing; the filters are {', '.join(filters)}"
    for header in sorted(headers):
        if header.strip().lower() not in _NOTES:
            yield Problem(reason, file, column=header)


def settings_errors(scenario: Scenario, job: Job, workloads: Sequence[Workload]) -> list[Problem]:
    """The mistakes that the job's settings have once the scenario has shocked them."""
    settings, _, _, errors = stressed(scenario, job.settings, {}, frozenset())
    for workload in workloads:
        errors += map(scenario.label, workload.check_job(settings, frozenset(job.inputs)))
    errors += _switched_off(scenario, job.settings, workloads)
    return [replace(error, file=error.file or scenario.shocks[0].place.file) for error in errors]


def _switched_off(scenario: Scenario, settings: Settings, workloads: Sequence[Workload]) -> Iterator[Problem]:
    schemas = {schema.name: schema for workload in workloads for schema in (workload.table, *workload.side_tables)}
    for shock in scenario.shocks:
        columns = [c for name in shock.tables for c in declarations(schemas[name].all_columns, str(shock.column))]
        if columns and all(c.switches and not any(is_on(switch, settings) for switch in c.switches) for c in columns):
            yield shock.problem(
                f"is not read without {' or '.join(columns[0].switches)}; set that, or remove the shock"
            )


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
