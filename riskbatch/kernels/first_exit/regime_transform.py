"""The transform of a clock whose speed follows a Markov chain: a small matrix exponential at many points at once.

The clock is the number of regimes, their speeds, today's probabilities and the generator row by row.
Matrices are held as regimes by regimes by points, so that the innermost loops vectorise.
"""

import math

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.jit import routine
from riskbatch.kernels.maths.complex_math import argument, scaled, squared_size
from riskbatch.kernels.maths.special import log

_TAYLOR_TERMS = 12
_TAYLOR_NORM, _LARGEST_NORM = 0.25, 1e80
_LARGEST_UNSCALED = 1e8


@routine
def _multiply(left: Complexes, right: Complexes, out: Complexes) -> None:
    for row in range(len(out)):
        for column in range(len(out)):
            total = out[row, column]
            for point in range(len(total)):
                total[point] = 0.0
            for inner in range(len(out)):
                first, second = left[row, inner], right[inner, column]
                for point in range(len(total)):
                    total[point] += first[point] * second[point]


@routine
def _fill_exponent(clock: Floats, decay: Complexes, times: Floats, exponent: Complexes, squarings: Floats) -> None:
    """time (generator - decay), halved until its Taylor series converges fast."""
    regimes, norm_of_generator = len(exponent), 0.0
    generator = clock[1 + 2 * regimes :]
    for row in range(regimes):
        norm_of_generator = max(norm_of_generator, -2.0 * generator[row * regimes + row])
    for point in range(len(squarings)):
        step, norm = times[point], 0.0
        for row in range(regimes):
            norm = max(norm, norm_of_generator + abs(decay[row, point].real) + abs(decay[row, point].imag))
        step, squarings[point] = step if norm * step < _LARGEST_NORM else math.nan, 0.0
        while norm * step > _TAYLOR_NORM:
            step *= 0.5
            squarings[point] += 1
        for row in range(regimes):
            for column in range(regimes):
                exponent[row, column, point] = step * generator[row * regimes + column]
            exponent[row, row, point] -= scaled(step, decay[row, point])


@routine
def _fill_taylor(exponent: Complexes, power: Complexes, scratch: Complexes, excess: Complexes) -> None:
    for term in range(_TAYLOR_TERMS, 0, -1):
        if term < _TAYLOR_TERMS:
            _multiply(exponent, power, scratch)
        for row in range(len(power)):
            for column in range(len(power)):
                source = scratch[row, column] if term < _TAYLOR_TERMS else exponent[row, column]
                target, identity = power[row, column], 1.0 if row == column else 0.0
                for point in range(len(target)):
                    target[point] = identity + scaled(1.0 / term, source[point])
    for row in range(len(power)):
        for point in range(excess.shape[1]):
            excess[row, point] = scratch[row, row, point]


@routine
def _square_diagonal(power: Complexes, excess: Complexes, log_scale: Floats, square: Complexes) -> None:
    """Mends the diagonal of `square` from its `excess` over 1, until the matrix is first rescaled.

    Beside a much faster regime, a slow one's entry is so near 1 that squaring it would multiply its rounding.
    """
    for row in range(len(power)):
        own, target = excess[row], square[row, row]
        for point in range(len(own)):
            own[point] *= 2.0 + own[point]
        for other in range(len(power)):
            out, back = power[row, other], power[other, row]
            for point in range(len(own) if other != row else 0):
                own[point] += out[point] * back[point]
        for point in range(len(own)):
            is_near = (log_scale[point] == 0.0) & (squared_size(own[point]) < 0.25)
            target[point] = 1.0 + own[point] if is_near else target[point]
            own[point] = own[point] if is_near else target[point] - 1.0


@routine
def _take_square(power: Complexes, scratch: Complexes, squarings: Floats, sizes: Floats, log_scale: Floats) -> None:
    """Takes the square where `squarings` remain, and moves a far size into `log_scale` so that nothing overflows."""
    for point in range(len(sizes)):
        sizes[point] = 1e-300
    for row in range(len(power)):
        for column in range(len(power)):
            source = scratch[row, column]
            for point in range(len(sizes)):
                sizes[point] += abs(source[point].real) + abs(source[point].imag)
    for point in range(len(sizes)):
        sizes[point] = 1.0 if 0.25 < sizes[point] < _LARGEST_UNSCALED else sizes[point]
        log_scale[point] += log_scale[point] + log(sizes[point]) if squarings[point] > 0.0 else 0.0
        sizes[point] = 1.0 / sizes[point] if squarings[point] > 0.0 else 0.0
        squarings[point] -= 1.0
    for row in range(len(power)):
        for column in range(len(power)):
            source, target = scratch[row, column], power[row, column]
            for point in range(len(sizes)):
                kept = 0.0 if sizes[point] > 0.0 else 1.0
                target[point] = scaled(sizes[point], source[point]) + scaled(kept, target[point])


@routine
def fill_chain_transform(clock: Floats, decay: Complexes, times: Floats, out: Complexes) -> None:
    """Fills `out`, by point, with log E exp(-integral of the current regime's `decay` up to the point's time).

    `decay` is regimes by points. The clock's speeds are not read.
    """
    regimes = int(clock[0])
    matrices, numbers = np.empty((3, regimes, regimes, len(out)), np.complex128), np.empty((3, len(out)))
    exponent, power, scratch = matrices[0], matrices[1], matrices[2]
    squarings, sizes, log_scale = numbers[0], numbers[1], numbers[2]
    _fill_exponent(clock, decay, times, exponent, squarings)
    excess = np.empty((regimes, len(out)), np.complex128)
    _fill_taylor(exponent, power, scratch, excess)
    most = 0.0
    for point in range(len(out)):
        most, log_scale[point] = max(most, squarings[point]), 0.0
    for _ in range(int(most)):
        _multiply(power, power, scratch)
        _square_diagonal(power, excess, log_scale, scratch)
        _take_square(power, scratch, squarings, sizes, log_scale)
    for point in range(len(out)):
        total = 0j
        for row in range(regimes):
            for column in range(regimes):
                total += scaled(clock[1 + regimes + row], power[row, column, point])
        out[point] = complex(log_scale[point] + 0.5 * math.log(squared_size(total)), argument(total.real, total.imag))


@routine
def fill_regime_transform(clock: Floats, u: Complexes, times: Floats, out: Complexes) -> None:
    """Fills `out` with the clock's log E exp(-u C(t)) at each pair of `u` and `times`."""
    decay = np.empty((int(clock[0]), len(out)), np.complex128)
    for regime in range(len(decay)):
        for point in range(len(out)):
            decay[regime, point] = scaled(clock[1 + regime], u[point])
    fill_chain_transform(clock, decay, times, out)
