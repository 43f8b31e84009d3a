"""All portfolios together, in the base case at the horizon."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.report.blocks import Block, Chart, Note, PageSection, Tile, Tiles
from riskbatch.report.canvas import PALE, as_chart, label_axis, new_axes
from riskbatch.report.charts import ChartAxis, bars, risk_measures
from riskbatch.report.formatting import (
    NEGLIGIBLE,
    amount,
    counted,
    error_note,
    error_remarks,
    excerpt,
    level_name,
    percent,
    ratio,
    two_digits,
)
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.storage.stored_run import Row, StoredRun, in_base, leading
from riskbatch.text import printable

_LISTED, _CHARTED, _RISKIEST = 15, 10, 10
_MOMENTS = ["portfolio_id", "exposure", "expected_loss", "expected_loss_error", "method"]
_TAILS = [
    name + suffix for name in ("value_at_risk", "expected_shortfall", "economic_capital") for suffix in ("", "_error")
]


def portfolios_by_exposure(run: StoredRun) -> pa.Table:
    """A row for each portfolio, the largest first, with its risk at the highest level."""
    moments = run.table("summary", in_base() & run.at_horizon, _MOMENTS)
    tails = run.table("risk", in_base(level=run.top_level) & run.at_horizon, ["portfolio_id", *_TAILS])
    tails = tails.take(pc.index_in(moments["portfolio_id"], tails["portfolio_id"]))
    table = pa.table({name: part[name] for part in (tails, moments) for name in part.column_names})
    exposure = pc.if_else(pc.greater(table["exposure"], 0), table["exposure"], None)
    for name in ("expected_loss", "value_at_risk"):
        table = table.append_column(f"{name}_rate", pc.divide(table[name], exposure))
        table = table.append_column(f"{name}_rate_implied_error", pc.divide(table[f"{name}_error"], exposure))
    return table.sort_by([("exposure", "descending"), ("portfolio_id", "ascending")])


def overview(run: StoredRun, table: pa.Table, anchors: Mapping[str, str]) -> PageSection:
    """The section on all portfolios.

    `table` is from `portfolios_by_exposure`, and `anchors` gives the section of each id that is shown in detail.
    """
    lead = f"Base case at {counted(run.years, 'year')}, with risk at the {level_name(run.top_level)} level."
    lead += " Portfolios are computed separately, so there is no VaR of their sum."
    return PageSection("overview", "Overview", list(_blocks(run, table, anchors)), lead)


def _blocks(run: StoredRun, table: pa.Table, anchors: Mapping[str, str]) -> Iterator[Block]:
    level, methods = level_name(run.top_level), set(pc.unique(table["method"]).to_pylist())
    largest = table.slice(0, _LISTED).to_pylist()
    yield _tiles(table, level)
    measures = risk_measures(level)
    title = "Risk by portfolio" if len(table) <= _CHARTED else f"Risk of the {_CHARTED} largest portfolios"
    yield as_chart(bars(largest[:_CHARTED], "portfolio_id", measures, ChartAxis("Loss", "money")), title)
    if len(table) > _LISTED:
        yield _risk_histogram(table, level)
    else:
        rates = {f"{name}_rate": measures[name] for name in ("expected_loss", "value_at_risk")}
        axes = bars(largest[:_CHARTED], "portfolio_id", rates, ChartAxis("Share of exposure", "percent"))
        yield as_chart(axes, "The same, as a share of exposure")

    fields = _fields(level, has_methods=len(methods) > 1)
    note = excerpt(len(largest), len(table), "largest", "risk") + error_note(methods)
    yield page_table("Portfolios by exposure", fields, _linked(largest, anchors), note)
    if len(table) > _LISTED:
        for name, what in (("value_at_risk", "VaR"), ("value_at_risk_rate", "VaR as a share of exposure")):
            rows = leading(table, _RISKIEST, [(name, "descending")]).to_pylist()
            yield page_table(f"The {_RISKIEST} highest by {what}", fields, _linked(rows, anchors))
    if len(anchors) < len(table):
        yield Note(f"{len(anchors)} portfolios follow in detail. To add one, run: riskbatch report DIR --portfolio ID")


def _linked(rows: list[Row], anchors: Mapping[str, str]) -> list[Row]:
    return [row | {"anchor": anchors.get(row["portfolio_id"], "")} for row in rows]


def _fields(level: str, *, has_methods: bool) -> list[PageColumn]:
    return [
        PageColumn("portfolio_id", "Portfolio", "text"),
        PageColumn("exposure", "Exposure"),
        PageColumn("expected_loss", "Expected loss"),
        PageColumn("expected_loss_rate", "of exposure", "percent"),
        PageColumn("value_at_risk", f"VaR {level}"),
        PageColumn("value_at_risk_rate", "of exposure", "percent"),
        PageColumn("expected_shortfall", f"Shortfall {level}"),
        PageColumn("economic_capital", "Economic capital"),
        *([PageColumn("method", "Method", "text")] if has_methods else []),
    ]


def _tiles(table: pa.Table, level: str) -> Tiles:
    exposure, loss = (pc.sum(table[name]).as_py() for name in ("exposure", "expected_loss"))
    [worst] = leading(table, 1, [("value_at_risk", "descending")]).to_pylist()
    error = error_remarks(worst["value_at_risk"], worst["value_at_risk_error"], worst["method"])
    highest = [f"in {printable(worst['portfolio_id'], 40)}", *error]
    bound = pc.sum(table["expected_loss_error"]).as_py()
    shares = [f"{percent(ratio(loss, exposure), error=ratio(bound, exposure))} of exposure"]
    if bound and bound > NEGLIGIBLE * abs(loss or 0):
        shares.append(f"± {amount(two_digits(bound), 2)}, the sum of the errors")
    return Tiles(
        [
            Tile("Portfolios", f"{len(table):,}"),
            Tile("Total exposure", amount(exposure)),
            Tile("Total expected loss", amount(loss, error=bound), shares),
            Tile(f"Highest VaR {level}", amount(worst["value_at_risk"], error=worst["value_at_risk_error"]), highest),
        ]
    )


def _risk_histogram(table: pa.Table, level: str) -> Chart:
    rates = table["value_at_risk_rate"].to_numpy()
    rates = rates[np.isfinite(rates)]
    counts, edges = np.histogram(rates, bins=40, range=(rates.min(initial=0), rates.max(initial=0) * 1.02 or 1))
    axes = new_axes(3.95)
    axes.stairs(counts, edges, fill=True, color=PALE, linewidth=0)
    label_axis(axes.xaxis, f"VaR {level} as a share of exposure", "percent")
    label_axis(axes.yaxis, "Portfolios")
    axes.locator_params(axis="y", integer=True)
    uncounted = len(table) - len(rates)
    note = f"{counted(uncounted, 'portfolio')} without exposure not counted." if uncounted else ""
    return as_chart(axes, f"All {len(table):,} portfolios by riskiness", note)
