"""First exit of a Brownian motion on a random clock: a contour integral through the integrand's saddle point.

It serves the cells (a barrier and a date) that `clock_series` leaves open. Nothing is subtracted, so
small probabilities keep their relative accuracy. A point w of the contour is held as its offset from the pole at
|drift|, which keeps its digits when the drift is strong.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.first_exit.black_cox import eventual_exit_probability
from riskbatch.kernels.first_exit.clock_series import Firm, fill_series, series_scratch
from riskbatch.kernels.first_exit.clock_transforms import REGIME, fill_moment_bounds, fill_transform
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, whole_vectors
from riskbatch.kernels.maths.complex_math import complex_exp, complex_expm1, reciprocal, scaled
from riskbatch.kernels.maths.special import exp, log

# A cell's rule: the saddle's offset, the scale of the nodes around it, the log of the integrand there, and so on.
_SADDLE, _SCALE, _HEIGHT, _TIME, _COARSE, _FINE, _SIZES, _END, _SINGULAR, _SLOPE, _SIDE, _RESULT = range(12)
_SEARCH_RANGE, _SEARCH_STEPS = 36.0, 13  # in the log of the offset, which is then known to 0.5%
_NUDGE, _REGIME_NUDGE = 1e-6, 1e-40  # a chain's transform keeps the digits of a tiny phase, but wraps a large one
_LEAN = 0.4
_NODES = 16
_FIRST_STEP, _HALVINGS, _LAST_NODE = 3 / 32, 11, 64.0
_AGREEMENT, _ROUNDING, _DIED_OUT = 1e-9, 2e-15, 1e-16
_UNDERFLOW, _NEGLIGIBLE, _MOST_NOISE = -650.0, -32.0, 1e-10


class _Points(NamedTuple):
    """The clock, and work arrays for the points at which its transform is wanted."""

    kind: int
    clock: Floats
    times: Floats
    saddles: Floats
    heights: Floats
    sides: Floats
    u: Complexes
    transform: Complexes
    offsets: Complexes
    values: Complexes


@inline
def _facing(firm: Firm, side: float) -> Firm:
    """The firm whose first barrier is this one's first (side 0) or second (side 1)."""
    return firm[1] if side else firm[0], firm[0] if side else firm[1], -firm[2] if side else firm[2]


@routine
def _transform(points: _Points, count: int) -> None:
    """Not `inline`: that would copy every clock's code into each caller."""
    fill_transform(points.kind, points.clock, points.u, points.times, points.transform[:count])


@routine
def _fill_limits(points: _Points, firm: Firm, rules: Floats) -> None:
    """The offset of the transform's singularity, and for the saddle an offset that it does not pass."""
    for cell in range(rules.shape[1]):
        points.times[cell], points.u[cell] = rules[_TIME, cell], 1.0 / rules[_TIME, cell]
    _transform(points, rules.shape[1])
    fill_moment_bounds(points.kind, points.clock, points.times, rules[_SINGULAR])
    for cell in range(rules.shape[1]):
        time, distance, pole = points.times[cell], _facing(firm, rules[_SIDE, cell])[0], abs(firm[2])
        bound = 2.0 * min(rules[_SINGULAR, cell], 1e100)
        singular = rules[_SINGULAR, cell] = bound / (math.sqrt(pole * pole + bound) + pole)
        mean_clock = max(-points.transform[cell].real, 1e-30) * time  # a lower bound, by Jensen's inequality
        beyond_saddle = distance / mean_clock + math.sqrt(2.0 / mean_clock)
        rules[_SADDLE, cell] = min(beyond_saddle, singular - min(0.02 * singular, 1.0 / distance))


@routine
def _find_saddles(points: _Points, firm: Firm, rules: Floats) -> None:
    """Bisects the slope of the log integrand in the log of the offset, for all cells in step.

    A small imaginary step gives the transform's slope with its value. The other barrier's factor is left out, as
    its slope is below 1. The last two slopes give the curvature.
    """
    sides, pole = rules[_SIDE], abs(firm[2])
    offsets, slopes, bends, u, transform = rules[_SADDLE], rules[_SLOPE], rules[_SCALE], points.u, points.transform
    step, nudge = _SEARCH_RANGE, _REGIME_NUDGE if points.kind == REGIME else _NUDGE
    for cell in range(len(offsets)):
        slopes[cell] = 1.0
    for _ in range(_SEARCH_STEPS):
        step *= 0.5
        up, down = exp(step), exp(-step)
        for cell in range(len(offsets)):
            offsets[cell] *= up if slopes[cell] < 0.0 else down
            u[cell] = scaled(-offsets[cell] * (pole + 0.5 * offsets[cell]), complex(1.0, nudge))
        _transform(points, len(offsets))
        for cell in range(len(offsets)):
            offset, w = offsets[cell], pole + offsets[cell]
            along_u = transform[cell].imag * (1.0 / nudge) - 1.0
            slope = along_u * w / (pole + 0.5 * offset) + offset / w - offset * _facing(firm, sides[cell])[0]
            bends[cell], slopes[cell] = abs(slope - slopes[cell]), slope
    for cell in range(len(offsets)):
        offset, curvature = offsets[cell], max(bends[cell] / step, 1.0)
        rules[_SCALE, cell] = min(offset / math.sqrt(curvature), rules[_SINGULAR, cell] - offset)
        distance, _, drift = _facing(firm, sides[cell])
        exponent = transform[cell].real - (drift + pole + offset) * distance
        rules[_HEIGHT, cell] = exponent + log(-(pole + offset) / u[cell].real)


