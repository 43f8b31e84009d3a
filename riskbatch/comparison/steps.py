"""The books between an old one and a new one, each of which takes over one more kind of change."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.comparison.alignment import LOAN, OBLIGOR, aligned, joined_ids, stacked, with_column, with_market
from riskbatch.comparison.causes import cause_of_column, cause_of_table
from riskbatch.job.settings import Settings
from riskbatch.job.views import switched
from riskbatch.job.workload import Shard
from riskbatch.report.comparison.causes import CAUSE_ORDER
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import TableSchema


class Steps:
    """The way between two shards with the same portfolios. `numbered` says that loan ids are made of row numbers."""

    def __init__(self, old: Shard, new: Shard, main: TableSchema, *, numbered: bool) -> None:
        self._old, self._new = aligned(old, new, main.name, numbered=numbered)
        self._main = main.name
        self._name_ids = list(dict.fromkeys([str(main.group_column), str(main.id_column)]))
        before, after = (shard.tables[main.name].table for shard in (self._old, self._new))
        self._old_names, self._new_names = joined_ids(before, self._name_ids), joined_ids(after, self._name_ids)
        loan_ids = [*self._name_ids, *[LOAN] * (LOAN in before.column_names)]
        same_loan = pc.index_in(joined_ids(after, loan_ids), joined_ids(before, loan_ids))
        itself = pa.array(len(before) + np.arange(len(after)), pa.int32())
        # For each new row, the row among both books' from which it takes what has yet to change.
        self._both = pa.concat_tables([before, after])
        self._loan_sources = pc.coalesce(same_loan, itself)
        self._name_sources = pc.coalesce(same_loan, pc.index_in(self._new_names, self._old_names), itself)

    def start(self) -> Shard:
        """The old book, in the form that the steps give theirs."""
        return _as_read(self._old)

    def __iter__(self) -> Iterator[tuple[str, Shard]]:
        """Each cause in order, with the book once it has acted. The last is the new book."""
        staying = {name: self._among(rows, self._new_names) for name, rows in self._old.tables.items()}
        yield "exits", _as_read(replace(self._old, tables=staying))
        tables = dict(staying)
        for name, rows in self._new.tables.items():
            if rows.schema.column(OBLIGOR):
                entering = Rows(rows.schema, rows.table.filter(pc.invert(self._is_among(rows, self._old_names))))
                tables[name] = stacked(tables[name], entering) if name in tables else entering
        yield "entries", _as_read(replace(self._old, tables=tables))
        settings = self._old.settings
        tables = {name: self._with_new_loans(name, rows) for name, rows in tables.items()}
        for cause in CAUSE_ORDER[2:-1]:
            tables = {name: rows for name, rows in tables.items() if cause_of_table(rows.schema) != cause}
            tables |= {name: rows for name, rows in self._new.tables.items() if cause_of_table(rows.schema) == cause}
            tables[self._main] = self._loans_after(cause)
            settings = self._settings_after(cause, settings)
            yield cause, _as_read(replace(self._old, settings=settings, tables=tables))
        yield "other", _as_read(self._new)

    def _is_among(self, rows: Rows, names: pa.ChunkedArray) -> pa.ChunkedArray:
        return pc.is_in(joined_ids(rows.table, self._name_ids), names)

    def _among(self, rows: Rows, names: pa.ChunkedArray) -> Rows:
        if not rows.schema.column(OBLIGOR):
            return rows
        return Rows(rows.schema, rows.table.filter(self._is_among(rows, names)))

    def _with_new_loans(self, name: str, rows: Rows) -> Rows:
        """A side table's rows about single loans, such as their prices by rating, come and go with those loans."""
        if name == self._main or not rows.schema.column(LOAN) or LOAN not in self._both.column_names:
            return rows
        ids = [*self._name_ids, LOAN]
        before, after = (joined_ids(shard.tables[self._main].table, ids) for shard in (self._old, self._new))
        if rows.has(LOAN):
            stays = pc.or_(rows.table[LOAN].is_null(), pc.is_in(joined_ids(rows.table, ids), after))
            rows = Rows(rows.schema, rows.table.filter(stays))
        if (new := self._new.tables.get(name)) is None or not new.has(LOAN):
            return rows
        further = self._among(Rows(new.schema, new.table.filter(new.filled(LOAN))), self._old_names).table
        return stacked(rows, Rows(new.schema, further.filter(pc.invert(pc.is_in(joined_ids(further, ids), before)))))

    def _loans_after(self, cause: str) -> Rows:
        """The new book's loans, with their old cells in the columns of later causes.

        A further loan of an old obligor has an LGD of its own, and that obligor's old PD and sector.
        """
        rows = self._new.tables[self._main]
        settings = [*self._old.settings.dependence.values(), *self._new.settings.dependence.values()]
        named = [name for value in settings if isinstance(value, list | tuple) for name in value]
        in_dependence = list(map(rows.schema.label_column, named))
        table = rows.table
        for name in rows.names:
            own = cause_of_column(name, rows.schema, in_dependence)
            if name not in self._name_ids and CAUSE_ORDER.index(own) > CAUSE_ORDER.index(cause):
                sources = self._loan_sources if own == "lgd" else self._name_sources
                table = with_column(table, name, self._both[name].take(sources))
        return Rows(rows.schema, table)

    def _settings_after(self, cause: str, settings: Settings) -> Settings:
        if cause == "exposure":  # exchange rates mean nothing without the currency that they lead to
            return with_market(settings, currency=self._new.settings.market.currency)
        if cause == "dependence":
            return settings.model_copy(update={"dependence": self._new.settings.dependence})
        return settings


def _as_read(shard: Shard) -> Shard:
    """The shard without the columns that its settings switch off."""
    tables = {}
    for name, rows in shard.tables.items():
        schema = switched(rows.schema, shard.settings)
        off = [own for own in rows.names if not schema.column(own) and any(c.covers(own) for c in schema.switched_off)]
        tables[name] = Rows(schema, rows.table.drop_columns(off))
    return replace(shard, tables=tables)
