"""What names add on a lattice, as the taps of a convolution."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import Lanes, any_above, lane_rows, larger, load, splat, store
from riskbatch.kernels.recursion.binomials import binomial_room, spread_binomials
from riskbatch.kernels.recursion.convolution import (
    MARGIN,
    Window,
    convolve,
    tally_four,
    trimmed,
)


class Lattice(NamedTuple):
    """What each exit adds, in cells. A fraction is split over the two neighbouring cells, keeping its mean."""

    steps: Floats  # by kind and name; names with equal steps should be neighbours
    copies: Floats  # the count of identical names
    bottom: int  # only the cells from bottom to top are wanted
    top: int


class Workspace(NamedTuple):
    """Scratch arrays that the recursion reuses at every node."""

    tally: Floats
    spare_tally: Floats
    binomial: Floats
    taps: Floats
    shifts: Integers
    shapes: Floats  # of a binomial, or the chances of two names' outcomes
    terms: Floats


@routine
def workspace(lattice: Lattice, granular: Floats) -> Workspace:
    """Scratch arrays large enough for this lattice and these granular binomials."""
    names, trials = 0.0, 1.0
    for count in lattice.copies:
        names += count
        trials = max(trials, count)
    for node in range(granular.shape[1]):
        trials = max(trials, 4.0 * granular[2, node] * granular[3, node] * (1.0 - granular[3, node]))
    rows = int(min(names, 1.0 + max(lattice.top, 1024) + len(lattice.copies))) + 3 * MARGIN
    return Workspace(
        lane_rows(rows),
        lane_rows(rows),
        lane_rows(rows),
        lane_rows(2 * rows),
        np.empty(2 * rows, dtype=np.int64),
        lane_rows(6),
        np.empty(binomial_room(trials)),
    )


@inline
def _add_tap(taps: Floats, shifts: Integers, used: int, shift: int, chance: Lanes) -> int:
    """Keeps the shifts in order."""
    place = used
    while place > 0 and shifts[place - 1] > shift:
        shifts[place] = shifts[place - 1]
        store(taps, place, load(taps, place - 1))
        place -= 1
    shifts[place] = shift
    store(taps, place, chance)
    return used + 1


@inline
def _add_outcome(taps: Floats, shifts: Integers, used: int, step: float, chance: Lanes, top: int) -> int:
    if step >= top + 1.0 or not any_above(chance, splat(0.0)):
        return used
    cell = int(step)
    if cell == step:
        return _add_tap(taps, shifts, used, cell, chance)
    used = _add_tap(taps, shifts, used, cell, chance * splat(cell + 1 - step))
    return _add_tap(taps, shifts, used, cell + 1, chance * splat(step - cell))


@routine
def tally(chances: Floats, lattice: Lattice, names: tuple[int, int], negligible: Lanes, space: Workspace) -> Window:
    """Writes to `space.tally` the law of the number that exit among a run of names, and returns its window."""
    law, spare, binomial, _, shifts, shapes, terms = space
    name, end = names
    count, most = lattice.copies, len(law) - 3 * MARGIN
    store(law, MARGIN, splat(1.0))
    window = (MARGIN, MARGIN + 1, 0)
    while name < end and window[1] > window[0]:
        singles = 0
        while singles < 4 and name + singles < end and count[name + singles] == 1.0:
            singles += 1
        if singles:
            window = tally_four(law, window, chances, name, singles)
            window = (window[0], min(window[1], window[0] + most + 1 - window[2]), window[2])
            name += singles
        else:
            store(shapes, 0, splat(0.0))
            store(shapes, 1, splat(1.0))
            store(shapes, 2, splat(count[name]))
            store(shapes, 3, load(chances, name))
            first, last, cell = trimmed(binomial, spread_binomials(shapes, most, terms, binomial), negligible)
            for tap in range(last - first):
                shifts[tap] = cell + tap
            window = convolve(law, window, binomial[first:], shifts, last - first, (0, most), spare)
            for row in range(window[0], window[1]):
                store(law, row, load(spare, row))
            name += 1
        window = trimmed(law, window, negligible)
    return window


@routine
def tally_taps(window: Window, step: float, top: int, space: Workspace) -> int:
    """Writes to `space` the taps of a tally's names, which have one step, and returns their number."""
    law, (first, end, fewest) = space.tally, window
    taps, shifts, used = space.taps, space.shifts, 0
    for row in range(first, end):
        used = _add_outcome(taps, shifts, used, (fewest + row - first) * step, load(law, row), top)
    return used


@inline
def _two_exit_chances(chances: Floats, names: int, name: int) -> tuple[Lanes, Lanes, Lanes]:
    first, second = load(chances, name), load(chances, names + name)
    return larger(splat(1.0) - first - second, splat(0.0)), first, second


@routine
def two_exit_taps(chances: Floats, lattice: Lattice, name: int, paired: bool, space: Workspace) -> int:
    """Writes to `space` the taps of a name with two exits, and returns their number.

    If `paired`, they include the next name, which has the same steps.
    """
    names, short, long = len(lattice.copies), lattice.steps[0, name], lattice.steps[1, name]
    stay, first, second = _two_exit_chances(chances, names, name)
    next_stay, next_first, next_second = splat(1.0), splat(0.0), splat(0.0)
    if paired:
        next_stay, next_first, next_second = _two_exit_chances(chances, names, name + 1)
    taps, shifts, outcomes = space.taps, space.shifts, space.shapes
    store(outcomes, 0, stay * next_stay)
    store(outcomes, 1, stay * next_first + first * next_stay)
    store(outcomes, 2, stay * next_second + second * next_stay)
    store(outcomes, 3, first * next_first)
    store(outcomes, 4, first * next_second + second * next_first)
    store(outcomes, 5, second * next_second)
    used, steps = 0, (0.0, short, long, 2 * short, short + long, 2 * long)
    for outcome in range(6 if paired else 3):
        used = _add_outcome(taps, shifts, used, steps[outcome], load(outcomes, outcome), lattice.top)
    return used


@kernel
def steps_in_cells(amounts: Floats, unit: float, are_whole: bool) -> tuple[Floats, bool]:
    """The amounts over the unit, and whether any has a fraction. One that is whole but for its last bits is made so."""
    steps, has_fraction = np.empty(len(amounts)), False
    for place in range(len(amounts)):
        step = amounts[place] / unit
        is_whole = are_whole | (abs(step - np.rint(step)) <= 1e-12 * abs(step))
        steps[place], has_fraction = np.rint(step) if is_whole else step, has_fraction | (not is_whole)
    return steps, has_fraction


@kernel
def common_unit(amounts: Floats, finest: float, noise: float) -> float:
    """The largest unit, not below `finest`, of which every amount is a multiple; 0 if there is none.

    Amounts are positive, and may be off by `noise`.
    """
    smallest = np.inf
    for amount in amounts:
        if 0.0 < amount < smallest:
            smallest = amount
    parts, slack = 1.0, 1e-13 + 2 * noise / smallest
    for amount in amounts:
        # The continued fraction of the ratio gives the smallest denominator that makes it whole.
        ratio = amount / smallest * parts
        rest, denominator, earlier = ratio - np.floor(ratio), 1.0, 0.0
        while abs(ratio * denominator - np.rint(ratio * denominator)) > slack * ratio * denominator:
            whole = np.floor(1.0 / rest)
            rest, denominator, earlier = 1.0 / rest - whole, whole * denominator + earlier, denominator
            if not smallest / (parts * denominator) >= finest:
                return 0.0
        parts *= denominator
    return smallest / parts if smallest / parts >= finest else 0.0
