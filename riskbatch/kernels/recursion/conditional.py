"""Exit probabilities given the common factor, and the moments of a sum of exits."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, larger, load, root, splat, store
from riskbatch.kernels.maths.special import exp, expm1, normal_cdf
from riskbatch.kernels.maths.student import is_student, link_degrees, student_cdf
from riskbatch.kernels.recursion.nodes import gather_lanes

# How an argument becomes a probability.
NORMAL = 0
FRAILTY_LOWER = 1  # exp(-exp(argument))
FRAILTY_UPPER = 2  # its complement
STEP = 3
IDENTITY = 4
# Student's law has a link for each number of degrees of freedom: see `student_link`.

_NAMES_A_PASS = 256
_WIDEST_PRODUCT = 100.0
_VANISHING = 1e-60  # products of smaller probabilities would be subnormal, which is slow


class Exits(NamedTuple):
    """One or two kinds of exit that exclude each other, such as default and prepayment.

    Given the factor, an exit has the probability link(offset * scale + slope * factor). With a frailty link,
    scale and slope are 1.
    """

    link: Integers  # by kind
    offset: Floats  # by kind, date and name
    slope: Floats  # by kind and name


@routine
def apply_link(link: int, values: Floats) -> None:
    """Turns arguments into probabilities, in place."""
    if link == NORMAL:
        for i in range(len(values)):
            values[i] = _unless_vanishing(normal_cdf(values[i]))
    elif link == STEP:
        for i in range(len(values)):
            values[i] = 1.0 if values[i] > 0.0 else 0.0
    elif is_student(link):
        student_cdf(link_degrees(link), values)
        for i in range(len(values)):
            values[i] = _unless_vanishing(values[i])
    elif link != IDENTITY:
        for i in range(len(values)):
            values[i] = -exp(values[i])
        _from_frailty_exponents(link, values)


@routine
def apply_link_to_rows(link: int, rows: Floats) -> None:
    """As `apply_link`, for lanes. Reshaping counts references, so it is kept out of callers with many arrays."""
    apply_link(link, rows.reshape(-1))


@routine
def _from_frailty_exponents(link: int, values: Floats) -> None:
    if link == FRAILTY_LOWER:
        for i in range(len(values)):
            values[i] = _unless_vanishing(exp(values[i]))
    else:
        for i in range(len(values)):
            values[i] = _unless_vanishing(-expm1(values[i]))


@inline
def _unless_vanishing(probability: float) -> float:
    return 0.0 if probability < _VANISHING else probability


@routine
def fill_chances(exits: Exits, date: int, first: int, names: int, factor: Lanes, scale: Lanes, chances: Floats) -> None:
    """Row `kind * names + name` of `chances` gets the probability of that exit for name `first + name`."""
    if names == 0:  # all are granular, and there is no row for the frailty's exponents to work in
        return
    for kind in range(len(exits.link)):
        link, rows = exits.link[kind], chances[kind * names : (kind + 1) * names]
        offset, slope = exits.offset[kind, date, first:], exits.slope[kind, first:]
        if FRAILTY_LOWER <= link <= FRAILTY_UPPER and _fill_frailty_chances(link, offset, factor, rows):
            continue
        for name in range(names):
            store(rows, name, splat(offset[name]) * scale + splat(slope[name]) * factor)
        apply_link_to_rows(link, rows)


@routine
def _fill_frailty_chances(link: int, offset: Floats, factor: Lanes, rows: Floats) -> bool:
    """Takes exp(offset + factor) as a product, which spares most exponentials; False if that could overflow."""
    flat = rows.reshape(-1)
    store(rows, 0, factor)
    centre = flat[0]
    for lane in range(LANES):
        if abs(flat[lane] - centre) > _WIDEST_PRODUCT:
            return False
    for lane in range(LANES):
        flat[lane] = -exp(flat[lane] - centre)
    by_node = load(rows, 0)
    for name in range(len(rows)):
        flat[name] = exp(offset[name] + centre)
    for name in range(len(rows) - 1, -1, -1):  # backwards, as the rows overwrite the names' values
        store(rows, name, splat(flat[name]) * by_node)
    _from_frailty_exponents(link, flat)
    return True


@inline
def _name_moments(chance: Lanes, amount: float, other_chance: Lanes, other_amount: float) -> tuple[Lanes, Lanes, Lanes]:
    """Mean, variance and third central moment of the amount of a name with two exits."""
    mean = chance * splat(amount) + other_chance * splat(other_amount)
    stay = larger(splat(1.0) - chance - other_chance, splat(0.0)) * mean * mean
    gap, other_gap = splat(amount) - mean, splat(other_amount) - mean
    spread, other_spread = chance * gap * gap, other_chance * other_gap * other_gap
    return mean, stay + spread + other_spread, spread * gap + other_spread * other_gap - stay * mean


@inline
def summed_moments(chances: Floats, amounts: Floats, count: Floats, first: int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Sums of mean, variance, third moment, and variance times jump, for the names of `count`, which start at `first`.

    A name's jump is the gap between the values of the two-point law that has its first three moments.
    """
    names = len(count)
    means = variances = thirds = reaches = splat(0.0)
    for name in range(names if len(amounts) == 1 else 0):
        chance, amount = load(chances, name), splat(amounts[0, first + name])
        mean = chance * splat(count[name]) * amount
        variance = mean * (amount * (splat(1.0) - chance))
        means, variances, reaches = means + mean, variances + variance, reaches + variance * amount
        thirds = thirds + variance * amount * (splat(1.0) - chance - chance)
    for name in range(names if len(amounts) == 2 else 0):
        mean, variance, third = _name_moments(
            load(chances, name), amounts[0, first + name], load(chances, names + name), amounts[1, first + name]
        )
        copies = splat(count[name])
        means, variances, thirds = means + copies * mean, variances + copies * variance, thirds + copies * third
        reaches = reaches + copies * root(third * third + splat(4.0) * variance * variance * variance)
    return means, variances, thirds, reaches


@kernel
def conditional_moments(
    exits: Exits, date: int, amounts: Floats, count: Floats, factor: Floats, scale: Floats
) -> Floats:
    """The four `summed_moments` at one date, by moment and node, in powers of the amounts' unit."""
    nodes = len(factor)
    moments = np.zeros((4, nodes))
    chances, sums = lane_rows(len(exits.link) * _NAMES_A_PASS), lane_rows(4)
    for first in range(0, len(count), _NAMES_A_PASS):
        names = min(_NAMES_A_PASS, len(count) - first)
        for node in range(0, nodes, LANES):
            at, scaled = gather_lanes(factor, node, nodes, sums), gather_lanes(scale, node, nodes, sums)
            fill_chances(exits, date, first, names, at, scaled, chances)
            found = summed_moments(chances, amounts, count[first : first + names], first)
            for moment in range(4):
                store(sums, moment, found[moment])
                for lane in range(min(LANES, nodes - node)):
                    moments[moment, node + lane] += sums[moment, lane]
    return moments
