"""What a worker does with a shard. Only problems, counts and (without a results folder) results come back."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.batch.cluster.executor import TaskContext
from riskbatch.batch.inputs.extracts import Extract
from riskbatch.batch.receipts import Receipt, ResultWriter, earlier_receipt, write_rejected
from riskbatch.batch.stopwatch import Stopwatch
from riskbatch.batch.update.records import DamagedResultsError, EarlierRecords, RecordPlace
from riskbatch.batch.update.revision import Revision, can_be_updated
from riskbatch.batch.update.splicing import Splice
from riskbatch.errors import InputError, Problem
from riskbatch.job.problems import WarningCounts, distinct
from riskbatch.job.settings import Settings
from riskbatch.job.views import switched
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.scenarios.shock import BASE, Reach, Scenario
from riskbatch.scenarios.stress import Stressed, stressed
from riskbatch.storage.staging import RunFolders
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import WHOLE_TABLE

ERRORS_SENT = 500
"""Past this many rejections in a shard, its worker writes them itself."""


@dataclass(frozen=True, kw_only=True)
class ShardSpec:
    """All that a worker is told to check or compute some groups under one scenario."""

    position: int
    """That of its `Portion`, which names its parts."""
    workload: Workload
    settings: Settings
    extracts: Mapping[str, Extract]
    groups: pa.Array
    left_out: list[str]
    folders: RunFolders | None
    """None if the run has no folder."""
    scenario: Scenario = BASE
    counted: frozenset[str] = frozenset()
    """The tables in which this workload counts what the shocks reach."""
    updating: EarlierRecords | None = None
    """In an update, the records of the earlier tasks that had some of these groups."""

    @property
    def handles(self) -> dict[int, Any]:
        """The `needs` of a task on this shard."""
        return {number: handle for extract in self.extracts.values() for number, handle in extract.handles.items()}

    def stressed_rows(self, context: TaskContext) -> Stressed:
        """The shard's settings and tables with the scenario applied, less the groups that are left out."""
        main = self.workload.table
        tables = {name: extract.rows(context) for name, extract in self.extracts.items()}
        if main.group_column not in (table := tables[main.name].table).column_names:
            table = table.append_column(main.group_column, pa.repeat(WHOLE_TABLE, len(table)))
            tables[main.name] = Rows(tables[main.name].schema, table)
        # Rejected groups are shocked too, so that a shock which concerns only them is not taken for a mistake.
        whole = Stressed(self.settings, tables, Reach(), [])
        if self.scenario.shocks:
            whole = stressed(self.scenario, self.settings, tables, self.counted)
        return whole._replace(tables=_without_groups(whole.tables, main.group_column, self.left_out))


def _receipt(spec: ShardSpec, outcome: ShardResult) -> Receipt:
    errors = list(map(spec.scenario.label, outcome.errors))
    warnings = list(map(spec.scenario.label, outcome.warnings))
    groups = set(spec.groups.to_pylist()) if errors or warnings else set()
    failed = {error.group for error in errors} & groups
    return Receipt(
        group_errors=[error for error in errors if error.group in failed],
        other_errors=[error for error in errors if error.group not in failed],
        group_warnings=WarningCounts.of(w for w in warnings if w.group in groups and w.group not in failed),
        other_warnings=[warning for warning in warnings if warning.group not in groups],
    )


def check_shards(specs: Sequence[ShardSpec], rejected: Sequence[frozenset[str]], context: TaskContext) -> list[Receipt]:
    """A receipt with the problems of each shard. `rejected` has, for each, the groups that reading found at fault."""
    return [_check_shard(spec, groups, context) for spec, groups in zip(specs, rejected, strict=True)]


def _check_shard(spec: ShardSpec, rejected: frozenset[str], context: TaskContext) -> Receipt:
    settings, tables, reach, errors = spec.stressed_rows(context)
    if not len(tables[spec.workload.table.name]):
        return Receipt(reach=reach)
    try:
        outcome = spec.workload.check(Shard(settings, tables, context.map_blocks))
    except InputError as error:
        # A check that gave up has not seen every group, so rejecting some would not make the others sound.
        return Receipt(other_errors=list(map(spec.scenario.label, error.problems)), reach=reach)
    outcome.errors += [error for error in errors if error.group not in spec.left_out]
    receipt = replace(_receipt(spec, outcome), reach=reach, seconds=outcome.seconds)
    if spec.folders and settings.output.on_error == "reject" and len(receipt.group_errors) > ERRORS_SENT:
        _write_rejections(receipt, spec.folders, 1 + spec.position, rejected)
    return receipt


