"""Backward equations on a mesh of Chebyshev elements, for the contracts that have no transform."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from riskbatch.arrays import Flags, Floats, Values

Matrix = Any
"""Dense or sparse."""

DEGREES = (10, 14, 19, 26, 36, 48)
_SLIVER, _GROWTH, _LAYERS_AN_ELEMENT = 1e-7, 1.5, 4.0
_MOST_ELEMENTS = 400


@dataclass
class Stage:
    """One unknown function u of the time left. Its rate of change is `operator` u + `source` + the `inputs`.

    Where a node is not `free`, that sum is held at 0 instead, which states boundary and joint conditions.
    """

    operator: Matrix
    free: Flags
    start: Floats
    source: Floats | float = 0.0
    inputs: dict[int, Matrix] = field(default_factory=dict)
    """The matrices that act on earlier stages, by their position."""


def _solver(stage: Stage, step: complex) -> Callable[[Values], Values]:
    from scipy import linalg, sparse
    from scipy.sparse.linalg import splu

    row_scales = 1 / (stage.free + abs(step) * abs(stage.operator).sum(axis=1))
    if sparse.issparse(stage.operator):
        matrix = sparse.diags_array(row_scales * stage.free) - sparse.diags_array(step * row_scales) @ stage.operator
        solve = splu(matrix.tocsc(), permc_spec="NATURAL").solve
    else:
        matrix = np.diag(row_scales * stage.free) - (step * row_scales)[:, None] * stage.operator
        factors = linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        solve = partial(linalg.lu_solve, factors, check_finite=False)
    return lambda right: solve(row_scales * right)


def implicit_step(stages: Sequence[Stage], step: complex) -> Callable[[Values], Values]:
    """A function that takes values, stages by nodes, one backward Euler step on. `step` may be complex."""
    # Stages that share an operator share its factorisation.
    by_operator = {id(stage.operator): stage for stage in stages}
    solvers = {key: _solver(stage, step) for key, stage in by_operator.items()}

    def advance(values: Values) -> Values:
        later: list[Values] = []
        for stage, own in zip(stages, values, strict=True):
            inflow = stage.source + sum(matrix @ later[earlier] for earlier, matrix in stage.inputs.items())
            later.append(solvers[id(stage.operator)](stage.free * own + step * inflow))
        return np.array(later)

    return advance


@cache
def _pade() -> list[tuple[complex, complex]]:
    """Poles p and weights c of the (3, 4) Pade approximant, exp(z) = sum of Re c / (1 - z / p)."""
    numerator, denominator = np.poly1d([4, 60, 360, 840]), np.poly1d([1, -16, 120, -480, 840])
    return [
        (pole, -2 * numerator(pole) / (pole * denominator.deriv()(pole))) for pole in denominator.r if pole.imag > 0
    ]


def evolve(stages: Sequence[Stage], time: float, steps: int) -> Floats:
    """The values after `time`, as stages by nodes, in `steps` equal steps.

    The rule has order 7 and damps stiff modes, so kinks and jumps in the start do it no harm.
    """
    parts = [(implicit_step(stages, time / steps / pole), weight) for pole, weight in _pade()]
    values = np.array([stage.start for stage in stages])
    for _ in range(steps):
        values = np.sum([(weight * advance(values)).real for advance, weight in parts], axis=0)
    return values


def refined(estimates: Iterable[float], tolerance: float, memory: float = 2e-3) -> tuple[float, float]:
    """The first of ever finer estimates that agrees with the one before, or else the best, and its error.

    The share `memory` of the change before guards against agreement by chance.
    """
    best, value, change = (math.nan, math.inf), math.nan, math.inf
    for level, estimate in enumerate(estimates):
        value, earlier, change = estimate, change, abs(estimate - value)
        error = 10 * change if level == 1 else max(change, memory * earlier)
        if error <= best[1] or (level == 2 and math.isfinite(error)):
            best = value, error
        if level >= 2 and error <= tolerance:
            break
    return best


def graded_edges(
    ends: tuple[float, float], marks: Iterable[float], layer: float, longest: Callable[[float], float]
) -> Floats:
    """Element edges that include the `marks`, where the solution has features of width `layer`.

    Elements grow away from the marks, up to `longest` of their distance. There are none if too many are needed.
    """
    low, high = ends
    marks = np.array([mark for mark in marks if low <= mark <= high] or [0.0])
    fixed = [low]
    for mark in np.sort(marks):
        if fixed[-1] + _SLIVER * layer < mark < high - _SLIVER * layer:
            fixed.append(mark)
    edges = [*fixed, high]
    for left, right in pairwise(edges.copy()):
        while len(edges) <= _MOST_ELEMENTS:
            distances = [float(np.abs(marks - end).min()) for end in (left, right)]
            distance = min(distances)
            size = min(max(_LAYERS_AN_ELEMENT * layer, _GROWTH * distance), longest(distance))
            if right - left < 1.4 * size:
                break
            size = min(size, 0.5 * (right - left))
            if distance == distances[0]:
                left += size
                edges.append(left)
            else:
                right -= size
                edges.append(right)
    return np.sort(edges) if len(edges) <= _MOST_ELEMENTS else np.empty(0)
