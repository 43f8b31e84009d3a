"""What each outcome of each name is worth to a payoff g of the sum, in one sweep forward and one back.

Going forward gives the law F of the names before each one. Going back folds the names after it into the payoff,
which gives G. If the name adds an amount, the mean payoff is the sum over x of F(x) G(x + amount).

Names that can safely be divided out of the final law (see `division`) are added first, and spared the way back.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, load, splat, store, total
from riskbatch.kernels.recursion.convolution import MARGIN, trimmed
from riskbatch.kernels.recursion.division import PayoffsByShift, add_divisible, fill_inverse, payoffs_by_shift
from riskbatch.kernels.recursion.nodes import NodeLanes, Nodes, node_lanes
from riskbatch.kernels.recursion.outcome_laws import (
    OutcomeLattice,
    Stages,
    after_stage,
    find_stages,
    granular_law,
    stage_taps,
)
from riskbatch.kernels.recursion.outcome_taps import Law, Slots, Taps, certain_law, convolved, find_slots, name_taps
from riskbatch.kernels.recursion.outcomes import Cuts, fill_outcome_chances, most_cuts


class Probes(NamedTuple):
    """Names that stand in, one at a time, for one copy of a name of the lattice. A name can be its own probe."""

    cuts: Cuts  # equally many for each name of the lattice, name after name
    margin: int  # the most cells between a probe's outcome and a likely one of its name; 0 if they are the same
    with_middle: bool  # whether the middle outcomes are valued too


class Swept(NamedTuple):
    """E[g(sum) if the probe has this outcome, else 0], and the payoffs at the nodes."""

    by_cut: Floats  # by rule, payoff and the probes' cut
    by_middle: Floats  # by rule, payoff and probe
    at_nodes: Floats  # E[g(sum)] and then E[S g(sum)], S being the granular part in cells; by payoff and node


class _Scratch(NamedTuple):
    slots: Slots
    chances: Floats
    values: Floats  # two rows a slot: the mean payoff at its shift, and one cell further
    is_known: Integers  # by slot
    inverse: Floats
    swept: Swept


@inline
def _held_cells(law: Law, margin: int) -> tuple[int, int]:
    first, end, cell = law[1]
    return cell - margin, cell + end - first - 1 + margin


@routine
def _laid_out(payoff: Floats, bottom: int, cells: tuple[int, int]) -> Law:
    """The payoff in all lanes, within `cells` and without the zeros at its ends."""
    low, high = cells[0], min(cells[1], bottom + len(payoff) - 1)
    while high >= low and payoff[max(high - bottom, 0)] == 0:
        high -= 1
    while low <= high and payoff[max(low - bottom, 0)] == 0:
        low += 1
    rows = max(high + 1 - low, 0)
    values = lane_rows(rows + 3 * MARGIN)
    for row in range(rows):
        store(values, MARGIN + row, splat(payoff[max(low + row - bottom, 0)]))
    return values, (MARGIN, MARGIN + rows, low)


@routine
def _mean_payoffs(law: Law, payoff: Law, shift: int) -> tuple[Lanes, Lanes]:
    """E[g(X + shift)] and E[g(X + shift + 1)]."""
    masses, (first, end, cell) = law
    values, (start, stop, payoff_cell) = payoff
    zero = splat(0.0)
    store(masses, end, zero)
    store(values, start - 1, zero)
    store(values, stop, zero)
    store(values, stop + 1, zero)
    apart = start - payoff_cell + cell + shift - first  # from a row of the law to its row of the payoff
    even = odd = next_even = next_odd = zero
    for row in range(max(first, start - 1 - apart), min(end, stop - apart), 2):
        mass, next_mass, between = load(masses, row), load(masses, row + 1), load(values, row + apart + 1)
        even, next_even = even + mass * load(values, row + apart), next_even + mass * between
        odd, next_odd = odd + next_mass * between, next_odd + next_mass * load(values, row + apart + 2)
    return even + odd, next_even + next_odd


@routine
def _copied(law: Law, room: int, times_cell: bool) -> Law:
    """The law, or its masses times their cells, in an array that has room for so many more cells."""
    masses, (first, end, cell) = law
    copy = lane_rows(end - first + room + 3 * MARGIN)
    for row in range(end - first):
        store(copy, MARGIN + row, load(masses, first + row) * splat(cell + row if times_cell else 1))
    return copy, (MARGIN, MARGIN + end - first, cell)


@routine
def _backwards(taps: Taps) -> Taps:
    """Turns the taps round in place, so that convolving a payoff with them folds the name into it."""
    chances, shifts, used = taps
    for tap in range((used + 1) // 2):
        other = used - 1 - tap
        low, high = load(chances, tap), load(chances, other)
        store(chances, tap, high)
        store(chances, other, low)
        shifts[tap], shifts[other] = -shifts[other], -shifts[tap]
    return taps


@routine
def _value_probe(
    probes: Probes, probe: int, row: int, law: Law, payoff: Law, at: NodeLanes, middle: Lanes, scratch: _Scratch
) -> None:
    """Adds the probe's worth to one payoff at these nodes. The chances of its outcomes are in `scratch`."""
    cuts, (slots, chances, values, is_known, _, swept) = probes.cuts, scratch
    first, start = cuts.starts[2 * probe], slots.starts[probe]
    for slot in range(slots.starts[probe + 1] - start):
        is_known[slot] = 0
    for cut in range(first, cuts.starts[2 * probe + 2]):
        slot = slots.of_cut[cut]
        if slot < 0:
            continue
        shift = slots.shifts[start + slot]
        if not is_known[slot]:
            here, further = _mean_payoffs(law, payoff, shift)
            store(values, 2 * slot, here)
            store(values, 2 * slot + 1, further)
            is_known[slot] = 1
        fraction = cuts.step[cut] - shift
        value = load(values, 2 * slot) * splat(1.0 - fraction) + load(values, 2 * slot + 1) * splat(fraction)
        value = value * load(chances, cut - first)
        swept.by_cut[0, row, cut] += total(value * at.weight)
        swept.by_cut[1, row, cut] += total(value * at.check_weight)
    if probes.with_middle:
        value = middle * _mean_payoffs(law, payoff, 0)[0]
        swept.by_middle[0, row, probe] += total(value * at.weight)
        swept.by_middle[1, row, probe] += total(value * at.check_weight)


