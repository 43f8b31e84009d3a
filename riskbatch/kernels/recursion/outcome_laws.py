"""The law of a sum of names with outcomes: a recursion over them at each node, averaged over the nodes."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, load, splat, store, total
from riskbatch.kernels.recursion.convolution import trimmed
from riskbatch.kernels.recursion.nodes import NodeLanes, Nodes, gather_lanes, node_lanes
from riskbatch.kernels.recursion.outcome_taps import (
    NO_BOTTOM,
    Law,
    Slots,
    Taps,
    binomial_law,
    binomial_taps,
    certain_law,
    convolved,
    find_slots,
    multinomial_taps,
    name_taps,
)
from riskbatch.kernels.recursion.outcomes import Cuts, fill_outcome_chances, most_cuts, name_moments


class OutcomeLattice(NamedTuple):
    """Names with their steps in cells, and the cells that are wanted of their sum. Cell 0 has all in the middle."""

    cuts: Cuts
    bottom: int  # at most a negligible mass may lie below it
    top: int
    granular: Floats  # empty, or for each node the binomial (see `spread_binomials`) that stands for further names
    granular_bottom: int  # the cell from which those binomials count
    negligible: float  # a cell is dropped when its share of the final law is below this


class Stages(NamedTuple):
    """The order of the recursion. A name's last copy is a stage of its own, which the backward sweep looks at."""

    name: Integers
    copies: Floats
    is_last_copy: Integers
    tops: Integers  # before each stage and after the last, the highest cell from which the sum can end up wanted
    slots: Slots
    chances: Floats  # scratch
    taps: Taps  # scratch


@routine
def find_stages(lattice: OutcomeLattice, top: int) -> Stages:
    """The stages that give the law up to the cell `top`."""
    cuts, count = lattice.cuts, 0
    for copies in cuts.copies:
        count += 1 + (copies > 1)
    names, is_last_copy = np.empty(count, dtype=np.int64), np.empty(count, dtype=np.int64)
    stage_copies, tops = np.empty(count), np.empty(count + 1, dtype=np.int64)
    tops[count] = top
    for name in range(len(cuts.copies) - 1, -1, -1):
        fall = 0
        for cut in range(cuts.starts[2 * name], cuts.starts[2 * name + 2]):
            fall = max(fall, math.ceil(max(-cuts.step[cut], 0.0)))
        for part in range(1 + (cuts.copies[name] > 1)):
            count -= 1
            names[count], is_last_copy[count] = name, part == 0
            stage_copies[count] = cuts.copies[name] - 1 if part else 1.0
            tops[count] = tops[count + 1] + fall * int(stage_copies[count])
    slots = find_slots(cuts, max(tops[0] - lattice.granular_bottom, 0))
    taps = (lane_rows(slots.most), np.empty(slots.most, dtype=np.int64), slots.most)
    return Stages(names, stage_copies, is_last_copy, tops, slots, lane_rows(most_cuts(cuts)), taps)


@routine
def _copy_taps(cuts: Cuts, stages: Stages, stage: int, at: NodeLanes) -> tuple[int, Lanes]:
    """Writes to `stages.taps` those of one copy of the stage's name. Returns their number and its middle's chance."""
    name, least = stages.name[stage], at.least / splat(stages.copies[stage])
    middle = fill_outcome_chances(cuts, name, at.factor, at.scale, stages.chances)
    return name_taps(cuts, stages.slots, name, (stages.chances, middle), least, stages.taps), middle


@routine
def stage_taps(cuts: Cuts, stages: Stages, stage: int, at: NodeLanes) -> tuple[Taps, Lanes]:
    """A stage's taps, and the chance of its name's middle. The other chances are left in `stages.chances`."""
    used, middle = _copy_taps(cuts, stages, stage, at)
    own, name, copies = (stages.taps[0], stages.taps[1], used), stages.name[stage], stages.copies[stage]
    first, reach = cuts.starts[2 * name], stages.slots.reach
    if copies == 1:
        return own, middle
    if cuts.starts[2 * name + 2] == first + 1 and cuts.step[first] > 0:
        return binomial_taps(cuts.step[first], load(stages.chances, 0), copies, reach, at.least), middle
    return multinomial_taps(own, int(copies), reach, at.least / splat(copies)), middle


@routine
def granular_law(lattice: OutcomeLattice, node: int, top: int, least: Lanes) -> Law:
    """The law before the first stage, at the nodes from `node`: the granular part's, or certainly 0."""
    if lattice.granular.shape[1] == 0:
        return certain_law()
    shapes, scratch = lane_rows(4), lane_rows(1)
    for row in range(4):
        store(shapes, row, gather_lanes(lattice.granular[row], node, lattice.granular.shape[1], scratch))
    masses, (first, end, cell) = binomial_law(shapes, max(top - lattice.granular_bottom, 0))
    return masses, trimmed(masses, (first, end, cell + lattice.granular_bottom), least)


@routine
def after_stage(law: Law, taps: Taps, top: int, least: Lanes, spare: Floats) -> Law:
    """The law with a stage added, without what is negligible or above `top`."""
    masses, window = convolved(law, taps, (NO_BOTTOM, top), spare)
    return masses, trimmed(masses, window, least)


@kernel
def outcome_laws(lattice: OutcomeLattice, nodes: Nodes) -> tuple[Floats, Floats]:
    """For one date, probabilities by rule and cell from the bottom; and by node the names' mean and variance."""
    cuts, end = lattice.cuts, len(nodes.factor)
    probabilities, moments = np.zeros((2, lattice.top + 1 - lattice.bottom)), np.empty((2, end))
    stages, scratch, spare = find_stages(lattice, lattice.top), lane_rows(2), lane_rows(1)
    for node in range(0, end, LANES):
        at = node_lanes(nodes, node, end, lattice.negligible, scratch)
        law, means, variances = granular_law(lattice, node, stages.tops[0], at.least), splat(0.0), splat(0.0)
        for stage in range(len(stages.name)):
            taps, middle = stage_taps(cuts, stages, stage, at)
            mean, variance, _ = name_moments(cuts, stages.name[stage], stages.chances, middle)
            copies = splat(stages.copies[stage])
            means, variances = means + copies * mean, variances + copies * variance
            law, spare = after_stage(law, taps, stages.tops[stage + 1], at.least, spare), law[0]
        store(scratch, 0, means)
        store(scratch, 1, variances)
        for lane in range(min(LANES, end - node)):
            moments[0, node + lane], moments[1, node + lane] = scratch[0, lane], scratch[1, lane]
        masses, (first, last, cell) = law
        for row in range(min(last - first, lattice.top + 1 - cell)):
            place, mass = max(cell + row - lattice.bottom, 0), load(masses, first + row)
            probabilities[0, place] += total(mass * at.weight)
            probabilities[1, place] += total(mass * at.check_weight)
    return probabilities, moments
