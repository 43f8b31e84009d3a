"""A rule over the common factor as the kernels take it, eight nodes at a time."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, load, splat


class Nodes(NamedTuple):
    """A rule for the integral over the factor at each date, one after the other."""

    starts: Integers
    factor: Floats
    scale: Floats
    weights: Floats  # two rows: the rule, and a rule with half the nodes to check it with


class NodeLanes(NamedTuple):
    """Eight nodes side by side."""

    factor: Lanes
    scale: Lanes
    weight: Lanes
    check_weight: Lanes
    least: Lanes  # the conditional mass that is negligible


@routine
def gather_lanes(values: Floats, first: int, end: int, scratch: Floats) -> Lanes:
    """Up to LANES values from `first`; the last one before `end` fills the spare lanes."""
    for lane in range(LANES):
        scratch[0, lane] = values[min(first + lane, end - 1)]
    return load(scratch, 0)


@routine
def lane_weights(weights: Floats, first: int, end: int, scratch: Floats) -> Lanes:
    """Up to LANES weights from `first`; lanes from `end` on get 0."""
    for lane in range(LANES):
        scratch[0, lane] = weights[first + lane] if first + lane < end else 0.0
    return load(scratch, 0)


@routine
def node_lanes(nodes: Nodes, first: int, end: int, negligible: float, scratch: Floats) -> NodeLanes:
    """Up to LANES nodes from `first`. Lanes from `end` on repeat the last node, with no weight."""
    weight = lane_weights(nodes.weights[0], first, end, scratch)
    return NodeLanes(
        gather_lanes(nodes.factor, first, end, scratch),
        gather_lanes(nodes.scale, first, end, scratch),
        weight,
        lane_weights(nodes.weights[1], first, end, scratch),
        splat(negligible) / weight,
    )


@kernel
def total_moments(nodes: Nodes, mean: Floats, variance: Floats) -> tuple[Floats, Floats, Floats]:
    """From the conditional moments at the nodes: means by date and rule; standard deviation and its error by date."""
    dates = len(nodes.starts) - 1
    means, std, std_error = np.zeros((dates, 2)), np.empty(dates), np.empty(dates)
    for date in range(dates):
        for node in range(nodes.starts[date], nodes.starts[date + 1]):
            means[date, 0] += nodes.weights[0, node] * mean[node]
            means[date, 1] += nodes.weights[1, node] * mean[node]
        centre, fine, coarse = means[date, 0], 0.0, 0.0
        for node in range(nodes.starts[date], nodes.starts[date + 1]):
            square = variance[node] + (mean[node] - centre) * (mean[node] - centre)
            fine, coarse = fine + nodes.weights[0, node] * square, coarse + nodes.weights[1, node] * square
        std[date] = math.sqrt(fine)
        std_error[date] = abs(std[date] - math.sqrt(coarse)) + 1e-15 * abs(centre) * (fine > 0)
    return means, std, std_error
