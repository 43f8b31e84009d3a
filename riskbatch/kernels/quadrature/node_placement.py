"""Nodes for integrals over the common factor.

A conditional law moves by its own width when the factor moves by 1 / sqrt(information), the Fisher information
that the names' exits hold about the factor. Nodes are spaced by that distance and the spacing is then smoothed,
which makes the rule a trapezoid rule in a smooth variable: it converges exponentially, and every second node
gives a rule to check it with.
"""

import math

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, reduction, routine
from riskbatch.kernels.jit.intrinsics import same_bits
from riskbatch.kernels.maths.special import exp, expm1
from riskbatch.kernels.maths.student import is_student, link_degrees, log1p
from riskbatch.kernels.recursion.conditional import NORMAL, Exits

GROWTH = 0.15  # the most that one gap between nodes may exceed its neighbour, as a share
WIDTHS_A_GAP = 0.75
NORMAL_GAP, _OTHER_GAP = 0.55, 0.35  # the gaps in the argument that one name alone needs, by link
_SURVEY_STRIDE = 2.0

_BLUR, _BLUR_REACH = 2.0, 15
_DISTANCES = np.arange(-_BLUR_REACH, _BLUR_REACH + 1.0)
_SLOPE_FILTER = np.exp(-0.5 * ((_DISTANCES + 0.5) / _BLUR) ** 2) / (_BLUR * math.sqrt(2 * math.pi))
_PASSED = np.array(
    [0.5 * math.erfc((d + 0.5) / _BLUR / math.sqrt(2)) for d in range(-_BLUR_REACH - 1, _BLUR_REACH + 1)]
)
_GAP_FILTER = -np.diff(_PASSED)
_SHIFT_FILTER = _PASSED[1:] - (_DISTANCES < 0)


@reduction
def _information(exits: Exits, date: int, count: Floats, factor: float, scale: float) -> float:
    information = 0.0
    for kind in range(len(exits.link)):
        offset, slope = exits.offset, exits.slope
        if exits.link[kind] == NORMAL:
            for name in range(len(count)):
                argument = offset[kind, date, name] * scale + slope[kind, name] * factor
                information += count[name] * slope[kind, name] * slope[kind, name] * _normal_information(argument)
        elif is_student(exits.link[kind]):
            degrees = link_degrees(exits.link[kind])
            for name in range(len(count)):
                argument = offset[kind, date, name] * scale + slope[kind, name] * factor
                information += count[name] * slope[kind, name] ** 2 * _student_information(degrees, argument)
        else:
            for name in range(len(count)):
                information += count[name] * _frailty_information(offset[kind, date, name] + factor)
    return information


@inline
def _normal_information(argument: float) -> float:
    return 0.64 * exp(-0.37 * argument * argument)


@inline
def _student_information(degrees: float, argument: float) -> float:
    power = degrees / 2 + 1
    return 0.64 * exp(-power * log1p(0.37 * min(argument * argument, 1e300) / power))


@inline
def _frailty_information(argument: float) -> float:
    rate = exp(min(max(argument, -100.0), 5.0))
    return rate * rate / expm1(rate)


@inline
def _lone_density(exits: Exits, date: int, factor: float, scale: float, reach: float) -> float:
    """Nodes a unit that follow each name's own probability, and that cannot step over one that is far away."""
    offset, slope, densest = exits.offset, exits.slope, 0
    for kind in range(len(exits.link)):
        least = NORMAL_GAP if exits.link[kind] == NORMAL else _OTHER_GAP
        for name in range(slope.shape[1]):
            distance = max(abs(offset[kind, date, name] * scale + slope[kind, name] * factor) - reach, 0.0)
            # Positive numbers are ordered as their bits, and a maximum of integers runs in vector lanes.
            densest = max(densest, same_bits(abs(slope[kind, name]) / (least + GROWTH * distance)))
    return same_bits(densest)


@inline
def _between(points: Floats, values: Floats, index: int, x: float) -> tuple[int, float]:
    """Linear interpolation for an x that only rises; `index` remembers the place."""
    while index < len(points) - 2 and points[index + 1] < x:
        index += 1
    share = min((x - points[index]) / (points[index + 1] - points[index]), 1.0)
    return index, values[index] + share * (values[index + 1] - values[index])


