"""Charts of a portfolio's distributions."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from riskbatch.arrays import Flags
from riskbatch.report.blocks import Chart
from riskbatch.report.canvas import COLOURS, NAVY, ORANGE, PALE, RED, TEAL, add_legend, as_chart, label_axis, new_axes
from riskbatch.report.distributions import Bars, ChartDistribution
from riskbatch.report.formatting import amount, is_finite, level_name, percent, two_digits
from riskbatch.storage.stored_run import Row, StoredRun, matching

_CUT_RATIO = 6.0
"""A bar this many times the next is cut, or the others could not be seen."""
_LEVEL_GAP = 1.9
"""The least ratio of two marked levels' tails at which their labels stay apart."""
_GAINS_LEFT_OUT = 0.01
"""The probability of gains to the left of a chart of the tail, where its line would be flat."""


class Mark(NamedTuple):
    """A vertical line at an amount, such as the VaR. `dashes` is a matplotlib line style."""

    label: str
    value: float | None
    colour: str
    dashes: str = "-"


def read_distribution(run: StoredRun, quantity: str, summary: Row) -> ChartDistribution | None:
    """The distribution of the `loss` or `notional` at the horizon for this row of `summary`; None if not written."""
    if not run.size(name := f"{quantity}_distribution"):
        return None
    where = matching(scenario=summary["scenario"], portfolio_id=summary["portfolio_id"]) & run.at_horizon
    table = run.table(name, where, [quantity, "probability"]).drop_null()
    values, cells = np.unique(table[quantity].to_numpy(), return_inverse=True)
    probabilities = np.bincount(cells, table["probability"].to_numpy()).astype(np.float64)
    return (
        ChartDistribution(values, probabilities, is_continuous=summary["method"] == "large_pool")
        if len(values)
        else None
    )


def distribution_chart(
    distribution: ChartDistribution,
    quantity: str,
    marks: Sequence[Mark],
    left_out: float,
    gains: tuple[float, float] = (-np.inf, 0.0),
) -> Chart:
    """A bar chart of the `loss`, `notional` or `value`, without at most `left_out` of probability at each end.

    The amounts between the two of `gains` are gains, and their bars have a colour of their own.
    """
    shown = [(mark, mark.value) for mark in marks if is_finite(mark.value) and distribution.is_near(mark.value)]
    places = [*distribution.span(left_out), *(value for _, value in shown)]
    bars = distribution.bars(min(places), max(places))
    axes = new_axes()
    reach = 0.49 * bars.width + 1e-9 * np.ptp(distribution.values)
    is_gain = (bars.middles - reach > gains[0]) & (bars.middles + reach < gains[1])
    _draw_bars(axes, bars, is_gain)
    notes = [
        f"Each bar is about {amount(two_digits(bars.width), 2)} wide."
        if bars.width
        else "Each bar is one possible amount."
    ]
    notes.append("Green bars are gains." * bool(bars.probabilities[is_gain].any()))
    notes.append(_cut_tallest_bar(axes, bars))
    if abs(bars.outside) > 1e-12:
        notes.append(f"A probability of {percent(bars.outside, 2)} lies outside the chart.")
    notes += [f"{mark.label} is off the chart." for mark in marks if mark not in dict(shown)]
    entries = [(axes.axvline(value, color=m.colour, linestyle=m.dashes, linewidth=1.3), m.label) for m, value in shown]
    label_axis(axes.xaxis, quantity.capitalize(), "money")
    label_axis(axes.yaxis, "Probability", "percent")
    if entries:
        add_legend(axes, entries)
    return as_chart(
        axes, f"{quantity.capitalize()} distribution", " ".join(filter(None, [*notes, _negatives(distribution)]))
    )


def _draw_bars(axes: Axes, bars: Bars, is_gain: Flags) -> None:
    above, below = np.maximum(bars.probabilities, 0), np.minimum(bars.probabilities, 0)
    for heights, colour in ((above * ~is_gain, PALE), (above * is_gain, TEAL), (below, RED)):
        if not heights.any():
            continue
        if bars.width:
            edges = np.append(bars.middles - bars.width / 2, bars.middles[-1] + bars.width / 2)
            axes.stairs(heights, edges, fill=True, color=colour, linewidth=0)
        else:
            gap = np.diff(bars.middles).min() / np.ptp(bars.middles) if len(heights) > 1 else 1.0
            axes.vlines(bars.middles, 0, heights, color=colour, linewidth=float(np.clip(230 * gap, 1.2, 12)))
    axes.set_ylim(1.08 * below.min(initial=0), 1.08 * above.max(initial=0) or 1)
    if len(bars.middles) == 1:
        room = abs(bars.middles[0]) / 10 or 1.0
        axes.set_xlim(bars.middles[0] - room / (1 if bars.middles[0] else 20), bars.middles[0] + room)


