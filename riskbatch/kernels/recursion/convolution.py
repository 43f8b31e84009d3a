"""Lattice laws, eight side by side, that keep only the window of cells that hold mass.

A law is an array of lanes and a window (first row, end row, cell of the first row). Rows within MARGIN of the
window may be overwritten.
"""

import math

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, any_above, load, splat, store

Window = tuple[int, int, int]
MARGIN = 8
_BLOCK = 8
_BINOMIAL_DEPTH = 45.0  # outcomes rarer than exp(-45) are left out


@inline
def trimmed(law: Floats, window: Window, negligible: Lanes) -> Window:
    """The window without the rows at either end that are negligible in every lane."""
    first, end, cell = window
    while end > first and not any_above(load(law, end - 1), negligible):
        end -= 1
    start = first
    while start < end and not any_above(load(law, start), negligible):
        start += 1
    return start, end, cell + start - first


@routine
def convolve(
    source: Floats, window: Window, taps: Floats, shifts: Integers, used: int, cells: tuple[int, int], target: Floats
) -> Window:
    """Writes to `target` the law after an amount of `shifts[i]` cells with chance `taps[i]`; returns its window.

    Shifts never fall. Only the cells from `cells[0]` to `cells[1]` are kept.
    """
    first, end, cell = window
    if used == 0 or end <= first:
        return MARGIN, MARGIN, cell
    zero = splat(0.0)
    for row in range(1, _BLOCK):
        store(source, first - row, zero)
        store(source, end - 1 + row, zero)
    low = max(cell + shifts[0], cells[0])
    width = max(min(cell + end - first + shifts[used - 1], cells[1] + 1) - low, 0)
    if end - first == 1:
        for out in range(width):
            store(target, MARGIN + out, zero)
        for tap in range(used):
            out = cell + shifts[tap] - low
            if 0 <= out < width:
                store(target, MARGIN + out, load(target, MARGIN + out) + load(taps, tap) * load(source, first))
        return MARGIN, MARGIN + width, low
    oldest, newest = 0, 0
    for out in range(0, width, _BLOCK):
        row = first + low - cell + out
        while newest < used and row - shifts[newest] > first - _BLOCK:
            newest += 1
        while oldest < newest and row - shifts[oldest] >= end:
            oldest += 1
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = zero
        for tap in range(oldest, newest):
            chance, origin = load(taps, tap), row - shifts[tap & 0x7FFFFFFF]  # the mask spares a check for a sign
            sum0 = sum0 + chance * load(source, origin)
            sum1 = sum1 + chance * load(source, origin + 1)
            sum2 = sum2 + chance * load(source, origin + 2)
            sum3 = sum3 + chance * load(source, origin + 3)
            sum4 = sum4 + chance * load(source, origin + 4)
            sum5 = sum5 + chance * load(source, origin + 5)
            sum6 = sum6 + chance * load(source, origin + 6)
            sum7 = sum7 + chance * load(source, origin + 7)
        store(target, MARGIN + out, sum0)
        store(target, MARGIN + out + 1, sum1)
        store(target, MARGIN + out + 2, sum2)
        store(target, MARGIN + out + 3, sum3)
        store(target, MARGIN + out + 4, sum4)
        store(target, MARGIN + out + 5, sum5)
        store(target, MARGIN + out + 6, sum6)
        store(target, MARGIN + out + 7, sum7)
    return MARGIN, MARGIN + width, low


@routine
def add_lone_name(law: Floats, window: Window, chance: Lanes, step: float, top: int) -> Window:
    """Adds a name that moves `step` cells or stays, in place, which halves the memory that a pass goes through.

    The step is split over two cells, keeping its mean. Returns the window, which ends at the cell `top`.
    """
    first, end, cell = window
    zero, stay, shift = splat(0.0), splat(1.0) - chance, int(min(step, top + 1.0))
    near, far, stop = chance * splat(shift + 1 - step), chance * splat(step - shift), first + top + 1 - cell
    stop = min(end + shift + (step > shift), stop) if first + shift < stop else end
    store(law, first - 1, zero)
    for row in range(end, stop):
        store(law, row, zero)
    moved = load(law, max(stop - 1 - shift, 0))
    for row in range(stop - 1, first + shift - 1, -1):
        below = load(law, row - shift - 1)
        store(law, row, stay * load(law, row) + near * moved + far * below)
        moved = below
    for row in range(first, min(first + shift, end)):
        store(law, row, stay * load(law, row))
    return first, stop, cell


