"""Basel capital by asset class, and against the model's economic capital."""

from collections.abc import Iterator

from riskbatch.report.blocks import Block, Heading
from riskbatch.report.canvas import GREY, NAVY, as_chart
from riskbatch.report.charts import ChartAxis, bars
from riskbatch.report.formatting import is_finite, percent, ratio
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.storage.stored_run import Row, StoredRun, in_base, matching

_FIELDS = (
    PageColumn("label", "Asset class", "text"),
    PageColumn("exposure", "Exposure"),
    PageColumn("expected_loss", "Expected loss"),
    PageColumn("capital", "Capital"),
    PageColumn("risk_weighted_assets", "Risk-weighted assets"),
    PageColumn("risk_weight", "Risk weight", "percent"),
    PageColumn("granularity_adjustment", "Granularity adjustment"),
    PageColumn("herfindahl_index", "Herfindahl index", "percent"),
)
_SCENARIO_FIELDS = (
    PageColumn("scenario", "Scenario", "text"),
    PageColumn("capital", "Basel capital"),
    PageColumn("risk_weighted_assets", "Risk-weighted assets"),
    PageColumn("economic_capital", "Economic capital"),
)
_MOST_SCENARIOS = 12
_LIMITS = (
    "IRB formulas at one year and 99.9%, without LGD floors, the output floor or national relief: this is no "
    "regulatory return. Each row treats its loans as a book, so the granularity adjustments do not add up; above an "
    "index of 1% they are rough."
)


def regulatory_blocks(run: StoredRun, portfolio: str) -> Iterator[Block]:
    """One portfolio's Basel capital, if the run has it."""
    if not (stored := run.rows("regulatory", in_base(portfolio_id=portfolio))):
        return
    rows = [
        row
        | {
            "label": row["asset_class"].replace("_", " ").capitalize(),
            "risk_weight": ratio(row["risk_weighted_assets"], row["exposure"]),
        }
        for row in stored
    ]
    yield Heading("Regulatory and economic capital")
    yield page_table("Basel capital by asset class", _FIELDS, rows, _LIMITS, has_total=True)
    if rows[-1]["capital"]:
        yield _comparison(rows[-1])
        shares = {"exposure": ("Of exposure", GREY), "capital": ("Of capital", NAVY)}
        parts = [row | {name: ratio(row[name], rows[-1][name]) for name in shares} for row in rows[:-1]]
        if len(parts) > 1:
            yield as_chart(bars(parts, "label", shares, ChartAxis("Share", "percent")), "Shares by asset class")
    cases, total = run.first("regulatory", matching(portfolio_id=portfolio, asset_class="all"), _MOST_SCENARIOS)
    if total > 1:
        note = f"The first {len(cases)} of {total:,} cases." if total > len(cases) else ""
        yield page_table("Capital by scenario", _SCENARIO_FIELDS, cases, note)


def _comparison(whole: Row) -> Block:
    capital, economic = whole["capital"], whole["economic_capital"]
    rows = [
        {"label": "Basel", "capital": capital},
        {"label": "With granularity", "capital": capital + whole["granularity_adjustment"]},
    ]
    note = "The run has no economic capital at one year and 99.9% to set beside it."
    if is_finite(economic):
        rows.append({"label": "Economic", "capital": economic, "capital_error": whole["economic_capital_error"]})
        share = percent(economic / capital, 2, ratio(whole["economic_capital_error"], capital))
        note = (
            f"Economic capital, the model's 99.9% VaR less expected loss at one year, is {share} of Basel capital. "
            "Basel takes one factor, its own correlations and a charge for maturity."
        )
    chart = bars(rows, "label", {"capital": ("Capital", NAVY)}, ChartAxis("Capital", "money"))
    return as_chart(chart, "Regulatory against economic capital", note)
