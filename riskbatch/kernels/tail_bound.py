"""Chernoff's bound on the chance that a sum of exits reaches a level, to pass over nodes where it cannot."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import routine
from riskbatch.kernels.lanes import Lanes, any_above, larger, load, splat

_TILTS = (6.0, 2.5, 15.0, 1.0)  # for each largest step; any tilt gives a bound, and the most useful comes first
_FLOOR = 1e-100  # a product must not vanish before the factors above 1 have come


@routine
def tilted_outcomes(steps: Floats, names: int, level: float) -> Floats:
    """By tilt, name and outcome (none, first, last), exp(tilt * (amount - the name's part of the level)).

    The level is a share of the largest sum.
    """
    largest = 0.0
    for name in range(names):
        largest = max(largest, max(steps[0, name], steps[-1, name]))
    factors = np.empty((len(_TILTS), names, 3))
    for index in range(len(_TILTS)):
        for name in range(names):
            part = level * max(steps[0, name], steps[-1, name])
            for outcome in range(3):
                step = steps[1 - outcome, name] if outcome else 0.0
                factors[index, name, outcome] = math.exp(_TILTS[index] / largest * (step - part))
    return factors


@routine
def may_reach(chances: Floats, copies: Floats, kinds: int, factors: Floats, negligible: Lanes) -> bool:
    """False if one tilt shows for every lane that reaching the level is negligible."""
    names, zero, floor = len(copies), splat(0.0), splat(_FLOOR)
    for tilt in range(len(factors)):
        bound = splat(1.0)
        for name in range(names):
            first, last = load(chances, name), load(chances, names + name) if kinds == 2 else zero
            mean = larger(splat(1.0) - first - last, zero) * splat(factors[tilt, name, 0])
            mean = mean + first * splat(factors[tilt, name, 1]) + last * splat(factors[tilt, name, 2])
            power = int(copies[name])
            while power > 1:
                if power & 1:
                    bound = larger(bound * mean, floor)
                mean, power = larger(mean * mean, floor), power >> 1
            bound = larger(bound * mean, floor)
        if not any_above(bound, negligible):
            return False
    return True
