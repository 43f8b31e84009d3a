"""Insurance companies: the tail of their lines' sum, what diversification saves, and each line's share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from riskbatch.report.blocks import Block, PageSection
from riskbatch.report.canvas import GREY, RED, as_chart
from riskbatch.report.charts import ChartAxis, bars
from riskbatch.report.formatting import counted, excerpt, level_name
from riskbatch.report.page_tables import PageColumn, page_table, share_cells
from riskbatch.report.sections.scenarios import side_by_side
from riskbatch.storage.stored_run import Row, StoredRun, in_base, matching
from riskbatch.text import printable

_LISTED, _DETAILED, _CHARTED = 25, 3, 8
_COMPANY = PageColumn("company_id", "Company", "text")


def company_sections(run: StoredRun, asked: Sequence[str]) -> Iterator[PageSection]:
    """The section on companies, if the run has any: the largest, and those of the reserves `asked` for."""
    at_level, level = matching(level=run.top_level), level_name(run.top_level)
    largest, total = run.first("company_risk", in_base() & at_level, _LISTED, [("claims_value_at_risk", "descending")])
    if not largest:
        return
    owners = [row["company_id"] for row in run.rows("reserve_summary", in_base(reserve_id=list(asked)))]
    named = run.rows("company_risk", in_base(company_id=owners) & at_level)
    rows = list({row["company_id"]: row for row in (*named, *largest)}.values())
    value_at_risk = PageColumn("claims_value_at_risk", f"VaR {level}")
    fields = [
        _COMPANY,
        PageColumn("expected_claims", "Expected claims"),
        value_at_risk,
        PageColumn("standalone_value_at_risk", "Sum of lines' VaR"),
        PageColumn("value_at_risk_diversification", "Diversification"),
        PageColumn("claims_expected_shortfall", f"Shortfall {level}"),
        PageColumn("standalone_expected_shortfall", "Sum of lines' shortfall"),
        PageColumn("shortfall_diversification", "Diversification"),
    ]
    blocks: list[Block] = [
        page_table("", fields, rows, excerpt(len(rows), total, "largest", "company_risk")),
        *side_by_side(run, "company_risk", value_at_risk, [_COMPANY], rows, at_level),
    ]
    for company in rows[: max(_DETAILED, len(named))]:
        blocks += _lines(run, company)
    lead = f"The sum of each company's claims over {counted(run.years, 'year')}, net of reinsurance, base case."
    yield PageSection("companies", "Companies", blocks, lead)


def _lines(run: StoredRun, company: Row) -> Iterator[Block]:
    members = run.table("reserve_summary", in_base(company_id=company["company_id"]), ["reserve_id"])
    own = in_base(reserve_id=members["reserve_id"].to_pylist(), level=run.top_level)
    lines, total = run.first("reserve_risk", own, _LISTED, [("shortfall_contribution", "descending")])
    if total < 2:
        return
    rows = [
        row | share_cells("share", row, "shortfall_contribution", company["claims_expected_shortfall"]) for row in lines
    ]
    fields = [
        PageColumn("reserve_id", "Line", "text"),
        PageColumn("claims_expected_shortfall", "Shortfall alone"),
        PageColumn("shortfall_contribution", "In the company"),
        PageColumn("share", "Share", "percent"),
    ]
    name, note = printable(company["company_id"], 60), excerpt(len(rows), total, "largest lines", "reserve_risk")
    yield replace(page_table(f"Lines of {name}", fields, rows, note), is_half=True)
    sides = {"claims_expected_shortfall": ("Alone", GREY), "shortfall_contribution": ("In the company", RED)}
    chart = bars(rows[:_CHARTED], "reserve_id", sides, ChartAxis("Claims", "money"))
    cut = f"The first {_CHARTED} lines of the table." if total > _CHARTED else ""
    yield as_chart(chart, f"Shortfall {level_name(run.top_level)} by line", cut)
