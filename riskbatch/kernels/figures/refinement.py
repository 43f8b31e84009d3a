"""Figures as ever finer lattices show them: their errors, and the lattice that each date needs next.

A date's figures are a row of `FIGURE` records: the quantiles, the shortfalls, the layers and the standard deviation.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.figures.figure_errors import allowed_in_layer, allowed_in_money
from riskbatch.kernels.figures.lattice_figures import LUMPY_CELLS, NEIGHBOURS
from riskbatch.kernels.jit import kernel, routine

_FIELDS = [
    ("place", float),  # the value up to which it needs the law in detail
    ("value", float),  # from the last lattice that covered it, as are the errors and what follows them
    ("node_error", float),
    ("hidden_error", float),
    ("bias", float),
    ("allowed", float),  # the three errors together
    ("unit", float),
    ("blur", float),
    ("noise", float),
    ("lattices", np.int64),  # how many have covered it
    ("is_fresh", np.int64),  # whether the date's last lattice did
]
FIGURE = np.dtype((np.record, _FIELDS))
Record: TypeAlias = Any
Records: TypeAlias = Any

SHARED_CELLS = 2048
"""Up to this size, one lattice serves figures that would need less of a lattice each."""
_MOST_DIVISIONS = 32  # of a cell in one go: a coarse lattice says only roughly where a figure lies
_FIRST_DIVISIONS = 4  # the fewest for a quantile, as the bias is judged the more harshly the closer two lattices are
_CELLS_A_FIGURE = 8.0  # a smooth quantile needs about this many cells below it, over the root of the tolerance
_FIRST_GUESS = 0.27  # of the unit at which a layer's hidden error alone would be allowed; its bias is ten times that
_LUMPY_MARGIN = 1.35  # room for the bias and the nodes' error, as a near miss costs twice the cells
_WORTH_A_TRY = 2.5  # a lattice on which lumps may prove smooth must be this much coarser than one that is sure to do
_SMOOTH_POWER = 1.5  # a bias falls with the square of the noise where the law is smooth, and at a lump with the noise
_NODES_SHARE = 0.3  # of the allowed error; nodes that take more are refined


class Rounding(NamedTuple):
    """What a lattice does to a sum, in money."""

    unit: float
    start: float  # the value of the first cell
    reach: float  # and of the last
    origin: float  # of the sum
    lowest: float
    blur: float  # how far rounding moves one amount
    noises: Floats  # by date, in proportion to the standard deviation that rounding adds; 0 if nothing is rounded
    variance_rate: float  # about the most variance that rounding adds for each unit that the sum moves
    is_lowest_exact: bool  # whether only a sum in which no name moves can end at the lowest value
    has_granular_part: bool


class Demands(NamedTuple):
    """What the figures are judged by; see `LawRequest`."""

    levels: int
    layer_ends: Integers
    layer_floors: Floats
    tolerance: float
    may_be_negative: bool


@routine
def _bias(figure: Record, change: float, unit: float, noise: float, power: float) -> float:
    """The bias on a new lattice that moves the figure by `change`; infinite if there is nothing to compare."""
    if figure.unit <= unit:
        return float(figure.bias) if figure.lattices else math.inf
    return change / max(math.pow(figure.noise / noise, power) - 1, 0.7) if noise else 0.0


@routine
def _least_bias(figure: Record, hidden_error: float, rounding: Rounding) -> float:
    """The bias that the variance of rounding gives a smooth figure, if its change cannot be trusted to show it.

    That is so if the lattice before summed small names by their moments, as that error can cancel the change.
    """
    if not rounding.blur or figure.blur <= figure.unit:
        return 0.0
    variance: float = rounding.variance_rate * abs(figure.place - rounding.origin)
    # The hidden error is the density there times the square of the blur.
    return hidden_error * variance / (2 * rounding.blur * rounding.blur)


@routine
def _take(figure: Record, readings: Floats, column: int, bias: float, rounding: Rounding, noise: float) -> None:
    figure.value, figure.node_error, figure.hidden_error = readings[0, column], readings[1, column], readings[2, column]
    figure.bias, figure.unit, figure.blur, figure.noise = bias if noise else 0.0, rounding.unit, rounding.blur, noise
    figure.lattices, figure.is_fresh = figure.lattices + 1, 1


@routine
def _take_level(row: Records, level: int, beyond: int, readings: Floats, rounding: Rounding, noise: float) -> None:
    """Takes the quantile in the column `level` and its shortfall in the column `beyond`."""
    quantile, shortfall, value = row[level], row[beyond], readings[0, level]
    if math.isnan(value):
        if quantile.place < rounding.reach:  # it was looked for and not found, so it lies further out
            quantile.place = shortfall.place = rounding.reach + (rounding.reach - rounding.start) / 2
        return
    quantile.place = shortfall.place = value
    change, shortfall_change = abs(value - quantile.value), abs(readings[0, beyond] - shortfall.value)
    if readings[2, level] < rounding.blur:
        # A smooth quantile moves with its shortfall, which a coarse lattice shows far more steadily.
        change = shortfall_change * readings[3, level]
    least = _least_bias(shortfall, readings[2, beyond], rounding)
    # The power is 1, as the far tail also feels lumps too fine to show, and the summing by moments.
    for figure, column, moved in ((quantile, level, change), (shortfall, beyond, shortfall_change)):
        bias = max(_bias(figure, moved, rounding.unit, noise, 1.0), least * readings[3, column])
        _take(figure, readings, column, bias, rounding, noise)
        if value == rounding.lowest and rounding.is_lowest_exact:
            figure.hidden_error = figure.bias = 0.0


@routine
def _layer_bias(layer: Record, readings: Floats, column: int, rounding: Rounding, noise: float) -> float:
    if layer.place <= rounding.lowest:
        return 0.0
    if not layer.lattices and not rounding.has_granular_part:
        # With nothing to compare there is still a bound: the bias if every name moved and was split evenly.
        return readings[2, column] * (noise / rounding.unit) * (noise / rounding.unit) / 4
    change = abs(readings[0, column] - layer.value)
    if not readings[3, column]:
        return _bias(layer, change, rounding.unit, noise, 1.0)
    least = _least_bias(layer, readings[2, column], rounding)
    return max(_bias(layer, change, rounding.unit, noise, _SMOOTH_POWER), least)


@kernel
def take_readings(figures: Records, readings: Floats, levels: int, rounding: Rounding) -> None:
    """Takes the figures that one lattice covers at some dates. `readings` has what `read_figures` finds by date."""
    for date in range(len(figures)):
        row, found, noise = figures[date], readings[date], rounding.noises[date]
        for figure in row:
            figure.is_fresh = 0
        for level in range(levels):
            _take_level(row, level, levels + level, found, rounding, noise)
        for column in range(2 * levels, len(row)):
            if not math.isnan(found[0, column]):
                bias = _layer_bias(row[column], found, column, rounding, noise)
                _take(row[column], found, column, bias, rounding, noise)


@routine
def _allow(figures: Records, date: int, demands: Demands) -> None:
    levels, ends, floors, tolerance, may_be_negative = demands
    row = figures[date]
    for column in range(len(row)):
        figure, layer = row[column], column - 2 * levels
        figure.allowed = math.inf
        if not 0 <= layer < len(ends):
            if levels:
                figure.allowed = allowed_in_money(figure.value, row[-1].value, tolerance, may_be_negative)
        elif date <= ends[layer]:
            final_share = figures[ends[layer], column].value
            figure.allowed = allowed_in_layer(figure.value, final_share, floors[layer], tolerance)


@routine
def _is_unsettled(figure: Record) -> bool:
    return bool(figure.node_error + figure.hidden_error + figure.bias > figure.allowed)


@routine
def _needs_more_nodes(figure: Record) -> bool:
    least = max(_NODES_SHARE * figure.allowed, (figure.hidden_error + figure.bias) / 2)
    return bool(figure.is_fresh) and _is_unsettled(figure) and bool(figure.node_error > least)


@routine
def _wanted_unit(row: Records, column: int, demands: Demands) -> float:
    """A unit at which an unsettled figure is likely to meet its allowed error."""
    figure = row[column]
    unit: float = figure.unit
    hidden: float = figure.hidden_error
    room: float = max(figure.allowed - min(figure.node_error, _NODES_SHARE * figure.allowed), 1e-300)
    if not figure.noise:
        return unit
    lumpy = room / (LUMPY_CELLS * _LUMPY_MARGIN * max(float(figure.blur) / unit, 1.0))
    if figure.lattices == 1 and column >= 2 * demands.levels:  # nothing shows the bias yet
        return _FIRST_GUESS * unit * math.sqrt(room / hidden)
    if figure.lattices == 1:
        smooth = room / math.sqrt(demands.tolerance) / _CELLS_A_FIGURE
        if column < demands.levels and smooth >= unit and hidden >= LUMPY_CELLS * figure.blur:
            return lumpy  # it is lumpy on cells that would do for a smooth law
        return min(smooth, unit / _FIRST_DIVISIONS)
    wanted = 0.8 * unit * math.sqrt(room / (figure.bias + hidden))
    if column >= demands.levels:
        return wanted
    # What lumps hide falls only with the root of the unit, until they are all that is left.
    resolving = unit * (0.6 * room / hidden) * (0.6 * room / hidden)
    return max(min(wanted, resolving if resolving > _WORTH_A_TRY * lumpy else lumpy), min(lumpy, unit / 2))


@routine
def _next_unit(row: Records, farthest: int, start: float, demands: Demands) -> float:
    """One that suits the farthest figure in doubt, and those nearer to `start` if they add few cells."""
    figure = row[farthest]
    unit: float = figure.unit
    is_fine = figure.hidden_error + figure.bias < (1 - _NODES_SHARE) * figure.allowed
    if not figure.noise or (is_fine and _needs_more_nodes(figure)) or farthest == len(row) - 1:
        return unit
    wanted = _wanted_unit(row, farthest, demands)
    finest = min(wanted, (figure.place - start) / SHARED_CELLS)
    for column in range(len(row)):
        own = _wanted_unit(row, column, demands) if _is_unsettled(row[column]) else math.inf
        wanted = min(wanted, own) if own >= finest else wanted
    divisions = max(unit / max(wanted, unit / _MOST_DIVISIONS), 2.0)
    # Cells that divide the old ones can only have less bias. Beside a lump's error the bias is small anyway.
    is_lumpy = farthest < demands.levels and figure.lattices > 1 and figure.hidden_error >= LUMPY_CELLS * unit
    return unit / (divisions if is_lumpy else math.ceil(divisions))


@routine
def _reach(row: Records, farthest: Record, start: float, unit: float) -> float:
    """How far the next lattice goes. Its joint with the coarser law must not fall close to a figure."""
    reach: float = farthest.place
    before = -math.inf
    while reach > before:
        before = reach
        for figure in row:
            if figure.place <= before + 0.1 * (before - start):
                margin = 0.03 * (figure.place - start) + 2 * farthest.unit + 2 * NEIGHBOURS * unit
                reach = max(reach, figure.place + margin)
    return reach


@kernel
def next_lattices(figures: Records, first: int, end: int, start: float, shared_unit: float, demands: Demands) -> Floats:
    """For the dates from `first` to `end`: the next lattice's unit and its reach, and 1 if it needs more nodes.

    The unit is 0 if all figures of the date are settled. The lattices begin at `start`.
    """
    wanted = np.zeros((end - first, 3))
    for date in range(first, end):
        _allow(figures, date, demands)
        row, plan, farthest = figures[date], wanted[date - first], -1
        for column in range(len(row)):
            if _is_unsettled(row[column]) and (farthest < 0 or row[column].place > row[farthest].place):
                farthest = column
            if _needs_more_nodes(row[column]):
                plan[2] = 1.0
        if farthest >= 0:
            unit = _next_unit(row, farthest, start, demands)
            plan[0] = shared_unit if unit < 2 * shared_unit else unit
            plan[1] = _reach(row, row[farthest], start, plan[0])
    return wanted
