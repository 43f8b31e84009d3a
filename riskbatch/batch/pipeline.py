"""The stages of a run, as the client drives them: read, check, compute."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

from riskbatch.batch.cluster.executor import Executor, Progress, Task
from riskbatch.batch.inputs import cross_checks
from riskbatch.batch.inputs.extracts import Extract, is_cut_along, task_on_rows, whole_spans
from riskbatch.batch.inputs.fingerprints import require_unchanged
from riskbatch.batch.inputs.intake import DecodedInput, InputReader, find_inputs
from riskbatch.batch.plan import PlannedShard, plan_shards
from riskbatch.batch.receipts import Receipt
from riskbatch.batch.tasks import ShardSpec, check_shards, compute_shard
from riskbatch.batch.workloads import eligible_workloads
from riskbatch.errors import Problem
from riskbatch.job.job import Job, doubtful_settings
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


class Pipeline:
    """One job's way through `check` and then `compute`, and all that is learnt on it.

    A task is one shard under one scenario. Task numbers run through the base case, then each scenario.
    """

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
        self.folders: RunFolders | None = None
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
        findings.fatal += self._problems(executor, cross_checks.ungrouped_rows(assignments))
        findings.add_errors(None, self._problems(executor, cross_checks.orphan_rows(self.inputs, assignments)))
        for workload, inputs in assignments:
            self.shards += plan_shards(workload, inputs, self.job.settings)
        self._check_shards(executor, "Checking", range(len(self.shards)))
        findings.raise_errors()
        # Only now, so that a mistake in the book is not reported again for each scenario.
        if len(self.scenarios) > 1:
            reaches = self._check_shards(executor, "Checking scenarios", range(len(self.shards), self.task_count))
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
        """The number of shards times that of scenarios, the base case included."""
        return len(self.shards) * len(self.scenarios)

    def _shard(self, number: int) -> PlannedShard:
        return self.shards[number % len(self.shards)]

    def _scenario(self, number: int) -> Scenario:
        return self.scenarios[number // len(self.shards)]

    def _spec(self, number: int, left_out: Iterable[str]) -> ShardSpec:
        shard = self._shard(number)
        others = {workload.table.name for workload in self.workloads if workload is not shard.workload}
        return ShardSpec(
            number=number,
            workload=shard.workload,
            settings=self.job.settings,
            extracts={name: Extract.of(shard.inputs[name], spans) for name, spans in shard.spans.items()},
            groups=shard.groups,
            left_out=sorted(left_out),
            folders=self.folders,
            scenario=self._scenario(number),
            counted=frozenset(shard.spans.keys() - others),
        )

    def _check_shards(self, executor: Executor, stage: str, numbers: range) -> dict[str, Reach]:
        reaches = {scenario.name: Reach() for scenario in self.scenarios}
        # Taken first, so that what is found does not depend on the order in which tasks end.
        rejected = {shard: frozenset(self._left_out(shard)) for shard in self.shards}
        size = min(_MOST_CHECKS_A_TASK, 1 + len(numbers) // _CHECK_TASKS_WANTED)
        batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
        self.progress.start(stage, sum(len(self._shard(number).groups) for number in numbers))
        with closing(executor.run(self._checking_task(batch, rejected) for batch in batches)) as answers:
            for position, receipts in answers:
                for number, receipt in zip(batches[position], receipts, strict=True):
                    self._note_check(number, receipt)
                    reaches[self._scenario(number).name].add(receipt.reach)
                    if self.findings.has_enough:
                        return reaches
        return reaches

    def _checking_task(self, numbers: range, rejected: Mapping[PlannedShard, frozenset[str]]) -> Task[list[Receipt]]:
        known = [rejected[self._shard(number)] for number in numbers]
        # The base case checks the rejected groups too, so that all their problems are listed.
        specs = [
            self._spec(number, groups if self._scenario(number).shocks else ())
            for number, groups in zip(numbers, known, strict=True)
        ]
        needs = {number: handle for spec in specs for number, handle in spec.handles.items()}
        return Task(partial(check_shards, specs, known), needs)

    def _note_check(self, number: int, receipt: Receipt) -> None:
        self._note_errors(self._shard(number), receipt)
        self._note_warnings(receipt)
        if receipt.group_warnings.counts:
            self._warned.add(number)
        if receipt.rows:
            self.written_rejections[number] = receipt
        self.progress.advance(len(self._shard(number).groups))

    def _problems(self, executor: Executor, tasks: Iterable[Task[list[Problem]]]) -> Iterator[Problem]:
        with closing(executor.run(tasks)) as answers:
            for _, problems in answers:
                yield from problems
                if self.findings.has_enough:
                    return

    def compute(self, executor: Executor) -> dict[int, Receipt]:
        """Computes every shard under every scenario, and returns by number the receipt of each with groups left."""
        receipts: dict[int, Receipt] = {}
        dropped: dict[int, set[str]] = {}
        # A group that fails in one workload or scenario is taken out of the others too, by computing theirs again.
        while due := [
            number for number in range(self.task_count) if dropped.get(number) != self._left_out(self._shard(number))
        ]:
            for number in due:
                dropped[number] = self._left_out(self._shard(number))
                receipts.pop(number, None)
            # The longest first, so that none is left to run alone at the end.
            due.sort(key=lambda number: -self._shard(number).seconds)
            due = [number for number in due if len(dropped[number]) < len(self._shard(number).groups)]
            self.progress.start("Computing", sum(len(self._shard(number).groups) for number in due))
            with closing(executor.run(self._computing_task(number, dropped[number]) for number in due)) as answers:
                for position, receipt in answers:
                    number = due[position]
                    receipts[number] = receipt
                    dropped[number] |= {error.group for error in receipt.group_errors if error.group is not None}
                    self._note_errors(self._shard(number), receipt)
                    self.findings.raise_errors()
                    self.progress.advance(len(self._shard(number).groups))
        for receipt in receipts.values():
            self._note_warnings(receipt)
        return dict(sorted(receipts.items()))

    def _computing_task(self, number: int, left_out: set[str]) -> Task[Receipt]:
        spec = self._spec(number, left_out)
        return Task(partial(compute_shard, spec, number in self._warned), spec.handles)

    def _left_out(self, shard: PlannedShard) -> set[str]:
        rejected = self.findings.left_out.get(shard.workload.table.group_column)
        return rejected.intersection(shard.groups.to_pylist()) if rejected else set()

    def _note_errors(self, shard: PlannedShard, receipt: Receipt) -> None:
        self.findings.add_errors(shard.workload.table.group_column, receipt.group_errors)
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
