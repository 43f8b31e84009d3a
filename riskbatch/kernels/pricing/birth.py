"""Birth processes on a square-root clock: the chain of ticks, the volatility corrections and the backward equation."""

import cmath
import math

import numpy as np

from riskbatch.arrays import Complexes, Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine

_DROPPED = 1e-20
_SETTLED = 40.0
"""After this many relaxation times the transform's slope no longer moves."""
_STAGE = 1 - math.sqrt(0.5)
"""Of the two-stage implicit Runge-Kutta scheme, which damps the kinks of a payoff."""


@kernel
def mix_chain(chances: Floats, ticks: Floats) -> tuple[Floats, int]:
    """The chain's laws weighted by `ticks` (by number of ticks and date), and the ticks that it takes to leave.

    Each tick moves state j up with `chances[j]`. The laws are by date and state, with an empty last state.
    """
    states = len(chances)
    laws, chain = np.zeros((ticks.shape[1], states + 1)), np.zeros(states + 1)
    chain[0], low, high = 1.0, 0, 1
    for tick in range(len(ticks)):
        window = chain[low:high]
        for date in range(ticks.shape[1]):
            weight, law = ticks[tick, date], laws[date, low:high]
            for state in range(len(window)):
                law[state] += weight * window[state]
        for state in range(high - 1, low - 1, -1):
            moved = chain[state] * chances[state]
            chain[state + 1] += moved
            chain[state] -= moved
        if high < states and chain[high] > _DROPPED:
            high += 1
        while chain[low] <= _DROPPED:
            low += 1
            if low == high:
                return laws, tick + 1
    return laws, len(ticks)


@inline
def _reciprocal(value: complex) -> complex:
    scale = 1.0 / (value.real * value.real + value.imag * value.imag)
    return complex(value.real * scale, -value.imag * scale)


@routine
def _integrate(rule: Floats, length: float, start: complex, slopes: Complexes, values: Complexes) -> None:
    """start + the integral of `slopes` up to each point of a panel. The rule's last row is the panel's end."""
    for point in range(rule.shape[0]):
        real, imaginary = 0.0, 0.0
        for node in range(rule.shape[1]):
            real += rule[point, node] * slopes[node].real
            imaginary += rule[point, node] * slopes[node].imag
        values[point] = start + complex(length * real, length * imaginary)


@routine
def _cross_panel(rule: Floats, length: float, pull: float, variance: float, work: Complexes, terms: Complexes) -> None:
    """Advances D1 to D7 (`terms[1:]`). `work` starts with the slope, the integrating factor and its reciprocal."""
    slope, factor, inverse = work[0], work[1], work[2]
    source, values, third, fourth = work[3], work[4], work[5], work[6]
    points = len(slope)
    for at in range(points):
        source[at] = -slope[at] * slope[at] * inverse[at]
    _integrate(rule, length, terms[3], source, third)
    for at in range(points):
        source[at] *= slope[at]
        third[at] *= factor[at]
    _integrate(rule, length * pull, terms[4], third, fourth)
    terms[3], terms[4] = third[-1], fourth[-1]
    _integrate(rule, length, terms[1], source, values)
    for at in range(points):
        values[at] *= factor[at]
    _integrate(rule[-1:], length * pull, terms[2], values, terms[2:])
    terms[1] = values[-1]
    for at in range(points):
        source[at] = -slope[at] * third[at] * inverse[at] * inverse[at]
    _integrate(rule, length, terms[5], source, values)
    for at in range(points):
        values[at] *= factor[at] * factor[at]
        source[at] = ((variance + 2 * pull) * values[at] - third[at] - slope[at] * fourth[at]) * inverse[at]
    terms[5] = values[-1]
    _integrate(rule, length, terms[6], source, values)
    for at in range(points):
        values[at] *= factor[at]
    _integrate(rule[-1:], length * pull, terms[7], values, terms[7:])
    terms[6] = values[-1]


@routine
def _advance_at_constant_slope(length: float, pull: float, slope: complex, root: complex, terms: Complexes) -> None:
    """Once the slope has settled, D1, D3 and D5 are constant and the others are polynomials in time."""
    growth = -slope * pull * terms[3] * _reciprocal(root) * length
    terms[2] += pull * length * terms[1]
    terms[4] += pull * length * terms[3]
    terms[7] += pull * length * (terms[6] + 0.5 * growth)
    terms[6] += growth


