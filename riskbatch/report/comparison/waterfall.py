"""A bridge as a waterfall chart."""

import numpy as np

from riskbatch.report.blocks import Chart
from riskbatch.report.canvas import GREY, NAVY, RED, TEAL, as_chart, label_axis, new_axes
from riskbatch.report.comparison.causes import Bridge
from riskbatch.report.formatting import amount

_THICKNESS = 0.62


def waterfall(bridge: Bridge) -> Chart:
    """A bar for each step that moves the figure, from where the one before it ended.

    The axis spans the steps and not the whole figure, so the two ends are marks and not bars.
    """
    steps = [step for step in bridge.steps if step.change]
    changes = np.array([step.change for step in steps])
    reached = bridge.old + np.append(0.0, np.cumsum(changes))
    last = len(steps) + 1
    axes = new_axes(max(1.9, 0.75 + 0.3 * (last + 1)), grid="x")
    axes.barh(range(1, last), changes, _THICKNESS, reached[:-1], color=[RED if one > 0 else TEAL for one in changes])
    axes.vlines(reached, np.arange(last), np.arange(last) + 1, color=GREY, linewidth=0.7, zorder=0.9)
    axes.plot([bridge.old, bridge.new], [0, last], "D", color=NAVY, markersize=6)
    texts = [amount(bridge.old), *("+" * bool(one > 0) + amount(one, 3) for one in changes), amount(bridge.new)]
    edges = [bridge.old, *np.maximum(reached[:-1], reached[1:]), bridge.new]
    for place, (text, edge) in enumerate(zip(texts, edges, strict=True)):
        weight = "bold" if place in (0, last) else "normal"
        axes.annotate(text, (edge, place), (7, 0), textcoords="offset points", va="center", fontsize=8.5, weight=weight)
    span = max(np.ptp(reached), 1e-4 * abs(bridge.old)) or 1.0
    axes.set_xlim(reached.min() - 0.06 * span, reached.max() + 0.34 * span)
    axes.set_yticks(range(last + 1), ["Old", *(step.label for step in steps), "New"])
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(last + 0.6, -0.6)
    label_axis(axes.xaxis, "Loss", "money")
    return as_chart(axes, bridge.title)
