"""Line and bar charts of named series."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from riskbatch.arrays import Floats
from riskbatch.report.canvas import COLOURS, NAVY, ORANGE, RED, AxisUnit, add_legend, label_axis, new_axes
from riskbatch.report.formatting import amount, number, percent, rounded
from riskbatch.storage.stored_run import Row
from riskbatch.text import printable

_MOST_MARKERS = 24


class ChartAxis(NamedTuple):
    """The title of an axis, and the unit in which its ticks are shown."""

    title: str
    unit: AxisUnit = "plain"
    may_be_log: bool = False
    """Logarithmic if the values span more than two powers of ten."""


class Series(NamedTuple):
    """One line of a chart: a column of some result rows. Without a colour it takes the next usual one."""

    label: str
    rows: Sequence[Row]
    column: str
    colour: str | None = None


YEARS = ChartAxis("Years")


def risk_measures(level: str) -> dict[str, tuple[str, str]]:
    """By column, the label and colour that a measure has in every chart."""
    return {
        "expected_loss": ("Expected loss", NAVY),
        "value_at_risk": (f"VaR {level}", ORANGE),
        "expected_shortfall": (f"Shortfall {level}", RED),
    }


def plotted_values(rows: Sequence[Row], name: str) -> Floats:
    """One number for each row. What is empty or infinite is NaN, which is not drawn."""
    values = np.array([row.get(name) for row in rows], dtype=np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _needs_log(scale: ChartAxis, series: Sequence[Series]) -> bool:
    peaks = np.array([np.nanmax(plotted_values(one.rows, one.column), initial=0.0) for one in series])
    return scale.may_be_log and bool(peaks.max() > 100 * peaks[peaks > 0].min(initial=np.inf))


def _can_be_seen(errors: Floats, values: Floats) -> bool:
    size = np.nanmax(np.abs(values), initial=0.0)
    return bool(size and (errors > 0.004 * size).any())


def lines(series: Sequence[Series], scale: ChartAxis, along: str = "time", across: ChartAxis = YEARS) -> Axes:
    """Axes with a line for each series against the column `along`, in a band of one error if that is visible.

    `scale` describes the vertical axis and `across` the horizontal one.
    """
    axes, entries, is_log = new_axes(), [], _needs_log(scale, series)
    for one, usual in zip(series, itertools.cycle(COLOURS)):
        x, y, error = (plotted_values(one.rows, name) for name in (along, one.column, f"{one.column}_error"))
        y = np.where(y > 0, y, np.nan) if is_log else y
        [line] = axes.plot(x, y, color=one.colour or usual, marker="o" if len(x) <= _MOST_MARKERS else "")
        if not is_log and len(x) <= 200 and _can_be_seen(error, y):
            axes.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.18, linewidth=0)
        entries.append((line, one.label))
    if is_log:
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-10 * axes.dataLim.y1), top=2 * axes.dataLim.y1)
    elif axes.dataLim.y0 >= 0:
        axes.set_ylim(0, 1.06 * axes.dataLim.y1 if 0 < axes.dataLim.y1 < np.inf else 1)
    axes.set_xlim(left=0)
    label_axis(axes.xaxis, across.title, across.unit)
    label_axis(axes.yaxis, scale.title + ", log scale" * is_log, scale.unit)
    if len(series) > 1 or series[0].label:
        add_legend(axes, entries)
    return axes


def bars(rows: Sequence[Row], label: str, columns: Mapping[str, tuple[str, str]], scale: ChartAxis) -> Axes:
    """Axes with a group of horizontal bars for each row, named by its column `label`.

    `columns` gives, by column, each bar's legend and colour.
    """
    height = max(1.7, 0.95 + len(rows) * (0.12 + 0.06 * len(columns)))
    axes, entries = new_axes(height, grid="x"), []
    thickness = 0.76 / len(columns)
    for place, (name, (legend, colour)) in enumerate(columns.items()):
        middles = np.arange(len(rows)) + thickness * (place + 0.5) - 0.38
        values, errors = plotted_values(rows, name), plotted_values(rows, f"{name}_error")
        entries.append((axes.barh(middles, np.nan_to_num(values), thickness, color=colour), legend))
        if _can_be_seen(errors, values):
            axes.hlines(middles, values - errors, values + errors, color="black", linewidth=0.8)
        if len(columns) == 1:
            texts = [_bar_text(value, error, scale.unit) for value, error in zip(values, errors, strict=True)]
            axes.bar_label(entries[0][0], texts, padding=3, fontsize=8.5)
            axes.margins(x=0.2)
    axes.set_yticks(range(len(rows)), [printable(row[label], 26) for row in rows])
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    label_axis(axes.xaxis, scale.title, scale.unit)
    if len(columns) > 1:
        add_legend(axes, entries)
    return axes


def _bar_text(value: float, error: float, unit: AxisUnit) -> str:
    if unit == "percent":
        return percent(value, 3, error)
    if unit == "money":
        return amount(value, 3, error, is_stated=False)
    figure, decimals = ((1e4 * value, 1e4 * error), 1) if unit == "bp" else ((round(value, 2), error), 2)
    shown = rounded(*figure, decimals, is_stated=False)
    return number(shown.value, shown.decimals)
