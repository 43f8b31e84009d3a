"""The largest moves between two runs, and what else differs, as formatted tables."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.report.blocks import PageTable
from riskbatch.report.formatting import change, counted, excerpt, level_name
from riskbatch.report.page_tables import PageColumn, Style, page_table
from riskbatch.storage.stored_run import Row, in_base, leading, matching
from riskbatch.text import printable

ERROR_NOTE = (
    "A change's error takes the two figures as independent. Simulations with one seed share their random numbers, "
    "so their difference is usually more exact than that."
)
_HEADLINES = {
    "summary": ("expected_loss",),
    "risk": ("value_at_risk", "expected_shortfall", "economic_capital"),
    "segments": ("expected_shortfall", "economic_capital"),
    "regulatory": ("capital",),
    "prices": ("price", "par_spread"),
}
"""The figures to show of a result table. Of any other it is the first that has an error."""
_TITLES = {
    "value_at_risk": "VaR",
    "expected_shortfall": "Shortfall",
    "economic_capital": "Capital",
    "loss_std": "Loss deviation",
}
_NOT_IDS = ("table", "figure", "level", "old", "new", "change", "change_error")
_MOVED = ~pc.field("change").isin([0.0]) & pc.field("change").is_valid()


def figure_title(figure: str, level: float | None) -> str:
    """A figure's name for a heading, such as "VaR 99.9%"."""
    title = _TITLES.get(figure, figure.replace("_", " ").capitalize())
    return title if level is None else f"{title} {level_name(level)}"


def count_of_moves(changes: pa.Table) -> str:
    """A sentence on how many figures have moved, and how many only one run has."""
    both, moved = len(changes) - changes["change"].null_count, len(changes.filter(_MOVED))
    alone = [f"{count:,} only in the {side} run" for side, count in _alone(changes).items() if count]
    return "; ".join([f"{moved:,} of {counted(both, 'figure')} moved", *alone]) + "."


def _alone(changes: pa.Table) -> dict[str, int]:
    return {"old": changes["new"].null_count, "new": changes["old"].null_count}


def largest_moves(changes: pa.Table, count: int) -> Iterator[PageTable]:
    """For each result table's main figures, the `count` rows that moved most, at the highest level.

    Other figures and the scenarios are shown only where these stand still.
    """
    moved = changes.filter(_MOVED)
    for name in pc.unique(moved["table"]).to_pylist():
        rows = moved.filter(matching(table=name))
        rows = rows.filter(in_base()) or rows
        figures = pc.unique(rows["figure"]).to_pylist()
        estimated = pc.unique(rows.filter(pc.field("change_error").is_valid())["figure"]).to_pylist()
        for figure in [one for one in _HEADLINES.get(name, ()) if one in figures] or (estimated or figures)[:1]:
            own = rows.filter(matching(figure=figure))
            level = pc.max(own["level"]).as_py()
            own = own.filter(matching(level=level))
            title = figure_title(figure, level) + ("" if name in ("summary", "risk", "prices") else f", in {name}")
            yield _move_table(title, figure, own, count)


def largest(rows: pa.Table, count: int) -> list[Row]:
    """The `count` rows with the largest `change` in either direction, the largest first."""
    return leading(rows.append_column("size", pc.abs(rows["change"])), count, [("size", "descending")]).to_pylist()


def _move_table(title: str, figure: str, rows: pa.Table, count: int, table: str = "changes") -> PageTable:
    shown = [row | {"relative": change(row["new"], row["old"])} for row in largest(rows, count)]
    style: Style = "bp" if figure.endswith("_spread") else "percent" if figure.endswith("probability") else "money"
    fields = [PageColumn(name, name.title(), style) for name in ("old", "new", "change")]
    fields = [*_id_fields(rows), *fields, PageColumn("relative", "Relative", "change")]
    note = excerpt(len(shown), len(rows), "largest", table).strip()
    return page_table(title + " (bp)" * (style == "bp"), fields, shown, note)


def _id_fields(rows: pa.Table) -> list[PageColumn]:
    names = [name for name in rows.column_names if name not in _NOT_IDS]
    if "scenario" in names and len(rows.filter(in_base())) == len(rows):
        names.remove("scenario")
    return [PageColumn(name, name.removesuffix("_id").replace("_", " ").capitalize(), "text") for name in names]


def obligor_moves(obligors: pa.Table, count: int) -> Iterator[PageTable]:
    """The table of the obligors whose shares moved most, if any did."""
    if len(obligors):
        figure, level = obligors["figure"][0].as_py(), obligors["level"][0].as_py()
        title = f"Obligors' shares of {figure_title(figure, level).lower()}"
        yield _move_table(title, figure, obligors, count, "obligor_changes")


def in_one_run(changes: pa.Table, count: int) -> Iterator[PageTable]:
    """The table of the scenarios, and the base case's portfolios, tranches and so on, that only one run has, if any."""
    ids = [name for name in changes.column_names if name not in (*_NOT_IDS, "scenario")]
    rows = [*_only_in_one(changes, ["scenario"]), *_only_in_one(changes.filter(in_base()), ids)]
    names = [tuple((name, row[name]) for name in ("scenario", *ids) if row.get(name) is not None) for row in rows]
    known = set(names)
    # A portfolio's tranches go with it.
    lines = [
        {
            "what": ", ".join(f"{name.removesuffix('_id')} {printable(label, 60)}" for name, label in own),
            "run": row["run"],
        }
        for own, row in zip(names, rows, strict=True)
        if len(own) == 1 or own[:1] not in known
    ]
    if lines:
        fields = [PageColumn("what", "What", "text"), PageColumn("run", "Run", "text")]
        yield page_table(
            "In one run only", fields, lines[:count], excerpt(count, len(lines), "first", "changes").strip()
        )


def _only_in_one(changes: pa.Table, keys: list[str]) -> Iterator[Row]:
    counts = changes.group_by(keys, use_threads=False).aggregate([("old", "count"), ("new", "count")])
    for side, other in (("old", "new"), ("new", "old")):
        yield from (row | {"run": side} for row in counts.filter(matching(**{f"{other}_count": 0})).to_pylist())


def difference_tables(differences: pa.Table, count: int) -> Iterator[PageTable]:
    """The table of the settings, inputs and versions that differ, if any do."""
    if len(differences):
        fields = [PageColumn(name, name.title(), "text") for name in differences.column_names]
        note = excerpt(count, len(differences), "first", "differences").strip()
        yield page_table("Settings and inputs that differ", fields, differences[:count].to_pylist(), note)