@routine
def _longer(buffer: Floats, length: int) -> Floats:
    longer = np.empty(2 * length)
    for i in range(len(buffer)):
        longer[i] = buffer[i]
    return longer


@routine
def _survey(
    exits: Exits, date: int, scale: float, count: Floats, limits: Floats, reach: float
) -> tuple[Floats, Floats]:
    """The largest safe gap at points across the factor's range."""
    points, gaps = np.empty(128), np.empty(128)
    used, place, x = 0, 0, limits[0, 0]
    while True:
        place, limit = _between(limits[0], limits[1], place, x)
        information, lone = _information(exits, date, count, x, scale), _lone_density(exits, date, x, scale, reach)
        if used == len(points):
            points, gaps = _longer(points, used), _longer(gaps, used)
        points[used] = x
        gaps[used] = 1.0 / math.sqrt(information / (WIDTHS_A_GAP * WIDTHS_A_GAP) + lone * lone + 1.0 / (limit * limit))
        used += 1
        if x >= limits[0, -1]:
            break
        x += _SURVEY_STRIDE * gaps[used - 1]
    for i in range(1, used):
        gaps[i] = min(gaps[i], gaps[i - 1] + GROWTH * (points[i] - points[i - 1]))
    for i in range(used - 2, -1, -1):
        gaps[i] = min(gaps[i], gaps[i + 1] + GROWTH * (points[i + 1] - points[i]))
    return points[:used], gaps[:used]


@routine
def _walk(points: Floats, gaps: Floats, end: float, spacing: float) -> Floats:
    """Successive gaps from the first point to beyond `end`, with copies of the outer ones on both sides."""
    steps = np.empty(256)
    used, place, x, step = _BLUR_REACH, 0, points[0], spacing * gaps[0]
    beyond = 0
    while beyond < 2 * _BLUR_REACH:
        if x < end:
            place, gap = _between(points, gaps, place, x + 0.5 * step)
            step = spacing * gap
        else:
            beyond += 1
        if used == len(steps):
            steps = _longer(steps, used)
        steps[used] = step
        used += 1
        x += step
    for i in range(_BLUR_REACH):
        steps[i] = steps[_BLUR_REACH]
    return steps[:used]


@routine
def _blur(steps: Floats, weights: Floats, blurred: Floats) -> None:
    for node in range(len(blurred)):
        total = 0.0
        for i in range(2 * _BLUR_REACH + 1):
            total += steps[node + i] * weights[i]
        blurred[node] = total


@kernel
def place_nodes(
    exits: Exits, count: Floats, dates: Integers, scales: Floats, limits: Floats, spacing: float, reach: float
) -> tuple[Integers, Floats, Floats]:
    """One rule for each date and scale: where each rule starts, the nodes, and the width that each stands for.

    `limits` has points that span the factor's range in its first row, and the gaps that the factor's own density
    allows there in its second. A name is followed closely while its argument is within `reach` of 0.
    """
    starts = np.zeros(len(dates) + 1, dtype=np.int64)
    nodes, widths = np.empty(128 * len(dates)), np.empty(128 * len(dates))
    used, end = 0, limits[0, -1]
    for rule in range(len(dates)):
        points, gaps = _survey(exits, dates[rule], scales[rule], count, limits, reach)
        steps = _walk(points, gaps, end, spacing)
        x = points[0]
        for i in range(len(_SHIFT_FILTER)):
            x += steps[i] * _SHIFT_FILTER[i]
        most = used + len(steps) - 2 * _BLUR_REACH
        if most > len(nodes):
            nodes, widths = _longer(nodes, most), _longer(widths, most)
        # The smooth map's slope at each node, and the distance to the next one.
        _blur(steps, _SLOPE_FILTER, widths[used:most])
        _blur(steps, _GAP_FILTER, nodes[used:most])
        while used < most:
            gap, nodes[used] = nodes[used], x
            used += 1
            if x >= end:
                break
            x += gap
        starts[rule + 1] = used
    return starts, nodes[:used], widths[:used]
