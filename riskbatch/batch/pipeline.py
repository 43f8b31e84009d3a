"""The stages of a run, as the client drives them: read, check, compute."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from riskbatch.batch.cluster.executor import Executor, Progress, Task
from riskbatch.batch.inputs import cross_checks
from riskbatch.batch.inputs.extracts import Extract, is_cut_along, task_on_rows, whole_spans
from riskbatch.batch.inputs.fingerprints import require_unchanged
from riskbatch.batch.inputs.intake import DecodedInput, InputReader, find_inputs
from riskbatch.batch.inputs.reserve_ids import unmatched_reserves
from riskbatch.batch.plan import PlannedShard, Portion, plan_shards, whole_portions
from riskbatch.batch.receipts import Receipt, with_earlier_receipts
from riskbatch.batch.schedule import Schedule, expected_task_count
from riskbatch.batch.tasks import ShardSpec, check_shards, compute_shard
from riskbatch.batch.update.records import RecordIndex
from riskbatch.batch.workloads import eligible_workloads
from riskbatch.errors import Problem
from riskbatch.job.job import Job, doubtful_settings, unused_dependence
from riskbatch.job.problems import Findings
from riskbatch.job.workload import Workload
from riskbatch.scenarios.checks import doubtful_shocks, settings_errors, unread_columns
from riskbatch.scenarios.shock import BASE, SCENARIOS, Reach, Scenario
from riskbatch.scenarios.targets import read_scenarios
from riskbatch.storage.staging import RunFolders
from riskbatch.tables.schema import TableSchema

_CHECK_TASKS_WANTED = 16
_MOST_CHECKS_A_TASK = 8
"""A shard's check takes little longer than a task's way through Dask."""

_Rejected = Mapping[str | None, set[str]]
"""Groups that are left out, by the column that names them."""


class _Computed(NamedTuple):
    portion: Portion
    left_out: set[str]
    """The groups of the portion that its results lack."""
    receipt: Receipt


class Pipeline:
    """One job's way through `check` and then `compute`, and all that is learnt on it."""

    def __init__(self, job: Job, workloads: Sequence[Workload], progress: Progress) -> None:
        """Makes the checks that need no worker, and finds the files."""
        self.job = job
        self.progress = progress
        workloads, mistakes = eligible_workloads(job, workloads)
        self.workloads = [workload for workload in workloads if workload.table.name in job.inputs]
        self.findings = Findings(rejecting=job.settings.output.on_error == "reject", fatal=[*job.problems, *mistakes])
        doubts = doubtful_settings(job.settings) + unused_dependence(job)
        self.findings.input_warnings += [Problem(doubt, job.file) for doubt in doubts]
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
        self.folders: RunFolders | None = None
        self.updating: RecordIndex | None = None
        """The records of the results that an update may keep."""
        self.written_rejections: dict[int, Receipt] = {}
        """The checks whose workers wrote their own parts of `rejected`, by position."""
        self._warned: set[tuple[PlannedShard, int]] = set()
        self._tasks_computed: int | None = None

    def _tables(self, workload: Workload) -> list[TableSchema]:
        return [schema for schema in (workload.table, *workload.side_tables) if schema.name in self.job.inputs]

    def _inputs_of(self, workload: Workload) -> dict[str, DecodedInput]:
        return {found.schema.name: found for found in self.inputs if found.schema in self._tables(workload)}

    def check(self, executor: Executor, scratch: str | None) -> None:
        """Reads and checks every row and plans the shards, or raises every error at once."""
        findings = self.findings
        is_sound = not findings.fatal
        InputReader(self.job, executor, findings, self.progress, scratch).read(self.inputs)
        require_unchanged(self.job, self.inputs)
        if not is_sound or not all(found.is_whole for found in self.inputs):
            findings.fatal += self._problems(executor, cross_checks.range_checks(self.inputs))
            findings.raise_errors()
        for found in self.inputs:
            if found.schema is SCENARIOS:
                self._read_scenarios(found, executor)
        assignments = [(workload, self._inputs_of(workload)) for workload in self.workloads]
        findings.input_warnings += cross_checks.overridden_ratings(self.job, self.inputs)
        findings.fatal += cross_checks.shared_groups(assignments)
        for workload, inputs in assignments:
            findings.fatal += cross_checks.dangling_rows(workload, inputs, executor)
        findings.fatal += unmatched_reserves(assignments, executor)
        findings.fatal += self._problems(executor, cross_checks.ungrouped_rows(assignments))
        findings.add_errors(None, self._problems(executor, cross_checks.orphan_rows(self.inputs, assignments)))
        for workload, inputs in assignments:
            self.shards += plan_shards(workload, inputs, self.job.settings)
        portions = self._portions()
        self._check_shards(executor, "Checking", portions[: len(self.shards)])
        findings.raise_errors()
        # Only now, so that a mistake in the book is not reported again for each scenario.
        if len(self.scenarios) > 1:
            reaches = self._check_shards(executor, "Checking scenarios", portions[len(self.shards) :])
            for scenario in self.scenarios[1:]:
                findings.fatal += reaches[scenario.name].errors(scenario) if not findings.has_enough else ()
                findings.shock_warnings += reaches[scenario.name].warnings(scenario)
            findings.raise_errors()

    def _read_scenarios(self, found: DecodedInput, executor: Executor) -> None:
        """The only input whose rows come to the client."""
        [(_, rows)] = executor.run([task_on_rows(Extract.rows, found, whole_spans(found))])
        scenarios, problems = read_scenarios(rows, self.workloads, frozenset(self.job.inputs))
        self.scenarios += scenarios
        self.findings.fatal += problems
        self.findings.input_warnings += unread_columns(found.account.unread, found.name)
        for scenario in scenarios:
            self.findings.fatal += settings_errors(scenario, self.job, self.workloads)
            self.findings.shock_warnings += doubtful_shocks(scenario, self.job)

    @property
    def task_count(self) -> int:
        """The number of tasks whose results make up the tables or, before `compute`, an estimate of it."""
        return expected_task_count(self._portions()) if self._tasks_computed is None else self._tasks_computed

    def _portions(self) -> list[Portion]:
        return whole_portions(self.shards, len(self.scenarios))

    def _spec(self, portion: Portion, left_out: Iterable[str]) -> ShardSpec:
        shard = portion.shard
        others = {workload.table.name for workload in self.workloads if workload is not shard.workload}
        return ShardSpec(
            position=portion.position,
            workload=shard.workload,
            settings=self.job.settings,
            extracts={name: Extract.of(shard.inputs[name], spans) for name, spans in portion.spans().items()},
            groups=portion.groups,
            left_out=sorted(left_out),
            folders=self.folders,
            scenario=self.scenarios[portion.scenario],
            counted=frozenset(shard.spans.keys() - others),
        )

    def _check_shards(self, executor: Executor, stage: str, portions: Sequence[Portion]) -> dict[str, Reach]:
        reaches = {scenario.name: Reach() for scenario in self.scenarios}
        rejected = self._rejected_so_far()
        size = min(_MOST_CHECKS_A_TASK, 1 + len(portions) // _CHECK_TASKS_WANTED)
        batches = [portions[start : start + size] for start in range(0, len(portions), size)]
        self.progress.start(stage, sum(map(len, portions)))
        with closing(executor.run(self._checking_task(batch, rejected) for batch in batches)) as answers:
            for number, receipts in answers:
                for portion, receipt in zip(batches[number], receipts, strict=True):
                    self._note_check(portion, receipt)
                    reaches[self.scenarios[portion.scenario].name].add(receipt.reach)
                    if self.findings.has_enough:
                        return reaches
        return reaches

    def _checking_task(self, portions: Sequence[Portion], rejected: _Rejected) -> Task[list[Receipt]]:
        known = [frozenset(_among(portion, rejected)) for portion in portions]
        # The base case checks the rejected groups too, so that all their problems are listed.
        specs = [
            self._spec(portion, groups if self.scenarios[portion.scenario].shocks else ())
            for portion, groups in zip(portions, known, strict=True)
        ]
        needs = {number: handle for spec in specs for number, handle in spec.handles.items()}
        return Task(partial(check_shards, specs, known), needs)

    def _note_check(self, portion: Portion, receipt: Receipt) -> None:
        self._note_errors(portion.shard, receipt)
        self._note_warnings(receipt)
        if receipt.seconds is not None and not portion.scenario:
            portion.shard.revise(receipt.seconds)
        if receipt.group_warnings.counts:
            self._warned.add((portion.shard, portion.scenario))
        if receipt.rows:
            self.written_rejections[portion.position] = receipt
        self.progress.advance(len(portion))

    def _problems(self, executor: Executor, tasks: Iterable[Task[list[Problem]]]) -> Iterator[Problem]:
        with closing(executor.run(tasks)) as answers:
            for _, problems in answers:
                yield from problems
                if self.findings.has_enough:
                    return

    def compute(self, executor: Executor) -> list[Receipt]:
        """Computes every group under every scenario, and returns the tasks' receipts in the order of the tables."""
        due = self._portions()
        if self.folders and self.folders.is_resumed:
            due = list(with_earlier_receipts(due, self.folders))
        computed: dict[int, _Computed] = {}
        while due:
            computed |= {one.portion.position: one for one in self._compute_once(executor, due)}
            # A group that fails in one workload or scenario is taken out of the others too, by computing theirs again.
            rejected = self._rejected_so_far()
            due = [portion for portion, left_out, _ in computed.values() if left_out != _among(portion, rejected)]
            for portion in due:
                del computed[portion.position]
        receipts = [computed[position].receipt for position in sorted(computed)]
        for receipt in receipts:
            self._note_warnings(receipt)
        self._tasks_computed = len(receipts)
        return receipts

    def _compute_once(self, executor: Executor, portions: Sequence[Portion]) -> Iterator[_Computed]:
        schedule, rejected = Schedule(portions), self._rejected_so_far()
        begun: list[Portion] = []

        def tasks() -> Iterator[Task[Receipt] | None]:
            while True:
                if not schedule:
                    yield None  # a task that is under way may yet hand groups back
                    continue
                portion, allowed_seconds = schedule.take(executor.thread_count())
                if len(left_out := _among(portion, rejected)) == len(portion):
                    self.progress.advance(len(portion))
                    continue
                begun.append(portion)
                spec, warned = self._spec(portion, left_out), (portion.shard, portion.scenario) in self._warned
                if self.updating:
                    records = self.updating.about(spec.workload.table.name, spec.scenario.name, spec.groups)
                    spec = replace(spec, updating=records)
                work = partial(compute_shard, spec, warned, allowed_seconds, portion.earlier)
                yield Task(work, spec.handles, is_long=True)

        self.progress.start("Computing", sum(map(len, portions)))
        with closing(executor.run(tasks())) as answers:
            for number, receipt in answers:
                portion = schedule.finish(begun[number], receipt.done, receipt.timing, executor.thread_count())
                self._note_errors(portion.shard, receipt)
                self.findings.raise_errors()
                self.progress.advance(len(portion))
                failed = {error.group for error in receipt.group_errors if error.group is not None}
                yield _Computed(portion, _among(portion, rejected) | failed, receipt)

    def _rejected_so_far(self) -> _Rejected:
        """A copy, so that what a stage finds does not depend on the order in which its tasks end."""
        return {column: set(groups) for column, groups in self.findings.left_out.items()}

    def _note_errors(self, shard: PlannedShard, receipt: Receipt) -> None:
        self.findings.add_errors(shard.workload.table.group_column, receipt.group_errors)
        self.findings.fatal += receipt.other_errors

    def _note_warnings(self, receipt: Receipt) -> None:
        self.findings.group_warnings.add(receipt.group_warnings)
        self.findings.shared_warnings.update(receipt.other_warnings)

    def group_counts(self) -> dict[str, dict[str, int]]:
        """By main table, how many groups it has and how many of them are rejected."""
        counts = {workload.table.name: {"total": 0, "rejected": 0} for workload in self.workloads}
        for portion in whole_portions(self.shards, 1):
            own = counts[portion.shard.workload.table.name]
            own["total"] += len(portion)
            own["rejected"] += len(_among(portion, self.findings.left_out))
        return counts


def _among(portion: Portion, rejected: _Rejected) -> set[str]:
    groups = rejected.get(portion.shard.workload.table.group_column)
    return groups.intersection(portion.groups.to_pylist()) if groups else set()
