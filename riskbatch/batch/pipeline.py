"""The stages of a run, as the client drives them: read, check, compute."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any

from riskbatch.batch.cluster.executor import Executor, Progress, Task
from riskbatch.batch.inputs import cross_checks
from riskbatch.batch.inputs.fingerprints import require_unchanged
from riskbatch.batch.inputs.intake import DecodedInput, Intake, find_inputs
from riskbatch.batch.inputs.references import dangling_rows
from riskbatch.batch.plan import PlannedShard, is_cut_along, plan_shards
from riskbatch.batch.problems import Findings
from riskbatch.batch.receipts import Receipt
from riskbatch.batch.selection import eligible_workloads
from riskbatch.batch.stressing import job_scenarios
from riskbatch.batch.tasks import Extract, Order, check_shards, compute_shard
from riskbatch.errors import Problem
from riskbatch.job.job import Job, doubtful_settings
from riskbatch.job.workload import Workload
from riskbatch.scenarios.shock import BASE, SCENARIOS, Reach, Scenario
from riskbatch.storage.staging import Desk
from riskbatch.tables.schema import TableSchema

_CHECK_TASKS_WANTED = 16
_MOST_CHECKS_A_TASK = 8
"""A shard's check takes little longer than a task's way through Dask."""


class Pipeline:
    """A task is one shard under one scenario. Task numbers run through the base case, then each scenario."""

    def __init__(self, job: Job, workloads: Sequence[Workload], progress: Progress) -> None:
        """Makes the checks that need no worker, and finds the files."""
        self.job = job
        self.progress = progress
        workloads, mistakes = eligible_workloads(job, workloads)
        self.workloads = [workload for workload in workloads if workload.table.name in job.inputs]
        self.findings = Findings(rejecting=job.settings.output.on_error == "reject", fatal=[*job.problems, *mistakes])
        self.findings.input_warnings += [Problem(doubt, job.file) for doubt in doubtful_settings(job.settings)]
        if not self.findings.fatal:
            self.findings.fatal += cross_checks.unused_inputs(job, workloads)
        for workload in self.workloads:
            problems = workload.check_job(job.settings, frozenset(job.inputs))
            self.findings.fatal += [replace(problem, file=problem.file or job.file) for problem in problems]
        schemas = [SCENARIOS] if SCENARIOS.name in job.inputs else []
        for workload in self.workloads:
            schemas += [schema for schema in self._tables(workload) if schema not in schemas]
        self.inputs = find_inputs(job, schemas, self.findings)
        for workload in self.workloads:
            for found in self._inputs_of(workload).values():
                found.is_shared |= not is_cut_along(found, workload)
        self.shards: list[PlannedShard] = []
        self.scenarios: list[Scenario] = [BASE]
        self.desk: Desk | None = None
        self.written_rejections: dict[int, Receipt] = {}
        """The checks whose workers wrote their own parts of `rejected`."""
        self._warned: set[int] = set()

    def _tables(self, workload: Workload) -> list[TableSchema]:
        return [schema for schema in (workload.table, *workload.side_tables) if schema.name in self.job.inputs]

    def _inputs_of(self, workload: Workload) -> dict[str, DecodedInput]:
        return {found.schema.name: found for found in self.inputs if found.schema in self._tables(workload)}

    def check(self, executor: Executor, scratch: str | None) -> None:
        """Reads and checks every row and plans the shards, or raises every error at once."""
        findings = self.findings
        is_sound = not findings.fatal
        Intake(self.job, executor, findings, self.progress, scratch).read(self.inputs)
        require_unchanged(self.job, self.inputs)
        if not is_sound or not all(found.is_whole for found in self.inputs):
            findings.fatal += self._problems(executor, cross_checks.range_checks(self.inputs))
            findings.raise_errors()
        for found in self.inputs:
            if found.schema is SCENARIOS:
                self.scenarios += job_scenarios(found, self.job, self.workloads, executor, findings)
        assignments = [(workload, self._inputs_of(workload)) for workload in self.workloads]
        findings.input_warnings += cross_checks.overridden_ratings(self.job, self.inputs)
        findings.fatal += cross_checks.shared_groups(assignments)
        findings.fatal += [problem for entry in assignments for problem in dangling_rows(*entry, executor)]
        findings.fatal += self._problems(executor, cross_checks.ungrouped_rows(assignments))
        findings.blame(None, self._problems(executor, cross_checks.orphan_rows(self.inputs, assignments)))
        self.shards = [shard for entry in assignments for shard in plan_shards(*entry, self.job.settings)]
        self._check(executor, "Checking", range(len(self.shards)))
        findings.raise_errors()
        # Only now, so that a mistake in the book is not reported again for each scenario.
        if len(self.scenarios) > 1:
            reaches = self._check(executor, "Checking scenarios", range(len(self.shards), self.task_count))
            for scenario in self.scenarios[1:]:
                findings.fatal += reaches[scenario.name].errors(scenario) if not findings.has_enough else ()
                findings.shock_warnings += reaches[scenario.name].warnings(scenario)
            findings.raise_errors()

    @property
    def task_count(self) -> int:
        return len(self.shards) * len(self.scenarios)

    def _shard(self, number: int) -> PlannedShard:
        return self.shards[number % len(self.shards)]

    def _scenario(self, number: int) -> Scenario:
        return self.scenarios[number // len(self.shards)]

    def _order(self, number: int, left_out: Iterable[str], needs: list[Any]) -> Order:
        shard = self._shard(number)
        others = {workload.table.name for workload in self.workloads if workload is not shard.workload}
        return Order(
            number=number,
            workload=shard.workload,
            settings=self.job.settings,
            extracts={name: Extract.of(shard.inputs[name], spans, needs) for name, spans in shard.spans.items()},
            groups=shard.groups,
            left_out=sorted(left_out),
            desk=self.desk,
            scenario=self._scenario(number),
            counted=frozenset(shard.spans.keys() - others),
        )

    def _check(self, executor: Executor, stage: str, numbers: range) -> dict[str, Reach]:
        reaches = {scenario.name: Reach() for scenario in self.scenarios}
        # Taken first, so that what is found does not depend on the order in which tasks end.
        rejected = {shard: frozenset(self._left_out(shard)) for shard in self.shards}

        def task(batch: range) -> Task[list[Receipt]]:
            needs: list[Any] = []
            known = [rejected[self._shard(number)] for number in batch]
            orders = [
                self._order(number, groups if self._scenario(number).shocks else (), needs)
                for number, groups in zip(batch, known, strict=True)
            ]
            return Task(partial(check_shards, orders, known), needs)

        size = min(_MOST_CHECKS_A_TASK, 1 + len(numbers) // _CHECK_TASKS_WANTED)
        batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
        self.progress.start(stage, sum(len(self._shard(number).groups) for number in numbers))
        with closing(executor.run(map(task, batches))) as answers:
            for number, receipt in (pair for at, own in answers for pair in zip(batches[at], own, strict=True)):
                self._note_errors(self._shard(number), receipt)
                self._note_warnings(receipt)
                reaches[self._scenario(number).name].add(receipt.reach)
                if receipt.group_warnings.counts:
                    self._warned.add(number)
                if receipt.rows:
                    self.written_rejections[number] = receipt
                self.progress.advance(len(self._shard(number).groups))
                if self.findings.has_enough:
                    break
        return reaches

    def _problems(self, executor: Executor, tasks: Iterable[Task[list[Problem]]]) -> Iterator[Problem]:
        with closing(executor.run(tasks)) as answers:
            for _, problems in answers:
                yield from problems
                if self.findings.has_enough:
                    return

    def compute(self, executor: Executor) -> dict[int, Receipt]:
        """The receipt of each task that has groups left, by its number."""
        receipts: dict[int, Receipt] = {}
        dropped: dict[int, set[str]] = {}
        # A group that fails in one workload or scenario is taken out of the others too, by computing theirs again.
        while due := [at for at in range(self.task_count) if dropped.get(at) != self._left_out(self._shard(at))]:
            for at in due:
                dropped[at] = self._left_out(self._shard(at))
                receipts.pop(at, None)
            # The longest first, so that none is left to run alone at the end.
            due.sort(key=lambda at: -self._shard(at).seconds)
            due = [at for at in due if len(dropped[at]) < len(self._shard(at).groups)]
            self.progress.start("Computing", sum(len(self._shard(at).groups) for at in due))
            with closing(executor.run(self._computing(at, dropped[at]) for at in due)) as answers:
                for position, receipt in answers:
                    at = due[position]
                    receipts[at] = receipt
                    dropped[at] |= {error.group for error in receipt.group_errors if error.group is not None}
                    self._note_errors(self._shard(at), receipt)
                    self.findings.raise_errors()
                    self.progress.advance(len(self._shard(at).groups))
        for receipt in receipts.values():
            self._note_warnings(receipt)
        return dict(sorted(receipts.items()))

    def _computing(self, number: int, left_out: set[str]) -> Task[Receipt]:
        needs: list[Any] = []
        order = self._order(number, left_out, needs)
        return Task(partial(compute_shard, order, number in self._warned), needs)

    def _left_out(self, shard: PlannedShard) -> set[str]:
        rejected = self.findings.left_out.get(shard.workload.table.group_column)
        return rejected.intersection(shard.groups.to_pylist()) if rejected else set()

    def _note_errors(self, shard: PlannedShard, receipt: Receipt) -> None:
        self.findings.blame(shard.workload.table.group_column, receipt.group_errors)
        self.findings.fatal += receipt.other_errors

    def _note_warnings(self, receipt: Receipt) -> None:
        self.findings.group_warnings.add(receipt.group_warnings)
        self.findings.shared_warnings.update(receipt.other_warnings)

    def group_counts(self) -> dict[str, dict[str, int]]:
        """By main table, how many groups it has and how many of them are rejected."""
        counts = {workload.table.name: {"total": 0, "rejected": 0} for workload in self.workloads}
        for shard in self.shards:
            counts[shard.workload.table.name]["total"] += len(shard.groups)
            counts[shard.workload.table.name]["rejected"] += len(self._left_out(shard))
        return counts
