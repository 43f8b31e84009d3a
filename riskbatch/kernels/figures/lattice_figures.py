"""The figures of a rounded law that is known only up to some cell, with what may be wrong with each."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.figures.measures import TIE
from riskbatch.kernels.jit import kernel, routine

LUMPY_CELLS = 3.0
"""How far rounding may move the quantile of a law that is not smooth."""
NEIGHBOURS = 7
"""A law is judged by this many cells on each side of a quantile."""
_CELLS_A_ROUGHNESS = 6.0  # a lump of up to a dozen rounded amounts moves a quantile by less than this


class LowerLaw(NamedTuple):
    """The first cells of a law. With its mean they give every figure that lies among them."""

    laws: Floats  # by rule and cell
    means: Floats  # by rule, in money
    start: float  # the value of the first cell
    unit: float
    lowest: float  # of the true sum, which rounding can pass
    highest: float
    blur: float  # how far rounding moves one amount; 0 if nothing is rounded
    left_out: float  # the probability that both rules may have lost


@routine
def _tails(law: LowerLaw) -> tuple[Floats, Floats]:
    """P(X > value) and E(X - value)+, by rule and cell."""
    cells = law.laws.shape[1]
    beyond, excess = np.empty((2, cells)), np.empty((2, cells))
    mass, mean, check_mass, check_mean = 1.0, law.means[0] - law.start, 1.0, law.means[1] - law.start
    for cell in range(cells):  # both rules in one loop, as each sum waits for its last term
        mass, check_mass = mass - law.laws[0, cell], check_mass - law.laws[1, cell]
        beyond[0, cell], excess[0, cell] = mass, max(mean, 0.0)
        beyond[1, cell], excess[1, cell] = check_mass, max(check_mean, 0.0)
        mean, check_mean = mean - mass * law.unit, check_mean - check_mass * law.unit
    return beyond, excess


@routine
def _crossing(law: LowerLaw, beyond: Floats, target: float, side: float, known: int) -> tuple[int, float]:
    """The first cell with at most `target` beyond it, if all doubt counts `side` times; and the place in cells.

    That cell is not before the `known` one.
    """
    before = 1.0
    for cell in range(max(known - 1, 0), beyond.shape[1]):
        mass = beyond[0, cell] + side * (abs(beyond[0, cell] - beyond[1, cell]) + law.left_out)
        if mass <= target:
            return cell, cell + 0.5 - (target - mass) / (before - mass)
        before = mass
    return beyond.shape[1], beyond.shape[1] - 0.5


@routine
def _roughness(masses: Floats, cell: int) -> float:
    """The largest bend near the cell, beside the least mass there. Lumps of a few defaults show as bends."""
    if not NEIGHBOURS <= cell < len(masses) - NEIGHBOURS:
        return math.inf
    bend = 0.0
    for near in range(cell - NEIGHBOURS + 1, cell + NEIGHBOURS):
        bend = max(bend, abs(masses[near] - 0.5 * (masses[near - 1] + masses[near + 1])))
    least = min(masses[cell - 1], masses[cell], masses[cell + 1])
    return bend / least if least > 0 else math.inf


@routine
def _is_smooth_at(strike: float, law: LowerLaw) -> bool:
    if not law.lowest < strike < law.highest:
        return True
    return _CELLS_A_ROUGHNESS * _roughness(law.laws[0], int((strike - law.start) / law.unit)) < 1


@routine
def _excess_over(strike: float, law: LowerLaw, beyond: Floats, excess: Floats) -> tuple[float, float, float]:
    """E(X - strike)+ by both rules, and what rounding the mass near the strike may add. NaN if it is not covered."""
    place, cells = (strike - law.start) / law.unit, beyond.shape[1]
    if strike >= law.highest:
        return 0.0, 0.0, 0.0
    if strike <= law.lowest or place < 0:
        return law.means[0] - strike, law.means[1] - strike, 0.0
    if place >= cells:
        return math.nan, math.nan, math.nan
    cell, near = int(place), 0.0
    for other in range(max(cell - 1, 0), min(cell + 3, cells)):
        near += law.laws[0, other] * min(max(law.blur / law.unit + 0.5 - abs(other - place), 0.0), 1.0)
    passed = (place - cell) * law.unit
    fine, coarse = excess[0, cell] - beyond[0, cell] * passed, excess[1, cell] - beyond[1, cell] * passed
    return max(fine, 0.0), max(coarse, 0.0), near * law.blur / 2


@kernel
def read_figures(law: LowerLaw, levels: Floats, layers: Floats, found: Floats) -> None:
    """Fills in the first columns of `found`, which are 0: the quantiles, the shortfalls and the layers' filled shares.

    Its rows are the figures, their doubt from the nodes, the error that rounding may hide from a comparison, and
    the smoothness. That is 0 where the law is lumpy at the figure. Else it is 1, or for a quantile how many times
    as far as its shortfall a little noise moves it, if that is more.

    A figure beyond the cells is NaN. Where the law is smooth, a quantile is interpolated within its cell.
    """
    count, cells = len(levels), law.laws.shape[1]
    beyond, excess = _tails(law)
    is_whole = law.start + cells * law.unit > law.highest
    for index in range(count):
        rarity, shortfall = 1.0 - levels[index], count + index
        low_cell, low = _crossing(law, beyond, rarity * (1.0 + TIE), -1.0, 0)
        cell, place = _crossing(law, beyond, rarity * (1.0 + TIE), 0.0, low_cell)
        if cell == cells and not is_whole:
            found[0, index] = found[0, shortfall] = math.nan
            continue
        high_cell, high = _crossing(law, beyond, rarity * (1.0 + TIE), 1.0, cell)
        hidden = _CELLS_A_ROUGHNESS * _roughness(law.laws[0], cell)
        is_smooth = hidden < 1 and law.blur > 0
        doubt = float(max(high_cell - cell, cell - low_cell))
        if is_smooth or (doubt and law.blur):
            doubt = max(high - place, place - low)
        if high_cell == cells and not is_whole:
            doubt = max(doubt, (law.highest - law.start) / law.unit - cell)
        quantile = min(max(law.start + law.unit * (place if is_smooth else cell), law.lowest), law.highest)
        found[0, index], found[1, index] = quantile, doubt * law.unit
        found[2, index] = (hidden if is_smooth else LUMPY_CELLS) * law.blur
        if is_smooth:
            slope = abs(law.laws[0, cell + 2] - law.laws[0, cell - 2]) / 4
            found[3, index] = max(slope * rarity / (law.laws[0, cell] * law.laws[0, cell]), 1.0)
            found[3, shortfall] = 1.0
        fine, coarse, near = _excess_over(quantile, law, beyond, excess)
        found[0, shortfall] = min(quantile + fine / rarity, law.highest)
        found[1, shortfall] = abs(fine - coarse) / rarity
        found[2, shortfall] = near / rarity if is_smooth else law.blur
    for index in range(layers.shape[1]):
        column, width = 2 * count + index, layers[1, index] - layers[0, index]
        above_bottom = _excess_over(layers[0, index], law, beyond, excess)
        above_top = _excess_over(layers[1, index], law, beyond, excess)
        share = (above_bottom[0] - above_top[0]) / width
        found[0, column] = min(max(share, 0.0), 1.0)
        found[1, column] = abs((above_bottom[1] - above_top[1]) / width - share)
        found[2, column] = (above_bottom[2] + above_top[2]) / width
        found[3, column] = _is_smooth_at(layers[0, index], law) and _is_smooth_at(layers[1, index], law)
