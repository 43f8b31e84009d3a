"""A portfolio's value at the horizon, where ratings migrate."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from riskbatch.report.blocks import Block, Heading
from riskbatch.report.canvas import GREY, NAVY, ORANGE
from riskbatch.report.distribution_charts import Mark, distribution_chart, read_distribution
from riskbatch.report.formatting import counted, excerpt, is_finite, level_name, percent
from riskbatch.report.page_tables import PageColumn, page_table, share_cells
from riskbatch.storage.stored_run import Row, StoredRun, matching
from riskbatch.storage.write import BASE_SCENARIO

_MOST_LEVELS, _MOST_SCENARIOS = 5, 25
_LEFT_OUT = 1e-3
_FIELDS = (
    PageColumn("label", "Case", "text"),
    PageColumn("value", "Value"),
    PageColumn("share", "of unchanged", "percent"),
)


def value_blocks(run: StoredRun, moments: Row, risks: Sequence[Row], errors: str) -> Iterator[Block]:
    """The distribution and the quantiles of the value, if this row of `summary` has a `reference_value`.

    `risks` are the portfolio's rows of `risk`, by rising level, and `errors` says what ± means.
    """
    if not is_finite(unchanged := moments.get("reference_value")):
        return
    rows = [
        {"label": "No rating changes", "value": unchanged},
        _value_after("Mean", unchanged, moments, "expected_loss"),
        *(
            _value_after(f"At {level_name(r['level'])} VaR", unchanged, r, "value_at_risk")
            for r in risks[-_MOST_LEVELS:]
        ),
    ]
    note = "A loss is the value with no rating changed less the value reached, so upgrades are losses below 0. "
    yield Heading("Value at the horizon")
    if losses := read_distribution(run, "loss", moments):
        marks = [
            Mark(rows[-1]["label"], rows[-1]["value"], ORANGE),
            Mark("Mean", rows[1]["value"], NAVY, ":"),
            Mark("Unchanged", unchanged, GREY, "--"),
        ]
        left_out = min((1 - run.top_level) / 3, _LEFT_OUT)
        yield distribution_chart(losses.taken_from(unchanged), "value", marks, left_out, (unchanged, np.inf))
        gain = losses.probabilities[losses.values < -1e-9 * np.ptp(losses.values)].sum()
        note += f"The probability of a gain is about {percent(gain, 2)}. " * bool(gain > 0)
    rows = [row | share_cells("share", row, "value", unchanged) for row in rows]
    yield replace(page_table("Value by confidence level", _FIELDS, rows, note + errors), is_half=True)
    yield from _by_scenario(run, moments)


def _by_scenario(run: StoredRun, base: Row) -> Iterator[Block]:
    """A shock to rates or prices moves the value that losses are measured from, so losses alone would hide it."""
    own = matching(portfolio_id=base["portfolio_id"]) & run.at_horizon
    risks = {row["scenario"]: row for row in run.rows("risk", own & matching(level=run.top_level))}
    rows = []
    for moments in run.rows("summary", own):
        name, unchanged = moments["scenario"], moments["reference_value"]
        label = f"{name} (at {counted(moments['time'], 'year')})" if name in run.other_horizons else name
        row = _value_after(label, unchanged, risks[name], "value_at_risk")
        row |= {"unchanged": unchanged, "mean": unchanged - moments["expected_loss"], "is_base": name == BASE_SCENARIO}
        row["mean_error"] = moments["expected_loss_error"]
        rows.append(row | {"moved": None if row["is_base"] else unchanged - base["reference_value"]})
    if len(rows) < 2:
        return
    shown = sorted(rows, key=lambda row: (not row["is_base"], row["value"] or 0))[: _MOST_SCENARIOS + 1]
    fields = [
        PageColumn("label", "Scenario", "text"),
        PageColumn("unchanged", "No rating changes"),
        PageColumn("moved", "against base"),
        PageColumn("mean", "Mean"),
        PageColumn("value", f"At {level_name(run.top_level)} VaR"),
    ]
    note = "Each scenario's losses are measured from its own value with no rating changed, and leave that move out."
    yield page_table("Value by scenario", fields, shown, excerpt(len(shown) - 1, len(rows) - 1, "worst", "risk") + note)


def _value_after(label: str, unchanged: float, figures: Row, loss: str) -> Row:
    value = unchanged - figures[loss] if is_finite(figures[loss]) else None
    return {"label": label, "value": value, "value_error": figures.get(f"{loss}_error")}
