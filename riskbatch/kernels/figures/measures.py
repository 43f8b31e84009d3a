"""Measures of discrete laws, all from tail sums so that small ones keep their relative accuracy."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import kernel, routine

TIE = 1e-9
"""A tail probability this close to 1 - level, relatively, counts as equal to it."""


@routine
def _tail_sums(values: Floats, probabilities: Floats, beyond: Floats, excess: Floats) -> None:
    """P(X > value) and E(X - value)+ at each value; `beyond` has the whole mass as one more entry."""
    mass, mean, above = 0.0, 0.0, values[-1]
    for cell in range(len(values) - 1, -1, -1):
        mean += mass * (above - values[cell])
        beyond[cell], excess[cell], above = mass, mean, values[cell]
        mass += probabilities[cell]
    beyond[-1] = mass


@routine
def _excess_over(strike: float, values: Floats, beyond: Floats, excess: Floats) -> float:
    low, high = 0, len(values)
    while low < high:
        middle = (low + high) // 2
        if values[middle] < strike:
            low = middle + 1
        else:
            high = middle
    return 0.0 if low == len(values) else excess[low] + beyond[low - 1] * (values[low] - strike)


@routine
def _quantile_cells(beyond: Floats, check: Floats, level: float) -> tuple[int, int, int]:
    """The quantile's cell, between the lowest and highest that the two laws' disagreement allows."""
    target = (1.0 - level) * (1.0 + TIE)
    lowest = 0
    while beyond[lowest] - abs(beyond[lowest] - check[lowest]) > target:
        lowest += 1
    cell = lowest
    while beyond[cell] > target:
        cell += 1
    highest = cell
    while beyond[highest] + abs(beyond[highest] - check[highest]) > target:
        highest += 1
    return lowest, cell, highest


@kernel
def measure_laws(
    values: Floats, laws: Floats, checks: Floats, levels: Floats, layers: Floats
) -> tuple[Floats, Floats, Floats]:
    """The quantiles, the shortfalls, and the mean filled share of each layer from `layers[0]` to `layers[1]`.

    Each is by (figure or error), row of `laws`, and level or layer. The first two are in the unit of `values`.
    The error is how far the same row of `checks` puts the figure in doubt.
    """
    quantiles, shortfalls = np.empty((2, len(laws), len(levels))), np.empty((2, len(laws), len(levels)))
    shares = np.empty((2, len(laws), layers.shape[1]))
    beyond, excess = np.empty((2, len(values) + 1)), np.empty((2, len(values)))
    for row in range(len(laws)):
        _tail_sums(values, laws[row], beyond[0], excess[0])
        _tail_sums(values, checks[row], beyond[1], excess[1])
        for index in range(len(levels)):
            lowest, cell, highest = _quantile_cells(beyond[0], beyond[1], levels[index])
            quantiles[0, row, index] = values[cell]
            quantiles[1, row, index] = max(values[highest] - values[cell], values[cell] - values[lowest])
            shortfalls[0, row, index] = values[cell] + excess[0, cell] / (1.0 - levels[index])
            shortfalls[1, row, index] = abs(excess[0, cell] - excess[1, cell]) / (1.0 - levels[index])
        for index in range(layers.shape[1]):
            bottom, top = layers[0, index], layers[1, index]
            for rule in range(2):
                filled = _excess_over(bottom, values, beyond[rule], excess[rule])
                filled -= _excess_over(top, values, beyond[rule], excess[rule])
                shares[rule, row, index] = filled / (top - bottom)
            shares[1, row, index] = abs(shares[1, row, index] - shares[0, row, index])
    return quantiles, shortfalls, shares
