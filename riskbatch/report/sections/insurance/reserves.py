"""Insurance reserves: ruin, and the reserve that is needed."""

from collections.abc import Iterator, Sequence

from riskbatch.report.blocks import Block, PageSection
from riskbatch.report.canvas import NAVY, as_chart
from riskbatch.report.charts import ChartAxis, Series, bars, lines
from riskbatch.report.formatting import counted, error_note, excerpt, level_name
from riskbatch.report.page_tables import PageColumn, page_table
from riskbatch.report.sections.insurance.companies import company_sections
from riskbatch.report.sections.insurance.reinsurance import reinsurance_sections
from riskbatch.report.sections.scenarios import side_by_side
from riskbatch.storage.stored_run import Row, StoredRun, grouped, in_base, matching

_LISTED, _CHARTED = 25, 8
_RESERVE = PageColumn("reserve_id", "Reserve", "text")


def reserve_sections(run: StoredRun, asked: Sequence[str]) -> Iterator[PageSection]:
    """The sections on companies, reserves and treaties, each if the run has any."""
    yield from company_sections(run, asked)
    yield from _ruin_sections(run, asked)
    yield from reinsurance_sections(run, asked)


def _ruin_sections(run: StoredRun, asked: Sequence[str]) -> Iterator[PageSection]:
    """The section on reserves: those `asked` for, and the likeliest to be ruined."""
    worst, total = run.first("ruin", in_base() & run.at_horizon, _LISTED, [("ruin_probability", "descending")])
    if not worst:
        return
    named = run.rows("ruin", in_base(reserve_id=list(asked)) & run.at_horizon)
    reserves = {row["reserve_id"]: row for row in (*named, *worst)}
    own = in_base(reserve_id=list(reserves))
    for row in run.rows("reserve_summary", own) + run.rows("reserve_risk", own & matching(level=run.top_level)):
        reserves[row["reserve_id"]] |= row
    rows, horizon, level = list(reserves.values()), counted(run.years, "year"), level_name(run.top_level)
    ruin = PageColumn("ruin_probability", f"Ruin within {horizon}", "percent")
    required = PageColumn("required_reserve", f"Required reserve {level}")
    fields = [
        _RESERVE,
        PageColumn("method", "Method", "text"),
        ruin,
        PageColumn("ultimate_ruin_probability", "Ruin ever", "percent"),
        PageColumn("expected_claims", "Expected claims"),
        required,
        PageColumn("claims_value_at_risk", f"Claims VaR {level}"),
        PageColumn("claims_expected_shortfall", f"Claims shortfall {level}"),
    ]
    note = excerpt(len(rows), total, "asked for or likeliest to be ruined" if named else "likeliest ruins", "ruin")
    note += "The required reserve is the smallest that survives the horizon at that level. "
    blocks = [
        page_table("", fields, rows, note + error_note({row["method"] for row in rows})),
        *_charts(run, rows[: max(_CHARTED, len(named))], total),
        *side_by_side(run, "ruin", ruin, [_RESERVE], rows, run.at_horizon),
        *side_by_side(run, "reserve_risk", required, [_RESERVE], rows, matching(level=run.top_level)),
    ]
    net = ", net of reinsurance" if run.size("treaty_results") else ""
    yield PageSection("reserves", "Reserves", blocks, f"{counted(total, 'reserve')}{net}, base case.")


def _charts(run: StoredRun, rows: Sequence[Row], total: int) -> Iterator[Block]:
    names = [row["reserve_id"] for row in rows]
    cut = f"The first {len(rows)} reserves of the table." if len(rows) < total else ""
    curves = grouped(run.rows("ruin", in_base(reserve_id=names)), "reserve_id")
    scale = ChartAxis("Probability of ruin", "percent", may_be_log=True)
    if len(curves[names[0]]) > 1:
        yield as_chart(
            lines([Series(name, curves[name], "ruin_probability") for name in names], scale), "Ruin curves", cut
        )
    else:
        note = f"{cut} A horizon.step shorter than the horizon gives ruin curves."
        yield as_chart(bars(rows, "reserve_id", {"ruin_probability": ("", NAVY)}, scale), "Ruin by the horizon", note)
    title = f"Required reserve {level_name(run.top_level)}"
    yield as_chart(
        bars(rows, "reserve_id", {"required_reserve": ("", NAVY)}, ChartAxis("Reserve", "money")), title, cut
    )