@kernel
def volatility_corrections(
    arguments: Complexes, last_dates: Integers, dates: Floats, clock: Floats, points: Floats, rule: Floats
) -> Complexes:
    """The fast and the slow relative correction of the transform, by date and argument, up to each one's last date.

    `clock` is start, level, reversion and volatility. `points` are Gauss nodes on [0, 1] and then 1, and `rule`
    integrates from 0 to each of them.
    """
    start, reversion, pull, variance = clock[0], clock[2], clock[1] * clock[2], clock[3] * clock[3]
    found = np.zeros((2, len(dates), len(arguments)), dtype=np.complex128)
    work, terms = np.zeros((8, len(points)), dtype=np.complex128), np.zeros(8, dtype=np.complex128)
    decays = work[7]
    for index in range(len(arguments)):
        argument = arguments[index]
        root = cmath.sqrt(reversion * reversion + 2 * variance * argument)
        limit = -argument * _reciprocal(root)
        bend = variance * limit * _reciprocal(root + reversion)
        settled = _SETTLED / root.real
        time, length, decay, shift = 0.0, 0.0, 1.0 + 0j, 1.0 + 0j
        for term in range(len(terms)):
            terms[term] = 0.0
        for date in range(last_dates[index] + 1):
            span = max(min(dates[date], settled) - time, 0.0)
            panels = math.ceil(span * abs(root))
            if panels and span / panels != length:
                length = span / panels
                for at in range(len(points)):
                    decays[at] = cmath.exp(-root * (length * points[at]))
            for _ in range(panels):
                before = _reciprocal(shift * shift)
                for at in range(len(points)):
                    spent = 1.0 - decay * decays[at]
                    shift = 1.0 + bend * spent
                    work[0, at] = limit * spent * _reciprocal(shift)
                    work[2, at] = shift * shift * before * _reciprocal(decays[at])
                    work[1, at] = _reciprocal(work[2, at])
                decay *= decays[-1]
                _cross_panel(rule, length, pull, variance, work, terms)
            _advance_at_constant_slope(dates[date] - time - span, pull, work[0, -1], root, terms)
            time = dates[date]
            found[0, date, index] = terms[1] * start + terms[2]
            found[1, date, index] = (terms[5] * start + terms[6]) * start + terms[7]
    return found


@routine
def _solve_stage(values: Floats, jumps: Floats, speeds: Floats, moves: Floats, pivots: Floats) -> None:
    """In place. Counts only rise, so each count's tridiagonal system needs only the solution above it."""
    for count in range(len(values) - 2, -1, -1):
        row, above, pivot = values[count], values[count + 1], pivots[count]
        carried = 0.0
        for node in range(len(row)):
            given = (row[node] + jumps[count] * speeds[node] * above[node]) * pivot[node]
            row[node] = carried = given + (moves[0, node] * pivot[node]) * carried
        for node in range(len(row) - 2, -1, -1):
            row[node] = carried = row[node] + (moves[1, node] * pivot[node]) * carried


@kernel
def step_back(values: Floats, rates: Floats, speeds: Floats, drifts: Floats, length: float, steps: int) -> None:
    """Replaces `values` (by count and speed) with their mean `length` years earlier.

    The count j rises at `rates[j]` times the speed, and the last count is final, with one value for all speeds.
    `drifts` holds the rates at which the speed moves to the node below and to the node above.
    """
    share = _STAGE * length / steps
    jumps, moves = np.empty(len(rates)), np.empty(drifts.shape)
    pivots, stage = np.empty(values.shape), np.empty(values.shape)
    for node in range(len(speeds)):
        moves[0, node], moves[1, node] = share * drifts[0, node], share * drifts[1, node]
    for count in range(len(rates)):
        jumps[count], passed = share * rates[count], 0.0
        for node in range(len(speeds)):
            diagonal = 1.0 + jumps[count] * speeds[node] + moves[0, node] + moves[1, node]
            pivots[count, node] = 1.0 / (diagonal - moves[0, node] * passed)
            passed = moves[1, node] * pivots[count, node]
    cells, staged = values.reshape(-1), stage.reshape(-1)
    for _ in range(steps):
        for cell in range(len(cells)):
            staged[cell] = cells[cell]
        _solve_stage(stage, jumps, speeds, moves, pivots)
        for cell in range(len(cells)):
            cells[cell] += (1 / _STAGE - 1) * (staged[cell] - cells[cell])
        _solve_stage(values, jumps, speeds, moves, pivots)
