"""The way from an old figure to the new one, cause by cause."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.report.blocks import PageTable
from riskbatch.report.comparison.moves import figure_title, largest
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.storage.stored_run import in_base, matching

CAUSE_ORDER = ("exits", "entries", "exposure", "lgd", "default_probability", "dependence", "other")
_LABELS = {"lgd": "LGD"}


class Step(NamedTuple):
    """What one cause adds to a figure, and the error of that, in money."""

    label: str
    change: float
    error: float


class Bridge(NamedTuple):
    """A figure in both runs, and the steps between in their order."""

    title: str
    old: float
    new: float
    steps: Sequence[Step]


def most_moved(
    changes: pa.Table, causes: pa.Table, count: int, asked: Sequence[str] = ()
) -> Iterator[tuple[str, list[Bridge]]]:
    """The portfolios `asked` for and the `count` with the largest steps in shortfall, each with its bridges.

    Those are at the highest level. Steps count by their size, so that two which offset each other are seen.
    """
    level = pc.max(causes["level"]).as_py()
    tails = [] if level is None else [("value_at_risk", level), ("expected_shortfall", level)]
    figures = [("expected_loss", None), *tails]
    ranked = causes.filter(matching(figure=figures[-1][0], level=level) & (pc.field("change") != 0))
    sizes = pa.table({"portfolio_id": ranked["portfolio_id"], "change": pc.abs(ranked["change"])})
    sums = sizes.group_by("portfolio_id", use_threads=False).aggregate([("change", "sum")])
    leaders = [row["portfolio_id"] for row in largest(sums.rename_columns({"change_sum": "change"}), count)]
    for portfolio in dict.fromkeys([*asked, *leaders]):
        own = causes.filter(matching(portfolio_id=portfolio))
        bridges = [_bridge(changes, own, *figure) for figure in figures]
        if tails and bridges[1].steps:
            bridges.append(_capital_bridge(bridges[0], bridges[1], level))
        yield portfolio, bridges


def _capital_bridge(mean: Bridge, var: Bridge, level: float) -> Bridge:
    """VaR less the expected loss, step by step. Their errors are added, as in the table `risk`."""
    steps = [
        Step(own.label, own.change - other.change, own.error + other.error)
        for own, other in zip(var.steps, mean.steps, strict=True)
    ]
    return Bridge(figure_title("economic_capital", level), var.old - mean.old, var.new - mean.new, steps)


def total_bridge(changes: pa.Table, causes: pa.Table) -> Bridge | None:
    """The expected loss of all explained portfolios together; None if there are not several, or nothing moved."""
    if pc.count_distinct(causes["portfolio_id"]).as_py() < 2:
        return None
    bridge = _bridge(changes, causes, "expected_loss", None)
    return bridge if any(step.change for step in bridge.steps) else None


def _bridge(changes: pa.Table, causes: pa.Table, figure: str, level: float | None) -> Bridge:
    portfolios = pc.unique(causes["portfolio_id"]).to_pylist()
    ends = changes.filter(in_base(table=["summary", "risk"], figure=figure, level=level, portfolio_id=portfolios))
    rows = causes.filter(matching(figure=figure, level=level))
    sums = rows.group_by("cause", use_threads=False).aggregate([("change", "sum"), ("change_error", "sum")])
    found = {row["cause"]: row for row in sums.to_pylist()}
    steps = [
        Step(_label(cause), found[cause]["change_sum"], found[cause]["change_error_sum"])
        for cause in CAUSE_ORDER
        if cause in found
    ]
    return Bridge(figure_title(figure, level), pc.sum(ends["old"]).as_py(), pc.sum(ends["new"]).as_py(), steps)


def _label(cause: str) -> str:
    return _LABELS.get(cause, cause.replace("_", " ").capitalize())


def bridge_table(title: str, bridges: Sequence[Bridge]) -> PageTable:
    """The bridges side by side, without the causes that move none of them."""
    rows: dict[str, dict[str, str | float]] = {}
    for bridge in bridges:
        for label, value, error in (Step("Old", bridge.old, 0.0), *bridge.steps, Step("New", bridge.new, 0.0)):
            rows.setdefault(label, {"label": label}).update({bridge.title: value, f"{bridge.title}_error": error})
    shown = [row for label, row in rows.items() if label in ("Old", "New") or any(row.get(b.title) for b in bridges)]
    fields = [PageColumn("label", "Cause", "text"), *(PageColumn(bridge.title, bridge.title) for bridge in bridges)]
    return page_table(title, fields, shown, has_total=True)
