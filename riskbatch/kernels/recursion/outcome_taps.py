"""What a name with outcomes adds on a lattice, as the taps of a convolution.

Its outcomes are first gathered in cells, so it has at most two taps more than its range in cells.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, any_above, lane_rows, load, splat, store
from riskbatch.kernels.recursion.binomials import binomial_range, binomial_room, spread_binomials
from riskbatch.kernels.recursion.convolution import (
    MARGIN,
    Window,
    convolve,
    trimmed,
)
from riskbatch.kernels.recursion.outcomes import Cuts

Law = tuple[Floats, Window]
Taps = tuple[Floats, Integers, int]
"""Chances, their rising shifts in cells, and how many of both are in use."""
NO_BOTTOM = -(2**60)


class Slots(NamedTuple):
    """The cells that each name's outcomes fall in. They are the same at every node."""

    starts: Integers  # by name, where its shifts begin
    shifts: Integers  # rising within a name
    of_cut: Integers  # the name's slot at or below the step; -1 if the step is out of reach
    of_middle: Integers  # by name
    most: int  # that one name has
    reach: int  # a step of more cells surely takes the sum out of the lattice


@routine
def find_slots(cuts: Cuts, reach: int) -> Slots:
    """The slots of all names, without steps of more than `reach` cells."""
    names, used, most = len(cuts.copies), 0, 1
    starts, of_middle = np.zeros(names + 1, dtype=np.int64), np.empty(names, dtype=np.int64)
    shifts, of_cut = np.empty(2 * len(cuts.step) + names, dtype=np.int64), np.empty(len(cuts.step), dtype=np.int64)
    marks = np.empty(0, dtype=np.int64)
    for name in range(names):
        first, end, low, high = cuts.starts[2 * name], cuts.starts[2 * name + 2], 0, 0
        for cut in range(first, end):
            if cuts.step[cut] < reach + 1.0:
                low, high = min(low, math.floor(cuts.step[cut])), max(high, math.ceil(cuts.step[cut]))
        if len(marks) <= high - low:
            marks = np.empty(2 * (high - low + 1), dtype=np.int64)
        for cell in range(high - low + 1):
            marks[cell] = cell == -low
        for cut in range(first, end):
            if cuts.step[cut] < reach + 1.0:
                marks[math.floor(cuts.step[cut]) - low] = marks[math.ceil(cuts.step[cut]) - low] = 1
        for cell in range(high - low + 1):
            if marks[cell]:
                shifts[used], marks[cell] = cell + low, used - starts[name]
                used += 1
        for cut in range(first, end):
            of_cut[cut] = marks[math.floor(cuts.step[cut]) - low] if cuts.step[cut] < reach + 1.0 else -1
        of_middle[name], starts[name + 1], most = marks[-low], used, max(most, used - starts[name])
    return Slots(starts, shifts, of_cut, of_middle, most, reach)


@routine
def name_taps(cuts: Cuts, slots: Slots, name: int, chances: tuple[Floats, Lanes], least: Lanes, space: Taps) -> int:
    """Writes one copy's taps over `space`, from the chances of its outcomes and of its middle; returns their number.

    A fraction is split over two cells, keeping its mean. Taps of at most `least` are left out.
    """
    taps, shifts, _ = space
    first, start, used = cuts.starts[2 * name], slots.starts[name], 0
    for slot in range(slots.starts[name + 1] - start):
        store(taps, slot, splat(0.0))
    store(taps, slots.of_middle[name], chances[1])
    for cut in range(first, cuts.starts[2 * name + 2]):
        slot, chance = slots.of_cut[cut], load(chances[0], cut - first)
        if slot >= 0:
            fraction = cuts.step[cut] - slots.shifts[start + slot]
            store(taps, slot, load(taps, slot) + chance * splat(1.0 - fraction))
            if fraction > 0:
                store(taps, slot + 1, load(taps, slot + 1) + chance * splat(fraction))
    for slot in range(slots.starts[name + 1] - start):
        if any_above(load(taps, slot), least):
            store(taps, used, load(taps, slot))
            shifts[used] = slots.shifts[start + slot]
            used += 1
    return used


@routine
def convolved(law: Law, taps: Taps, cells: tuple[int, int], spare: Floats) -> Law:
    """The law after the taps, within `cells`. It is written over `spare` if that is large enough."""
    (masses, window), (chances, shifts, used) = law, taps
    rows = 3 * MARGIN
    if used:
        rows += max(min(window[1] - window[0] + shifts[used - 1] - shifts[0], cells[1] + 1 - window[2] - shifts[0]), 0)
    if len(spare) < rows:
        spare = lane_rows(rows + (rows // 2 if len(spare) else 0))
    return spare, convolve(masses, window, chances, shifts, used, cells, spare)


@routine
def certain_law() -> Law:
    """The law of a sum that is certainly 0."""
    masses = lane_rows(3 * MARGIN)
    store(masses, MARGIN, splat(1.0))
    return masses, (MARGIN, MARGIN + 1, 0)


@routine
def binomial_law(shapes: Floats, top: int) -> Law:
    """What `spread_binomials` gives for these shapes, in an array of its own."""
    low, high, terms = top + 1.0, 0.0, 0
    for lane in range(LANES):
        fewest, most = binomial_range(shapes[2, lane], shapes[3, lane])
        low = min(low, max(shapes[0, lane] + shapes[1, lane] * fewest, 0.0))
        high = max(high, min(shapes[0, lane] + shapes[1, lane] * most, top))
        terms = max(terms, most - fewest)
    masses = lane_rows(int(max(high - low, 0.0)) + 4 * MARGIN)
    return masses, spread_binomials(shapes, top, np.empty(terms + binomial_room(1.0)), masses)


@routine
def _as_taps(law: Law, least: Lanes) -> Taps:
    masses, (first, end, cell) = law
    taps, shifts, used = lane_rows(end - first), np.empty(end - first, dtype=np.int64), 0
    for row in range(first, end):
        if any_above(load(masses, row), least):
            store(taps, used, load(masses, row))
            shifts[used] = cell + row - first
            used += 1
    return taps, shifts, used


@routine
def binomial_taps(step: float, chance: Lanes, copies: float, reach: int, least: Lanes) -> Taps:
    """The taps of identical names that each add a positive step or nothing."""
    shapes = lane_rows(4)
    store(shapes, 0, splat(0.0))
    store(shapes, 1, splat(step))
    store(shapes, 2, splat(copies))
    store(shapes, 3, chance)
    return _as_taps(binomial_law(shapes, reach), least)


@routine
def multinomial_taps(own: Taps, copies: int, reach: int, least: Lanes) -> Taps:
    """The taps of identical names, from those of one, by repeated squaring."""
    law, cells, none, bit = certain_law(), (NO_BOTTOM, reach), lane_rows(0), 1
    while 2 * bit <= copies:
        bit *= 2
    while bit:
        law = convolved(law, _as_taps(law, least), cells, none)
        if copies & bit:
            law = convolved(law, own, cells, none)
        law, bit = (law[0], trimmed(law[0], law[1], least)), bit // 2
    return _as_taps(law, least)
