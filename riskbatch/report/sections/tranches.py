"""A portfolio's tranches."""

from collections.abc import Iterator

from riskbatch.report.blocks import Block, Heading
from riskbatch.report.canvas import NAVY, finish
from riskbatch.report.charts import ChartAxis, bars
from riskbatch.report.formatting import excerpt, given, level_name
from riskbatch.report.grids import Field, grid
from riskbatch.report.stored import Row, StoredRun, in_base

SENIORITY = [("maturity", "ascending"), ("attachment", "ascending"), ("detachment", "ascending")]
LISTED = 30
_CHARTED = 15
_FIELDS = (
    Field("tranche_id", "Tranche", "text"),
    Field("layer", "Layer", "term"),
    Field("maturity", "Years", "term"),
    Field("par_spread", "Par spread (bp)", "bp"),
    Field("upfront", "Upfront", "percent"),
    Field("expected_loss_fraction", "Expected loss", "percent"),
    Field("protection_leg", "Protection leg", "percent"),
    Field("annuity", "Annuity (years)", "number"),
    Field("option_price", "Option price", "percent"),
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
    yield grid("", _FIELDS, [row | {"layer": layer(row)} for row in rows], note)
    if 1 < total <= _CHARTED:
        for name, scale in (
            ("par_spread", ChartAxis("Par spread", "bp")),
            ("expected_loss_fraction", ChartAxis("Expected loss", "percent")),
        ):
            yield finish(bars(rows, "tranche_id", {name: ("", NAVY)}, scale), f"{scale.title} by tranche")