@inline
def _pair(first: Lanes, second: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    first_stays, second_stays = splat(1.0) - first, splat(1.0) - second
    return first_stays * second_stays, first * second_stays + first_stays * second, first * second


@inline
def tally_four(law: Floats, window: Window, chances: Floats, name: int, names: int) -> Window:
    """Adds the exits of up to four names to the law of a count, in place and in one pass. Returns its window."""
    zero = splat(0.0)
    left0, left1, left2 = _pair(load(chances, name), load(chances, name + 1) if names > 1 else zero)
    right0, right1, right2 = _pair(
        load(chances, name + 2) if names > 2 else zero, load(chances, name + 3) if names > 3 else zero
    )
    none, one = left0 * right0, left0 * right1 + left1 * right0
    two = left0 * right2 + left1 * right1 + left2 * right0
    three, four = left1 * right2 + left2 * right1, left2 * right2
    first, end, cell = window
    due1, due2, due3, due4 = zero, zero, zero, zero
    for row in range(first, end):
        mass = load(law, row)
        store(law, row, mass * none + due1)
        due1, due2, due3, due4 = mass * one + due2, mass * two + due3, mass * three + due4, mass * four
    store(law, end, due1)
    store(law, end + 1, due2)
    store(law, end + 2, due3)
    store(law, end + 3, due4)
    return first, end + names, cell


@inline
def binomial_range(trials: float, chance: float) -> tuple[int, int]:
    """The fewest and most successes that matter, by Bernstein's bound."""
    variance = trials * chance * (1.0 - chance)
    reach = _BINOMIAL_DEPTH / 3 + math.sqrt(_BINOMIAL_DEPTH**2 / 9 + 2 * _BINOMIAL_DEPTH * variance)
    return int(max(trials * chance - reach, 0.0)), int(min(trials * chance + reach + 1.0, trials))


@inline
def binomial_room(trials: float) -> int:
    """The length that `work` needs in `spread_binomials`."""
    return int(10.0 * math.sqrt(trials)) + 128


@routine
def spread_binomials(shapes: Floats, top: int, work: Floats, target: Floats) -> Window:
    """In each lane, the law of shift + jump * binomial(trials, chance), split over the cells up to `top`.

    The four rows of `shapes` are shift, jump, trials and chance.
    """
    low, high = top + 1, 0
    for lane in range(LANES):
        fewest, most = binomial_range(shapes[2, lane], shapes[3, lane])
        low = min(low, int(min(max(shapes[0, lane] + shapes[1, lane] * fewest, 0.0), top + 1.0)))
        high = max(high, int(min(shapes[0, lane] + shapes[1, lane] * most + 1.0, top)))
    for row in range(high - low + 2):
        store(target, MARGIN + row, splat(0.0))
    for lane in range(LANES):
        shift, jump, trials, chance = shapes[0, lane], shapes[1, lane], shapes[2, lane], shapes[3, lane]
        fewest, most = binomial_range(trials, chance)
        if shift + jump * fewest >= top + 1.0:
            continue
        scale = 1.0 / _binomial_terms(trials, chance, fewest, most, work)
        for count in range(fewest, most + 1):
            place = max(shift + jump * count, 0.0)
            if place >= top + 1.0:
                break
            cell, mass = int(place), work[count - fewest] * scale
            target[MARGIN + cell - low, lane] += mass * (cell + 1 - place)
            target[MARGIN + cell - low + 1, lane] += mass * (place - cell)
    return MARGIN, MARGIN + max(high - low + 1, 0), low


@routine
def _binomial_terms(trials: float, chance: float, fewest: int, most: int, terms: Floats) -> float:
    """Terms in proportion to the probabilities, built outward from the mode. Returns their sum."""
    mode = min(int((trials + 1.0) * chance), most)
    terms[mode - fewest] = mass = term = 1.0
    for count in range(mode, most):
        term *= (trials - count) * chance / ((count + 1.0) * (1.0 - chance))
        term = term if term > 1e-60 else 0.0
        terms[count + 1 - fewest] = term
        mass += term
    term = 1.0
    for count in range(mode, fewest, -1):
        term *= count * (1.0 - chance) / ((trials - count + 1.0) * chance)
        term = term if term > 1e-60 else 0.0
        terms[count - 1 - fewest] = term
        mass += term
    return mass
