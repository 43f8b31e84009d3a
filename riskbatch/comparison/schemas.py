"""Declarations of a comparison's tables, and which parts of a run's results are compared."""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import pyarrow as pa

from riskbatch.batch.runner import result_schemas
from riskbatch.batch.workloads import WORKLOADS
from riskbatch.storage.write import REJECTED, SCENARIO
from riskbatch.tables.schema import Column, TableSchema, with_error

_IN_DETAIL = {"obligor_id", "probability"}
"""A table with one of these columns has a row for each obligor or each amount, and is not compared."""
_DESCRIPTIVE = {"contract", "method", "model", "treaty"}


class ComparedTable(NamedTuple):
    """A result table, the text columns that tell its rows apart, and the columns that are compared."""

    schema: TableSchema
    ids: Sequence[str]
    figures: Sequence[Column]


def _compared(schema: TableSchema) -> ComparedTable:
    labels = takewhile(lambda column: column.kind == "text" or column.name in ("time", "level"), schema.columns)
    ids = [column.name for column in labels if column.kind == "text" and column.name not in _DESCRIPTIVE]
    numbers = [column for column in schema.columns if column.kind in ("number", "integer")]
    figures = [c for c in numbers if c.name not in ("time", "level") and not c.name.endswith("_error")]
    return ComparedTable(schema, ids, figures)


COMPARED = [
    _compared(schema)
    for schema in result_schemas([workload for workload in WORKLOADS if not workload.calibrates]).values()
    if schema is not REJECTED and not _IN_DETAIL & {column.name for column in schema.columns}
]

_PORTFOLIO = Column("portfolio_id", "the portfolio", kind="text")
_FIGURE = Column("figure", "the name of the result's column, such as value_at_risk", kind="text")
_LEVEL = Column("level", "the confidence level, if the figure has one", "probability")
_OLD = Column("old", "the figure in the old run; empty if that lacks it")
_NEW = Column("new", "the figure in the new run; empty if that lacks it")
_IDS = dict.fromkeys(["portfolio_id", "reserve_id", "contract_id", *(name for one in COMPARED for name in one.ids)])

CHANGES = TableSchema(
    name="changes",
    summary="Each figure of two compared runs, at the horizon.",
    columns=(
        SCENARIO,
        *(Column(name, "as in the result; empty if that has no such column", kind="text") for name in _IDS),
        Column("table", "the result table", kind="text"),
        _FIGURE,
        _LEVEL,
        _OLD,
        _NEW,
        *with_error(Column("change", "new less old, in the figure's unit; empty if either is")),
    ),
)
CAUSES = TableSchema(
    name="causes",
    summary="The change in each portfolio's expected loss, VaR and shortfall by cause, if compare is to explain it.",
    columns=(
        _PORTFOLIO,
        _FIGURE,
        _LEVEL,
        Column("cause", "the step on the way from the old book to the new", kind="text"),
        *with_error(Column("change", "what the step adds to the figure in the base case", "money")),
    ),
)
OBLIGOR_CHANGES = TableSchema(
    name="obligor_changes",
    summary="The obligors of each portfolio whose share of the shortfall moved most, if both runs have contributions.",
    columns=(
        _PORTFOLIO,
        Column("obligor_id", "the obligor", kind="text"),
        _FIGURE,
        _LEVEL,
        _OLD,
        _NEW,
        *with_error(Column("change", "new less old in the base case, where an empty share counts as 0", "money")),
    ),
)
DIFFERENCES = TableSchema(
    name="differences",
    summary="The settings, inputs and versions in which two compared runs differ.",
    columns=(
        Column("kind", "run, setting, input or version", kind="text"),
        Column("name", "the job's key, the input or the package", kind="text"),
        Column("old", "as text; empty if the old run has none", kind="text"),
        Column("new", "as text; empty if the new run has none", kind="text"),
    ),
)
COMPARISON_TABLES = {table.name: table for table in (CHANGES, CAUSES, OBLIGOR_CHANGES, DIFFERENCES)}


def declared(parts: Sequence[pa.Table], schema: TableSchema) -> pa.Table:
    """The parts as one table with the declared columns in their order. Those that a part lacks are empty."""
    return pa.concat_tables([schema.arrow_schema().empty_table(), *parts], promote_options="permissive")
