"""Names with any number of outcomes: their probabilities given the common factor, and their moments."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, larger, load, splat, store, total
from riskbatch.kernels.recursion.conditional import apply_link_to_rows
from riskbatch.kernels.recursion.nodes import gather_lanes, lane_weights


class Cuts(NamedTuple):
    """The thresholds that cut each name's uniform into outcomes, from the lower end and then from the upper one.

    Given the factor, the uniform is at a cut or further out with the probability link(offset * scale + slope *
    factor). The outcome between the two ends, the middle, adds nothing.
    """

    link: Integers  # by end
    starts: Integers  # by name and end, flat: where its cuts begin, the outermost first; then where the last ones end
    offset: Floats  # by cut
    slope: Floats  # the same for all cuts at one end of a name
    step: Floats  # what the outcome just outside the cut adds, of either sign
    copies: Floats  # by name, the count of identical ones


@routine
def most_cuts(cuts: Cuts) -> int:
    """The most cuts that one name has."""
    most = 0
    for name in range(len(cuts.copies)):
        most = max(most, cuts.starts[2 * name + 2] - cuts.starts[2 * name])
    return most


@routine
def fill_outcome_chances(cuts: Cuts, name: int, factor: Lanes, scale: Lanes, chances: Floats) -> Lanes:
    """Writes a row of `chances` for each outcome of the name but its middle one, whose probability it returns."""
    first, middle = cuts.starts[2 * name], splat(1.0)
    for end in range(2):
        low, high = cuts.starts[2 * name + end] - first, cuts.starts[2 * name + end + 1] - first
        if high == low:
            continue
        for row in range(low, high):
            store(chances, row, splat(cuts.offset[first + row]) * scale + splat(cuts.slope[first + row]) * factor)
        apply_link_to_rows(cuts.link[end], chances[low:high])
        further_out = splat(0.0)
        for row in range(low, high):
            cumulative = larger(load(chances, row), further_out)
            store(chances, row, cumulative - further_out)
            further_out = cumulative
        middle = middle - further_out
    return larger(middle, splat(0.0))


@inline
def name_moments(cuts: Cuts, name: int, chances: Floats, middle: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Mean, variance and third central moment of one copy's step, after `fill_outcome_chances`."""
    first, mean = cuts.starts[2 * name], splat(0.0)
    outcomes = cuts.starts[2 * name + 2] - first
    for row in range(outcomes):
        mean = mean + load(chances, row) * splat(cuts.step[first + row])
    variance = middle * mean * mean
    third = splat(0.0) - variance * mean
    for row in range(outcomes):
        gap = splat(cuts.step[first + row]) - mean
        spread = load(chances, row) * gap * gap
        variance, third = variance + spread, third + spread * gap
    return mean, variance, third


@kernel
def weighted_moments(cuts: Cuts, factor: Floats, scale: Floats, weights: Floats) -> Floats:
    """One copy's mean and variance, summed over the nodes; by moment, row of `weights` and name."""
    nodes, names = len(factor), len(cuts.copies)
    sums, chances = np.zeros((2, len(weights), names)), lane_rows(most_cuts(cuts))
    rows, scratch = lane_rows(len(weights)), lane_rows(1)
    for node in range(0, nodes, LANES):
        at, scaled = gather_lanes(factor, node, nodes, scratch), gather_lanes(scale, node, nodes, scratch)
        for row in range(len(weights)):
            store(rows, row, lane_weights(weights[row], node, nodes, scratch))
        for name in range(names):
            middle = fill_outcome_chances(cuts, name, at, scaled, chances)
            mean, variance, _ = name_moments(cuts, name, chances, middle)
            for row in range(len(weights)):
                sums[0, row, name] += total(load(rows, row) * mean)
                sums[1, row, name] += total(load(rows, row) * variance)
    return sums
