"""Binomial laws on a lattice. They serve identical names, and stand for many small ones by their moments."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, splat, store
from riskbatch.kernels.recursion.convolution import MARGIN, Window

_BINOMIAL_DEPTH = 45.0  # outcomes rarer than exp(-45) are left out


@kernel
def matching_binomials(moments: Floats, lowest: float) -> Floats:
    """By node, the shift, jump, trials and chance (the rows) of a law with the four rows of `conditional_moments`.

    All is in cells, and the sum is never below `lowest`; the shift counts from the cell that this lies in.
    Mean and variance are matched exactly and the third moment nearly. Identical names get their true law.
    """
    shapes = np.empty(moments.shape)
    for node in range(moments.shape[1]):
        mean, variance, third, reach = moments[0, node] - lowest, moments[1, node], moments[2, node], moments[3, node]
        jump, trials, chance = 0.0, 1.0, 0.5
        if mean > 1e-100 and variance >= 1e-100:
            # Jumps far below a cell would cost many terms that the lattice cannot tell apart.
            std = math.sqrt(variance)
            jump = max(max(reach / variance, 2e-12 * std), min(0.5, std / 2))
            chance = min(max(0.5 - 0.5 * third / (variance * jump), 1e-12), 1 - 1e-12)
            trials = max(np.floor(variance / (jump * jump * chance * (1 - chance)) * (1 + 1e-9)), 1.0)
            # Where the law would reach below the lowest value, it starts there and gives up the third moment.
            if variance * trials * chance > mean * mean * (1 - chance) and mean * mean < 200 * variance:
                chance = mean * mean / (mean * mean + trials * variance)
            jump = math.sqrt(variance / (trials * chance * (1 - chance)))
        shapes[0, node] = mean - jump * trials * chance + (lowest - np.floor(lowest))
        shapes[1, node], shapes[2, node], shapes[3, node] = jump, trials, chance
    return shapes


@inline
def binomial_range(trials: float, chance: float) -> tuple[int, int]:
    """The fewest and most successes that matter, by Bernstein's bound."""
    variance = trials * chance * (1.0 - chance)
    reach = _BINOMIAL_DEPTH / 3 + math.sqrt(_BINOMIAL_DEPTH**2 / 9 + 2 * _BINOMIAL_DEPTH * variance)
    return int(max(trials * chance - reach, 0.0)), int(min(trials * chance + reach + 1.0, trials))


@inline
def binomial_room(trials: float) -> int:
    """The length that `work` needs in `spread_binomials`."""
    return int(10.0 * math.sqrt(trials)) + 128


@routine
def spread_binomials(shapes: Floats, top: int, work: Floats, target: Floats) -> Window:
    """In each lane, the law of shift + jump * binomial(trials, chance), split over the cells up to `top`.

    The four rows of `shapes` are shift, jump, trials and chance.
    """
    low, high = top + 1, 0
    for lane in range(LANES):
        fewest, most = binomial_range(shapes[2, lane], shapes[3, lane])
        low = min(low, int(min(max(shapes[0, lane] + shapes[1, lane] * fewest, 0.0), top + 1.0)))
        high = max(high, int(min(shapes[0, lane] + shapes[1, lane] * most + 1.0, top)))
    for row in range(high - low + 2):
        store(target, MARGIN + row, splat(0.0))
    for lane in range(LANES):
        shift, jump, trials, chance = shapes[0, lane], shapes[1, lane], shapes[2, lane], shapes[3, lane]
        fewest, most = binomial_range(trials, chance)
        if shift + jump * fewest >= top + 1.0:
            continue
        scale = 1.0 / _binomial_terms(trials, chance, fewest, most, work)
        for count in range(fewest, most + 1):
            place = max(shift + jump * count, 0.0)
            if place >= top + 1.0:
                break
            cell, mass = int(place), work[count - fewest] * scale
            target[MARGIN + cell - low, lane] += mass * (cell + 1 - place)
            target[MARGIN + cell - low + 1, lane] += mass * (place - cell)
    return MARGIN, MARGIN + max(high - low + 1, 0), low


@routine
def _binomial_terms(trials: float, chance: float, fewest: int, most: int, terms: Floats) -> float:
    """Terms in proportion to the probabilities, built outward from the mode. Returns their sum."""
    mode = min(int((trials + 1.0) * chance), most)
    terms[mode - fewest] = mass = term = 1.0
    for count in range(mode, most):
        term *= (trials - count) * chance / ((count + 1.0) * (1.0 - chance))
        term = term if term > 1e-60 else 0.0
        terms[count + 1 - fewest] = term
        mass += term
    term = 1.0
    for count in range(mode, fewest, -1):
        term *= count * (1.0 - chance) / ((trials - count + 1.0) * chance)
        term = term if term > 1e-60 else 0.0
        terms[count - 1 - fewest] = term
        mass += term
    return mass
