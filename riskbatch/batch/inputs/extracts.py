"""Choosing rows of a decoded input on the client, and getting them on a worker."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Integers
from riskbatch.batch.cluster.executor import Result, Task, TaskContext
from riskbatch.batch.inputs.bundles import RowRange, gather
from riskbatch.batch.inputs.intake import Bundle, DecodedInput
from riskbatch.errors import InputError
from riskbatch.job.workload import Workload
from riskbatch.reading.cast import overfull_columns
from riskbatch.tables.rows import FILE, Rows
from riskbatch.tables.schema import WHOLE_TABLE, TableSchema


class Span(NamedTuple):
    """The rows from `start` to before `stop` of a bundle, as the client plans with them."""

    bundle: Bundle
    start: int
    stop: int


def groups_of(main: DecodedInput) -> pa.Array:
    """The sorted ids of a main table's groups; a table without a group column is one group."""
    return main.groups if main.schema.group_column in main.columns.names else pa.array([WHOLE_TABLE])


def is_cut_along(side: DecodedInput, workload: Workload) -> bool:
    """Whether the input is divided among the workload's shards by group, and not given whole to each."""
    return side.schema.group_column == workload.table.group_column


def whole_spans(found: DecodedInput) -> list[Span]:
    """The spans of all the input's rows, one a bundle."""
    return [Span(bundle, 0, bundle.contents.rows) for bundle in found.bundles]


def ungrouped_spans(found: DecodedInput) -> list[Span]:
    """The spans of the input's rows that have no group, at most one a bundle."""
    return [Span(bundle, 0, bundle.contents.ungrouped) for bundle in found.bundles if bundle.contents.ungrouped]


def labelled_spans(bundle: Bundle, labels: Integers) -> Iterator[tuple[int, Span]]:
    """Each label and span of consecutive groups that share it. `labels` is [group]; -1 leaves a group out."""
    starts = np.flatnonzero(np.diff(labels, prepend=-2))
    offsets = bundle.contents.ungrouped + np.append(0, np.cumsum(bundle.contents.counts))
    edges = offsets[np.append(starts, len(labels))].tolist()
    for at, label in enumerate(labels[starts].tolist()):
        if label >= 0:
            yield label, Span(bundle, edges[at], edges[at + 1])


@dataclass(frozen=True)
class Extract:
    """Some rows of an input, in a form that is small enough to send."""

    schema: TableSchema
    columns: pa.Schema
    ranges: Sequence[RowRange]
    handles: Mapping[int, Any] = field(default_factory=dict)
    """The executor's handles on its bundles in memory, by number: the `needs` of a task that reads these rows."""

    @classmethod
    def of(cls, found: DecodedInput, spans: Sequence[Span]) -> "Extract":
        """The extract of these spans of the input."""
        ranges = [RowRange(bundle.place, start, stop) for bundle, start, stop in spans]
        handles = {bundle.place: bundle.handle for bundle, _, _ in spans if isinstance(bundle.place, int)}
        return cls(found.view.schema, found.columns, ranges, handles)

    def __reduce__(self) -> tuple[Any, ...]:
        """The handles stay with the client; the executor brings the bundles behind them."""
        return Extract, (self.schema, self.columns, self.ranges)

    def rows(self, context: TaskContext) -> Rows:
        """The rows themselves, on a worker. Raises `InputError` if a column is too large for one array."""
        table = gather(self.ranges, self.columns, context)
        # Only a group that is a shard of its own can be this large.
        advice = "in the rows that are computed together; shorten the cells, or split the rows"
        if overfull := overfull_columns(table, advice):
            first, group = table[:1].to_pylist()[0], self.schema.group_column
            raise InputError(replace(problem, file=first[FILE], group=first.get(group)) for problem in overfull)
        return Rows(self.schema, table)


def task_on_rows(
    work: Callable[..., Result], found: DecodedInput, spans: Sequence[Span], *details: Any
) -> Task[Result]:
    """The task that returns `work(extract, *details, context)` for the extract of these spans."""
    extract = Extract.of(found, spans)
    return Task(partial(work, extract, *details), extract.handles)
