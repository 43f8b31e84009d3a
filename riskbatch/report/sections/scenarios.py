"""Scenarios side by side with the base case."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.report.blocks import Block, Heading, PageSection, PageTable
from riskbatch.report.canvas import as_chart
from riskbatch.report.charts import ChartAxis, bars, risk_measures
from riskbatch.report.distribution_charts import read_distribution, tail_chart
from riskbatch.report.formatting import counted, error_note, excerpt, given, level_name
from riskbatch.report.page_tables import PageColumn, change_cells, page_table
from riskbatch.report.sections.tranches import LISTED, SENIORITY
from riskbatch.storage.stored_run import Row, StoredRun, in_base, matching
from riskbatch.storage.write import BASE_SCENARIO

_LISTED, _SIDE_BY_SIDE, _PORTFOLIOS = 25, 6, 10


def _worst_first(rows: Sequence[Row], measure: str) -> list[Row]:
    """The base case, then the scenarios that raise the measure most."""
    return sorted(rows, key=lambda row: (row["scenario"] != BASE_SCENARIO, -(row[measure] or 0), row["scenario"]))


def _label(run: StoredRun, scenario: str) -> str:
    end = run.other_horizons.get(scenario)
    return scenario if end is None else f"{scenario} (at {counted(end, 'year')})"


def _labelled(run: StoredRun, rows: Sequence[Row]) -> list[Row]:
    return [row | {"label": _label(run, row["scenario"])} for row in rows]


def _with_changes(rows: Sequence[Row], *names: str) -> list[Row]:
    base, *others = rows
    for name in names:
        others = [row | change_cells(f"{name}_change", row, name, base[name]) for row in others]
    return [base, *others]


def side_by_side(
    run: StoredRun,
    table: str,
    figure: PageColumn,
    keys: Sequence[PageColumn],
    rows: Sequence[Row],
    where: pc.Expression,
) -> Iterator[PageTable]:
    """A table of one figure of these base-case rows under the highest scenarios, if the run has any.

    `where` must leave one row of `table` for each key and scenario.
    """
    where &= matching(**{key.name: list({row[key.name] for row in rows}) for key in keys})
    totals = _worst_first(run.sums(table, where, "scenario", [figure.name]), figure.name)
    if len(totals) < 2:
        return
    scenarios = [row["scenario"] for row in totals[:_SIDE_BY_SIDE]]
    lines = {tuple(row[key.name] for key in keys): {key.name: row[key.name] for key in keys} for row in rows}
    for row in run.rows(table, where & matching(scenario=scenarios)):
        line, place = lines.get(tuple(row[key.name] for key in keys), {}), scenarios.index(row["scenario"])
        line |= {str(place): row[figure.name], f"{place}_error": row.get(f"{figure.name}_error")}
    fields = [*keys, *(PageColumn(str(place), _label(run, name), figure.style) for place, name in enumerate(scenarios))]
    note = excerpt(len(scenarios) - 1, len(totals) - 1, "highest scenarios", table)
    yield page_table(f"{figure.header} by scenario", fields, list(lines.values()), note)


def scenario_overview(run: StoredRun, portfolios: pa.Table) -> Iterator[PageSection]:
    """The section that compares all portfolios across scenarios, if the run has any."""
    sums = run.sums("summary", run.at_horizon, "scenario", ["exposure", "expected_loss", "expected_loss_error"])
    totals = _worst_first(sums, "expected_loss")
    if len(totals) < 2:
        return
    fields = [
        PageColumn("label", "Scenario", "text"),
        PageColumn("rows", "Portfolios", "count"),
        PageColumn("exposure", "Total exposure"),
        PageColumn("expected_loss", "Total expected loss"),
        PageColumn("expected_loss_change", "against base", "change"),
    ]
    rows = _with_changes(_labelled(run, totals[: _LISTED + 1]), "expected_loss")
    note = excerpt(len(rows) - 1, len(totals) - 1, "worst", "summary")
    note += "± is the sum of the portfolios' errors." * any(row["expected_loss_error"] for row in rows)
    largest = portfolios.slice(0, _PORTFOLIOS).to_pylist()
    figure = PageColumn("value_at_risk", f"VaR {level_name(run.top_level)} of the largest portfolios")
    where = matching(level=run.top_level) & run.at_horizon
    blocks = [
        page_table("All portfolios", fields, rows, note),
        *side_by_side(run, "risk", figure, [PageColumn("portfolio_id", "Portfolio", "text")], largest, where),
    ]
    yield PageSection("scenarios", "Scenarios", blocks, f"At {counted(run.years, 'year')}, the worst first.")


def shock_sections(run: StoredRun) -> Iterator[PageSection]:
    """The section that lists each scenario's shocks, if the run has any."""
    scenarios = run.manifest.get("shocks", {})
    rows: list[Row] = []
    for name, shocks in list(scenarios.items())[:_LISTED]:
        for shock in shocks["first"]:
            value = given(shock["value"]) if isinstance(shock["value"], float) else str(shock["value"])
            chosen = " and ".join(f"{column} {label}" for column, label in shock["filters"].items())
            rows.append(shock | {"scenario": name, "value": value, "filters": chosen or "all"})
        if others := shocks["count"] - len(shocks["first"]):
            rows.append({"scenario": name, "target": f"and {counted(others, 'more shock')}"})
    if rows:
        fields = [PageColumn(name, name.title(), "text") for name in ("scenario", "target", "operation", "value")]
        note = excerpt(_LISTED, len(scenarios), "first scenarios", "scenarios")
        table = page_table("", [*fields, PageColumn("filters", "Rows", "text")], rows, note)
        yield PageSection("shocks", "Shocks", [table], "Each scenario's shocks, in the order in which they apply.")


