"""Special functions for kernels. They have no calls or branches, so loops over them vectorise."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import inline, kernel
from riskbatch.kernels.jit.intrinsics import polynomial, same_bits

SQRT_HALF = math.sqrt(0.5)
_SQRT_TWO_PI = math.sqrt(2 * math.pi)
_LOG2_E = 1 / math.log(2)
_LOG_2_HIGH, _LOG_2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_EXPM1_SERIES = tuple(1 / math.factorial(power) for power in range(13, 0, -1))
_LOG_SERIES = tuple(2 / power for power in range(21, 0, -2))
# Chebyshev fit of (x + 4) erfcx(x) in (x - 4) / (x + 4), highest power first.
_ERFCX_FIT = (
    2.84577746713224e-10, -8.623492880969132e-09, 7.231975946692043e-10, 1.0670130275362857e-07,
    -7.574212784148622e-08, -8.223652366675742e-07, 1.4246600917926605e-06, 4.674603923675233e-06,
    -1.886125175868638e-05, -3.624661258673423e-06, 0.0001768129723057041, -0.00045505626172326444,
    -0.0002809589027232773, 0.00611205641582098, -0.02637005333530504, 0.07638151481492944,
    -0.17401093724027128, 0.33085158788403357, -0.5408538313132265, 0.773208702265087,
    -0.9765487290808821, 1.0959956610004917,
)  # fmt: skip


@inline
def _exp_parts(x: float) -> tuple[float, float]:
    """A power of two and a remainder r, with exp(x) = power * (1 + r)."""
    x = -708.0 if x < -708.0 else x
    x = 709.0 if x > 709.0 else x
    shifted = x * _LOG2_E + _ROUNDER
    whole = shifted - _ROUNDER
    rest = (x - whole * _LOG_2_HIGH) - whole * _LOG_2_LOW
    return same_bits((same_bits(shifted) + 1023) << 52), rest * polynomial(_EXPM1_SERIES, rest)


@inline
def exp(x: float) -> float:
    """e to the x; 0 below -708, where subnormal numbers would slow every later step, and infinite above 709."""
    power, rest = _exp_parts(x)
    value = power + power * rest
    value = 0.0 if x < -708.0 else value
    return math.inf if x > 709.0 else value


@inline
def expm1(x: float) -> float:
    """exp(x) - 1, with relative accuracy near 0; infinite above 709."""
    power, rest = _exp_parts(x)
    value = (power - 1.0) + power * rest
    return math.inf if x > 709.0 else value


@inline
def log(x: float) -> float:
    """The natural logarithm of a positive, finite x that is not subnormal."""
    bits = same_bits(x)
    exponent = (bits - 0x3FE6A09E667F3BCD) >> 52  # leaves a mantissa between sqrt(1/2) and sqrt(2)
    mantissa = same_bits(bits - (exponent << 52))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * _LOG_2_HIGH + (exponent * _LOG_2_LOW + ratio * polynomial(_LOG_SERIES, ratio * ratio))


@inline
def erfcx(x: float) -> float:
    """exp(x^2) erfc(x), for x >= 0."""
    inverse = 1.0 / (x + 4.0)
    return inverse * polynomial(_ERFCX_FIT, 1.0 - 8.0 * inverse)


@inline
def normal_tail(x: float) -> float:
    """The probability that a standard normal variable exceeds |x|, with relative accuracy."""
    return 0.5 * exp(-0.5 * x * x) * erfcx(abs(x) * SQRT_HALF)


@inline
def normal_cdf(x: float) -> float:
    """The probability that a standard normal variable is at most x."""
    tail = normal_tail(x)
    return 1.0 - tail if x > 0.0 else tail


@kernel
def normal_quantiles(probabilities: Floats) -> Floats:
    """The standard normal quantile of each probability, to about 1e-15. A positive one counts as at least 1e-300."""
    quantiles = np.empty(len(probabilities))
    # Formula 26.2.23 of Abramowitz and Stegun is right to 5e-4. The Taylor series from there does the rest.
    for i in range(len(probabilities)):
        t = math.sqrt(-2.0 * log(max(min(probabilities[i], 1.0 - probabilities[i]), 1e-300)))
        quantiles[i] = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
            1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
        )
    for i in range(len(probabilities)):
        x, tail = quantiles[i], min(probabilities[i], 1.0 - probabilities[i])
        square = x * x
        gap = _SQRT_TWO_PI * (0.5 * erfcx(x * SQRT_HALF) - max(tail, 1e-300) * exp(0.5 * square))
        series = (7 + square * (46 + 24 * square)) * (1 / 120)
        series = series * gap + x * (7 + 6 * square) * (1 / 24)
        series = series * gap + (1 + 2 * square) * (1 / 6)
        size = math.inf if tail <= 0.0 else 0.0 if tail == 0.5 else x + gap * (1 + gap * (0.5 * x + gap * series))
        quantiles[i] = -size if probabilities[i] < 0.5 else size
    return quantiles