@routine
def _value_divided(
    by_shift: PayoffsByShift, probes: Probes, stages: Stages, at: NodeLanes, is_swept: Flags, scratch: _Scratch
) -> None:
    """Values the names that are not swept, each between the inverse of its taps and the payoffs of the whole sum."""
    (means, windows), inverse, cuts = by_shift, scratch.inverse, probes.cuts
    for stage in range(len(stages.name)):
        if is_swept[stage] or not stages.is_last_copy[stage]:
            continue
        name = stages.name[stage]
        middle = fill_outcome_chances(cuts, name, at.factor, at.scale, scratch.chances)
        used = name_taps(cuts, stages.slots, name, (scratch.chances, middle), splat(0.0), stages.taps)
        window = fill_inverse((stages.taps[0], stages.taps[1], used), at.least, inverse)
        for row in range(len(windows)):
            payoff = means[row], (windows[row, 0], windows[row, 1], windows[row, 2])
            if payoff[1][1] > payoff[1][0] and payoff[1][2] <= window[1] - window[0] + stages.taps[1][used - 1]:
                _value_probe(probes, name, row, (inverse, window), payoff, at, middle, scratch)


@routine
def _go_forward(
    law: Law, cuts: Cuts, stages: Stages, order: Integers, stride: int, at: NodeLanes
) -> tuple[list[Law], Law]:
    """The law before every so many of these stages, and the law after all. To keep each would take too much memory."""
    kept, none = [law], lane_rows(0)
    free = none
    for place in range(len(order)):
        taps, earlier = stage_taps(cuts, stages, order[place], at)[0], law[0] if place % stride else none
        law, free = after_stage(law, taps, stages.tops[order[place] + 1], at.least, free), earlier
        if (place + 1) % stride == 0:
            kept.append(law)
    return kept, law


@routine
def _unpaid_cells(folded: list[Law], lattice: OutcomeLattice) -> int:
    """In how many cells up to the top all payoffs are 0. Each likely name that is folded in makes them more."""
    highest = lattice.bottom
    for _, (first, end, cell) in folded:
        if end > first:
            highest = max(highest, cell + end - first - 1)
    return max(lattice.top - highest, 0)


