"""What the kernels that draw exits have in common: a path's shared draws, the law of the noise, and lists of obligors.

An obligor exits by its latent value, noise - slope * stress: by default at or below a low threshold, by prepayment
above a high one. The noise is the inverse link of the obligor's uniform.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.jit.intrinsics import instruction
from riskbatch.kernels.maths.special import log
from riskbatch.kernels.maths.student import is_student, link_degrees, student_quantile
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER, NORMAL, apply_link
from riskbatch.kernels.simulation.keyed_draws import Key, Keys, normal_chance, normal_quantile

SCREENED, SEVERITIES, TILTED, COMMON_PATH, FIRMS = range(5)
"""What a path's subkeys are for."""
WORD_BITS = 64
LEAST_UNIFORM, MOST_UNIFORM = 2.0**-60, 1.0 - 2.0**-53
"""Those that `invert_link` takes."""


class CommonDraws(NamedTuple):
    """What all obligors share on each path."""

    keys: Keys
    strata: Keys  # the keys of `stratified_uniform`
    stress: Floats  # by path and sector; defaults rise with it
    scale: Floats  # multiplies the thresholds
    downturn: Floats  # by path and sector; standard normal, and high in bad years


class Candidates(NamedTuple):
    """Room for the obligors that may exit, path after path."""

    starts: Integers
    obligor: Integers
    latent: Floats
    copies: Floats  # how many obligors each stands for; empty if always one


def candidates(paths: int, most: int, *, is_counted: bool = False) -> Candidates:
    """Empty room for this many paths with at most this many candidates each."""
    room = paths * most + 1
    starts, copies = np.zeros(paths + 1, np.int64), np.empty(room if is_counted else 0)
    return Candidates(starts, np.empty(room, np.int64), np.empty(room), copies)


@routine
def noise_chances(link: int, values: Floats) -> None:
    """Turns values into the probability that the noise is at most that, in place."""
    if link == NORMAL:
        for i in range(len(values)):
            values[i] = normal_chance(values[i])
        return
    if link == FRAILTY_LOWER:
        for i in range(len(values)):
            values[i] = -values[i]
    apply_link(link, values)


@kernel
def noise_law(link: int, values: Floats) -> None:
    """`noise_chances` for callers in Python."""
    noise_chances(link, values)


@routine
def invert_link(link: int, values: Floats) -> None:
    """Turns probabilities into the noise that has them, in place."""
    if link == NORMAL:
        for i in range(len(values)):
            values[i] = normal_quantile(values[i])
    elif is_student(link):
        student_quantile(link_degrees(link), values)
    else:
        lower = link == FRAILTY_LOWER
        for i in range(len(values)):
            noise = log(-log(values[i] if lower else 1.0 - values[i]))
            values[i] = -noise if lower else noise


def _emit_lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], context.get_constant(types.boolean, True))


@instruction(_emit_lowest_bit, lambda word: types.int64)
def _lowest_bit(word: Key) -> int:
    return (int(word) & -int(word)).bit_length() - 1


@routine
def list_marked(words: Keys, obligors: Integers, end: int) -> int:
    """Appends the places of the bits that are set to `obligors`, and returns their new end."""
    for row in range(len(words)):
        word = words[row]
        while word:
            obligors[Key(end)] = row * WORD_BITS + _lowest_bit(word)
            word &= word - Key(1)
            end += 1
    return end