def _write_rejections(receipt: Receipt, folders: RunFolders, number: int, rejected: frozenset[str]) -> None:
    """The client gets each group's first problem, and those that may only echo a cell which could not be read."""
    sent: list[Problem] = []
    written: list[Problem] = []
    seen = set()
    for error in distinct(receipt.group_errors):
        is_sent = error.group not in seen or (error.value is None and error.group in rejected)
        (sent if is_sent else written).append(error)
        seen.add(error.group)
    folders.require_run()
    part = write_rejected(folders, number, written)
    receipt.group_errors, receipt.rows, receipt.sizes = sent, part.rows, part.sizes


def compute_shard(
    spec: ShardSpec, check_warned: bool, allowed_seconds: float, earlier: str | None, context: TaskContext
) -> Receipt:
    """Computes as many of the groups as the time allows, writes their results, and returns the receipt.

    `earlier` names an interrupted run's receipt, which stands in if it is sound. If the shard's check gave warnings
    (`check_warned`), they are not reported a second time.
    """
    if spec.folders and earlier and (receipt := earlier_receipt(spec.folders, earlier, spec.left_out)):
        return receipt
    if spec.updating:
        with contextlib.suppress(DamagedResultsError):
            return _compute(spec, check_warned, allowed_seconds, context)
    return _compute(replace(spec, updating=None), check_warned, allowed_seconds, context)


def _compute(spec: ShardSpec, check_warned: bool, allowed_seconds: float, context: TaskContext) -> Receipt:
    workload, main, stopwatch = spec.workload, spec.workload.table, Stopwatch(allowed_seconds)
    settings, tables, _, _ = spec.stressed_rows(context)
    workload = replace(workload, results=tuple(switched(schema, settings) for schema in workload.results))
    writer = ResultWriter(spec.folders, spec.position, workload.results, spec.scenario.name)
    revision, splice = None, None
    if spec.folders and can_be_updated(workload):
        revision = Revision(workload, settings, tables, spec.groups, spec.left_out)
        if spec.updating and revision.consult(spec.updating):
            splice = Splice(spec.updating.url, revision, workload, tables[main.name], spec.groups, writer)
            tables = _without_groups(tables, main.group_column, list(revision.kept))
    kept = revision.kept if revision else {}
    shard = Shard(settings, tables, context.map_blocks, (splice or writer).add, stopwatch.stops_before)
    outcome = workload.compute(shard) if len(tables[main.name]) else ShardResult()
    timing = stopwatch.timing()
    if check_warned and outcome.warnings:
        counted = set(workload.check(shard).warnings)
        outcome.warnings = [warning for warning in outcome.warnings if warning not in counted]
    outcome.warnings += [warning for own in kept.values() for warning in own]
    done = len(spec.groups) if stopwatch.stopped_before is None else spec.groups.index(stopwatch.stopped_before).as_py()
    handed_back = set(spec.groups[done:].to_pylist())
    outcome.errors = [error for error in outcome.errors if error.group not in handed_back]
    outcome.warnings = [warning for warning in outcome.warnings if warning.group not in handed_back]
    receipt = replace(_receipt(spec, outcome), done=done, kept=len(kept.keys() - handed_back), timing=timing)
    failed = sorted({error.group for error in receipt.group_errors if error.group is not None})
    receipt.computed = done - receipt.kept - len({*spec.left_out, *failed} - handed_back)
    results = {name: _without(table, main.group_column, failed) for name, table in outcome.tables.items()}
    if splice:
        splice.add(results)
        results = splice.finish(done)
    if revision and results:
        part = writer.add_last(results, revision.record({*handed_back, *failed}, outcome.warnings))
        ends = spec.groups[0].as_py(), spec.groups[done - 1].as_py()
        receipt.record = RecordPlace(main.name, spec.scenario.name, *ends, part)
    else:
        writer.add(results)
    writer.close(receipt, [group for group in spec.left_out if group not in handed_back])
    return receipt


def _without_groups(tables: Mapping[str, Rows], column: str | None, groups: Sequence[str]) -> dict[str, Rows]:
    cut = {name: rows for name, rows in tables.items() if groups and rows.schema.group_column == column}
    return {**tables, **{name: Rows(rows.schema, _without(rows.table, column, groups)) for name, rows in cut.items()}}


def _without(table: pa.Table, column: str | None, groups: Sequence[str]) -> pa.Table:
    if not groups or column not in table.column_names:
        return table
    return table.filter(pc.invert(pc.is_in(table[column].cast(pa.string()), pa.array(groups))))
