"""Two runs' figures side by side."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.comparison.schemas import CHANGES, COMPARED, OBLIGOR_CHANGES, ComparedTable, declared
from riskbatch.storage.load import Results, Wanted, parts_of
from riskbatch.storage.stored_run import in_base, matching
from riskbatch.storage.write import stored_schema

OBLIGORS_KEPT = 20


def changes_between(old: Results, new: Results) -> pa.Table:
    """The table `changes`, by result table, then scenario, ids and level, then figure."""
    return declared([_changes(one, old, new) for one in COMPARED if {one.schema.name} & {*old, *new}], CHANGES)


def horizon_rows(results: Results, name: str) -> pa.Table:
    """A result table's rows at each scenario's last date; all of them if it has no dates."""
    return last_dates(pa.concat_tables(map(last_dates, parts_of(results, name))))


def last_dates(table: pa.Table) -> pa.Table:
    """The rows of the last date, of each scenario if the table has that column."""
    if "time" not in table.column_names:
        return table
    if "scenario" not in table.column_names:
        return table.filter(pc.equal(table["time"], pc.max(table["time"])))
    ends = table.group_by("scenario", use_threads=False).aggregate([("time", "max")])
    return table.filter(
        pc.equal(table["time"], ends["time_max"].take(pc.index_in(table["scenario"], ends["scenario"])))
    )


def common_levels(old: Results, new: Results) -> list[float]:
    """The confidence levels that both runs have, rising."""
    first, second = (set(run.manifest["job"]["measures"]["levels"]) for run in (old, new))
    return sorted(first & second)


def _changes(compared: ComparedTable, old: Results, new: Results) -> pa.Table:
    schema = compared.schema
    # A run of an earlier riskbatch may lack columns.
    empty = stored_schema(schema).empty_table()
    sides = [
        pa.concat_tables([empty, horizon_rows(run, schema.name)], promote_options="default")
        if schema.name in run
        else empty
        for run in (old, new)
    ]
    level = ["level"] if schema.column("level") else []
    keys, before, after = _aligned(sides, ["scenario", *compared.ids, *level])
    scenarios = pa.array([*new.manifest.get("scenarios", ()), *old.manifest.get("scenarios", ())], pa.string())
    ranked = keys.set_column(0, "scenario", pc.index_in(keys["scenario"], scenarios))
    order = pc.sort_indices(ranked, [(name, "ascending") for name in keys.column_names]).to_numpy().astype(np.int64)
    figures = pa.concat_tables(_figure_rows(keys, before, after, column.name) for column in compared.figures)
    rows = figures.take((order[:, None] + len(keys) * np.arange(len(compared.figures))).ravel())
    rows = rows.filter(pc.field("old").is_valid() | pc.field("new").is_valid())
    return rows.append_column("table", pa.repeat(schema.name, len(rows)))


def _aligned(sides: Sequence[pa.Table], keys: Sequence[str]) -> tuple[pa.Table, pa.Table, pa.Table]:
    """The keys of either table, and each table's row for them, which is empty if it has none.

    A join would not match empty keys.
    """
    old, new = sides
    numbered = [
        table.select(keys).append_column(side, pa.array(np.arange(len(table))))
        for side, table in (("old", old), ("new", new))
    ]
    both = pa.concat_tables(numbered, promote_options="default")
    places = both.group_by(keys, use_threads=False).aggregate([("old", "max"), ("new", "max")])
    if pc.count(places["old_max"]).as_py() < len(old) or pc.count(places["new_max"]).as_py() < len(new):
        raise ValueError(f"the columns {', '.join(keys)} do not tell apart the rows of a result table")
    return places.select(keys), old.take(places["old_max"]), new.take(places["new_max"])


def _figure_rows(keys: pa.Table, before: pa.Table, after: pa.Table, figure: str) -> pa.Table:
    old, new = (side[figure].cast(pa.float64()) for side in (before, after))
    # A figure that stays infinite has not changed.
    change = pc.if_else(pc.equal(old, new), 0.0, pc.subtract(new, old))
    error = pc.if_else(change.is_valid(), _joint_error(before, after, figure), None)
    columns = {"figure": pa.repeat(figure, len(keys)), "old": old, "new": new, "change": change, "change_error": error}
    return pa.table(dict(zip(keys.column_names, keys.columns, strict=True)) | columns)


def _joint_error(before: pa.Table, after: pa.Table, figure: str) -> pa.Array:
    """That of the difference of two independent estimates; empty where neither states one."""
    if (name := f"{figure}_error") not in before.column_names:
        return pa.nulls(len(before), pa.float64())
    errors = np.array([side[name].to_numpy() for side in (before, after)])
    return pa.array(np.hypot(*np.where(np.isnan(errors), 0.0, errors)), mask=np.isnan(errors).all(axis=0))


def obligor_changes(old: Results, new: Results) -> pa.Table | None:
    """The table `obligor_changes`, at the highest level of both runs; None if either lacks such contributions."""
    if not (levels := common_levels(old, new)) or "contributions" not in old or "contributions" not in new:
        return None
    figure, ids = "expected_shortfall", ["portfolio_id", "obligor_id"]
    sides = [pa.concat_tables(_shares(run, levels[-1], [*ids, figure, f"{figure}_error"])) for run in (old, new)]
    in_both = set.intersection(*(set(pc.unique(side["portfolio_id"]).to_pylist()) for side in sides))
    keys, before, after = _aligned([side.filter(matching(portfolio_id=list(in_both))) for side in sides], ids)
    change = pc.subtract(after[figure].fill_null(0.0), before[figure].fill_null(0.0))
    columns = {"old": before[figure], "new": after[figure], "change": change, "size": pc.abs(change)}
    rows = pa.table(
        {name: keys[name] for name in ids} | columns | {"change_error": _joint_error(before, after, figure)}
    )
    rows = rows.filter(pc.field("size") > 0)
    rows = rows.sort_by([("portfolio_id", "ascending"), ("size", "descending"), ("obligor_id", "ascending")])
    firsts = pc.index_in(rows["portfolio_id"], rows["portfolio_id"]).to_numpy()
    rows = rows.filter(np.arange(len(rows)) - firsts < OBLIGORS_KEPT).drop_columns("size")
    rows = rows.append_column("figure", pa.repeat(figure, len(rows)))
    return declared([rows.append_column("level", pa.repeat(levels[-1], len(rows)))], OBLIGOR_CHANGES)


def _shares(results: Results, level: float, columns: list[str]) -> Iterator[pa.Table]:
    for part in parts_of(results, "contributions", Wanted(columns=["scenario", "level", *columns])):
        yield part.filter(in_base(level=level)).select(columns)
