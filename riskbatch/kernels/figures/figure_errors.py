"""The errors that a tolerance allows the figures of a sum, and those that comparing two rules cannot show.

Arrays are by date, and then by level or layer. They are so small that NumPy's calls would cost more than the sums.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.jit import kernel, routine

ROUNDING = 1e-14


class Unseen(NamedTuple):
    """What both rules over the factor may get wrong alike."""

    span: float  # of the sum, in money
    left_out: float  # a probability
    misplaced: Floats  # by date, the error of the mean in money
    rounding: float  # a share of each figure


@routine
def allowed_in_money(value: Floats, std: Floats, tolerance: float, may_be_negative: bool) -> Floats:
    """The error allowed to an amount, or from Python to each of an array of them."""
    size = np.abs(value)
    return (tolerance + 1e-15) * (np.maximum(size, std) if may_be_negative else size)


@routine
def allowed_in_layer(share: float, final_share: float, floor: float, tolerance: float) -> float:
    """The error allowed to a layer's filled share. It is judged by the share at its last date."""
    # A layer that is nearly full matters by what is left of it, and a remote one only down to a floor.
    scale = max(min(final_share, max(1 - final_share, 0.01)), floor, 0.1 * tolerance)
    return 0.5 * tolerance * scale + 1e-15 * abs(share)


@kernel
def allowed_in_layers(shares: Floats, ends: Integers, floors: Floats, tolerance: float) -> Floats:
    """`allowed_in_layer` for each share; infinite after a layer's last date."""
    allowed = np.empty(shares.shape)
    for layer in range(len(ends)):
        for date in range(len(shares)):
            in_use = allowed_in_layer(shares[date, layer], shares[ends[layer], layer], floors[layer], tolerance)
            allowed[date, layer] = in_use if date <= ends[layer] else np.inf
    return allowed


@kernel
def flag_unsettled_amounts(
    values: Floats, errors: Floats, std: Floats, tolerance: float, may_be_negative: bool, unsettled: Flags
) -> None:
    """Sets `unsettled` at each date at which an amount's error is more than is allowed."""
    for date in range(len(values)):
        for level in range(values.shape[1]):
            if errors[date, level] > allowed_in_money(values[date, level], std[date], tolerance, may_be_negative):
                unsettled[date] = True


@kernel
def add_unseen_to_std(std: Floats, errors: Floats, unseen: Unseen) -> None:
    """Adds to the errors of the standard deviations, in place."""
    span, left_out, misplaced, rounding = unseen
    for date in range(len(std)):
        errors[date] += misplaced[date] * span / max(2 * std[date], math.sqrt(misplaced[date] * span) + 1e-300)
        if std[date] > 0:
            errors[date] += left_out * (span * span) / 2 / (std[date] + math.sqrt(left_out) * span)
        errors[date] += rounding * std[date]


@kernel
def add_unseen_to_layers(shares: Floats, errors: Floats, ends: Integers, unseen: Unseen) -> None:
    """Adds to the errors of the layers' shares, in place. After its last date nothing reads a layer, and it gets 0."""
    span, left_out, misplaced, rounding = unseen
    for date in range(len(shares)):
        for layer in range(len(ends)):
            share = shares[date, layer]
            rounded = ROUNDING * share + (rounding - ROUNDING) * min(share, abs(1 - share))
            error = errors[date, layer] + rounded + left_out + misplaced[date] / span
            errors[date, layer] = error if date <= ends[layer] else 0.0


@kernel
def add_unseen_to_shortfalls(shortfalls: Floats, errors: Floats, levels: Floats, unseen: Unseen) -> None:
    """Adds to the errors of the shortfalls, in place."""
    span, left_out, misplaced, rounding = unseen
    for date in range(len(shortfalls)):
        for level in range(len(levels)):
            errors[date, level] += (left_out * span + misplaced[date]) / (1 - levels[level])
            errors[date, level] += rounding * abs(shortfalls[date, level])
