"""What a worker does with a shard. Only problems, counts and (without a results folder) results come back."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.batch.cluster.executor import Result, Supplies, Task
from riskbatch.batch.inputs.bundles import Stretch, gather
from riskbatch.batch.inputs.intake import DecodedInput
from riskbatch.batch.plan import Span
from riskbatch.batch.problems import WarningCounts, distinct
from riskbatch.batch.receipts import Delivery, Receipt, kept, write_rejected
from riskbatch.errors import InputError, Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.reading.cast import overfull_columns
from riskbatch.scenarios.shock import BASE, Reach, Scenario
from riskbatch.scenarios.stress import Stressed, stressed
from riskbatch.storage.staging import Desk
from riskbatch.storage.write import conform
from riskbatch.tables.rows import FILE, Rows
from riskbatch.tables.schema import WHOLE_TABLE, TableSchema

ERRORS_SENT = 500
"""Past this many rejections in a shard, its worker writes them itself."""


@dataclass(frozen=True)
class Extract:
    """Some rows of an input, in a form that is small enough to send."""

    schema: TableSchema
    columns: pa.Schema
    stretches: Sequence[Stretch]

    @classmethod
    def of(cls, found: DecodedInput, spans: Iterable[Span], needs: list[Any]) -> "Extract":
        """Adds to `needs` the handles of the bundles that are held in memory."""
        stretches = []
        for bundle, start, stop in spans:
            is_file = isinstance(bundle.place, str)
            if not is_file and not (needs and needs[-1] is bundle.place):
                needs.append(bundle.place)
            stretches.append(Stretch(bundle.place if is_file else len(needs) - 1, start, stop))
        return cls(found.schema, found.columns, stretches)

    def rows(self, given: Supplies) -> Rows:
        table = gather(self.stretches, self.columns, given)
        # Only a group that is a shard of its own can be this large.
        if overfull := overfull_columns(
            table, "in the rows that are computed together; shorten the cells, or split the rows"
        ):
            first, group = table[:1].to_pylist()[0], self.schema.group_column
            raise InputError(replace(problem, file=first[FILE], group=first.get(group)) for problem in overfull)
        return Rows(self.schema, table)


def task_on_rows(
    work: Callable[..., Result], found: DecodedInput, spans: Iterable[Span], *details: Any
) -> Task[Result]:
    """`work` is given the extract of these rows, the details and the supplies."""
    needs: list[Any] = []
    return Task(partial(work, Extract.of(found, spans, needs), *details), needs)


@dataclass(frozen=True, kw_only=True)
class Order:
    """One shard under one scenario."""

    number: int
    """Names its parts."""
    workload: Workload
    settings: Settings
    extracts: Mapping[str, Extract]
    groups: pa.Array
    left_out: list[str]
    desk: Desk | None
    """None if the run has no folder."""
    scenario: Scenario = BASE
    counted: frozenset[str] = frozenset()
    """The tables in which this workload counts what the shocks reach."""

    def prepared(self, given: Supplies) -> Stressed:
        """Shocks meet the rejected groups too, so that one which concerns only those is not taken for a mistake."""
        main = self.workload.table
        tables = {name: extract.rows(given) for name, extract in self.extracts.items()}
        if main.group_column not in (table := tables[main.name].table).column_names:
            tables[main.name] = Rows(main, table.append_column(main.group_column, pa.repeat(WHOLE_TABLE, len(table))))
        whole = Stressed(self.settings, tables, Reach(), [])
        if self.scenario.shocks:
            whole = stressed(self.scenario, self.settings, tables, self.counted)
        for name, rows in whole.tables.items():
            if rows.schema.group_column == main.group_column:
                whole.tables[name] = Rows(rows.schema, _without(rows.table, main.group_column, self.left_out))
        return whole


def _receipt(order: Order, outcome: ShardResult) -> Receipt:
    errors, warnings = (list(map(order.scenario.label, problems)) for problems in (outcome.errors, outcome.warnings))
    groups = set(order.groups.to_pylist()) if errors or warnings else set()
    failed = {error.group for error in errors} & groups
    return Receipt(
        group_errors=[error for error in errors if error.group in failed],
        other_errors=[error for error in errors if error.group not in failed],
        group_warnings=WarningCounts.of(w for w in warnings if w.group in groups and w.group not in failed),
        other_warnings=[warning for warning in warnings if warning.group not in groups],
    )


def check_shards(orders: Sequence[Order], rejected: Sequence[frozenset[str]], given: Supplies) -> list[Receipt]:
    return [_check_shard(order, groups, given) for order, groups in zip(orders, rejected, strict=True)]


def _check_shard(order: Order, rejected: frozenset[str], given: Supplies) -> Receipt:
    """`rejected` are the groups that reading has already found fault with."""
    settings, tables, reach, errors = order.prepared(given)
    if not len(tables[order.workload.table.name]):
        return Receipt(reach=reach)
    try:
        outcome = order.workload.check(Shard(settings, tables, given.map_blocks))
    except InputError as error:
        # A check that gave up has not seen every group, so rejecting some would not make the others sound.
        return Receipt(other_errors=list(map(order.scenario.label, error.problems)), reach=reach)
    outcome.errors += [error for error in errors if error.group not in order.left_out]
    receipt = replace(_receipt(order, outcome), reach=reach)
    if order.desk and settings.output.on_error == "reject" and len(receipt.group_errors) > ERRORS_SENT:
        _write_rejections(receipt, order.desk, 1 + order.number, rejected)
    return receipt


def _write_rejections(receipt: Receipt, desk: Desk, number: int, rejected: frozenset[str]) -> None:
    """The client gets each group's first problem, and those that may only echo a cell which could not be read."""
    sent: list[Problem] = []
    written: list[Problem] = []
    seen = set()
    for error in distinct(receipt.group_errors):
        is_sent = error.group not in seen or (error.value is None and error.group in rejected)
        (sent if is_sent else written).append(error)
        seen.add(error.group)
    desk.require_run()
    part = write_rejected(desk, number, written)
    receipt.group_errors, receipt.rows, receipt.sizes = sent, part.rows, part.sizes


def compute_shard(order: Order, check_warned: bool, given: Supplies) -> Receipt:
    if order.desk and order.desk.is_resumed and (earlier := kept(order.desk, order.number, order.left_out)):
        return earlier
    settings, tables, _, _ = order.prepared(given)
    delivery, declared = Delivery(order.desk, order.number), {schema.name: schema for schema in order.workload.results}

    def hand_over(results: Mapping[str, pa.Table]) -> None:
        delivery.add({name: conform(table, declared[name], order.scenario.name) for name, table in results.items()})

    shard = Shard(settings, tables, given.map_blocks, hand_over)
    outcome = order.workload.compute(shard)
    if check_warned and outcome.warnings:
        counted = set(order.workload.check(shard).warnings)
        outcome.warnings = [warning for warning in outcome.warnings if warning not in counted]
    receipt = _receipt(order, outcome)
    failed = sorted({error.group for error in receipt.group_errors if error.group is not None})
    group_column = order.workload.table.group_column
    hand_over({name: _without(table, group_column, failed) for name, table in outcome.tables.items()})
    delivery.close(receipt, order.left_out)
    return receipt


def _without(table: pa.Table, column: str | None, groups: Sequence[str]) -> pa.Table:
    if not groups or column not in table.column_names:
        return table
    return table.filter(pc.invert(pc.is_in(table[column].cast(pa.string()), pa.array(groups))))
