"""The small steps around the placing of nodes. As NumPy calls they took a small portfolio longer than the placing."""

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel

_STEEPEST_ALIKE, _FARTHEST_ALIKE = 2.0, 5.0


@kernel
def are_alike(offset: Floats, slope: Floats) -> bool:
    """Whether at the last date all names' probabilities change over the same stretch of the factor.

    The arguments are those of `Exits`.
    """
    for kind in range(len(slope)):
        least = most = offset[kind, -1, 0]
        for name in range(slope.shape[1]):
            if abs(slope[kind, name]) > _STEEPEST_ALIKE:
                return False
            least, most = min(least, offset[kind, -1, name]), max(most, offset[kind, -1, name])
        if not most < least + _FARTHEST_ALIKE:
            return False
    return True


@kernel
def evenly(count: Floats, samples: int) -> Integers:
    """Positions that each stand for the same number of names."""
    total = 0.0
    for copies in count:
        total += copies
    positions, position, passed = np.empty(samples, np.int64), 0, count[0]
    for sample in range(samples):
        while passed < (sample + 0.5) * (total / samples):
            position += 1
            passed += count[position]
        positions[sample] = position
    return positions


@kernel
def weigh_nodes(starts: Integers, scales: Floats, widths: Floats, density: Floats) -> tuple[Floats, Floats]:
    """The scale of each node, from that of its rule; and the two rows of `Nodes.weights`, not yet normalised."""
    scale, weights = np.empty(len(widths)), np.empty((2, len(widths)))
    for rule in range(len(scales)):
        for node in range(starts[rule], starts[rule + 1]):
            scale[node], weights[0, node] = scales[rule], widths[node] * density[node]
            # The second rule, from which errors are estimated, takes every other node at twice the weight.
            weights[1, node] = weights[0, node] * (2 * ((node - starts[rule]) & 1))
    return scale, weights


@kernel
def divide_weights(starts: Integers, weights: Floats, mass: Floats, slack: float) -> bool:
    """Divides weights in place by their `mass`, which is by rule and date. False if one of the first rule is not 1."""
    for date in range(len(starts) - 1):
        if not abs(mass[0, date] - 1.0) < slack:
            return False
        for rule in range(2):
            for node in range(starts[date], starts[date + 1]):
                weights[rule, node] /= mass[rule, date]
    return True
