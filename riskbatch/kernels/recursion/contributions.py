"""Each name's part in E[L g(L)], for all names in one sweep forward and one back.

Going forward gives the law of the names before each one. Going back folds the names after it into the payoff g.
A name's part is its own amount, weighted, between the two.
"""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, load, splat, store, total
from riskbatch.kernels.recursion.conditional import Exits, fill_chances, gather_lanes
from riskbatch.kernels.recursion.convolution import MARGIN, Window, convolve, trimmed
from riskbatch.kernels.recursion.lattice import Lattice, Workspace, tally, tally_taps, workspace
from riskbatch.kernels.recursion.laws import Nodes, first_law, lane_weights

Law = tuple[Floats, Window]
_NAMES_A_PASS = 256


@routine
def _with_name(law: Law, chances: Floats, lattice: Lattice, name: int, least: Lanes, space: Workspace) -> Law:
    cells, window = law
    exits = tally(chances, lattice, (name, name + 1), least, space)
    used = tally_taps(exits, lattice.steps[0, name], False, lattice.top, space)
    span = space.shifts[used - 1] - space.shifts[0] if used else 0
    grown = lane_rows(min(window[1] - window[0] + span, lattice.top + 1) + 3 * MARGIN)
    window = convolve(cells, window, space.taps, space.shifts, used, (0, lattice.top), grown)
    return grown, trimmed(grown, window, least)


@routine
def _mirror(law: Law, top: int) -> tuple[int, int]:
    """A payoff is stored backwards, from the top cell, so that folding a name into it is a convolution."""
    first, end, cell = law[1]
    return top - (cell + end - first - 1), top - cell


@routine
def _mean_payoff(law: Law, payoff: Law, top: int) -> tuple[Lanes, Lanes]:
    """E[g(X)] and E[X g(X)]."""
    masses, (first, _, cell) = law
    values, (start, end, back) = payoff
    mean, weighted = splat(0.0), splat(0.0)
    for row in range(start, end):
        place = top - (back + row - start)
        part = load(values, row) * load(masses, first + place - cell)
        mean, weighted = mean + part, weighted + part * splat(place)
    return mean, weighted


@routine
def _lay_out(payoff: Floats, law: Law, cells: Floats) -> Law:
    top = len(payoff) - 1
    low, high = _mirror(law, top)
    for back in range(low, high + 1):
        store(cells, MARGIN + back - low, splat(payoff[top - back]))
    return cells, (MARGIN, MARGIN + high + 1 - low, low)


@routine
def _fold(payoff: Law, law: Law, space: Workspace, used: int, top: int, target: Floats) -> Law:
    return target, convolve(payoff[0], payoff[1], space.taps, space.shifts, used, _mirror(law, top), target)


@kernel
def payoff_shares(
    exits: Exits, nodes: Nodes, lattice: Lattice, granular: Floats, payoffs: Floats, negligible: float
) -> tuple[Floats, Floats]:
    """For one date and one kind of exit, with each row of `payoffs` given up to the top cell and 0 beyond.

    Returns E[L_i g(L)] in cells by rule, payoff and name; and by payoff and node, first E[g(L)] and then
    E[S g(L)], S being the granular part.
    """
    names, top, end = len(lattice.copies), lattice.top, len(nodes.factor)
    shares, at_nodes = np.zeros((2, len(payoffs), names)), np.zeros((2, len(payoffs), end))
    chances, scratch, space = lane_rows(names), lane_rows(2), workspace(lattice, granular)
    start, spare = lane_rows(top + 3 * MARGIN), lane_rows(top + 3 * MARGIN)
    # Only every so many forward laws are kept; those between are built again on the way back.
    stride = int(math.sqrt(names)) + 1
    for node in range(0, end, LANES):
        factor, scale = gather_lanes(nodes.factor, node, end, scratch), gather_lanes(nodes.scale, node, end, scratch)
        weight = lane_weights(nodes.weights[0], node, end, scratch)
        check_weight = lane_weights(nodes.weights[1], node, end, scratch)
        least = splat(negligible) / weight
        fill_chances(exits, 0, 0, names, factor, scale, chances)
        law = start, trimmed(start, first_law(granular, (node, end), top, space, start), least)
        kept = [law]
        for name in range(names):
            law = _with_name(law, chances, lattice, name, least, space)
            if (name + 1) % stride == 0:
                kept.append(law)
        folded = [_lay_out(payoffs[row], law, lane_rows(top + 3 * MARGIN)) for row in range(len(payoffs))]
        for block in range(len(kept) - 1, -1, -1):
            first, last = block * stride, min((block + 1) * stride, names) - 1
            before = [kept[block]]
            for name in range(first, last):
                before.append(_with_name(before[-1], chances, lattice, name, least, space))
            for name in range(last, first - 1, -1):
                law, own = before[name - first], tally(chances, lattice, (name, name + 1), least, space)
                used = tally_taps(own, lattice.steps[0, name], True, top, space)
                for row in range(len(payoffs)):
                    part = _mean_payoff(law, _fold(folded[row], law, space, used, top, spare), top)[0]
                    shares[0, row, name] += total(part * weight)
                    shares[1, row, name] += total(part * check_weight)
                used = tally_taps(own, lattice.steps[0, name], False, top, space)
                for row in range(len(payoffs)):
                    folded[row], spare = _fold(folded[row], law, space, used, top, spare), folded[row][0]
        for row in range(len(payoffs)):
            mean, weighted = _mean_payoff(kept[0], folded[row], top)
            store(scratch, 0, mean)
            store(scratch, 1, weighted)
            for lane in range(min(LANES, end - node)):
                at_nodes[0, row, node + lane], at_nodes[1, row, node + lane] = scratch[0, lane], scratch[1, lane]
    return shares, at_nodes


@kernel
def weighted_chances(exits: Exits, factor: Floats, scale: Floats, weights: Floats) -> Floats:
    """For each row of `weights` and each name, the sums over the nodes of weight * p and weight * p * (1 - p)."""
    end, count = len(factor), exits.slope.shape[1]
    sums, chances, scratch = np.zeros((2, len(weights), count)), lane_rows(_NAMES_A_PASS), lane_rows(1)
    for first in range(0, count, _NAMES_A_PASS):
        names = min(_NAMES_A_PASS, count - first)
        for node in range(0, end, LANES):
            at, scaled = gather_lanes(factor, node, end, scratch), gather_lanes(scale, node, end, scratch)
            fill_chances(exits, 0, first, names, at, scaled, chances)
            for row in range(len(weights)):
                weight = lane_weights(weights[row], node, end, scratch)
                for name in range(names):
                    chance = load(chances, name)
                    sums[0, row, first + name] += total(weight * chance)
                    sums[1, row, first + name] += total(weight * chance * (splat(1.0) - chance))
    return sums
