"""Matplotlib figures as inline SVG, in the page's style."""

import contextlib
import io
import re
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from riskbatch.report.blocks import Chart
from riskbatch.report.formatting import given, magnitude
from riskbatch.text import printable

NAVY, ORANGE, RED, TEAL, GREY, PALE = "#1f4e79", "#d9822b", "#a8323e", "#2a9d8f", "#66717e", "#9dbbd8"
COLOURS = (NAVY, ORANGE, TEAL, RED, "#7b5ea7", "#5aa9e6", "#8a6d3b", GREY)
AxisUnit = Literal["money", "percent", "bp", "plain"]

_WIDTH = 5.4
_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "riskbatch",
    "text.parse_math": False,
    "font.size": 9.0,
    "text.color": "#1d2733",
    "axes.labelcolor": "#4a5563",
    "axes.edgecolor": "#aab2bc",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#e6e9ed",
    "xtick.color": "#aab2bc",
    "ytick.color": "#aab2bc",
    "xtick.labelcolor": "#4a5563",
    "ytick.labelcolor": "#4a5563",
    "legend.frameon": False,
    "legend.fontsize": 8.5,
    "lines.linewidth": 1.6,
    "lines.markersize": 3.5,
}
_DRAWING = threading.RLock()
"""Styles and warning filters belong to the whole process, so reports are drawn one at a time."""
_CLUTTER = re.compile(r' (?:xmlns(?::xlink)?|version)="[^"]*"|(?<=<g) id="[^"]*"|font-family: [^;"]*;? ?|\n *')


@contextlib.contextmanager
def page_style() -> Iterator[None]:
    """A context in which to draw the page's charts. The caller's own matplotlib settings neither apply nor change."""
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser sets the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def new_axes(height: float = 3.1, grid: Literal["x", "y"] = "y") -> Axes:
    """Empty axes in a figure of their own, `height` inches tall, with grid lines for one axis."""
    axes = Figure(figsize=(_WIDTH, height), layout="constrained").add_subplot()
    axes.grid(axis=grid)
    return axes


def label_axis(axis: Axis, title: str, unit: AxisUnit = "plain") -> None:
    """Sets the axis's title and ticks. Call it once the limits are set: they choose the unit of money."""
    low, high = axis.get_view_interval()
    scale, sign = {"percent": (100.0, "%"), "bp": (1e4, "")}.get(unit, (1.0, ""))
    if unit == "money":
        size, name = magnitude(max(abs(low), abs(high)) / 2)
        scale, title = 1 / size, f"{title} ({name}s)" if name else title
    if axis.get_scale() == "log":
        axis.set_major_locator(LogLocator(subs=(1.0,) if high > 30 * low else (1.0, 2.0, 5.0), numticks=9))
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value * scale) + sign))
    axis.set_label_text(f"{title} (bp)" if unit == "bp" else title)


def _tick(value: float) -> str:
    """Small ticks in decimals too, for as long as their zeros can be counted."""
    return np.format_float_positional(value, 6, fractional=False, trim="-") if 9e-7 < value < 1e-3 else given(value)


def add_legend(axes: Axes, entries: Sequence[tuple[Artist | Any, str]]) -> None:
    """Puts a legend of (artist, label) pairs above the plot, where it hides nothing."""
    labels = [printable(label, 30) for _, label in entries]
    columns = min(len(labels), max(2, 66 // (max(map(len, labels)) + 6)))
    spacing: dict[str, Any] = {"columnspacing": 1.0, "handlelength": 1.5, "handletextpad": 0.5, "borderaxespad": 0.1}
    axes.figure.legend([handle for handle, _ in entries], labels, loc="outside upper right", ncols=columns, **spacing)


def as_chart(axes: Axes, title: str, note: str = "") -> Chart:
    """The figure of these axes as a block of inline SVG."""
    figure, text = axes.get_figure(root=True), io.StringIO()
    assert figure is not None
    figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    return Chart(title, re.sub(r"<[^>]*>\s*(?=<)|<[^>]*>", _tidy_tag, svg[svg.index("<svg") :]), note)


def _tidy_tag(tag: re.Match[str]) -> str:
    """Ids would repeat from chart to chart, and a hundredth of a point is fine enough."""
    tidy = _CLUTTER.sub(lambda found: " " * found[0].startswith("\n"), tag[0].rstrip())
    return re.sub(r"(\.\d\d)\d+", r"\1", tidy)
