"""The rows of `contracts` that share one set of fitted parameters, before and after the fit."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Floats, Integers
from riskbatch.calibration.quotes.contract_parameters import FreeColumns
from riskbatch.calibration.quotes.contracts import RATE_MODELS, model_columns
from riskbatch.calibration.quotes.interface import QUOTES
from riskbatch.calibration.search.fit import Parameter
from riskbatch.calibration.targets.fitted_rows import quoted_rows, with_cells, with_optional
from riskbatch.contracts.catalogue import CONTRACT_ID, CONTRACTS_TABLE, MODELS, PAIRS, RATE, UNDERLYING_ID
from riskbatch.contracts.terms import RECOVERY
from riskbatch.job.workload import Shard
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import ARROW_TYPES, NOT_NEGATIVE, Column, Range

BOOK = replace(with_optional(CONTRACTS_TABLE, "model"), group_column=UNDERLYING_ID.name)
KEYS = (UNDERLYING_ID, CONTRACT_ID)
_BEYOND_THE_MODEL = {"vasicek": (RATE,), "hybrid": (RATE, replace(RECOVERY, range=Range(0, 1, high_open=True)))}


def _free_columns(model: str) -> Iterator[Column]:
    for column in (*MODELS[model].columns, *_BEYOND_THE_MODEL.get(model, ())):
        if column.kind != "text" and column.name not in ("spot", "regime_start"):
            yield replace(column, range=NOT_NEGATIVE) if column.kind == "matrix" else column


FREE_COLUMNS = {model: tuple(_free_columns(model)) for model in MODELS}


class Underlying(NamedTuple):
    """The contracts that share one fit, and what is fitted for them."""

    members: Integers
    """The positions of the rows that take its fitted values."""
    free: FreeColumns
    parameters: list[Parameter]


class Underlyings:
    """A shard's contracts in sorted order, and in `fitted` those underlyings that have quotes, by id.

    The members of such an underlying have their model filled in.
    """

    def __init__(self, shard: Shard) -> None:
        rows, calibration = shard.tables[BOOK.name], shard.settings.calibration
        order = [(column.name, "ascending") for column in KEYS if column.name in rows.names]
        rows, model = rows.take(pc.sort_indices(rows.table, order).to_numpy()), str(calibration.model)
        codes, names = rows.codes(UNDERLYING_ID.name)
        models, family = rows.objects("model", model), RATE_MODELS if model in RATE_MODELS else (model,)
        self.is_quoted = quoted_rows(rows, shard.tables[QUOTES], KEYS)
        self.is_eligible = np.array([name in family for name in models], dtype=np.bool_)
        members = np.flatnonzero(self.is_eligible & np.isin(codes, codes[self.is_quoted]))
        named = dict(zip(members.tolist(), models[members], strict=True))
        self.rows = Rows(rows.schema, with_cells(rows.table, "model", named, pa.string()))
        self.pairs = list(zip(rows.objects("contract"), models, strict=True))
        columns = [next(c for c in FREE_COLUMNS[model] if c.name == name) for name in calibration.free]
        self.fitted: dict[str, Underlying] = {}
        for own in filter(len, np.split(members, np.flatnonzero(np.diff(codes[members])) + 1)):
            # Starts come from the first row that has them, among the quoted ones if it can.
            table = rows.table.take(own[np.argsort(~self.is_quoted[own], kind="stable")])
            cells = {name: next(iter(table[name].drop_null()), pa.scalar(None)).as_py() for name in rows.names}
            free = FreeColumns(columns, len(cells.get("regime_start") or [1.0]))
            self.fitted[names[codes[own[0]]]] = Underlying(own, free, free.parameters(calibration, cells))

    def started(self) -> Rows:
        """The rows with starts in their empty free cells, so that they can be checked as `run` would."""
        starts = {name: np.array([p.start for p in own.parameters]) for name, own in self.fitted.items()}
        return Rows(BOOK, self.with_values(starts, replacing=False))

    def with_values(self, values: Mapping[str, Floats], *, replacing: bool) -> pa.Table:
        """The table with each underlying's `values` in those cells of its members that their contracts use.

        A filled cell stays unless `replacing`.
        """
        used = {pair: model_columns(PAIRS[pair]) for pair in PAIRS.keys() & set(self.pairs)}
        changes: dict[Column, dict[int, object]] = {}
        for name, own in values.items():
            members, free, _ = self.fitted[name]
            for column, cells in zip(free.columns, free.cells(own[None]).values(), strict=True):
                takers = [row for row in members.tolist() if column.name in used.get(self.pairs[row], ())]
                changes.setdefault(column, {}).update(dict.fromkeys(takers, cells[0].tolist()))
        table = self.rows.table
        for column, by_row in changes.items():
            kept = self.rows.filled(column.name) & (not replacing)
            changed = {row: cell for row, cell in by_row.items() if not kept[row]}
            table = with_cells(table, column.name, changed, ARROW_TYPES[column.kind])
        return table
