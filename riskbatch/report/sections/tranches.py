"""A portfolio's tranches, and the standard swaps of its names."""

from collections.abc import Iterator

from riskbatch.report.blocks import Block, Heading
from riskbatch.report.canvas import NAVY, as_chart
from riskbatch.report.charts import ChartAxis, bars
from riskbatch.report.formatting import excerpt, given, level_name
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.storage.stored_run import Row, StoredRun, in_base

SENIORITY = [("maturity", "ascending"), ("attachment", "ascending"), ("detachment", "ascending")]
LISTED = 30
_CHARTED = 15
_FIELDS = (
    PageColumn("tranche_id", "Tranche", "text"),
    PageColumn("layer", "Layer", "term"),
    PageColumn("nth_to_default", "Nth default", "count"),
    PageColumn("maturity", "Years", "term"),
    PageColumn("par_spread", "Par spread (bp)", "bp"),
    PageColumn("upfront", "Upfront", "percent"),
    PageColumn("accrued", "Accrued", "percent"),
    PageColumn("expected_loss_fraction", "Expected loss", "percent"),
    PageColumn("protection_leg", "Protection leg", "percent"),
    PageColumn("annuity", "Annuity (years)", "number"),
    PageColumn("weighted_average_life", "Life (years)", "number"),
    PageColumn("option_price", "Option price", "percent"),
)
_SWAP_FIELDS = (
    PageColumn("obligor_id", "Obligor", "text"),
    PageColumn("tenor", "Tenor", "term"),
    PageColumn("maturity_date", "Maturity", "text"),
    PageColumn("par_spread", "Par spread (bp)", "bp"),
    PageColumn("upfront", "Upfront", "percent"),
    PageColumn("accrued", "Accrued", "percent"),
    PageColumn("annuity", "Annuity (years)", "number"),
)


def layer(row: Row) -> str | None:
    """A row's attachment and detachment as a range in percent, or None if it is no tranche."""
    if row.get("detachment") is None:
        return None
    return f"{given(100 * (row['attachment'] or 0))}\N{EN DASH}{level_name(row['detachment'])}"


def tranche_blocks(run: StoredRun, portfolio: str, errors: str) -> Iterator[Block]:
    """A portfolio's table and charts of tranche prices, if it has any. `errors` says what ± means."""
    rows, total = run.first("tranche_prices", in_base(portfolio_id=portfolio), LISTED, SENIORITY)
    if not rows:
        return
    yield Heading("Tranches")
    note = excerpt(len(rows), total, "shortest and most junior", "tranche_prices")
    note += f"Percentages are of the tranche's notional. {errors}"
    shown = [row | {"layer": layer(row), "maturity": float(f"{row['maturity']:.5g}")} for row in rows]
    yield page_table("", _FIELDS, shown, note)
    if 1 < total <= _CHARTED:
        for name, scale in (
            ("par_spread", ChartAxis("Par spread", "bp")),
            ("expected_loss_fraction", ChartAxis("Expected loss", "percent")),
        ):
            yield as_chart(bars(rows, "tranche_id", {name: ("", NAVY)}, scale), f"{scale.title} by tranche")


def swap_blocks(run: StoredRun, portfolio: str) -> Iterator[Block]:
    """A portfolio's table of standard credit default swaps, if it has any."""
    rows, total = run.first("cds_prices", in_base(portfolio_id=portfolio), LISTED, [("par_spread", "descending")])
    if rows:
        yield Heading("Credit default swaps")
        note = excerpt(len(rows), total, "widest", "cds_prices") + "The buyer pays the upfront less what has accrued."
        yield page_table("", _SWAP_FIELDS, [row | {"maturity_date": str(row["maturity_date"])} for row in rows], note)
