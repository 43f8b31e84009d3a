"""Weighted histograms whose cells widen with the amount, so that one grid serves a law's body and its tail."""

from typing import NamedTuple

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel
from riskbatch.kernels.jit.intrinsics import same_bits

MASS, FIRST, SECOND, PATHS = range(4)
"""The last axis of a histogram. The two moments are about the cell's anchor, which keeps their digits."""


class HistogramCells(NamedTuple):
    """From its origin a date has 2^bits cells of its width, then as many of twice the width, and so on."""

    origin: Floats
    width: Floats
    bits: int
    starts: Integers  # each date's first cell, and the number of cells


@kernel
def add_to_histogram(
    grid: HistogramCells, anchors: Floats, amounts: Floats, weights: Floats, histogram: Floats
) -> None:
    """Adds `amounts`, by path and date, to `histogram`. What lies beyond the grid joins the cell at its end."""
    base = float(1 << grid.bits)
    for date in range(amounts.shape[1]):
        origin, density = grid.origin[date], 1.0 / grid.width[date]
        first, last = grid.starts[date], grid.starts[date + 1] - 1
        for path in range(len(weights)):
            amount, weight = amounts[path, date], weights[path]
            place = max((amount - origin) * density, 0.0) + base
            cell = min(first + ((same_bits(place) - same_bits(base)) >> (52 - grid.bits)), last)
            gap = amount - anchors[cell]
            histogram[cell, MASS] += weight
            histogram[cell, FIRST] += weight * gap
            histogram[cell, SECOND] += weight * gap * gap
            histogram[cell, PATHS] += 1.0
