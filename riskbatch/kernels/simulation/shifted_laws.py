"""The points at which the factors' normals are drawn, and the densities of the shifted laws there."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import kernel
from riskbatch.kernels.maths.special import exp
from riskbatch.kernels.simulation.exits import LEAST_UNIFORM
from riskbatch.kernels.simulation.keyed_draws import normal_quantile


@kernel
def logistic_over_normal(points: Floats, centres: Floats, scales: Floats, shares: Floats) -> Floats:
    """By law and point, its share times its logistic density over the standard normal one. `points` have those axes."""
    ratios = np.empty(points.shape)
    for law in range(len(centres)):
        own, out, centre, steepness = points[law], ratios[law], centres[law], 1.0 / scales[law]
        factor = math.sqrt(2 * math.pi) * shares[law] * steepness
        for i in range(len(own)):
            gap = abs(own[i] - centre) * steepness
            out[i] = factor * exp(min(0.5 * own[i] * own[i] - gap, 300.0)) / (1.0 + exp(-gap)) ** 2
    return ratios


@kernel
def lattice_normals(steps: Floats, offsets: Floats, points: int) -> Floats:
    """By dimension and point, the normal quantiles of offset + point * step, modulo 1."""
    normals = np.empty((len(steps), points))
    for dimension in range(len(steps)):
        out, step, offset = normals[dimension], steps[dimension], offsets[dimension]
        for point in range(points):
            level = offset + point * step
            out[point] = normal_quantile(max(level - np.floor(level), LEAST_UNIFORM))
    return normals