@inline
def _repeat(value: float, out: Floats, first: int) -> None:
    for node in range(_NODES):
        out[np.uint64(first + node)] = value


@routine
def _place_nodes(points: _Points, rules: Floats, grid: tuple[float, float]) -> int:
    """The nodes `first + n step` of each rule that reaches `first`, one rule after the other; returns their number.

    A node's value starts as its height above the real axis, with the rate at which that grows as imaginary part.
    """
    first, step = grid
    unscaled, values, count = points.transform[:_NODES], points.values, 0
    for node in range(len(unscaled)):
        growth = exp(first + node * step)
        unscaled[node] = scaled(0.5, complex(growth - 1.0 / growth, growth + 1.0 / growth))
    for cell in range(rules.shape[1]):
        if rules[_END, cell] > first:
            scale = rules[_SCALE, cell]
            for node in range(len(unscaled)):
                values[np.uint64(count + node)] = scaled(scale, unscaled[node])
            _repeat(rules[_TIME, cell], points.times, count)
            _repeat(rules[_SADDLE, cell], points.saddles, count)
            _repeat(rules[_HEIGHT, cell], points.heights, count)
            _repeat(rules[_SIDE, cell], points.sides, count)
            count += _NODES
    return count


@routine
def _fill_integrand(points: _Points, firm: Firm, count: int) -> None:
    """Relative to its height at the saddle, and times the path's slope. Short loops let the processor overlap them."""
    width, pole = firm[0] + firm[1], abs(firm[2])
    offsets, u, transform, values = points.offsets, points.u, points.transform, points.values
    saddles, heights, sides = points.saddles, points.heights, points.sides
    for point in range(count):
        rise, speed, start = values[point].real, values[point].imag, pole + saddles[point]
        radius = math.sqrt(start * start + rise * rise)
        lean = _LEAN * rise / (radius * (radius + start))
        offset = saddles[point] + lean * rise * radius
        offsets[point] = complex(offset, rise)
        values[point] = scaled(speed, complex(pole + offset, rise) * complex(lean * (radius + start), 1.0))
    for point in range(count):
        u[point] = -offsets[point] * (scaled(0.5, offsets[point]) + pole)
    _transform(points, count)
    for point in range(count if width < math.inf else 0):
        values[point] *= complex_expm1(scaled(-2.0 * _facing(firm, sides[point])[1], offsets[point] + pole))
    for point in range(count if width < math.inf else 0):
        u[point] *= complex_expm1(scaled(-2.0 * width, offsets[point] + pole))
    for point in range(count):
        distance, _, drift = _facing(firm, sides[point])
        exponent = transform[point] - scaled(distance, offsets[point] + (drift + pole)) - heights[point]
        values[point] *= reciprocal(-u[point]) * complex_exp(exponent)


@routine
def _add_block(points: _Points, firm: Firm, rules: Floats, grid: tuple[float, float]) -> bool:
    """Returns whether any rule reaches the block."""
    _fill_integrand(points, firm, _place_nodes(points, rules, grid))
    values, count = points.values, 0
    for cell in range(rules.shape[1]):
        if rules[_END, cell] > grid[0]:
            _add_values(values, count, rules, cell, grid)
            count += _NODES
    return count > 0


@inline
def _add_values(values: Complexes, start: int, rules: Floats, cell: int, grid: tuple[float, float]) -> None:
    """The first pass also yields the rule of twice its step, and finds where the integrand has died out."""
    first, step = grid
    even = odd = 0.0
    sizes, end = rules[_SIZES, cell], first
    for node in range(0, _NODES, 2):
        value = scaled(0.5 if first + node == 0.0 else 1.0, values[start + node])
        even, odd, size = even + value.imag, odd + values[start + node + 1].imag, abs(value.real) + abs(value.imag)
        sizes += 2.0 * step * size
        end = first + (node + 2) * step if size > _DIED_OUT * sizes else end
    if rules[_END, cell] < math.inf:
        rules[_FINE, cell] += 0.5 * step * (even + odd)
        return
    rules[_COARSE, cell] += 2.0 * step * even
    rules[_FINE, cell] += step * (even + odd)
    rules[_SIZES, cell], rules[_END, cell] = sizes, end if end < first + _NODES * step else math.inf


@routine
def _later_exit_is_negligible(points: _Points, firm: Firm, time: float) -> bool:
    """Whether Chernoff's bound rules out a later exit. A strong drift then makes the integrand oscillate for long."""
    distance, pole = firm[0], abs(firm[2])
    for node in range(_NODES):
        offset = pole / (1 << node)
        points.times[node], points.u[node] = time, offset * (pole - 0.5 * offset)
    _transform(points, _NODES)
    lowest = 0.0
    for node in range(_NODES):
        lowest = min(lowest, points.transform[node].real + pole / (1 << node) * distance)
    return lowest < _NEGLIGIBLE


