"""What a kind of calibration declares."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pyarrow as pa

from riskbatch.calibration.quotes.interface import QuoteBook, QuoteType
from riskbatch.calibration.search.fit import Fit, Solution
from riskbatch.calibration.search.least_squares import solve_least_squares
from riskbatch.errors import Problem
from riskbatch.job.settings import Calibration, Settings
from riskbatch.job.workload import Reference, Shard, ShardResult, no_job_problems
from riskbatch.tables.schema import Column, TableSchema

Solved = Sequence[tuple[Fit, Solution]]


@dataclass(frozen=True, kw_only=True)
class Target:
    """A kind of calibration. A module of `targets` adds one by listing it in its `TARGETS`."""

    name: str
    table: TableSchema
    """The input that holds what is fitted. With `calibration.model` it selects the target."""
    side_tables: tuple[TableSchema, ...] = ()
    models: Mapping[str, Sequence[Column]]
    """Each model's parameters that may be free."""
    ids: tuple[Column, ...]
    """The columns of `quotes` that say what a quote is for, starting with the table's group column."""
    member: Reference | None = None
    """The column, among `ids` or `terms`, by which a quote names a row of its group."""
    terms: tuple[Column, ...]
    """Its other columns in `quotes`."""
    quote_types: Mapping[str, QuoteType]
    results: tuple[TableSchema, ...]
    """Its own result tables, such as the fitted input."""
    check_job: Callable[[Settings, frozenset[str]], list[Problem]] = no_job_problems
    check: Callable[[Shard], ShardResult]
    """All but the declared columns of `quotes`. Free parameters may be empty."""
    fits: Callable[[Shard, QuoteBook, ShardResult], list[Fit]]
    """In sorted order. What stops a group from being fitted is added to the outcome."""
    solve: Callable[[Fit, Calibration], Solution] = solve_least_squares
    tables: Callable[[Shard, Solved], dict[str, pa.Table]]
    restarts: int = 0
    """The default of `calibration.restarts`."""
    seconds: float
    """A rough computing time for one row of the table."""
    fits_a_block: int = 1
    """How many fits of one shard go to another worker together."""