def scenario_blocks(run: StoredRun, portfolio: str) -> Iterator[Block]:
    """One portfolio's tables and charts across scenarios, if the run has any."""
    own = matching(portfolio_id=portfolio)
    moments = {row["scenario"]: row for row in run.rows("summary", own & run.at_horizon)}
    if len(moments) < 2:
        return
    risks = run.rows("risk", own & run.at_horizon & matching(level=run.top_level))
    rows = _worst_first([moments[row["scenario"]] | row for row in risks], "expected_shortfall")
    rows = _labelled(run, rows[: _LISTED + 1])
    measures = risk_measures(level_name(run.top_level))
    fields = [PageColumn("label", "Scenario", "text")]
    for name, (header, _) in measures.items():
        fields += [PageColumn(name, header), PageColumn(f"{name}_change", "against base", "change")]
    note = excerpt(len(rows) - 1, len(moments) - 1, "worst", "risk") + error_note({row["method"] for row in rows})
    yield Heading("Scenarios")
    yield page_table(
        "", [*fields, PageColumn("economic_capital", "Economic capital")], _with_changes(rows, *measures), note
    )

    charted = rows[:_SIDE_BY_SIDE]
    cut = f"The base case and the {len(charted) - 1} worst scenarios." if len(charted) < len(moments) else ""
    yield as_chart(bars(charted, "label", measures, ChartAxis("Loss", "money")), "Risk by scenario", cut)
    distributions = {
        row["label"]: distribution for row in charted if (distribution := read_distribution(run, "loss", row))
    }
    if distributions:
        yield tail_chart("Loss tail by scenario", distributions, run.top_level)
    tranches, _ = run.first("tranche_prices", in_base(portfolio_id=portfolio), LISTED, SENIORITY)
    if tranches:
        figure, keys = PageColumn("par_spread", "Par spread (bp)", "bp"), [PageColumn("tranche_id", "Tranche", "text")]
        yield from side_by_side(run, "tranche_prices", figure, keys, tranches, own)
