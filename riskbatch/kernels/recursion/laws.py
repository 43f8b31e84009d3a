"""The law of a sum of exits on a lattice: a recursion over names at each node, averaged over the nodes."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, any_above, lane_rows, load, splat, store, total
from riskbatch.kernels.recursion.binomials import spread_binomials
from riskbatch.kernels.recursion.conditional import Exits, fill_chances, summed_moments
from riskbatch.kernels.recursion.convolution import (
    MARGIN,
    MOST_EXCESS,
    Window,
    add_by_odds,
    convolve,
    divide_by_excess,
    trimmed,
)
from riskbatch.kernels.recursion.lattice import Lattice, Workspace, tally, tally_taps, two_exit_taps, workspace
from riskbatch.kernels.recursion.nodes import Nodes, gather_lanes, node_lanes

_BELOW_ONE = 1 - 2.0**-53


class Runs(NamedTuple):
    """Stretches of neighbouring names with equal steps, which are added in one go."""

    ends: Integers  # for each name, the first later one with other steps
    room: Floats  # the most that the names from each one on can add


@routine
def first_law(granular: Floats, nodes: tuple[int, int], top: int, space: Workspace, law: Floats) -> Window:
    """Writes to `law` the law before any name is added, the granular part's or certainly 0; returns its window."""
    if granular.shape[1] == 0:
        store(law, MARGIN, splat(1.0))
        return MARGIN, MARGIN + 1, 0
    for row in range(4):
        store(space.shapes, row, gather_lanes(granular[row], nodes[0], nodes[1], law))
    return spread_binomials(space.shapes, top, space.terms, law)


@inline
def _sole_exit(chances: Floats, lattice: Lattice, name: int, negligible: Lanes) -> int:
    """The one kind of exit that matters for a name at these nodes, so that a tally can take it; -1 if both do."""
    steps, count = lattice.steps, lattice.copies
    for kind in range(2):
        step, other = steps[kind, name], load(chances, (1 - kind) * len(count) + name) * splat(count[name])
        # A tally rounds a fraction of a cell differently, which would make the law jump from node to node.
        if step == np.floor(step) > 0 and (steps[1 - kind, name] == 0 or not any_above(other, negligible)):
            return kind
    return -1


@routine
def _runs(lattice: Lattice) -> Runs:
    steps, count = lattice.steps, lattice.copies
    names = len(count)
    ends, room = np.empty(names, dtype=np.int64), np.zeros(names + 1)
    for name in range(names - 1, -1, -1):
        alike = name + 1 < names and steps[0, name] == steps[0, name + 1] and steps[-1, name] == steps[-1, name + 1]
        ends[name] = ends[name + 1] if alike else name + 1
        room[name] = room[name + 1] + count[name] * max(steps[0, name], steps[-1, name])
    return Runs(ends, room)


@routine
def _add_names(
    start: tuple[Floats, Floats, Window], chances: Floats, lattice: Lattice, runs: Runs, least: Lanes, space: Workspace
) -> tuple[int, Window, Lanes]:
    """Which of the two arrays has the law with all names, its window, and the factor by which it is too large.

    To return an array would cost time.
    """
    (law, spare, window), holder, excess = start, 0, splat(1.0)
    steps, count, bottom, top = lattice
    name = 0
    while name < len(count) and window[1] > window[0]:
        kind, end, repeats = 0, runs.ends[name], 1
        if len(steps) == 2:
            kind, end = _sole_exit(chances, lattice, name, least), name + 1
            while kind >= 0 and end < runs.ends[name] and _sole_exit(chances, lattice, end, least) == kind:
                end += 1
        chance = load(chances, max(kind, 0) * len(count) + name)
        is_lone = kind >= 0 and end == name + 1 and count[name] == 1 and bottom == 0
        if is_lone and not any_above(chance, splat(_BELOW_ONE)):
            inverse_stay = splat(1.0) / (splat(1.0) - chance)
            window = add_by_odds(law, window, chance * inverse_stay, steps[kind, name], top)
            excess = excess * inverse_stay
            if any_above(excess, splat(MOST_EXCESS)):
                excess = divide_by_excess(law, window, excess)
            window, name = trimmed(law, window, least * excess), end
            continue
        if kind >= 0:
            exits = tally(chances[kind * len(count) :], lattice, (name, end), least, space)
            used = tally_taps(exits, steps[kind, name], top, space)
        else:
            # A pair takes as many products as its two names, in one pass. It too would round fractions differently.
            whole = steps[0, name] == np.floor(steps[0, name]) and steps[1, name] == np.floor(steps[1, name])
            paired = whole and end < runs.ends[name] and count[end] == count[name]
            used, end, repeats = two_exit_taps(chances, lattice, name, paired, space), end + paired, int(count[name])
        for left in range(repeats - 1, -1, -1):
            # Cells that can no longer reach the bottom are dropped.
            room = runs.room[end] + left * (end - name) * max(steps[0, name], steps[-1, name])
            window = convolve(law, window, space.taps, space.shifts, used, (int(max(bottom - room, 0.0)), top), spare)
            law, spare, holder = spare, law, 1 - holder
            window = trimmed(law, window, least * excess)
        name = end
    return holder, window, excess


@kernel
def lattice_laws(
    exits: Exits, nodes: Nodes, lattice: Lattice, granular: Floats, negligible: float
) -> tuple[Floats, Floats]:
    """Probabilities by rule, date and cell from the bottom; and the names' mean and variance at each node, in cells.

    `granular` is empty, or has for each node the binomial (see `spread_binomials`) that stands for further names;
    the lattice's bottom must then be 0.
    A cell is dropped when its share of the final law is below `negligible`.
    """
    dates, names = len(nodes.starts) - 1, len(lattice.copies)
    probabilities, moments = np.zeros((2, dates, lattice.top + 1 - lattice.bottom)), np.empty((2, len(nodes.factor)))
    laws = (lane_rows(lattice.top + 3 * MARGIN), lane_rows(lattice.top + 3 * MARGIN))
    chances, scratch, space = lane_rows(len(exits.link) * names), lane_rows(2), workspace(lattice, granular)
    runs = _runs(lattice)
    for date in range(dates):
        end = nodes.starts[date + 1]
        for node in range(nodes.starts[date], end, LANES):
            factor, scale, weight, check_weight, least = node_lanes(nodes, node, end, negligible, scratch)
            fill_chances(exits, date, 0, names, factor, scale, chances)
            mean, variance, _, _ = summed_moments(chances, lattice.steps, lattice.copies, 0)
            store(scratch, 0, mean)
            store(scratch, 1, variance)
            for lane in range(min(LANES, end - node)):
                moments[0, node + lane], moments[1, node + lane] = scratch[0, lane], scratch[1, lane]
            window = trimmed(laws[0], first_law(granular, (node, end), lattice.top, space, laws[0]), least)
            holder, window, excess = _add_names((laws[0], laws[1], window), chances, lattice, runs, least, space)
            law, (first, last, cell), inverse = laws[holder], window, splat(1.0) / excess
            fine, coarse = (
                probabilities[0, date, cell - lattice.bottom :],
                probabilities[1, date, cell - lattice.bottom :],
            )
            for row in range(last - first):
                mass = load(law, first + row) * inverse
                fine[row] += total(mass * weight)
                coarse[row] += total(mass * check_weight)
    return probabilities, moments
