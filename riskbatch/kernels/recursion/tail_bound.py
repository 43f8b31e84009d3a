"""Chernoff's bound on the chance that a sum of exits reaches a level, to pass over nodes where it cannot."""

import math

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, larger, load, splat, store
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER, Exits, fill_chances
from riskbatch.kernels.recursion.lattice import Lattice
from riskbatch.kernels.recursion.nodes import Nodes, gather_lanes

_TILTS = (1.0, 2.5, 6.0, 15.0)  # for each largest step; any tilt gives a bound
_GROUP = 8
_FLOOR = 1e-100  # a product must not vanish before the factors above 1 have come


@routine
def _grouped(exits: Exits, lattice: Lattice) -> tuple[Exits, Floats, Floats]:
    """Neighbours that differ only in their offsets, as copies of the likeliest to exit: exits, steps and copies."""
    kinds, dates, names = exits.offset.shape
    offset, slope = np.empty((kinds, dates, names)), np.empty((kinds, names))
    steps, copies = np.empty((kinds, names)), np.zeros(names)
    group, members = -1, _GROUP
    for name in range(names):
        for kind in range(kinds if members < _GROUP else 0):
            if exits.slope[kind, name] != slope[kind, group] or lattice.steps[kind, name] != steps[kind, group]:
                members = _GROUP
        if members == _GROUP:
            group, members = group + 1, 0
        for kind in range(kinds):
            slope[kind, group], steps[kind, group] = exits.slope[kind, name], lattice.steps[kind, name]
            falls = exits.link[kind] == FRAILTY_LOWER
            for date in range(dates):
                own = exits.offset[kind, date, name]
                if members == 0 or (own < offset[kind, date, group]) == falls:
                    offset[kind, date, group] = own
        copies[group] += lattice.copies[name]
        members += 1
    return Exits(exits.link, offset, slope), steps, copies[: group + 1]


@routine
def _tilted(steps: Floats, groups: int, level: float) -> Floats:
    """By tilt and group, exp(tilt * (amount - a name's part of the level)) with no exit, and what each exit adds.

    The level is a share of the largest sum.
    """
    largest = 0.0
    for group in range(groups):
        largest = max(largest, max(steps[0, group], steps[-1, group]))
    factors = np.empty((len(_TILTS), groups, 3))
    for index in range(len(_TILTS)):
        tilt = _TILTS[index] / largest
        for group in range(groups):
            factors[index, group, 0] = stay = math.exp(-tilt * level * max(steps[0, group], steps[-1, group]))
            for kind in range(len(steps)):
                factors[index, group, 1 + kind] = stay * math.expm1(tilt * steps[kind, group])
    return factors


@routine
def _bound(chances: Floats, kinds: int, copies: Floats, factors: Floats) -> Lanes:
    bound, floor = splat(1.0), splat(_FLOOR)
    for group in range(len(copies)):
        mean, power = splat(factors[group, 0]), int(copies[group])
        for kind in range(kinds):
            mean = mean + load(chances, kind * len(copies) + group) * splat(factors[group, 1 + kind])
        while power:
            if power & 1:
                bound = larger(bound * mean, floor)
            mean, power = larger(mean * mean, floor), power >> 1
    return bound


@kernel
def reaches_bottom(exits: Exits, nodes: Nodes, lattice: Lattice, negligible: float) -> Flags:
    """For each node, whether its share of the law at and above the lattice's bottom can be above `negligible`.

    The steps must be whole, as rounding could carry a sum further.
    """
    likeliest, steps, copies = _grouped(exits, lattice)
    kinds, factors = len(steps), _tilted(steps, len(copies), lattice.bottom / lattice.top)
    chances, scratch = lane_rows(kinds * len(copies)), lane_rows(1)
    reaches = np.ones(len(nodes.factor), dtype=np.bool_)
    for date in range(len(nodes.starts) - 1):
        end = nodes.starts[date + 1]
        for node in range(nodes.starts[date], end, LANES):
            at, scale = gather_lanes(nodes.factor, node, end, scratch), gather_lanes(nodes.scale, node, end, scratch)
            fill_chances(likeliest, date, 0, len(copies), at, scale, chances)
            for tilt in range(len(factors)):
                store(scratch, 0, _bound(chances, kinds, copies, factors[tilt]))
                for lane in range(min(LANES, end - node)):
                    if scratch[0, lane] * nodes.weights[0, node + lane] <= negligible:
                        reaches[node + lane] = False
    return reaches
