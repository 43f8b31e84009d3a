"""Quadrature against the polynomial that interpolates at Chebyshev points."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import kernel, reduction


@reduction
def _fill_barycentric(grid: Floats, signs: Floats, point: float, terms: Floats) -> float:
    total = 0.0
    for node in range(len(grid)):
        gap = point - grid[node]
        terms[node] = signs[node] / (gap if gap != 0.0 else 1e-100)
        total += terms[node]
    return total


@kernel
def interpolation_rows(grid: Floats, signs: Floats, points: Floats, weights: Floats) -> Floats:
    """A matrix of quadrature rules by grid nodes, from `points` and `weights` of rules by points.

    Row i maps values on the grid to the sum of weights[i] times their interpolant at points[i]. `signs` are the
    grid's barycentric weights.
    """
    rows, terms = np.zeros((len(points), len(grid))), np.empty(len(grid))
    for row in range(len(points)):
        target = rows[row]
        for point in range(points.shape[1]):
            if weights[row, point] != 0.0:
                share = weights[row, point] / _fill_barycentric(grid, signs, points[row, point], terms)
                for node in range(len(grid)):
                    target[node] += share * terms[node]
    return rows
