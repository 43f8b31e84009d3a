"""Expected payoffs from the transform of log price: one contour integral between the poles at w = -1/2 and 1/2.

A term (when, distance, a, b) stands for exp(-w distance) (a / (w - 1/2) + b / (w + 1/2)), which for `DOWN` and `UP`
is multiplied by the sum of that barrier's reflections in the other. The contour is w = c sin(angle + i t): the
trapezoid rule in t converges geometrically, and a positive angle turns the terms' oscillation into decay.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.complex_math import complex_exp, complex_expm1, reciprocal, scaled
from riskbatch.kernels.maths.special import exp
from riskbatch.kernels.pricing.images import ALIVE, DOWN
from riskbatch.kernels.pricing.price_transforms import fill_log_moments

_TIME, _LOWER, _UPPER, _ANGLE, _SIDE, _REACH = range(6)
_RADIUS, _NODES = 0.7, 16
_FIRST_STEP, _HALVINGS, _LAST_NODE = 0.05, 13, 45.0
_AGREEMENT, _DIED_OUT, _ROUNDING = 1e-10, 1e-15, 1e-14


class _Scratch(NamedTuple):
    times: Floats
    w: Complexes
    moments: Complexes
    values: Complexes
    weights: Complexes
    reflections: Complexes


@inline
def _reflections(w: complex, other: float, width: float) -> complex:
    return complex_expm1(scaled(-2.0 * other, w)) * reciprocal(complex_expm1(scaled(-2.0 * width, w)))


@routine
def _fill_payoff(terms: Floats, path: Floats, scratch: _Scratch, count: int) -> float:
    """The sum of the terms, each times exp(`scratch.moments`), at the first `count` points.

    Returns the sum of their sizes at the last of those points.
    """
    last_size = 0.0
    w, moments, values, reflections = scratch.w, scratch.moments, scratch.values, scratch.reflections
    for node in range(count):
        values[node] = 0.0
    for term in terms:
        when, distance, first, second = term[0], term[1], term[2], term[3]
        if first != 0.0 or second != 0.0:
            for node in range(count):
                poles = scaled(first + second, w[node]) + 0.5 * (first - second)
                reflections[node] = poles * complex_exp(moments[node] - scaled(distance, w[node]))
            other, width = path[_UPPER] if when == DOWN else -path[_LOWER], path[_UPPER] - path[_LOWER]
            for node in range(count if when != ALIVE and width < math.inf else 0):
                reflections[node] *= _reflections(w[node], other, width)
            for node in range(count):
                values[node] += reflections[node]
            last_size += abs(reflections[count - 1].real) + abs(reflections[count - 1].imag)
    return last_size


@routine
def _sum_block(
    kind: int, model: Floats, terms: Floats, path: Floats, scratch: _Scratch, grid: tuple[float, float]
) -> tuple[float, float, float]:
    """Over the nodes `first + n step`: the sums of the even and the odd values, and of their sizes."""
    first, step = grid
    count, lean, rise = len(scratch.w), 0.5 * _RADIUS * math.sin(path[_ANGLE]), 0.5 * _RADIUS * math.cos(path[_ANGLE])
    w, values, weights, side = scratch.w, scratch.values, scratch.weights, path[_SIDE]
    for node in range(count):
        growth = exp(first + node * step)
        even, odd = growth + 1.0 / growth, growth - 1.0 / growth
        w[node] = complex(lean * even, rise * odd)
        weights[node] = complex(lean * odd, rise * even) * reciprocal((w[node] - 0.5) * (w[node] + 0.5))
        values[node] = scaled(side, w[node])
    fill_log_moments(kind, model, values, scratch.times, scratch.moments)
    last_size = _fill_payoff(terms, path, scratch, count) * abs(weights[count - 1])
    weights[0] *= 0.5 if first == 0.0 else 1.0
    even = odd = size = 0.0
    for node in range(0, count, 2):
        value = values[node] * weights[node]
        even, odd = even + value.imag, odd + (values[node + 1] * weights[node + 1]).imag
        size += 2.0 * (abs(value.real) + abs(value.imag))
    # The terms of a thin payoff cancel at first and part farther out, so their sum cannot tell that they have died out.
    return even / math.pi, odd / math.pi, max(size, last_size) / math.pi


@routine
def _integrate(kind: int, model: Floats, terms: Floats, path: Floats, scratch: _Scratch) -> tuple[float, float]:
    """The residue at 1/2 and the integral, whose step is halved until two rules agree."""
    scratch.w[0], scratch.moments[0] = 0.5, 0.0
    _fill_payoff(terms, path, scratch, 1)
    residue, least = scratch.values[0].real, math.asinh(path[_REACH] / _RADIUS)
    step, end, coarse, fine, sizes, size = _FIRST_STEP, 0.0, 0.0, 0.0, 0.0, math.inf
    for term in terms:  # they may cancel, so their sum is no measure of the rounding
        sizes += (abs(term[2]) + abs(term[3])) * exp(-0.5 * term[1])
    while end < least or step * size > _DIED_OUT * sizes:
        even, odd, size = _sum_block(kind, model, terms, path, scratch, (end, step))
        coarse, fine, sizes = coarse + 2.0 * step * even, fine + step * (even + odd), sizes + step * size
        end += _NODES * step
        if end > _LAST_NODE:
            return math.nan, math.nan
    for _ in range(_HALVINGS):
        if not abs(fine - coarse) > _AGREEMENT * sizes:
            break
        coarse, fine = fine, 0.5 * fine
        for block in range(round(end / (_NODES * step))):
            even, odd, size = _sum_block(kind, model, terms, path, scratch, ((block * _NODES + 0.5) * step, step))
            fine += 0.5 * step * (even + odd)
        step *= 0.5
    return residue + fine, abs(fine - coarse) + _ROUNDING * sizes


@kernel
def contour_values(kind: int, models: Floats, terms: Floats, paths: Floats) -> Floats:
    """Two rows by claims: the sum of each one's terms, and its error; NaN where the integrand does not die out.

    A row of `paths` holds the maturity, the two barriers, the contour's angle, the sign of w in the transform, and a
    height that the contour must reach before it may end.
    """
    out, points = np.empty((2, len(paths))), np.empty((5, _NODES), np.complex128)
    scratch = _Scratch(np.empty(_NODES), points[0], points[1], points[2], points[3], points[4])
    for row in range(len(paths)):
        for node in range(_NODES):
            scratch.times[node] = paths[row, _TIME]
        out[0, row], out[1, row] = _integrate(kind, models[row], terms[row], paths[row], scratch)
    return out