def _cut_tallest_bar(axes: Axes, bars: Bars) -> str:
    if np.count_nonzero(bars.probabilities > 0) < 3:
        return ""
    second, first = np.argsort(bars.probabilities)[-2:]
    tallest, top = bars.probabilities[first], 1.5 * bars.probabilities[second]
    if tallest < _CUT_RATIO * bars.probabilities[second]:
        return ""
    axes.set_ylim(top=top)
    is_left = first < len(bars.middles) / 2
    text = f"↑ {percent(tallest, 4)}"
    backing = {"facecolor": "white", "linewidth": 0, "pad": 1.5}
    shift, side = ((9, -11), "left") if is_left else ((-9, -11), "right")
    axes.annotate(text, (bars.middles[first], top), shift, textcoords="offset points", ha=side, bbox=backing)
    return f"The tallest bar is cut: it reaches {percent(tallest, 4)}."


def _negatives(distribution: ChartDistribution) -> str:
    if distribution.negative_mass > -1e-9:
        return ""
    return f"The model gives negative probabilities, {percent(distribution.negative_mass, 2)} in all; they are kept."


def tail_chart(
    title: str, distributions: Mapping[str, ChartDistribution], level: float, risks: Sequence[Row] = ()
) -> Chart:
    """A chart of P(loss > x) for each label, down to a hundredth of the tail beyond `level`. `risks` are marked."""
    floor = (1 - level) / 100
    risks = [row for row in _spaced(risks) if all(_is_on(distribution, row) for distribution in distributions.values())]
    low = min(0.0, *(distribution.span(_GAINS_LEFT_OUT)[0] for distribution in distributions.values()))
    low = min([low, *(row["value_at_risk"] for row in risks)])
    ends = [1.18 * (row["expected_shortfall"] - low) for row in risks]  # with room for the labels
    ends += [1.03 * (distribution.span(floor)[1] - low) for distribution in distributions.values()]
    high = low + (max(ends) or abs(low) or 1.0)
    axes = new_axes()
    axes.set_yscale("log")
    axes.set(xlim=(low, high), ylim=(floor, 1.5))
    entries: list[tuple[Artist, str]] = []
    for (label, distribution), colour in zip(distributions.items(), itertools.cycle(COLOURS)):
        amounts, beyond = distribution.tail(high, low)
        [line] = axes.step(amounts, np.maximum(beyond, floor / 10), where="post", color=colour if label else NAVY)
        if label:
            entries.append((line, label))
    entries += _mark_levels(axes, risks)
    label_axis(axes.xaxis, "Loss", "money")
    label_axis(axes.yaxis, "Probability of a larger loss", "percent")
    if entries:
        add_legend(axes, entries)
    has_gaps = any(distribution.beyond.min() < -1e-12 for distribution in distributions.values())
    return as_chart(
        axes, title, "Where the tail probability is negative, the line leaves the chart." if has_gaps else ""
    )


def _spaced(risks: Sequence[Row]) -> list[Row]:
    kept: list[Row] = []
    for row in reversed(risks):
        if not kept or 1 - row["level"] >= _LEVEL_GAP * (1 - kept[-1]["level"]):
            kept.append(row)
    return kept


def _is_on(distribution: ChartDistribution, risk: Row) -> bool:
    measures = risk["value_at_risk"], risk["expected_shortfall"]
    return all(is_finite(value) and distribution.is_near(value) for value in measures)


def _mark_levels(axes: Axes, risks: Sequence[Row]) -> list[tuple[Artist, str]]:
    if not risks:
        return []
    tails = [1 - row["level"] for row in risks]
    [var] = axes.plot([row["value_at_risk"] for row in risks], tails, "o", color=ORANGE, ms=6, clip_on=False)
    [shortfall] = axes.plot([row["expected_shortfall"] for row in risks], tails, "D", color=RED, ms=5, clip_on=False)
    for row, tail in zip(risks, tails, strict=True):
        place = (row["expected_shortfall"], tail)
        axes.annotate(level_name(row["level"]), place, (7, 1), textcoords="offset points", fontsize=8.5)
    return [(var, "VaR"), (shortfall, "Expected shortfall")]
