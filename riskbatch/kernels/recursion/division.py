"""The law of a sum without one name, by dividing that name out of the law of all.

The quotient is the law convolved with the inverse of the name's taps. If the name more likely adds nothing than
something, and never less, that inverse dies out within a few of its steps, so the division is both stable and short.
"""

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.jit import routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, any_above, lane_rows, load, splat, store
from riskbatch.kernels.recursion.convolution import (
    MARGIN,
    MOST_EXCESS,
    Window,
    add_by_odds,
    convolve,
    divide_by_excess,
    trimmed,
)
from riskbatch.kernels.recursion.nodes import NodeLanes
from riskbatch.kernels.recursion.outcome_laws import OutcomeLattice, Stages, stage_taps
from riskbatch.kernels.recursion.outcome_taps import Law, Taps
from riskbatch.kernels.recursion.outcomes import fill_outcome_chances

PayoffsByShift = tuple[Floats, Integers]
"""By payoff g, the lanes and the window of E[g(sum + shift)], with the shift for its cell."""
_LEAST_STAY = 0.55  # the inverse then magnifies an error of the law at most 1 / (2 * 0.55 - 1) = 10 times


@routine
def _convolve_in_place(
    law: Law, lattice: OutcomeLattice, stages: Stages, stage: int, at: NodeLanes, spare: Floats
) -> Window:
    chances, shifts, used = stage_taps(lattice.cuts, stages, stage, at)[0]
    window = convolve(law[0], law[1], chances, shifts, used, (0, lattice.top), spare)
    for row in range(window[0], window[1]):
        store(law[0], row, load(spare, row))
    return window


@routine
def add_divisible(
    law: Law, lattice: OutcomeLattice, stages: Stages, at: NodeLanes, is_swept: Flags, spare: Floats
) -> Window:
    """Adds in place the stages that need no way back, flags the others, and returns the window.

    No step may be negative. The law and `spare` must have room for all cells up to the top.
    """
    (masses, window), cuts, excess = law, lattice.cuts, splat(1.0)  # the factor by which the masses are too large
    for stage in range(len(stages.name)):
        if window[1] <= window[0]:
            break
        name = stages.name[stage]
        first, stay = cuts.starts[2 * name], fill_outcome_chances(cuts, name, at.factor, at.scale, stages.chances)
        is_swept[stage] = stages.is_last_copy[stage] and any_above(splat(_LEAST_STAY), stay)
        if is_swept[stage]:
            continue
        if stages.copies[stage] == 1 and cuts.starts[2 * name + 2] == first + 1:
            window = add_by_odds(masses, window, load(stages.chances, 0) / stay, cuts.step[first], lattice.top)
            excess = excess / stay
        else:
            window = _convolve_in_place((masses, window), lattice, stages, stage, at, spare)
        if any_above(excess, splat(MOST_EXCESS)):
            excess = divide_by_excess(masses, window, excess)
        window = trimmed(masses, window, at.least * excess)
    divide_by_excess(masses, window, excess)
    return window


@routine
def fill_inverse(taps: Taps, least: Lanes, inverse: Floats) -> Window:
    """Writes the signed masses that undo the taps, as far as they matter and fit. Returns their window."""
    chances, shifts, used = taps
    over_stay, least_square = splat(1.0) / load(chances, 0), least * least
    row, end, stop = MARGIN, MARGIN + 1, len(inverse) - 2 * MARGIN
    store(inverse, MARGIN, splat(1.0))
    while row < end:
        mass = load(inverse, row) * over_stay
        store(inverse, row, mass)
        if any_above(mass * mass, least_square):
            while end < min(row + shifts[used - 1] + 1, stop):
                store(inverse, end, splat(0.0))
                end += 1
            for tap in range(1, used):
                target = row + shifts[tap]
                if target < stop:
                    store(inverse, target, load(inverse, target) - load(chances, tap) * mass)
        row += 1
    return MARGIN, end, 0


@routine
def payoffs_by_shift(law: Law, payoffs: Floats) -> PayoffsByShift:
    """The mean payoffs for the shifts from 0. A payoff is a row by cell from 0, and is 0 beyond."""
    count, rows = len(payoffs), payoffs.shape[1] - law[1][2] + 3 * MARGIN
    means, windows = lane_rows(count * rows).reshape(count, rows, LANES), np.empty((count, 3), np.int64)
    for row in range(count):
        windows[row, 0], windows[row, 1], windows[row, 2] = _fill_by_shift(law, payoffs[row], means[row])
    return means, windows


@routine
def _fill_by_shift(law: Law, payoff: Floats, means: Floats) -> Window:
    """It takes a pass over the law for each cell between the flat stretches at the payoff's ends."""
    masses, (first, end, cell) = law
    flat, last = 0, len(payoff) - 1
    while last >= 0 and payoff[last] == 0:
        last -= 1
    while flat < last and payoff[flat + 1] == payoff[0]:
        flat += 1
    lowest = 0 if payoff[0] else max(flat + 2 - (cell + end - first), 0)
    rows, below = max(last - cell + 1 - lowest, 0), splat(0.0)
    for shift in range(lowest + rows - 1, lowest - 1, -1):
        apart = first - cell - shift  # from a cell of the payoff to its row of the law
        if first <= flat + apart < end:
            below = below + load(masses, flat + apart)
        mean = below * splat(payoff[0])
        for row in range(max(flat + 1 + apart, first), min(last + 1 + apart, end)):
            mean = mean + load(masses, row) * splat(payoff[row - apart])
        store(means, MARGIN + shift - lowest, mean)
    return MARGIN, MARGIN + rows, lowest
