"""1 - E exp(-sY) for a claim Y, at complex s with a positive real part. It keeps relative accuracy at small s."""

import cmath
import math

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.jit import inline, kernel, reduction, routine
from riskbatch.kernels.jit.intrinsics import polynomial
from riskbatch.kernels.maths.complex_math import complex_expm1, complex_log1p
from riskbatch.kernels.maths.special import exp, expm1

GAMMA, LOGNORMAL, EXPONENTIAL_MIXTURE, BOUNDED, ATOMS = range(5)

PackedLaw = tuple[int, float, float, float, Floats, Floats]
"""Family, location, shape, scale, and the points and weights of a quadrature or a sample."""

_SINE = tuple((-1) ** (power // 2) / math.factorial(power) for power in range(21, 0, -2))
_COSINE = tuple((-1) ** (power // 2) / math.factorial(power) for power in range(22, -1, -2))
_PI_LOW = 1.2246467991473532e-16
_ROUNDER = 1.5 * 2.0**52


@routine
def _nearest_whole(x: float) -> float:
    """Apart from its callers, whose licence to reorder sums would cancel the two terms."""
    return (x + _ROUNDER) - _ROUNDER


@inline
def _one_minus_exp(real: float, imag: float) -> tuple[float, float]:
    """1 - exp(-real - i imag), without calls so that loops over it vectorise."""
    turns = _nearest_whole(imag * (0.5 / math.pi))
    half = (0.5 * imag - turns * math.pi) - turns * _PI_LOW
    half = half if abs(half) < 2.0 else 0.0  # beyond 1e15 turns the angle has no digits left
    sine, cosine = half * polynomial(_SINE, half * half), polynomial(_COSINE, half * half)
    fall = expm1(-real)
    twice = 2.0 * (1.0 + fall) * sine
    return twice * sine - fall, twice * cosine


@reduction
def _atoms(s: complex, amounts: Floats, weights: Floats) -> complex:
    real = imag = 0.0
    for index in range(len(amounts)):
        along, across = _one_minus_exp(s.real * amounts[index], s.imag * amounts[index])
        real += weights[index] * along
        imag += weights[index] * across
    return complex(real, imag)


@reduction
def _lognormal(s: complex, log_std: float, points: Floats, weights: Floats) -> complex:
    """For a median of 1. The path of the normal variable is shifted off the real line to damp the oscillation."""
    angle = min(max(math.atan2(s.imag, s.real), -2.0 * log_std), 2.0 * log_std)
    turned, shift = s * complex(math.cos(angle), -math.sin(angle)), angle / log_std
    real = imag = 0.0
    for index in range(len(points)):
        size = exp(log_std * points[index])
        along, across = _one_minus_exp(turned.real * size, turned.imag * size)
        versine, sine = _one_minus_exp(0.0, shift * points[index])
        real += weights[index] * (along * (1.0 - versine) - across * sine)
        imag += weights[index] * (along * sine + across * (1.0 - versine))
    return complex(real, imag) * math.exp(0.5 * shift * shift)


@reduction
def _exponential_mixture(s: complex, rates: Floats, weights: Floats) -> complex:
    real = total = 0.0
    for index in range(len(rates)):
        shifted = s.real + rates[index]
        share = weights[index] / (shifted * shifted + s.imag * s.imag)
        real += share * shifted
        total += share
    return s * complex(real, -s.imag * total)


@routine
def _bounded(s: complex, order: float) -> complex:
    """For P(Y > x) = (1 - x)^(order - 1) on [0, 1], where the value is s 1F1(1; order + 1; -s) / order."""
    if abs(s) > 2.0 * order + 45.0:
        term = total = 1.0 + 0.0j
        for index in range(1, 60):
            term *= (index - order) / s
            total += term
            if abs(term) < 1e-18:
                break
        return total - cmath.exp(math.lgamma(order) - s + (1.0 - order) * cmath.log(-s))
    # The continued fraction of the incomplete gamma function, from the bottom up.
    rest = 0.0j
    for index in range(int(min(abs(s), 150.0)) + 20, 0, -1):
        rest = (order + index - 1) * s / (order + 2 * index - 1 - index * s / (order + 2 * index + rest))
    return s / (order + rest)


@routine
def claim_transform(law: PackedLaw, s: complex) -> complex:
    """1 - E exp(-sY) for a claim Y of this law, with s in units of one over money."""
    family, location, shape, scale, points, weights = law
    if family == GAMMA:
        value = -complex_expm1(-shape * complex_log1p(s * scale))
    elif family == LOGNORMAL:
        value = _lognormal(s * scale, shape, points, weights)
    elif family == EXPONENTIAL_MIXTURE:
        value = _exponential_mixture(s * scale, points, weights)
    elif family == BOUNDED:
        value = _bounded(s * scale, shape)
    else:
        value = _atoms(s, points, weights)
    return value - (1.0 - value) * complex_expm1(-s * location) if location > 0.0 else value


@kernel
def claim_transforms(law: PackedLaw, nodes: Complexes, values: Complexes) -> None:
    """Fills `values` with `claim_transform` at each of `nodes`."""
    for index in range(len(nodes)):
        values[index] = claim_transform(law, nodes[index])
