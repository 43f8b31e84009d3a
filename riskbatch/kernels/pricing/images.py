"""Barrier claims on a Brownian motion with drift, by the method of images, or in a narrow corridor by sines.

Log price starts at 0. A claim is a list of pieces (when, low, high, cash, shares), each of which pays
cash + shares exp(y) if log price ends at a y in [low, high) and the path's fate is `when`.
"""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.special import erfcx, exp

ALIVE, DOWN, UP = 0, 1, 2
"""No barrier was touched; the lower one was touched first; the upper one was."""
Piece = tuple[float, float, float, float]
Motion = tuple[float, float]
"""The mean and the variance of log price at maturity."""

_NEGLIGIBLE_EXPONENT = 42.0
_MOST_IMAGES = 1_000_000
_ROUNDING = 1e-14
_ROUNDING_OF_EXPONENTS = 0.05
"""The relative rounding of an exponent, or the absolute one of a log price, as a multiple of `_ROUNDING`."""
_NARROW = 0.25
"""The variance over the squared width from which a corridor is narrow: about a third of the paths then stay in it."""
_SINES = 7
"""In a narrow corridor the next is below 1e-33 of the first."""


@inline
def _moment(power: float, low: float, high: float, centre: float, motion: Motion) -> tuple[float, float]:
    """The integral of exp(power y) against the image at `centre`, and the size of its terms.

    Only tails are formed, so nothing overflows. A term's rounding grows with its exponent, and its size counts that.
    """
    mean, variance = motion
    mode, scale = centre + mean + power * variance, 1.0 / math.sqrt(2.0 * variance)
    total = 0.0
    if low <= mode < high:
        total = exp(mean / variance * centre + power * (centre + mean + 0.5 * power * variance))
    size = total
    for end, sign in ((low, 1.0), (high, -1.0)):
        if abs(end) < math.inf:
            exponent = power * end - ((end - mean) ** 2 + centre * (centre - 2.0 * end)) * scale * scale
            tail = 0.5 * sign * exp(exponent) * erfcx(abs(end - mode) * scale)
            total += tail if end > mode else -tail
            size += abs(tail) * (1.0 + _ROUNDING_OF_EXPONENTS * abs(exponent))
    return total, size


@routine
def _image(piece: Piece, centre: float, motion: Motion) -> tuple[float, float]:
    """The piece's value, and the size of the terms that make it up."""
    low, high, cash, shares = piece
    value = size = 0.0
    for power, amount in ((0.0, cash), (1.0, shares)):
        if amount != 0.0 and low < high:
            term, magnitude = _moment(power, low, high, centre, motion)
            value, size = value + amount * term, size + abs(amount) * magnitude
    return value, size


@routine
def _after_exit(piece: Piece, barrier: float, width: float, motion: Motion) -> tuple[float, float]:
    """The piece's value on the paths that leave the corridor through `barrier`."""
    low, high, cash, shares = piece
    above, below = (max(low, barrier), high, cash, shares), (low, min(high, barrier), cash, shares)
    nearest, value, size = abs(barrier), 0.0, 0.0
    distance, sign = nearest, 1.0
    for image in range(_MOST_IMAGES):
        if (distance - nearest) * (distance + nearest) > 2.0 * _NEGLIGIBLE_EXPONENT * motion[1]:
            return value, size
        for part, centre in ((above, barrier - distance), (below, barrier + distance)):
            term, magnitude = _image(part, centre, motion)
            value, size = value + sign * term, size + magnitude
        sign = -sign
        distance = 2.0 * width * (image // 2 + 1) + sign * nearest
    return math.nan, math.nan


@routine
def _within_narrow(piece: Piece, lower: float, upper: float, motion: Motion) -> tuple[float, float]:
    """The piece's value on the paths that stay in the corridor, and its size, by the sine series of their density.

    The images would cancel to a small remainder here, while the first sine is nearly all of it.
    """
    (low, high, cash, shares), (mean, variance), width = piece, motion, upper - lower
    value = size = 0.0
    for order in range(1, _SINES + 1 if low < high else 1):
        frequency = order * math.pi / width
        decay, at_start = 0.5 * (frequency**2 * variance + mean**2 / variance), math.sin(-frequency * lower)
        for power, amount in ((0.0, cash), (1.0, shares)):
            slope = mean / variance + power
            for end, sign in ((high, 1.0), (low, -1.0)):
                angle = frequency * (end - lower)
                weight = 2.0 * amount * exp(slope * end - decay) / (width * (slope**2 + frequency**2))
                value += sign * weight * at_start * (slope * math.sin(angle) - frequency * math.cos(angle))
                # The barriers' own rounding moves the decay and the angles, the more so the narrower the corridor.
                rounding = 1.0 + _ROUNDING_OF_EXPONENTS * (1.0 + decay) * (1.0 + 2.0 / width)
                size += abs(weight) * (abs(slope) + frequency) * rounding
    return value, size


@kernel
def image_values(pieces: Floats, lower: Floats, upper: Floats, mean: Floats, variance: Floats) -> Floats:
    """Two rows by claims: the expected payoffs, undiscounted, and their rounding errors.

    `mean` and `variance` are those of log price at maturity. An absent barrier is infinitely far.
    """
    out = np.zeros((2, len(pieces)))
    for row in range(len(pieces)):
        motion = (mean[row], variance[row])
        is_narrow = variance[row] > _NARROW * (upper[row] - lower[row]) ** 2
        for cells in pieces[row]:
            when, piece = cells[0], (cells[1], cells[2], cells[3], cells[4])
            if when == ALIVE and is_narrow:
                value, size = _within_narrow(piece, lower[row], upper[row], motion)
                out[0, row] += value
                out[1, row] += _ROUNDING * size
                continue
            value, size = _image(piece, 0.0, motion) if when == ALIVE else (0.0, 0.0)
            for side, barrier in ((DOWN, lower[row]), (UP, upper[row])):
                if abs(barrier) < math.inf and (when == ALIVE or when == side):  # noqa: SIM109
                    term, magnitude = _after_exit(piece, barrier, upper[row] - lower[row], motion)
                    value, size = value + (term if when == side else -term), size + magnitude
            out[0, row] += value
            out[1, row] += _ROUNDING * size
    return out
