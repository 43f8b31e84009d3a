"""Shocks to the cells of one table."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags, Floats
from riskbatch.job.settings import Settings
from riskbatch.models.catalogue import select_models
from riskbatch.models.market.transitions import matching_labels, squeezed
from riskbatch.models.obligors import obligors_schema
from riskbatch.portfolio.book.currencies import currency_code
from riskbatch.reading.headers import COMPLEMENTS
from riskbatch.scenarios.loan_terms import fixed_rows, restated
from riskbatch.scenarios.shock import Shock
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import ARROW_TYPES, WHOLE_TABLE, Column, Variant

_SELECTORS = ("model", "contract")
_DECIMALS = 15


def declarations(columns: Iterable[Column], target: str) -> list[Column]:
    """The columns that a target names; `cds_spread` names all its tenors."""
    return [column for column in columns if column.name == target or column.covers(target)]


def in_any(masks: Iterable[Flags], rows: int) -> Flags:
    """For each of this many rows, whether any mask has it; there may be no masks."""
    return np.any([np.zeros(rows, dtype=np.bool_), *masks], axis=0)


class ShockedTable:
    """A table as its shocks change it. Filters and models are the base case's, so that shocks never cascade."""

    def __init__(self, base: Rows, settings: Settings, scale: Sequence[str] = ()) -> None:
        """`scale` are the ratings that the job defines."""
        self.base = self.rows = base
        self._settings, self._scale = settings, scale
        self._migrates = settings.measures.loss == "migration"
        self.findings: list[Finding] = []
        self.stressed = np.zeros(len(base), dtype=np.bool_)
        """The rows of which some shock has changed a column that their model is built on."""

    @cached_property
    def variants(self) -> list[tuple[Variant, Flags]]:
        """Each model or kind of contract in the base case, and a mask of its rows, [row]."""
        base = self.base
        if base.schema.name == obligors_schema().name:
            selected, _ = select_models(base)
            return [(model, np.bincount(positions, minlength=len(base)) > 0) for model, positions in selected]
        named = [
            (variant, in_any((self._equal(name, variant.name) for name in _SELECTORS), len(base)))
            for variant in base.schema.variants
        ]
        return [(variant, rows) for variant, rows in named if rows.any()]

    def _equal(self, name: str, label: str) -> Flags:
        if name == "currency" and name not in self.base.names:
            return np.full(len(self.base), label == currency_code(self._settings.market.currency or ""))
        if name not in self.base.names:
            return np.full(len(self.base), name == "portfolio_id" and label == WHOLE_TABLE)
        cells = self.base.table[name]
        if name != "rating":
            return pc.equal(cells, label).fill_null(False).to_numpy()
        alike = [own for own in pc.unique(cells).drop_null().to_pylist() if self._rating(own) == self._rating(label)]
        return pc.is_in(cells, pa.array(alike, pa.string())).to_numpy()

    def _rating(self, label: str) -> list[int] | str:
        """The same for all the spellings that the model `rating` takes for one rating."""
        return matching_labels(label, self._scale) or squeezed(label).casefold()

    def chosen(self, shock: Shock) -> Flags:
        """A mask of the rows that pass all the shock's filters and that it can concern, [row]."""
        masks = [self._equal(name, label) for name, label in shock.filters.items()]
        return np.all([~fixed_rows(self.base, shock, self._settings.market), *masks], axis=0)

    def users(self, target: str) -> Iterator[tuple[Column, Flags, bool]]:
        """Each declaration of the target, the rows that use it, and whether a model is built on it."""
        schema = self.base.schema
        # A rating is also a column of the table, but unless ratings migrate it is only a label there.
        is_shared = not any(declarations(variant.columns, target) for variant in schema.variants)
        if target == "rating" and self._migrates and not is_shared:
            yield from ((declarations(schema.columns, target)[0], rows, v.name == target) for v, rows in self.variants)
            return
        if is_shared:
            for column in declarations(schema.columns, target):
                yield column, np.ones(len(self.base), dtype=np.bool_), False
            return
        for variant, rows in self.variants:
            for column in declarations(variant.columns, target):
                yield column, rows, column.required or column.by_tenor

    def apply(self, shock: Shock, chosen: Flags, fallback: Floats | None = None) -> Flags:
        """Shocks the `chosen` rows, and returns a mask of those that it changed, [row].

        `fallback`, [row], is what an empty cell stands for.
        """
        target, schema = str(shock.column), self.base.schema
        if target in COMPLEMENTS:
            return self._apply_to_loss(shock, chosen)
        self._restate(target, chosen)
        changed = np.zeros(len(chosen), dtype=np.bool_)
        for column, rows, is_basis in self.users(target):
            rows = rows & chosen & ~changed
            if not (column.by_tenor and column.name == target):
                rows = self._change(target, column, shock, rows, fallback)
            elif shock.operation == "set" and schema.column(target):
                continue  # One pd for every tenor would mean no defaults after the first.
            else:
                tenors = filter(column.covers, self.rows.names)
                parts = [self._change(name, column, shock, rows & self.rows.filled(name), None) for name in tenors]
                rows = in_any(parts, len(rows))
            changed |= rows
            self.stressed |= rows & is_basis
        return changed

    def _restate(self, target: str, chosen: Flags) -> None:
        """Moves into the target column what the chosen rows state in the other column of the same figure."""
        if (found := restated(self.rows, target, self._settings)) is not None:
            other, cells = found
            rows = chosen & self.rows.filled(other)
            self.write(target, rows, cells)
            self.write(other, rows, pa.scalar(None, self.rows.table[other].type))

    def _change(self, name: str, column: Column, shock: Shock, rows: Flags, fallback: Floats | None) -> Flags:
        if shock.operation == "set":
            self.write(name, rows, pa.scalar(shock.value, ARROW_TYPES[column.kind]))
            return rows
        if column.kind in ("numbers", "matrix"):
            return self._change_lists(name, shock, rows & self.rows.filled(name))
        default = np.nan if column.default is None else float(column.default)
        empty = default if fallback is None else fallback
        before = np.where(self.rows.filled(name), self.rows.numbers(name), empty)
        rows = rows & ~np.isnan(before)
        with np.errstate(all="ignore"):
            after = shock.on(before)
            if column.kind == "integer":
                whole = rows & (np.abs(after - after.round()) < 1e-9) & (np.abs(after) < 2**53)
                self.findings.append(Finding(rows & ~whole, name, "is no whole number once shocked; change the shock"))
                after = np.where(whole, after.round(), np.nan_to_num(before)).astype(np.int64)
        self.write(name, rows, pa.array(after))
        return rows

    def _change_lists(self, name: str, shock: Shock, rows: Flags) -> Flags:
        if rows.any():
            cells = self.rows.table[name]
            self.write(name, rows, pa.array([_each(shock, cell) for cell in cells.to_pylist()], cells.type))
        return rows

    def _apply_to_loss(self, shock: Shock, chosen: Flags) -> Flags:
        """`lgd` and `recovery` are one figure, whichever of them a row states."""
        target, rows = str(shock.column), self.rows
        other = COMPLEMENTS[target]
        name = target if rows.schema.column(target) else other
        chosen = chosen & in_any((used for _, used, _ in self.users(name)), len(chosen))
        before = np.where(rows.filled(target), rows.numbers(target), _complement(rows.numbers(other)))
        with np.errstate(all="ignore"):
            after = np.full(len(rows), shock.on(before))
        changed = chosen & ~np.isnan(after)
        self.write(name, changed, pa.array(after if name == target else _complement(after)))
        if name == target and rows.has(other):
            self.write(other, changed, pa.scalar(None, pa.float64()))
        return changed

    def write(self, name: str, rows: Flags, cells: pa.Array | pa.Scalar) -> None:
        """Sets the column in the masked `rows` to one value, or to those of `cells`, [row]; adds it if need be."""
        if not rows.any():
            return
        table = self.rows.table
        if name not in table.column_names:
            table = table.append_column(name, pa.nulls(len(table), cells.type))
        merged = pc.if_else(pa.array(rows), cells, table[name])
        self.rows = Rows(self.rows.schema, table.set_column(table.column_names.index(name), name, merged))


def _complement(shares: Floats) -> Floats:
    """Rounded, so that 1 - 0.9 is the 0.1 that a shift of -0.1 takes to 0."""
    return np.round(1 - shares, _DECIMALS)


def _each(shock: Shock, cell: Any) -> Any:
    if isinstance(cell, list):
        return [_each(shock, entry) for entry in cell]
    return None if cell is None else shock.on(cell)
