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
    """Elements between rising `edges`, each with Chebyshev nodes for a polynomial of this `degree`.

    Its matrices act on the values at all nodes; neighbouring elements share a node.
    """

    edges: Floats
    degree: int

    @property
    def size(self) -> int:
        """The number of nodes."""
        return (len(self.edges) - 1) * self.degree + 1

    @property
    def inner(self) -> Integers:
        """The indices of the nodes that are not edges."""
        return np.flatnonzero(np.arange(self.size) % self.degree)

    @property
    def positions(self) -> Floats:
        """The position of each node, rising, in the unit of the edges."""
        starts = self.edges[:-1, None] + np.diff(self.edges)[:, None] * _chebyshev(self.degree)[0][:-1]
        return np.append(starts, self.edges[-1])

    def nodes_of(self, element: int) -> slice:
        """The indices of an element's nodes, both of its edges included."""
        return slice(element * self.degree, (element + 1) * self.degree + 1)

    def derivatives(self) -> tuple[Floats, Floats]:
        """The matrices, nodes by nodes, of the first and second derivative at the inner nodes.

        At an edge between elements, the row of the first gives the jump in the slope instead.
        """
        unit = _chebyshev(self.degree)[2]
        first, second = np.zeros((2, self.size, self.size))
        for element, length in enumerate(np.diff(self.edges)):
            nodes = self.nodes_of(element)
            first[nodes.start] *= -1
            first[nodes, nodes] += unit / length
            second[nodes, nodes] = unit @ unit / length**2
        return first, second

    def third_derivative(self) -> Floats:
        """The matrix, nodes by nodes, of the third derivative. Only its rows of inner nodes have meaning."""
        unit, third = np.linalg.matrix_power(_chebyshev(self.degree)[2], 3), np.zeros((self.size, self.size))
        for element, length in enumerate(np.diff(self.edges)):
            third[self.nodes_of(element), self.nodes_of(element)] = unit / length**3
        return third

    def reading(self, position: float) -> Floats:
        """The weight of each node in the value interpolated at `position`."""
        element = min(int(np.searchsorted(self.edges, position, side="right")), len(self.edges) - 1) - 1
        share = (position - self.edges[element]) / (self.edges[element + 1] - self.edges[element])
        row = np.zeros(self.size)
        row[self.nodes_of(element)] = self.interpolate(np.array([[share]]), np.ones((1, 1)))[0]
        return row

    def interpolate(self, shares: Floats, weights: Floats) -> Floats:
        """Rows by one element's nodes: the weights that give each row's weighted sum of interpolated values.

        `shares` are places in the element from 0 to 1; they and `weights` are rows by points.
        """
        return interpolation_rows(*_chebyshev(self.degree)[:2], shares, weights)
