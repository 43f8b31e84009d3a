"""Who causes a portfolio's risk: the top obligors, and the sectors."""

from collections.abc import Iterator, Sequence

from riskbatch.report.blocks import Block, Heading
from riskbatch.report.canvas import PALE, RED, as_chart
from riskbatch.report.charts import ChartAxis, bars
from riskbatch.report.formatting import counted, level_name, ratio
from riskbatch.report.page_tables import PageColumn, page_table, share_cells
from riskbatch.storage.stored_run import Row, StoredRun, in_base

_LISTED = 15
_SUMMED = ("exposure", "expected_loss", "value_at_risk", "expected_shortfall")


def contribution_blocks(run: StoredRun, whole: Row, errors: str) -> Iterator[Block]:
    """The charts and tables of contributions, if any, of the portfolio with these figures. `errors` explains ±."""
    where = in_base(portfolio_id=whole["portfolio_id"], level=run.top_level)
    top, count = run.first("contributions", where, _LISTED, [("expected_shortfall", "descending")])
    if not top:
        return
    sectors = run.sums("contributions", where, "sector", _SUMMED)
    is_segmented = "sector" in run.manifest["job"]["measures"].get("segments", ())
    has_sectors = any(row["sector"] is not None for row in sectors) and not is_segmented
    sectors = [row | {"sector": row["sector"] or "(no sector)"} for row in sectors]
    sectors.sort(key=lambda row: -(row["expected_shortfall"] or 0))
    total, level = _sum(sectors), level_name(run.top_level)
    names = _completed(top, total, "obligor_id", count - len(top), whole)
    groups = _completed(sectors[:_LISTED], total, "sector", len(sectors[_LISTED:]), whole)

    yield Heading("Contributions and concentration")
    shares = {"exposure_share": ("Exposure", PALE), "shortfall_share": (f"Shortfall {level}", RED)}
    scale = ChartAxis("Share of the portfolio", "percent")
    yield as_chart(bars(names[: min(len(top), 10)], "obligor_id", shares, scale), "Top contributors to shortfall")
    if has_sectors:
        yield as_chart(bars(groups[: min(len(sectors), 10)], "sector", shares, scale), "Sector concentration")
    fields = [PageColumn("obligor_id", "Obligor", "text"), PageColumn("sector", "Sector", "text"), *_figures(level)]
    yield page_table("Obligors by contribution to shortfall", fields, names, errors, has_total=True)
    if has_sectors:
        fields = [PageColumn("sector", "Sector", "text"), PageColumn("rows", "Obligor ids", "count"), *_figures(level)]
        note = "Sums of the obligors' contributions, whose errors do not add up. "
        note += 'measures.segments = ["sector"] gives errors and stand-alone figures.'
        yield page_table("Sectors", fields, groups, note, has_total=True)


def _figures(level: str) -> list[PageColumn]:
    return [
        PageColumn("exposure", "Exposure"),
        PageColumn("exposure_share", "share", "percent"),
        PageColumn("expected_loss", "Expected loss"),
        PageColumn("value_at_risk", f"VaR {level}"),
        PageColumn("expected_shortfall", f"Shortfall {level}"),
        PageColumn("shortfall_share", "share", "percent"),
    ]


def _sum(rows: Sequence[Row]) -> Row:
    cells = {name: [row[name] for row in rows if row.get(name) is not None] for name in (*_SUMMED, "rows")}
    return {name: sum(values) if values else None for name, values in cells.items()}


def _as_exact_as(whole: Row, row: Row) -> Row:
    """A sum of obligors has no known error. It is given no more digits than the portfolio's figure."""
    relative = {name: ratio(whole.get(f"{name}_error"), whole[name]) or 0.0 for name in _SUMMED}
    return row | {f"{name}_implied_error": abs(relative[name] * (row.get(name) or 0.0)) for name in _SUMMED}


def _completed(rows: Sequence[Row], total: Row, label: str, others: int, whole: Row) -> list[Row]:
    """With a row for the rest and one for the total, so that the table adds up, and with shares of the total."""
    listed = _sum(rows)
    rest = {name: total[name] - part for name, part in listed.items() if part is not None}
    rest[label] = counted(others, f"other {label.removesuffix('_id')}")
    rest_rows = [rest] if others else []
    errors = {f"{name}_error": whole.get(f"{name}_error") for name in _SUMMED}
    return [
        row
        | share_cells("exposure_share", row, "exposure", total["exposure"])
        | share_cells("shortfall_share", row, "expected_shortfall", total["expected_shortfall"])
        for row in (*(_as_exact_as(whole, own) for own in (*rows, *rest_rows)), total | errors | {label: "Total"})
    ]
