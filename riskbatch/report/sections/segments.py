"""A portfolio's capital by segment, with what each saves by being part of the whole."""

from collections.abc import Iterator, Sequence

from riskbatch.report.blocks import Block, Heading, Tile, Tiles
from riskbatch.report.canvas import GREY, ORANGE, PALE, as_chart
from riskbatch.report.charts import ChartAxis, bars
from riskbatch.report.formatting import amount, counted, error_remarks, excerpt, level_name, percent
from riskbatch.report.page_tables import PageColumn, page_table, share_cells
from riskbatch.report.sections.scenarios import side_by_side
from riskbatch.storage.stored_run import Row, StoredRun, grouped, in_base, matching
from riskbatch.text import printable

_LISTED, _CHARTED = 20, 10
_SHARES = ("expected_loss", "value_at_risk", "expected_shortfall")
_STANDALONE = ("standalone_value_at_risk", "standalone_expected_shortfall")
_DIFFERENCES = {
    "capital": ("value_at_risk", "expected_loss"),
    "standalone_capital": ("standalone_value_at_risk", "expected_loss"),
    "benefit": ("standalone_value_at_risk", "value_at_risk"),
}
_SEGMENT = PageColumn("segment", "Segment", "text")
_FIELDS = (
    _SEGMENT,
    PageColumn("exposure", "Exposure"),
    PageColumn("expected_loss", "Expected loss"),
    PageColumn("standalone_capital", "Stand-alone capital"),
    PageColumn("benefit", "Diversification"),
    PageColumn("capital", "Capital"),
    PageColumn("capital_share", "share", "percent"),
    PageColumn("capital_rate", "of exposure", "percent"),
    PageColumn("standalone_expected_shortfall", "Stand-alone shortfall"),
    PageColumn("expected_shortfall", "Shortfall"),
)


def segment_blocks(run: StoredRun, whole: Row, errors: str) -> Iterator[Block]:
    """For each column of segments, the tiles, charts and tables of the portfolio with these figures.

    `errors` says what ± means.
    """
    own = {"portfolio_id": whole["portfolio_id"], "level": run.top_level}
    level = level_name(run.top_level)
    errors_of_whole = {f"{name}_error": whole.get(f"{name}_error") for name in _SHARES}
    for column, segments in grouped(run.rows("segments", in_base(**own)), "segment_column").items():
        segments.sort(key=lambda row: (row["expected_loss"] or 0) - (row["value_at_risk"] or 0))
        total = _with_capital(_sum(segments, "Total") | errors_of_whole, None)
        rows = [_with_capital(row, total) for row in segments[:_LISTED]]
        yield Heading(f"Capital by {printable(column.replace('_', ' '), 60)}")
        yield _tiles(total, len(segments), level, whole["method"])
        yield from _charts(rows[:_CHARTED], len(segments), level)

        last = [_with_capital(total, total)]
        if others := segments[_LISTED:]:
            last.insert(0, _with_capital(_sum(others, counted(len(others), "other segment")), total))
        note = excerpt(len(rows), len(segments), "with most capital", "segments")
        note += f"Capital is the segment's share of the portfolio's VaR {level}, less its expected loss. "
        note += "Stand-alone figures are those of its loans alone, and diversification is the difference. "
        if any(row["benefit"] < -3 * row["benefit_error"] for row in rows):
            note += "It can be negative, as a segment's own VaR is blind to losses that are rarer than its level. "
        yield page_table("", _FIELDS, rows + last, note + errors, has_total=True)
        figure = PageColumn("expected_shortfall", f"Share of shortfall {level}")
        yield from side_by_side(run, "segments", figure, [_SEGMENT], rows, matching(segment_column=column, **own))


def _sum(rows: Sequence[Row], label: str) -> Row:
    """The errors are added too, which bounds that of the sum."""
    names = ["exposure", *(name + suffix for name in (*_SHARES, *_STANDALONE) for suffix in ("", "_error"))]
    return {"segment": label} | {name: sum(row[name] or 0.0 for row in rows) for name in names}


def _with_capital(row: Row, total: Row | None) -> Row:
    """With the differences, and with shares of the `total` if that is known."""
    row = row.copy()
    for name, (larger, smaller) in _DIFFERENCES.items():
        row[name] = (row[larger] or 0.0) - (row[smaller] or 0.0)
        row[f"{name}_error"] = (row[f"{larger}_error"] or 0.0) + (row[f"{smaller}_error"] or 0.0)
    row |= share_cells("capital_rate", row, "capital", row["exposure"])
    if total is not None:
        row |= share_cells("capital_share", row, "capital", total["capital"])
        row |= share_cells("exposure_share", row, "exposure", total["exposure"])
    return row


def _tiles(total: Row, segments: int, level: str, method: str) -> Tiles:
    saved = share_cells("saved", total, "benefit", total["standalone_capital"])
    remarks = {
        "standalone_capital": ("Stand-alone capital", f"the sum over {counted(segments, 'segment')}"),
        "benefit": (
            "Benefit of diversification",
            f"{percent(saved['saved'], 3, saved['saved_implied_error'])} of that",
        ),
        "capital": (f"Economic capital {level}", "of the portfolio as a whole"),
    }
    tiles = []
    for name, (label, remark) in remarks.items():
        value, error = total[name], total[f"{name}_error"]
        tiles.append(Tile(label, amount(value, error=error), [remark, *error_remarks(value, error, method)]))
    return Tiles(tiles)


def _charts(rows: Sequence[Row], segments: int, level: str) -> Iterator[Block]:
    cut = f"The {len(rows)} segments with most capital." if len(rows) < segments else ""
    sides = {"standalone_capital": ("Stand-alone", GREY), "capital": ("In the portfolio", ORANGE)}
    axes = bars(rows, "segment", sides, ChartAxis(f"Capital {level}", "money"))
    yield as_chart(axes, "Capital alone and in the portfolio", cut)
    shares = {"exposure_share": ("Exposure", PALE), "capital_share": ("Capital", ORANGE)}
    axes = bars(rows, "segment", shares, ChartAxis("Share of the portfolio", "percent"))
    yield as_chart(axes, "Share of capital against share of exposure", cut)
