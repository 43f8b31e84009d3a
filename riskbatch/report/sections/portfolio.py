"""One portfolio in detail."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from riskbatch.report.blocks import Block, Heading, Note, PageSection, PageTable, Tile, Tiles
from riskbatch.report.canvas import NAVY, ORANGE, PALE, RED, TEAL, as_chart
from riskbatch.report.charts import ChartAxis, Series, lines, plotted_values, risk_measures
from riskbatch.report.distribution_charts import Mark, distribution_chart, read_distribution, tail_chart
from riskbatch.report.formatting import (
    amount,
    counted,
    error_note,
    error_remarks,
    excerpt,
    level_name,
    percent,
    ratio,
)
from riskbatch.report.page_tables import PageColumn, page_table, share_cells
from riskbatch.report.sections.contributions import contribution_blocks
from riskbatch.report.sections.regulatory import regulatory_blocks
from riskbatch.report.sections.scenarios import scenario_blocks
from riskbatch.report.sections.segments import segment_blocks
from riskbatch.report.sections.sensitivities import sensitivity_blocks
from riskbatch.report.sections.tranches import swap_blocks, tranche_blocks
from riskbatch.report.sections.values import value_blocks
from riskbatch.storage.stored_run import Row, StoredRun, grouped, in_base
from riskbatch.text import printable

_MOST_LEVELS, _MOST_CURVES = 12, 6
_HALF_LINE = 56
"""The characters of a row that fit beside a chart."""
_RISK_FIELDS = (
    PageColumn("level", "Level", "level"),
    PageColumn("value_at_risk", "VaR"),
    PageColumn("rate", "of exposure", "percent"),
    PageColumn("expected_shortfall", "Expected shortfall"),
    PageColumn("economic_capital", "Economic capital"),
)


def portfolio_section(run: StoredRun, portfolio: str, anchor: str) -> PageSection:
    """The section on one portfolio: its risk, distributions, dates, tranches, segments, contributions and scenarios."""
    summary = run.rows("summary", in_base(portfolio_id=portfolio))
    risks = run.rows("risk", in_base(portfolio_id=portfolio) & run.at_horizon)
    last, errors = summary[-1], error_note({summary[-1]["method"]})
    blocks = [
        *_cautions(risks),
        _headline(last, risks[-1]),
        *_distributions(run, last, risks),
        _risk_table(last, risks, errors),
        *value_blocks(run, last, risks, errors),
        *_term_structure(run, summary),
        *tranche_blocks(run, portfolio, errors),
        *sensitivity_blocks(run, portfolio, errors),
        *swap_blocks(run, portfolio),
        *segment_blocks(run, last | risks[-1], errors),
        *regulatory_blocks(run, portfolio),
        *contribution_blocks(run, last | risks[-1], errors),
        *scenario_blocks(run, portfolio),
    ]
    lead = f"Base case at {counted(run.years, 'year')}. Method: {last['method'].replace('_', ' ')}."
    if not run.size("loss_distribution"):
        lead += ' The run wrote no distributions; output.distributions = "horizon" adds their charts.'
    return PageSection(
        anchor, "Portfolio" if portfolio == "all" else f"Portfolio {printable(portfolio, 80)}", blocks, lead
    )


def _cautions(risks: Sequence[Row]) -> Iterator[Note]:
    """Negative probabilities can make a shortfall anything at all; a pool then leaves it empty."""
    var, shortfall, error = (
        plotted_values(risks, n) for n in ("value_at_risk", "expected_shortfall", "value_at_risk_error")
    )
    if not (shortfall >= var - 3 * np.nan_to_num(error) - 1e-3 * np.abs(var)).all():
        text = "Expected shortfall came out below VaR, which no distribution allows. Do not rely on these figures"
        yield Note(f"{text}; see the warnings.", is_alarming=True)


def _headline(moments: Row, risk: Row) -> Tiles:
    level, figures = level_name(risk["level"]), moments | risk
    labels = {
        "expected_loss": "Expected loss",
        "loss_std": "Standard deviation",
        "value_at_risk": f"VaR {level}",
        "expected_shortfall": f"Expected shortfall {level}",
        "economic_capital": f"Economic capital {level}",
    }
    tiles = [
        Tile(label, amount(figures[name], error=figures.get(f"{name}_error")), list(_remarks(figures, name)))
        for name, label in labels.items()
    ]
    return Tiles([Tile("Exposure", amount(moments["exposure"])), *tiles])


def _remarks(figures: Row, name: str) -> Iterator[str]:
    if (share := ratio(figures[name], figures["exposure"])) is not None:
        yield f"{percent(share, error=ratio(figures.get(f'{name}_error'), figures['exposure']))} of exposure"
    yield from error_remarks(figures[name], figures.get(f"{name}_error"), figures["method"])


def _risk_table(moments: Row, risks: Sequence[Row], errors: str) -> PageTable:
    rows = [row | share_cells("rate", row, "value_at_risk", moments["exposure"]) for row in risks[-_MOST_LEVELS:]]
    note = excerpt(len(rows), len(risks), "highest levels", "risk") + "Economic capital is VaR less expected loss. "
    table = page_table("Risk by confidence level", _RISK_FIELDS, rows, note + errors)
    return replace(table, is_half=sum(len(cell.text) for cell in table.rows[-1]) <= _HALF_LINE)


def _distributions(run: StoredRun, moments: Row, risks: Sequence[Row]) -> Iterator[Block]:
    level, left_out = level_name(run.top_level), min((1 - run.top_level) / 3, 1e-3)
    if distribution := read_distribution(run, "loss", moments):
        marks = [
            Mark("Expected loss", moments["expected_loss"], NAVY, ":"),
            Mark(f"VaR {level}", risks[-1]["value_at_risk"], ORANGE),
            Mark(f"Shortfall {level}", risks[-1]["expected_shortfall"], RED, "--"),
        ]
        yield distribution_chart(distribution, "loss", marks, left_out)
        yield tail_chart("Loss tail, on a log scale", {"": distribution}, run.top_level, risks)
    if distribution := read_distribution(run, "notional", moments):
        marks = [Mark("Expected notional", moments["expected_notional"], NAVY, ":")]
        chart = distribution_chart(distribution, "notional", marks, left_out)
        yield replace(chart, note=f"The notional is the exposure less recoveries and what is paid back. {chart.note}")


def _term_structure(run: StoredRun, summary: Sequence[Row]) -> Iterator[Block]:
    if len(summary) < 2:
        return
    portfolio, level = summary[-1]["portfolio_id"], level_name(run.top_level)
    risks = run.rows("risk", in_base(portfolio_id=portfolio, level=run.top_level))
    losses = [
        Series(label, summary if name == "expected_loss" else risks, name, colour)
        for name, (label, colour) in risk_measures(level).items()
    ]
    yield Heading("Term structure")
    yield as_chart(lines(losses, ChartAxis("Loss", "money")), "Loss by date")
    yield _run_off(summary)
    yield from _default_curves(run, portfolio)


def _run_off(summary: Sequence[Row]) -> Block:
    exposure = summary[0]["exposure"]
    rows = [{"time": 0.0, "exposure": exposure, "expected_notional": exposure, "expected_loss": 0.0}, *summary]
    owed = plotted_values(rows, "expected_notional") - plotted_values(rows, "expected_loss")
    rows = [row | {"owed": left} for row, left in zip(rows, owed, strict=True)]
    series = [
        Series("Exposure today", rows, "exposure", PALE),
        Series("Expected notional", rows, "expected_notional", NAVY),
        Series("Still owed", rows, "owed", TEAL),
    ]
    note = "The notional falls by repayments, prepayments and recoveries. Still owed is that less the expected loss."
    return as_chart(lines(series, ChartAxis("Amount", "money")), "Run-off by date", note)


def _default_curves(run: StoredRun, portfolio: str) -> Iterator[Block]:
    own = in_base(portfolio_id=portfolio)
    worst, total = run.first("exit_curves", own & run.at_horizon, _MOST_CURVES, [("default_probability", "descending")])
    if worst:
        names = [row["obligor_id"] for row in worst]
        curves = grouped(run.rows("exit_curves", own & pc.field("obligor_id").isin(names)), "obligor_id")
        series = [Series(name, curves[name], "default_probability") for name in dict.fromkeys(names)]
        title = "Default curves"
        if len(worst) < total:
            title += f" of the {len(series)} weakest of {total:,} obligors"
        yield as_chart(lines(series, ChartAxis("Probability of default", "percent")), title)