@routine
def _close_converged_rules(points: _Points, firm: Firm, rules: Floats, halving: int, out: Floats) -> bool:
    """Closes the rules that agree with the one before, and prepares any others for half their step."""
    any_open = False
    for cell in range(len(out)):
        if rules[_END, cell] == 0.0:
            continue
        fine, noise, end = rules[_FINE, cell], _ROUNDING * rules[_SIZES, cell], 0.0
        faced = _facing(firm, rules[_SIDE, cell])
        if rules[_END, cell] == math.inf or not noise * exp(rules[_HEIGHT, cell]) < _MOST_NOISE:
            out[cell] = math.nan
        elif abs(fine - rules[_COARSE, cell]) <= _AGREEMENT * abs(fine) + noise:
            out[cell] = fine / math.pi * exp(rules[_HEIGHT, cell]) if abs(fine) > noise else 0.0
        elif halving == 1 and _later_exit_is_negligible(points, faced, rules[_TIME, cell]):
            out[cell] = eventual_exit_probability(faced[0], faced[1], faced[2])
        else:
            out[cell], end, any_open = math.nan, rules[_END, cell], True
        rules[_COARSE, cell], rules[_FINE, cell], rules[_END, cell] = fine, 0.5 * fine, end
    return any_open


@routine
def _integrate(points: _Points, firm: Firm, rules: Floats, out: Floats) -> None:
    """Trapezoid rules for all cells in step, each halved until it settles. A closed rule ends at 0."""
    for cell in range(rules.shape[1]):
        rules[_COARSE, cell] = rules[_FINE, cell] = rules[_SIZES, cell] = rules[_RESULT, cell] = 0.0
        rules[_END, cell] = 0.0 if cell >= len(out) or -math.inf < rules[_HEIGHT, cell] < _UNDERFLOW else math.inf
    for halving in range(_HALVINGS + 1):
        step = _FIRST_STEP / (1 << max(halving - 1, 0))
        first = 0.5 * step if halving else 0.0
        while first < _LAST_NODE and _add_block(points, firm, rules, (first, step)):
            first += _NODES * step
        if not _close_converged_rules(points, firm, rules, halving, out):
            return


@routine
def _fill_open_cells(points: _Points, firm: Firm, times: Floats, scratch: Floats, out: Floats) -> None:
    """Replaces each NaN in `out`, which is barriers by dates."""
    count = 0
    for side in range(len(out)):
        for date in range(len(times)):
            count += math.isnan(out[side, date])
    if count == 0:
        return
    searched = count if count < 3 else whole_vectors(count)  # a full vector costs less than a remainder
    rules, cell = scratch[: (_RESULT + 1) * searched].reshape(_RESULT + 1, searched), 0
    for side in range(len(out)):
        for date in range(len(times)):
            if math.isnan(out[side, date]):
                rules[_TIME, cell], rules[_SIDE, cell] = times[date], side
                cell += 1
    for cell in range(count, searched):
        rules[_TIME, cell], rules[_SIDE, cell] = rules[_TIME, 0], rules[_SIDE, 0]
    _fill_limits(points, firm, rules)
    _find_saddles(points, firm, rules)
    _integrate(points, firm, rules, rules[_RESULT][:count])
    cell = 0
    for side in range(len(out)):
        for date in range(len(times)):
            if math.isnan(out[side, date]):
                out[side, date] = rules[_RESULT, cell]
                cell += 1


@kernel
def clock_exit_probabilities(kind: int, clocks: Floats, firms: Floats, times: Floats, sides: int) -> Floats:
    """Exit probabilities as `sides` barriers by rows by dates; NaN where nothing converges.

    A row of `firms` is a `Firm`, a row of `clocks` a packed clock, and `times` is rows by dates, in years.
    """
    dates = times.shape[1]
    out, cells, series = np.empty((sides, len(times), dates)), np.empty((2, dates)), series_scratch(dates)
    reals, scratch = np.zeros((5, (2 * dates + LANES) * _NODES)), np.empty((4, 2 * dates * _NODES), np.complex128)
    for row in range(len(times)):
        firm, clock = (firms[row, 0], firms[row, 1], firms[row, 2]), clocks[row]
        if firm[0] + firm[1] < math.inf:
            fill_series(kind, clock, firm, times[row], series, cells)
        else:
            for side in range(sides):
                for date in range(dates):
                    cells[side, date] = math.nan if firm[side] < math.inf else 0.0
        points = _Points(
            kind, clock, reals[0], reals[1], reals[2], reals[3], scratch[0], scratch[1], scratch[2], scratch[3]
        )
        _fill_open_cells(points, firm, times[row], reals[4], cells[:sides])
        for side in range(sides):
            for date in range(dates):
                out[side, row, date] = cells[side, date]
    return out