@routine
def _rebuild(before: list[Law], cuts: Cuts, stages: Stages, order: Integers, unpaid: int, at: NodeLanes) -> None:
    """From the first, fills in the law before each of these stages, but for the `unpaid` cells at its top."""
    for place in range(len(order) - 1):
        taps, top = stage_taps(cuts, stages, order[place], at)[0], stages.tops[order[place] + 1] - unpaid
        before[place + 1] = after_stage(before[place], taps, top, at.least, before[place + 1][0])


@kernel
def sweep(lattice: OutcomeLattice, nodes: Nodes, payoffs: Floats, probes: Probes) -> tuple[Floats, Floats, Floats]:
    """The parts of `Swept` for one date.

    A payoff is a row by cell from the bottom. It is never negative, flat below the bottom and 0 above the top.
    """
    cuts, end, count, margin = lattice.cuts, len(nodes.factor), len(payoffs), probes.margin
    by_cut, by_middle = np.zeros((2, count, len(probes.cuts.step))), np.zeros((2, count, len(probes.cuts.copies)))
    at_nodes = np.zeros((2, count, end))
    swept = Swept(by_cut, by_middle, at_nodes)
    stages, lanes, spare = find_stages(lattice, lattice.top + margin), lane_rows(2), lane_rows(1)
    slots = find_slots(probes.cuts, stages.slots.reach)
    chances = lane_rows(most_cuts(probes.cuts))
    probes_a_name = len(probes.cuts.copies) // max(len(cuts.copies), 1)
    may_divide, is_swept = margin == 0 and lattice.bottom == 0, np.ones(len(stages.name), np.bool_)
    room = lattice.top + 1 if may_divide else 0
    work = lane_rows(room + 3 * MARGIN)
    scratch = _Scratch(slots, chances, lane_rows(2 * slots.most), np.empty(slots.most, dtype=np.int64), work, swept)
    before, largest_payoff = [certain_law() for _ in range(int(math.sqrt(len(stages.name))) + 1)], payoffs.max()
    for node in range(0, end, LANES):
        at = node_lanes(nodes, node, end, lattice.negligible, lanes)
        law = granular_law(lattice, node, stages.tops[0], at.least)
        law, weighted = _copied(law, room, False), _copied(law, room, True)
        if may_divide:
            law = law[0], add_divisible(law, lattice, stages, at, is_swept, work)
            weighted = weighted[0], add_divisible(weighted, lattice, stages, at, is_swept, work)
        order = np.flatnonzero(is_swept)
        kept, law = _go_forward(law, cuts, stages, order, len(before), at)
        if margin == 0 and law[1][1] <= law[1][0]:  # the sum is surely above the top, where all payoffs are 0
            continue
        if may_divide:
            _value_divided(payoffs_by_shift(law, payoffs), probes, stages, at, is_swept, scratch)
        folded = [_laid_out(payoffs[row], lattice.bottom, _held_cells(law, margin)) for row in range(count)]
        least_payoff = at.least * splat(largest_payoff)
        for block in range(len(kept) - 1, -1, -1):
            own, before[0] = order[block * len(before) : (block + 1) * len(before)], kept[block]
            _rebuild(before, cuts, stages, own, _unpaid_cells(folded, lattice), at)
            for place in range(len(own) - 1, -1, -1):
                law, stage, name = before[place], own[place], stages.name[own[place]]
                for probe in range(name * probes_a_name, (name + stages.is_last_copy[stage]) * probes_a_name):
                    middle = fill_outcome_chances(probes.cuts, probe, at.factor, at.scale, chances)
                    for row in range(count):
                        _value_probe(probes, probe, row, law, folded[row], at, middle, scratch)
                taps = _backwards(stage_taps(cuts, stages, stage, at)[0])
                for row in range(count):
                    values, window = convolved(folded[row], taps, _held_cells(law, margin), spare)
                    folded[row], spare = (values, trimmed(values, window, least_payoff)), folded[row][0]
        for row in range(count):
            store(lanes, 0, _mean_payoffs(kept[0], folded[row], 0)[0])
            store(lanes, 1, _mean_payoffs(weighted, folded[row], 0)[0])
            for lane in range(min(LANES, end - node)):
                at_nodes[0, row, node + lane], at_nodes[1, row, node + lane] = lanes[0, lane], lanes[1, lane]
    return by_cut, by_middle, at_nodes
