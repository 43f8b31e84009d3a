"""Reinsurance: claims gross against net, and what each treaty costs against the capital that it saves."""

from collections.abc import Iterator, Sequence

import pyarrow.compute as pc

from riskbatch.report.blocks import Block, PageSection
from riskbatch.report.canvas import GREY, NAVY, ORANGE, TEAL, as_chart
from riskbatch.report.charts import ChartAxis, bars
from riskbatch.report.formatting import counted, excerpt, is_finite, level_name, ratio
from riskbatch.report.page_tables import PageColumn, change_cells, page_table
from riskbatch.report.sections.scenarios import side_by_side
from riskbatch.storage.stored_run import Row, StoredRun, in_base, matching

_LISTED, _CHARTED, _TREATIES = 25, 8, 60
_RESERVE, _TREATY = PageColumn("reserve_id", "Reserve", "text"), PageColumn("treaty_id", "Treaty", "text")


def reinsurance_sections(run: StoredRun, asked: Sequence[str]) -> Iterator[PageSection]:
    """The section on treaties, if the run has any: of the reserves `asked` for, and those that spend most on them."""
    if not (spending := run.sums("treaty_results", in_base(), "reserve_id", ["cost"])):
        return
    spending.sort(key=lambda row: (row["reserve_id"] not in asked, -row["cost"]))
    names = [row["reserve_id"] for row in spending[: max(_LISTED, len(asked))]]
    reserves: dict[str, Row] = {name: {} for name in names}
    own, level = in_base(reserve_id=names), matching(level=run.top_level)
    for row in run.rows("reserve_summary", own) + run.rows("reserve_risk", own & level):
        reserves[row["reserve_id"]] |= row
    treaties = sorted(run.rows("treaty_results", own), key=lambda row: names.index(row["reserve_id"]))
    cut = excerpt(len(names), len(spending), "reserves that spend most on treaties", "reserve_risk")
    blocks = [
        _gross_against_net(run, list(reserves.values()), cut),
        _cost_against_capital(run, treaties[:_TREATIES], sum(row["rows"] for row in spending)),
        *_charts(run, list(reserves.values()), treaties),
        *_programmes(run, list(reserves.values()), treaties[:_TREATIES]),
    ]
    lead = f"{counted(len(spending), 'reserve')} with treaties, over {counted(run.years, 'year')}, base case."
    yield PageSection("reinsurance", "Reinsurance", blocks, lead)


def _gross_against_net(run: StoredRun, reserves: Sequence[Row], cut: str) -> Block:
    level, fields = level_name(run.top_level), [_RESERVE]
    for name, header in (
        ("expected_claims", "mean"),
        ("claims_value_at_risk", f"VaR {level}"),
        ("claims_expected_shortfall", f"shortfall {level}"),
    ):
        fields += [PageColumn(f"gross_{name}", f"Gross {header}"), PageColumn(name, f"Net {header}")]
    rows = [
        row | change_cells("relief", row, "claims_value_at_risk", row["gross_claims_value_at_risk"]) for row in reserves
    ]
    fields.insert(5, PageColumn("relief", "against gross", "change"))
    return page_table("Claims, gross against net", fields, rows, cut)


def _cost_against_capital(run: StoredRun, treaties: Sequence[Row], total: int) -> Block:
    rows = []
    for row in treaties:
        margin = row["cost"] - row["expected_recovery"] if is_finite(row["expected_recovery"]) else None
        saves = row["capital_saved"] > row["capital_saved_error"]
        price = ratio(margin, row["capital_saved"]) if saves else None
        implied = {
            "margin_implied_error": row.get("expected_recovery_error"),
            "price_implied_error": price and abs(price) * row["capital_saved_error"] / row["capital_saved"],
        }
        rows.append(row | implied | {"treaty": row["treaty"].replace("_", " "), "margin": margin, "price": price})
    fields = [
        _RESERVE,
        _TREATY,
        PageColumn("treaty", "Kind", "text"),
        PageColumn("attachment_probability", "Pays at all", "percent"),
        PageColumn("cost", "Cost"),
        PageColumn("expected_recovery", "Expected recovery"),
        PageColumn("margin", "Cost less recovery"),
        PageColumn("capital_saved", f"Capital saved {level_name(run.top_level)}"),
        PageColumn("price", "Price of that capital", "percent"),
    ]
    note = excerpt(len(rows), total, "first treaties", "treaty_results") + (
        "Capital saved is the fall in the reserve's VaR from adding the treaty to its others, less the treaty's cost; "
        "the savings of several treaties do not add up. The price is cost less recovery over capital saved: "
        "the treaty is worth buying where your own capital costs more."
    )
    return page_table("Cost against capital saved", fields, rows, note)


def _charts(run: StoredRun, reserves: Sequence[Row], treaties: Sequence[Row]) -> Iterator[Block]:
    level = level_name(run.top_level)
    sides = {"gross_claims_value_at_risk": ("Gross", GREY), "claims_value_at_risk": ("Net", NAVY)}
    cut = f"The first {_CHARTED} reserves of the table." if len(reserves) > _CHARTED else ""
    yield as_chart(
        bars(reserves[:_CHARTED], "reserve_id", sides, ChartAxis("Claims", "money")), f"Claims VaR {level}", cut
    )
    rows = [row | {"label": f"{row['reserve_id']}: {row['treaty_id']}"} for row in treaties[:_CHARTED]]
    figures = {
        "cost": ("Cost", ORANGE),
        "expected_recovery": ("Expected recovery", TEAL),
        "capital_saved": ("Capital saved", NAVY),
    }
    cut = f"The first {_CHARTED} treaties of the table." if len(treaties) > _CHARTED else ""
    yield as_chart(bars(rows, "label", figures, ChartAxis("Amount", "money")), "What each treaty costs and saves", cut)


def _programmes(run: StoredRun, reserves: Sequence[Row], treaties: Sequence[Row]) -> Iterator[Block]:
    level = level_name(run.top_level)
    net = PageColumn("claims_value_at_risk", f"Net VaR {level}")
    yield from side_by_side(run, "reserve_risk", net, [_RESERVE], reserves, matching(level=run.top_level))
    for figure in (PageColumn("cost", "Cost"), PageColumn("capital_saved", f"Capital saved {level}")):
        yield from side_by_side(run, "treaty_results", figure, [_RESERVE, _TREATY], treaties, pc.scalar(True))
