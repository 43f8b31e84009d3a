"""A law made of masses that are each spread evenly over an interval, which may be a point."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.figures.measures import TIE
from riskbatch.kernels.jit import inline, kernel, reduction
from riskbatch.kernels.jit.intrinsics import same_bits


@reduction
def _beyond(low: Floats, high: Floats, mass: Floats, value: float) -> float:
    beyond = 0.0
    for i in range(len(mass)):
        share = (high[i] - value) / (high[i] - low[i])
        beyond += mass[i] * (1.0 if value < low[i] else share if value < high[i] else 0.0)
    return beyond


@inline
def _at_rank(rank: int) -> float:
    """The float at this place in the order of all floats, counted from 0."""
    return same_bits(rank) if rank >= 0 else -same_bits(-rank)


@kernel
def segment_quantile(low: Floats, high: Floats, mass: Floats, level: float) -> float:
    """The quantile at the level, found by bisection on the bits of its size."""
    target = (1.0 - level) * (1.0 + TIE)
    below, above = -1, same_bits(np.inf)
    if _beyond(low, high, mass, _at_rank(below)) <= target:
        below, above = -above, below
    while above - below > 1:
        middle = below + (above - below) // 2
        if _beyond(low, high, mass, _at_rank(middle)) <= target:
            above = middle
        else:
            below = middle
    return _at_rank(above)


@kernel
def bin_segments(low: Floats, high: Floats, mass: Floats, edges: Floats) -> Floats:
    """The mass (first row) and first moment of each bin. A bin ends at its edge; the last edge is above all."""
    sums = np.zeros((2, len(edges)))
    cell = 0
    for i in range(len(mass)):
        while cell > 0 and edges[cell - 1] >= low[i]:
            cell -= 1
        while edges[cell] < low[i]:
            cell += 1
        start = low[i]
        while True:
            end = min(edges[cell], high[i])
            part = mass[i] * ((end - start) / (high[i] - low[i]) if high[i] > low[i] else 1.0)
            sums[0, cell] += part
            sums[1, cell] += part * 0.5 * (start + end)
            if end >= high[i]:
                break
            start, cell = end, cell + 1
    return sums
