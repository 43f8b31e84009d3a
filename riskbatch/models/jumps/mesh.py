"""The mesh of a jump process: elements that follow the solution's thin features, and the mean after a jump."""

import math
from functools import cache

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.models.jumps.process import JumpLaw, JumpProcess
from riskbatch.numerics.mesh import Mesh

_LAYERS_AN_ELEMENT = 5.0
_GROWTH = 2.5
_SHORTEST_SHARE = 1e-12
_MOST_FRONT_ELEMENTS = 16


def element_edges(process: JumpProcess, width: float, bounded: bool, dates: Floats) -> Floats:
    """Rising element edges in log value, from the barrier at 0 to `width`, which is a barrier too if `bounded`."""
    volatility, event_rate = process.volatility, process.jump_rate - np.diag(process.generator)
    # The boundary layer is as wide as the diffusion gets before the first date, an event or the drift takes over.
    fastest_rate = 1 / dates[0] + event_rate + (process.drift / volatility) ** 2
    layer = float((volatility / np.sqrt(fastest_rate)).min())
    shortest = max(_LAYERS_AN_ELEMENT * layer, _SHORTEST_SHARE * width)
    edges = [0.0, width]
    kinks = [-shift if shift < 0 else width - shift for shift in process.law.sharp_shifts() if shift < 0 or bounded]
    wanted = [(kink, 0.05 * shortest) for kink in kinks if process.jump_rate.any()]
    middle = 0.5 * width if bounded else width
    wanted += [(edge, 0.4 * size) for edge, size in _graded(shortest, middle, process, dates[-1])]
    if bounded:
        wanted += [(width - edge, 0.4 * size) for edge, size in _graded(shortest, middle, process.mirrored(), 0.0)]
        wanted += [(edge, 0.4 * size) for edge, size in _graded(shortest, width, process, dates[-1])]
    for edge, clearance in wanted:
        if 0 < edge < width and min(abs(edge - other) for other in edges) > clearance:
            edges.append(edge)
    return np.sort(edges)


def _graded(shortest: float, end: float, process: JumpProcess, horizon: float) -> list[tuple[float, float]]:
    """Edges and element sizes that grow away from a barrier, but slowly where a drift carries a front from it."""
    falls = [(-drift, volatility) for drift, volatility in zip(process.drift, process.volatility, strict=True)]
    edges, edge, size = [], shortest, shortest
    while edge < end:
        edges.append((edge, size))
        fronts = [volatility * math.sqrt(edge / speed) for speed, volatility in falls if edge < speed * horizon]
        size = _GROWTH * edge
        if fronts and len(edges) < _MOST_FRONT_ELEMENTS:
            size = min(size, max(_LAYERS_AN_ELEMENT * min(fronts), shortest))
        edge += size
    return edges


@cache
def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return 0.5 * (nodes + 1), weights


def after_jump(mesh: Mesh, law: JumpLaw) -> Floats:
    """The matrix, inner nodes by all nodes, that gives E U(x + jump). U keeps its end values beyond the ends."""
    lengths, (nodes, node_weights) = np.diff(mesh.edges), _gauss_legendre(mesh.degree // 2 + 16)
    positions = mesh.positions[mesh.inner]
    to_edges = mesh.edges[:, None] - positions
    blocks = np.zeros((len(lengths), len(positions), mesh.degree + 1))
    for jump_range in law.smooth_ranges():
        limits = np.clip(to_edges, jump_range.low, jump_range.high)
        elements, rows = reached = np.nonzero(limits[1:] > limits[:-1])
        jumps = limits[reached][:, None] + np.diff(limits, axis=0)[reached][:, None] * nodes
        weights = node_weights * jump_range.shape(jumps)
        weights *= (np.diff(law.below(limits), axis=0)[reached] / weights.sum(axis=1))[:, None]
        shares = (jumps - to_edges[reached][:, None]) / lengths[elements, None]
        blocks[elements, rows] += mesh.interpolate(shares, weights)
    matrix = np.zeros((len(positions), mesh.size))
    matrix[:, 0], matrix[:, -1] = law.below(to_edges[0]), 1 - law.below(to_edges[-1])
    for element, block in enumerate(blocks):
        matrix[:, mesh.nodes_of(element)] += block
    return matrix
