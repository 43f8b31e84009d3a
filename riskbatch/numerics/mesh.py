"""Piecewise Chebyshev interpolation on a line."""

from functools import cache
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.maths.collocation import interpolation_rows


@cache
def _chebyshev(degree: int) -> tuple[Floats, Floats, Floats]:
    """Points of [0, 1], their barycentric weights and the derivative matrix."""
    points = np.sin(0.5 * np.pi * np.arange(degree + 1) / degree) ** 2
    signs = np.resize([1.0, -1.0], degree + 1)
    signs[[0, -1]] *= 0.5
    derivative = signs / signs[:, None] / (points[:, None] - points + np.diag(np.full(degree + 1, np.inf)))
    return points, signs, derivative - np.diag(derivative.sum(axis=1))


class Mesh(NamedTuple):
    """Its matrices act on the values at all nodes; neighbouring elements share a node."""

    edges: Floats
    degree: int

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * self.degree + 1

    @property
    def inner(self) -> Integers:
        """The nodes that are not edges."""
        return np.flatnonzero(np.arange(self.size) % self.degree)

    @property
    def positions(self) -> Floats:
        starts = self.edges[:-1, None] + np.diff(self.edges)[:, None] * _chebyshev(self.degree)[0][:-1]
        return np.append(starts, self.edges[-1])

    def nodes_of(self, element: int) -> slice:
        return slice(element * self.degree, (element + 1) * self.degree + 1)

    def derivatives(self) -> tuple[Floats, Floats]:
        """First and second derivatives at the inner nodes. At an edge the first holds the slope's jump instead."""
        unit = _chebyshev(self.degree)[2]
        first, second = np.zeros((2, self.size, self.size))
        for element, length in enumerate(np.diff(self.edges)):
            nodes = self.nodes_of(element)
            first[nodes.start] *= -1
            first[nodes, nodes] += unit / length
            second[nodes, nodes] = unit @ unit / length**2
        return first, second

    def third_derivative(self) -> Floats:
        """At the inner nodes."""
        unit, third = np.linalg.matrix_power(_chebyshev(self.degree)[2], 3), np.zeros((self.size, self.size))
        for element, length in enumerate(np.diff(self.edges)):
            third[self.nodes_of(element), self.nodes_of(element)] = unit / length**3
        return third

    def reading(self, position: float) -> Floats:
        """The row that interpolates at a position."""
        element = min(int(np.searchsorted(self.edges, position, side="right")), len(self.edges) - 1) - 1
        share = (position - self.edges[element]) / (self.edges[element + 1] - self.edges[element])
        row = np.zeros(self.size)
        row[self.nodes_of(element)] = self.interpolate(np.array([[share]]), np.ones((1, 1)))[0]
        return row

    def interpolate(self, shares: Floats, weights: Floats) -> Floats:
        return interpolation_rows(*_chebyshev(self.degree)[:2], shares, weights)
