"""Trigonometric and complex functions without calls or branches, so that loops over them vectorise."""

import math

from riskbatch.kernels.jit import inline
from riskbatch.kernels.jit.intrinsics import polynomial
from riskbatch.kernels.maths.special import exp, expm1, log

_ROUNDER = 1.5 * 2.0**52  # adding it and taking it off again rounds to a whole number
_TURN_HIGH, _TURN_LOW = 6.2831853069365025, 2.430840202602477e-10
# Pade's approximant of exp(i x), exact to rounding for |x| <= pi, is (even + i odd) / (even - i odd).
_PADE = tuple((-1) ** (power // 2) * math.comb(11, power) / math.perm(22, power) for power in range(11, -1, -1))
_ODD, _EVEN = _PADE[::2], _PADE[1::2]
# Chebyshev fit of atan(x) / x in x^2 up to x = tan(pi/8), highest power first.
_ARCTANGENT_FIT = (
    0.021135373157591616, -0.04348052215707292, 0.056883492268054635, -0.0664023393042864, 0.07689953496306756,
    -0.09090773074808406, 0.11111106180455944, -0.14285714180976467, 0.1999999999885511, -0.3333333333332844, 1.0,
)  # fmt: skip
_TAN_EIGHTH_TURN = math.sqrt(2) - 1


@inline
def sine_versine(angle: float) -> tuple[float, float]:
    """The sine and 1 - cosine of an angle in radians, both with relative accuracy near 0."""
    turns = (angle * (0.5 / math.pi) + _ROUNDER) - _ROUNDER
    rest = (angle - turns * _TURN_HIGH) - turns * _TURN_LOW
    rest = rest if abs(rest) < 4.0 else 0.0  # an angle so large that it has no digits left
    odd, even = rest * polynomial(_ODD, rest * rest), polynomial(_EVEN, rest * rest)
    share = (odd + odd) / (odd * odd + even * even)
    return share * even, share * odd


@inline
def argument(real: float, imag: float) -> float:
    """The angle of real + i imag in radians, from -pi to pi, as atan2(imag, real) gives it."""
    steep = abs(imag) > abs(real)
    short, long = abs(real) if steep else abs(imag), abs(imag) if steep else abs(real)
    folded = short > _TAN_EIGHTH_TURN * long
    ratio = (short - long if folded else short) / (short + long if folded else long + 1e-300)
    angle = ratio * polynomial(_ARCTANGENT_FIT, ratio * ratio) + (math.pi / 4 if folded else 0.0)
    angle = math.pi / 2 - angle if steep else angle
    return math.copysign(math.pi - angle if real < 0.0 else angle, imag)


@inline
def squared_size(z: complex) -> float:
    """|z| squared."""
    return z.real * z.real + z.imag * z.imag


@inline
def scaled(factor: float, z: complex) -> complex:
    """factor * z, in half the work of the product, which would promote `factor` to a complex number."""
    return complex(factor * z.real, factor * z.imag)


@inline
def reciprocal(z: complex) -> complex:
    """1 / z, for |z| between 1e-150 and 1e150."""
    return scaled(1.0 / squared_size(z), z.conjugate())


@inline
def complex_sqrt(z: complex) -> complex:
    """The root of z whose real part is not negative, for |z| between 1e-150 and 1e150."""
    large = math.sqrt(0.5 * (math.sqrt(squared_size(z)) + abs(z.real)))
    small = 0.5 * abs(z.imag) / (large + 1e-300)
    return complex(large if z.real >= 0.0 else small, math.copysign(small if z.real >= 0.0 else large, z.imag))


@inline
def complex_exp(z: complex) -> complex:
    """exp(z), with the limits of `exp` on the real part."""
    size = exp(z.real)
    sine, versine = sine_versine(z.imag)
    return complex(size - size * versine, size * sine)


@inline
def complex_expm1(z: complex) -> complex:
    """exp(z) - 1, with relative accuracy near 0."""
    growth = expm1(z.real)
    sine, versine = sine_versine(z.imag)
    return complex(growth - (1.0 + growth) * versine, (1.0 + growth) * sine)


@inline
def complex_log1p(z: complex) -> complex:
    """The principal log(1 + z), with relative accuracy near 0, for |1 + z| between 1e-150 and 1e150."""
    excess = z.real * (2.0 + z.real) + z.imag * z.imag
    shifted = 1.0 + z.real
    square = 1.0 + excess if excess > -0.5 else shifted * shifted + z.imag * z.imag
    lost = (excess - (square - 1.0)) / square if excess > -0.5 else 0.0
    return complex(0.5 * (log(square) + lost), argument(shifted, z.imag))
