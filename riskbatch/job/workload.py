"""The seam between the batch, which moves rows and results, and the packages that compute."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import pyarrow as pa

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import TableSchema

Result = TypeVar("Result")


class BlockMap(Protocol):
    """How a workload spreads one group's work, such as blocks of paths, over the workers."""

    def __call__(self, function: Callable[[Any], Result], blocks: Iterable[Any], /) -> Iterator[Result]:
        """Like `map`, lazy and in order, but the blocks may run on other workers."""


@dataclass(frozen=True)
class Shard:
    """Whole groups (portfolios, reserves, contracts) and all that is needed to compute them."""

    settings: Settings
    tables: Mapping[str, Rows]
    """By name, the workload's tables that the job has, in no particular row order.

    In the main table the group column is always filled, with "all" if the input lacks it. A side table with
    the same group column holds the rows of the shard's groups and the rows that leave it empty.
    """
    map_blocks: BlockMap = map
    hand_over: Callable[[dict[str, pa.Table]], None] | None = None
    """Takes the results of sound groups early, in sorted order, so that they need not all be held."""
    stops_before: Callable[[str], bool] = lambda group: False
    """Asked before each group, in sorted order. Once it is true, `compute` returns what it has.

    That group and the later ones go to other tasks, and any problems found in them are ignored.
    """


@dataclass
class ShardResult:
    """What a workload's `check` or `compute` returns for a shard."""

    tables: dict[str, pa.Table] = field(default_factory=dict)
    """Results by table name, without `scenario`; groups in sorted order."""
    errors: list[Problem] = field(default_factory=list)
    """Each fails the run or, under `on_error = "reject"`, has the batch drop its group's results."""
    warnings: list[Problem] = field(default_factory=list)
    seconds: Floats | None = None
    """From `check`, which sees the rows: each group's computing time, in sorted order. It replaces the workload's."""


@dataclass(frozen=True)
class Reference:
    """A column of a side table that names rows of the main table."""

    table: str
    column: str
    is_unique: bool = False


def no_job_problems(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """No errors: the `check_job` of a workload that accepts any settings."""
    return []


@dataclass(frozen=True, kw_only=True)
class Workload:
    """What a job does when it has the input `table`."""

    table: TableSchema
    """The main table; shards are cut along its group column."""
    side_tables: tuple[TableSchema, ...] = ()
    references: tuple[Reference, ...] = ()
    """The batch checks those of rows without a group, since no one shard can."""
    results: tuple[TableSchema, ...]
    calibrates: tuple[str, ...] = ()
    """The values of `calibration.model` that it serves. Without any it serves the jobs that do not calibrate."""
    serves: Callable[[Settings], bool] = lambda settings: True
    """Whether it is the one for a job with these settings, where several have one main table."""
    check_job: Callable[[Settings, frozenset[str]], list[Problem]] = no_job_problems
    """Errors in the settings, given the names of the job's inputs."""
    check: Callable[[Shard], ShardResult]
    """Every error and warning that can be found without computing, the declared ranges included."""
    compute: Callable[[Shard], ShardResult]
    """Takes a shard that passed `check`. A group's results never depend on the other groups in its shard."""
    seconds: Callable[[Settings, Floats], Floats] = lambda settings, rows: 0 * rows
    """A rough computing time for groups with these numbers of rows, for a workload whose `check` gives none."""
