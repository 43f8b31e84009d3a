"""Student's t law of two or more degrees of freedom on whole arrays, with relative accuracy in the lower tail."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.intrinsics import same_bits
from riskbatch.kernels.maths.special import exp, expm1, log

_TERMS = 44
_BLOCK = 256
_FARTHEST = 1e150
_NEWTON_STEPS = 5
_LEAST_STUDENT_LINK = 1 << 32


def student_link(degrees: float) -> int:
    """The link whose probabilities follow Student's law. It carries the degrees of freedom as its bits."""
    return int(same_bits(float(degrees)))


@inline
def is_student(link: int) -> bool:
    """Whether the link is one of `student_link`, and so none of the few that are numbered."""
    return link >= _LEAST_STUDENT_LINK


@inline
def link_degrees(link: int) -> float:
    """The degrees of freedom of a link from `student_link`."""
    return same_bits(link)


@inline
def log1p(x: float) -> float:
    """log(1 + x) for a finite x of at least 0, with relative accuracy near 0."""
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@routine
def _inverse_beta(degrees: float) -> float:
    """1 / B(degrees / 2, 1 / 2), by Stirling's series, as a difference of log-gammas would lose digits."""
    half, factor = degrees / 2, 1.0
    while half < 32.0:
        factor *= half / (half + 0.5)
        half += 1.0
    small = 1.0 / (half * half)
    series = (-1 / 8 + small * (1 / 192 + small * (-1 / 640 + small * 17 / 14336))) / half
    return factor * math.sqrt(half / math.pi) * exp(series)


@routine
def _cdf_of_block(degrees: float, inverse_beta: float, values: Floats, scratch: Floats) -> None:
    """The incomplete beta function as a series near the middle, and as Gauss's continued fraction beyond.

    Both take a fixed number of terms and no division by a value, so that the loops run in vector lanes.
    """
    near, far, series, top, bottom = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    half, edge = degrees / 2, min(9.0, degrees / 2)
    for i in range(len(values)):
        square = min(abs(values[i]), _FARTHEST) ** 2
        near[i], far[i] = square / (degrees + square), degrees / min(max(square, edge), 1e30)
        series[i] = top[i] = bottom[i] = 1.0
    for n in range(_TERMS - 1, -1, -1):
        ratio = (half + 0.5 + n) / (1.5 + n)
        odd = (0.5 + n) * (half + n) / ((half + 2 * n) * (half + 2 * n + 1))
        even = (n + 1) * (half + 0.5 + n) / ((half + 2 * n + 1) * (half + 2 * n + 2))
        for i in range(len(values)):
            series[i] = 1.0 + ratio * near[i] * series[i]
            inner = top[i] + even * far[i] * bottom[i]
            top[i], bottom[i] = inner + odd * far[i] * top[i], inner
    for i in range(len(values)):
        square, root = min(abs(values[i]), _FARTHEST) ** 2, math.sqrt(near[i])
        height = inverse_beta * exp(-half * log1p(square / degrees))
        tail = 0.5 - height * root * series[i] if square < edge else height * bottom[i] / (top[i] * root * degrees)
        tail = tail if abs(values[i]) < _FARTHEST else 0.0
        values[i] = 1.0 - tail if values[i] > 0.0 else tail


@routine
def student_cdf(degrees: float, values: Floats) -> None:
    """Turns values into the probability that a t variate is at most that, in place."""
    inverse_beta, scratch = _inverse_beta(degrees), np.empty((5, min(len(values), _BLOCK)))
    for first in range(0, len(values), _BLOCK):
        _cdf_of_block(degrees, inverse_beta, values[first : first + _BLOCK], scratch)


@routine
def student_quantile(degrees: float, values: Floats) -> None:
    """Turns probabilities into the t variates that have them, in place. Tails below 1e-200 count as that.

    Newton's method works on the log of the tail against asinh(t / sqrt(degrees)), in which it is concave.
    """
    inverse_beta, root = _inverse_beta(degrees), math.sqrt(degrees)
    wanted, sizes, tails = np.empty(len(values)), np.empty(len(values)), np.empty(len(values))
    for i in range(len(values)):
        tail = max(min(values[i], 1.0 - values[i]), 1e-200)
        # The start grows as the quantile does, both for few degrees of freedom and for the normal law.
        wanted[i], sizes[i] = log(tail), math.sqrt(abs(expm1(-2.0 * log(4.0 * tail * (1.0 - tail)) / degrees)))
    for _ in range(_NEWTON_STEPS):
        for i in range(len(values)):
            tails[i] = -root * sizes[i]
        student_cdf(degrees, tails)
        for i in range(len(values)):
            square, log_tail = sizes[i] * sizes[i], log(tails[i])
            step = (log_tail - wanted[i]) * exp(log_tail + degrees / 2 * log1p(square)) / inverse_beta
            rise, fall = expm1(step), expm1(-step)
            sizes[i] += 0.5 * (sizes[i] * (rise + fall) + math.sqrt(1.0 + square) * (rise - fall))
    for i in range(len(values)):
        values[i] = root * sizes[i] if values[i] > 0.5 else -root * sizes[i]


@kernel
def student_probabilities(degrees: float, values: Floats) -> None:
    """`student_cdf` for Python, on a flat array."""
    student_cdf(degrees, values)
