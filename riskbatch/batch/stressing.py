"""The client's part in scenarios: reading them, and judging what their shocks reached."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from riskbatch.batch.cluster.executor import Executor
from riskbatch.batch.inputs.intake import DecodedInput
from riskbatch.batch.plan import whole_spans
from riskbatch.batch.problems import Findings
from riskbatch.batch.tasks import Extract, task_on_rows
from riskbatch.errors import Problem
from riskbatch.job.job import Job
from riskbatch.job.workload import Workload
from riskbatch.scenarios.shock import FILTERS, Scenario
from riskbatch.scenarios.stress import stressed
from riskbatch.scenarios.targets import read_scenarios

_NOTES = ("description", "comment", "note", "notes")


def job_scenarios(
    found: DecodedInput, job: Job, workloads: Sequence[Workload], executor: Executor, findings: Findings
) -> list[Scenario]:
    """The input `scenarios`, which is the only one that the client reads."""
    [(_, rows)] = executor.run([task_on_rows(Extract.rows, found, whole_spans(found))])
    scenarios, problems = read_scenarios(rows, workloads, frozenset(job.inputs))
    findings.fatal += problems
    findings.input_warnings += _unread_columns(found)
    for scenario in scenarios:
        findings.fatal += _settings_errors(scenario, job, workloads)
        findings.shock_warnings += [*_repeats(scenario), *(_spared_pools(scenario) if "pools" in job.inputs else ())]
    return scenarios


def _unread_columns(found: DecodedInput) -> Iterator[Problem]:
    """An ignored column that was meant as a filter would let its shock hit every row."""
    reason = f"is ignored and filters nothing; the filters are {', '.join(column.name for column in FILTERS)}"
    for header in sorted(found.account.unread):
        if header.strip().lower() not in _NOTES:
            yield Problem(reason, found.name, column=header)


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


def _settings_errors(scenario: Scenario, job: Job, workloads: Sequence[Workload]) -> list[Problem]:
    settings, _, _, errors = stressed(scenario, job.settings, {}, frozenset())
    errors += [scenario.label(p) for w in workloads for p in w.check_job(settings, frozenset(job.inputs))]
    return [replace(error, file=error.file or scenario.shocks[0].place.file) for error in errors]
