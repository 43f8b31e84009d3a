"""Two books put into one form, so that rows and columns of either can stand in the other. No figure changes by it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.comparison.causes import cause_of_table
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.currencies import FX_RATES, currency_code
from riskbatch.storage.write import plain
from riskbatch.tables.rows import FILE, ROW, Rows
from riskbatch.tables.schema import Column, TableSchema

PORTFOLIO, OBLIGOR, LOAN = "portfolio_id", "obligor_id", "loan_id"


def aligned(old: Shard, new: Shard, main: str, *, numbered: bool) -> tuple[Shard, Shard]:
    """The shards with the same columns in the `main` table, and with what the old one needs to value the new names.

    `numbered` says that loan ids are made of row numbers, which mean nothing from one file to the next.
    """
    before, after = old.settings.market, new.settings.market
    settings = with_market(old.settings, date=before.date or after.date, currency=before.currency or after.currency)
    schema = _joint_schema(old.tables[main].schema, new.tables[main].schema)
    empty = pa.unify_schemas([shard.tables[main].table.schema for shard in (old, new)]).empty_table()
    sides = []
    for shard, currency in ((old, settings.market.currency), (new, after.currency or before.currency)):
        loans = pa.concat_tables([empty, shard.tables[main].table], promote_options="default")
        if "currency" in loans.column_names and "currency" not in shard.tables[main].names:
            loans = with_column(loans, "currency", pa.repeat(currency, len(loans)))
        tables = {name: _by_portfolio(rows, loans) for name, rows in shard.tables.items() if name != main}
        if numbered and LOAN in loans.column_names and not any(rows.has(LOAN) for rows in tables.values()):
            loans = _renumbered(loans)
        sides.append(tables | {main: Rows(schema, loans)})
    old_tables, new_tables = sides
    same_currency = currency_code(settings.market.currency or "") == currency_code(after.currency or "")
    for name, rows in new_tables.items():
        if name == FX_RATES.name:
            old_tables |= {name: _completed(old_tables.get(name, rows), rows)} if same_currency else {}
        elif name in old_tables and rows.schema.group_column is None and cause_of_table(rows.schema) != "other":
            old_tables[name] = _completed(old_tables[name], rows)
    return replace(old, settings=settings, tables=old_tables), replace(new, tables=new_tables)


def with_market(settings: Settings, **keys: Any) -> Settings:
    """The settings with these keys of `[market]`."""
    return settings.model_copy(update={"market": settings.market.model_copy(update=keys)})


def with_column(table: pa.Table, name: str, cells: pa.Array | pa.ChunkedArray) -> pa.Table:
    """The table with other cells in one of its columns."""
    return table.set_column(table.column_names.index(name), name, cells)


def stacked(first: Rows, second: Rows) -> Rows:
    """The rows of both, with the columns of either."""
    return Rows(second.schema, pa.concat_tables([first.table, second.table], promote_options="default"))


def joined_ids(table: pa.Table, columns: Sequence[str]) -> pa.ChunkedArray:
    """By row, one text for its cells in these columns, of which some may be empty."""
    return pc.binary_join_element_wise(*table.select(columns).columns, "\0", null_handling="replace")


def _joint_schema(old: TableSchema, new: TableSchema) -> TableSchema:
    """A column that only one of the jobs reads is empty in the other's rows."""

    def in_both(column: Column) -> bool:
        return column in old.columns and column in new.columns

    columns = {column.name: column for column in (*old.columns, *new.columns)}.values()
    variants = {
        variant.name: variant for variant in sorted((*old.variants, *new.variants), key=lambda v: len(v.columns))
    }
    return replace(
        new,
        columns=tuple(column if in_both(column) else replace(column, optional=True) for column in columns),
        variants=tuple(variants[variant.name] for variant in new.variants),
    )


def _by_portfolio(rows: Rows, loans: pa.Table) -> Rows:
    """A row about an obligor that names no portfolio becomes one for each portfolio that has the obligor."""
    if not rows.schema.column(OBLIGOR) or (PORTFOLIO in rows.names and rows.filled(PORTFOLIO).all()):
        return rows
    named = rows.filled(PORTFOLIO)
    shared = rows.table.filter(~named).drop_columns([PORTFOLIO] if PORTFOLIO in rows.names else [])
    owners = loans.group_by([PORTFOLIO, OBLIGOR], use_threads=False).aggregate([])
    copies = shared.join(owners, OBLIGOR, join_type="inner", use_threads=False)
    copies = _in_file_order(copies)
    return stacked(Rows(rows.schema, rows.table.filter(named)), Rows(rows.schema, copies))


def _in_file_order(table: pa.Table) -> pa.Table:
    """By portfolio and obligor, and then as in the files."""
    keys = plain(table.select([PORTFOLIO, OBLIGOR, FILE, ROW]))
    return table.take(pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]))


def _renumbered(loans: pa.Table) -> pa.Table:
    """Loans are named "2 of 3", so they match by their order where an obligor has as many as before."""
    loans = _in_file_order(loans)
    names = joined_ids(loans, [PORTFOLIO, OBLIGOR])
    firsts = pc.index_in(names, names).to_numpy()
    numbers = (1 + np.arange(len(loans)) - firsts, np.bincount(firsts)[firsts])
    return with_column(loans, LOAN, pc.binary_join_element_wise(*(pa.array(n).cast("string") for n in numbers), " of "))


def _completed(old: Rows, new: Rows) -> Rows:
    """The old table with the currencies, ratings or sectors that only the new one has, for the names that enter."""
    label = new.schema.id_column
    if label is None or label not in new.names or label not in old.names:
        return old
    places = pc.index_in(new.table[label], old.table[label])
    if not places.null_count:
        return old
    if not new.schema.matrix:
        added = Rows(new.schema, new.table.filter(places.is_null()))
        return stacked(added, old) if set(old.names) == set(new.names) else old
    if cause_of_table(new.schema) != "dependence" or not set(old.names) <= set(new.names):
        return old
    table = new.table
    for name in old.names:
        table = with_column(table, name, pc.coalesce(old.table[name].take(places), table[name]))
    return Rows(new.schema, table)
