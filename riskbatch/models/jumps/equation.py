"""First exit of a `JumpProcess` from its backward equation: Chebyshev collocation in space, exact in time."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.models.jumps.mesh import after_jump, element_edges
from riskbatch.models.jumps.process import JumpProcess
from riskbatch.numerics.mesh import Mesh

AGREEMENT = 2e-8
_DEGREES = (12, 16, 22, 30, 40, 54, 72)
_MOST_UNKNOWNS = 1500
"""Of a system that is solved whole."""
_MOST_NODES_OF_A_REGIME = 500
_STEPS_TO_THE_MIDDLE_DATE = 10.0
_COUPLING_TOLERANCE = 1e-12
_LOG_ODDS = 30.0
_DATE_RATIO = 64.0


def _values_at_all_nodes(mesh: Mesh, slope_jumps: Floats) -> Floats:
    """All nodes' values from the inner ones and the barrier's: 0 at the far end, and no kink between elements."""
    known, joints = np.append(mesh.inner, 0), np.arange(mesh.degree, mesh.size - 1, mesh.degree)
    completion = np.eye(mesh.size)[:, known]
    completion[joints] = -np.linalg.solve(slope_jumps[joints][:, joints], slope_jumps[joints][:, known])
    return completion


class _System(NamedTuple):
    """dU/dt, where U holds each regime's values at the inner nodes, and last the constant 1 at the barrier."""

    local: Floats
    """By regime, from its own values and the constant, without changes of regime."""
    generator: Floats
    reading: Floats
    """The row that reads the answer from U."""


def _system(process: JumpProcess, mesh: Mesh, distance: float) -> _System:
    (first, second), inner = mesh.derivatives(), mesh.inner
    completion = _values_at_all_nodes(mesh, first)
    first, second = first[inner] @ completion, second[inner] @ completion
    jumps = after_jump(mesh, process.law) @ completion - completion[inner] if process.jump_rate.any() else 0.0
    regimes = zip(process.drift, process.volatility, process.jump_rate, strict=True)
    local = np.array(
        [drift * first + 0.5 * volatility**2 * second + rate * jumps for drift, volatility, rate in regimes]
    )
    at_start = mesh.reading(distance) @ completion
    return _System(local, process.generator, np.append(np.outer(process.start, at_start[:-1]), at_start[-1]))


def _full_matrix(system: _System) -> tuple[Floats, Floats]:
    """The matrix of the system, and its reading."""
    size, operator = system.local.shape[1], np.zeros((len(system.reading),) * 2)
    operator[:-1, :-1] = np.kron(system.generator, np.eye(size))
    for regime, local in enumerate(system.local):
        block = slice(regime * size, (regime + 1) * size)
        operator[block, block] += local[:, :-1]
        operator[block, -1] = local[:, -1]
    return operator, system.reading


def _implicit_step(system: _System, step: float) -> Callable[[Floats], Floats]:
    """Solves (1 - step * matrix) x = U: each regime directly and their coupling by GMRES. NaN if that stalls."""
    from scipy.sparse.linalg import LinearOperator, gmres

    regimes, size = system.local.shape[:2]
    staying = system.generator.diagonal()
    changes = step * (system.generator - np.diag(staying))
    inverses = np.linalg.inv(np.multiply.outer(1 - step * staying, np.eye(size)) - step * system.local[:, :, :-1])

    def alone(values: Floats) -> Floats:
        return (inverses @ values.reshape(regimes, size, 1)).ravel()

    coupled = LinearOperator(
        (regimes * size,) * 2, lambda x: x - alone(changes @ x.reshape(regimes, size)), dtype=float
    )

    def solve(state: Floats) -> Floats:
        known = alone(state[:-1] + step * state[-1] * system.local[:, :, -1].ravel())
        values, stalled = gmres(coupled, known, rtol=_COUPLING_TOLERANCE, restart=100, maxiter=5)
        return np.append(values, np.nan if stalled else state[-1])

    return solve


def _projected_matrix(system: _System, dates: Floats, states: int) -> tuple[Floats, Floats]:
    """The matrix and reading, projected on the few states that implicit steps reach (shift-and-invert Arnoldi)."""
    step = math.sqrt(dates[0] * dates[-1]) / _STEPS_TO_THE_MIDDLE_DATE
    solve = _implicit_step(system, step)
    basis, stepped = np.zeros((states + 1, len(system.reading))), np.zeros((states + 1, states))
    basis[0, -1] = 1.0
    for known in range(1, states + 1):
        state = solve(basis[known - 1])
        if not np.isfinite(state).all():
            return np.zeros((1, 1)), np.full(1, np.nan)
        for _ in range(2):  # once leaves too much rounding
            parts = basis[:known] @ state
            stepped[:known, known - 1] += parts
            state -= parts @ basis[:known]
        stepped[known, known - 1] = np.linalg.norm(state)
        basis[known] = state / stepped[known, known - 1]
    operator = (np.eye(states) - np.linalg.inv(stepped[:-1])) / step
    return operator[::-1, ::-1], (basis[:-1] @ system.reading)[::-1]


def _values_at_dates(operator: Floats, reading: Floats, dates: Floats) -> Floats:
    from scipy.linalg import expm

    state, values, step = np.eye(len(operator))[-1], [], -1.0
    for gap in np.diff(dates, prepend=0.0):
        if not math.isclose(gap, step, rel_tol=1e-10):
            step, advance = gap, expm(gap * operator)
        state = advance @ state
        values.append(reading @ state)
    return np.array(values)


def _refine(process: JumpProcess, distance: float, other: float, dates: Floats) -> tuple[Floats, float]:
    reach = process.reach_down(dates[-1], _LOG_ODDS)
    if reach <= distance:
        return np.zeros(len(dates)), 0.0
    width, values, change = min(distance + other, reach), np.full(len(dates), np.nan), math.inf
    if math.isnan(reach) or width == math.inf:
        return values, change
    edges = element_edges(process, width, width < reach, dates)
    for mesh in (Mesh(edges, degree) for degree in _DEGREES):
        is_small = mesh.size * len(process.start) <= _MOST_UNKNOWNS
        if change <= AGREEMENT or not (is_small or mesh.size <= _MOST_NODES_OF_A_REGIME):
            break
        system = _system(process, mesh, distance)
        # The states grow with the degree, so that the change covers the error of the projection too.
        states = 16 + 2 * mesh.degree
        operator, reading = _full_matrix(system) if is_small else _projected_matrix(system, dates, states)
        finer = _values_at_dates(operator, reading, dates)
        values, change = finer, float(np.abs(finer - values).max())
    return values, change


def default_curve(process: JumpProcess, distance: float, other: float, dates: Floats) -> tuple[Floats, float]:
    """The probability at each date that log value has fallen by `distance` before rising by `other`, and one error.

    The error is the change at the last refinement; it is above `AGREEMENT`, or NaN, if the finest mesh fell short.
    """
    distinct, copies = np.unique(dates, return_inverse=True)
    values, changes, stop = np.empty(len(distinct)), [], len(distinct)
    while stop:  # one mesh serves dates of similar size
        start = int(np.searchsorted(distinct, distinct[stop - 1] / _DATE_RATIO))
        with np.errstate(all="ignore"):  # too coarse a mesh can be unstable; the next one then disagrees
            values[start:stop], change = _refine(process, distance, other, distinct[start:stop])
        changes.append(change)
        stop = start
    return values[copies], float(np.max(changes))
