"""The mass of a standard normal law in the plane within a sector at the origin, with relative accuracy."""

import math

import numpy as np

from riskbatch.kernels.jit import inline, routine
from riskbatch.kernels.jit.intrinsics import polynomial
from riskbatch.kernels.maths.special import SQRT_HALF, erfcx, exp

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_ASYMPTOTIC = (34459425.0, -2027025.0, 135135.0, -10395.0, 945.0, -105.0, 15.0, -3.0, 1.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@inline
def ray_mass(along: float, at_origin: float, log_nearest: float) -> float:
    """The mass per radian on a ray from the origin, onto which the centre projects at `along`.

    `at_origin` is the density at the origin and `log_nearest` its logarithm at that projection, both times 2 pi.
    """
    size, inverse = abs(along), 1.0 / (along * along)
    direct = 1.0 - 0.5 * _ROOT_TWO_PI * size * erfcx(size * SQRT_HALF)
    behind = direct if size < 16.0 else inverse * polynomial(_ASYMPTOTIC, inverse)
    ahead = along * _ROOT_TWO_PI * exp(log_nearest)
    return (at_origin * behind + (ahead if along > 0.0 else 0.0)) / (2.0 * math.pi)


@routine
def _falling_mass(radius: float, log_weight: float, start: float, end: float) -> float:
    """Between two angles in [0, pi] from the centre's direction. Panels widen as the integrand falls."""
    sine, cosine = math.sin(start), math.cos(start)
    width = (
        1.0 / (1.0 + radius + radius * radius * sine * cosine) if cosine > 0.0 else 0.5 / (1.0 + radius) - 0.5 * cosine
    )
    at_origin, total = exp(log_weight - 0.5 * radius * radius), 0.0
    while start < end:
        width = min(max(width, 1e-15), 0.8)
        half, mass = 0.5 * min(width, end - start), 0.0
        for node in range(len(_NODES)):
            angle = start + half * (1.0 + _NODES[node])
            mass = ray_mass(radius * math.cos(angle), at_origin, log_weight - 0.5 * (radius * math.sin(angle)) ** 2)
            total += half * _WEIGHTS[node] * mass
        start, width = start + width, 1.8 * width
        if not mass * (end - start) > 1e-15 * total:
            break
    return total


@routine
def sector_mass(x: float, y: float, log_weight: float, start: float, end: float) -> float:
    """exp(log_weight) times the mass between two angles, under 2 pi radians apart, of the law centred at (x, y)."""
    radius, direction = math.hypot(x, y), math.atan2(y, x)
    start, end, total = start - direction, end - direction, 0.0
    for half_turn in range(math.floor(start / math.pi), math.floor(end / math.pi) + 1):
        facing = math.pi * (half_turn + half_turn % 2)
        low, high = max(start, math.pi * half_turn) - facing, min(end, math.pi * (half_turn + 1)) - facing
        if low < high:
            total += _falling_mass(radius, log_weight, min(abs(low), abs(high)), max(abs(low), abs(high)))
    return total
