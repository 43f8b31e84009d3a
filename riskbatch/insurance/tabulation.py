"""From the rows of `reserves` to their lines, and from the lines' figures to result tables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Floats, Values
from riskbatch.errors import Problem
from riskbatch.insurance.line import Line, LineFigures
from riskbatch.insurance.ruin.columns import RESERVE_COLUMNS, claim_samples
from riskbatch.insurance.ruin.reserve import Reserve
from riskbatch.insurance.schemas import (
    CLAIMS_DISTRIBUTION,
    RESERVE_RISK,
    RESERVE_SUMMARY,
    RESERVES,
    RUIN,
    TREATY_RESULTS,
)
from riskbatch.insurance.treaties.columns import TREATIES, programmes_of
from riskbatch.insurance.treaties.programme import NO_TREATIES
from riskbatch.job.workload import Shard
from riskbatch.storage.write import coded_text
from riskbatch.tables.rows import Finding, Rows, distinct_rows
from riskbatch.tables.schema import TableSchema


class _Computed(NamedTuple):
    figures: LineFigures
    errors: list[Finding]
    warnings: list[Finding]


class Lines:
    """The checked reserves of a shard, computed on demand. Rows that differ only in their ids are computed once."""

    def __init__(self, shard: Shard, rows: Rows) -> None:
        self.rows, self._settings = rows, shard.settings
        self._parameters = parameters = rows.parameters(RESERVES.columns)
        self.ids = parameters["reserve_id"]
        self._samples, self._programmes = claim_samples(parameters, shard.tables), programmes_of(self.ids, shard.tables)
        self._has_treaties = TREATIES.name in shard.tables
        stated = shard.settings.output.claims_distribution
        by_default = self._has_treaties or shard.settings.measures.companies
        self._with_distribution = by_default if stated is None else stated
        claims_and_treaties = np.empty(len(rows), dtype=object)
        for row, name in enumerate(self.ids):
            claims_and_treaties[row] = np.sort(self._samples.get(name, ())).tobytes(), self._programmes.get(name)
        terms = [parameters[column.name] for column in RESERVE_COLUMNS]
        self._kinds = distinct_rows([*terms, claims_and_treaties])[1].tolist()
        self._computed: dict[int, _Computed] = {}

    def line(self, row: int) -> Line:
        """A fresh line of one row. It keeps its solvers, so it is too large to hold for every row."""
        return Line(Reserve(self._parameters, row, self._samples, self._programmes), self._settings)

    def compute(self, row: int, line: Line | None = None) -> tuple[list[Problem], list[Problem]]:
        """Computes a row's figures, from its `line` if that is at hand, and returns its errors and warnings."""
        if (kind := self._kinds[row]) not in self._computed:
            line = line or self.line(row)
            figures = line.figures(with_distribution=self._with_distribution)
            self._computed[kind] = _Computed(figures, line.reserve.errors, line.reserve.warnings)
        errors, warnings = (
            self.rows.problems(finding._replace(rows=np.array([row])) for finding in findings)
            for findings in self._computed[kind][1:]
        )
        return errors, warnings

    def tables(self, rows: Sequence[int]) -> dict[str, pa.Table]:
        """The result tables of these computed rows, in that order, without the columns of companies."""
        ids, figures = self.ids[list(rows)], [self._computed[self._kinds[row]].figures for row in rows]
        methods = {"method": self._parameters["method"][list(rows)]}
        tables = {
            RUIN.name: _table(RUIN, ids, [one.ruin for one in figures]),
            RESERVE_SUMMARY.name: _table(RESERVE_SUMMARY, ids, [one.summary for one in figures], methods),
            RESERVE_RISK.name: _table(RESERVE_RISK, ids, [one.risk for one in figures]),
        }
        if self._with_distribution:
            tables[CLAIMS_DISTRIBUTION.name] = _table(CLAIMS_DISTRIBUTION, ids, [one.distribution for one in figures])
        if not self._has_treaties:
            return {
                name: table.drop_columns([column for column in table.column_names if column.startswith("gross_")])
                for name, table in tables.items()
            }
        treaties = [treaty for name in ids for treaty in self._programmes.get(name, NO_TREATIES).treaties]
        labels = {"treaty_id": [one.treaty_id for one in treaties], "treaty": [one.kind for one in treaties]}
        return tables | {TREATY_RESULTS.name: _table(TREATY_RESULTS, ids, [one.treaties for one in figures], labels)}


def _table(
    schema: TableSchema, ids: Values, blocks: list[Floats], labels: Mapping[str, Values | list[str]] | None = None
) -> pa.Table:
    """Each reserve's block holds the first of the table's numeric columns."""
    if not (filled := [block for block in blocks if len(block)]):
        return schema.arrow_schema().empty_table()
    owners = coded_text(ids, np.repeat(np.arange(len(ids)), [len(block) for block in blocks]))
    numeric = (column.name for column in schema.columns if column.kind == "number")
    texts = {name: pa.array(cells, pa.string()) for name, cells in (labels or {}).items()}
    return pa.table({"reserve_id": owners, **texts, **dict(zip(numeric, np.concatenate(filled).T, strict=False))})
