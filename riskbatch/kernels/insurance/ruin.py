"""The inner sums of the two ruin solvers."""

import math

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.jit import kernel, reduction

_BLOCK = 128
_LOG_NEGLIGIBLE = -46.0


@reduction
def _pole_sum(pole: complex, offset: complex, terms: Floats) -> complex:
    real = imag = 0.0
    for index in range(terms.shape[1]):
        gap_real, gap_imag = terms[0, index] - pole.real, terms[1, index] - pole.imag
        top_real, top_imag = offset.real - terms[2, index], offset.imag - terms[3, index]
        inverse = 1.0 / (gap_real * gap_real + gap_imag * gap_imag)
        along = (top_real * gap_real + top_imag * gap_imag) * inverse
        across = (top_imag * gap_real - top_real * gap_imag) * inverse
        real += along * terms[4, index] - across * terms[5, index]
        imag += along * terms[5, index] + across * terms[4, index]
    return complex(real, imag)


@kernel
def pole_sums(poles: Complexes, offsets: Complexes, terms: Floats, sums: Complexes) -> None:
    """For each pole, the sum of weight * (offset - value) / (place - pole) over some terms and their conjugates.

    The rows of `terms` are the real and imaginary parts of the places, the values and the weights.
    """
    for index in range(len(poles)):
        mirrored = _pole_sum(poles[index].conjugate(), offsets[index].conjugate(), terms)
        sums[index] = _pole_sum(poles[index], offsets[index], terms) + mirrored.conjugate()


@reduction
def _advance(real: Floats, imag: Floats, ratio_real: Floats, ratio_imag: Floats) -> float:
    total = 0.0
    for index in range(len(real)):
        along, across = real[index], imag[index]
        total += along
        real[index] = along * ratio_real[index] - across * ratio_imag[index]
        imag[index] = along * ratio_imag[index] + across * ratio_real[index]
    return total


@kernel
def add_power_sums(real: Floats, imag: Floats, ratio_real: Floats, ratio_imag: Floats, sums: Floats) -> None:
    """Adds to sums[n] the real part of the sum of term * ratio^n. The terms, `real` and `imag`, are used up."""
    for start in range(0, len(real), _BLOCK):
        stop = min(start + _BLOCK, len(real))
        largest = 1e-300
        for index in range(start, stop):
            largest = max(largest, ratio_real[index] ** 2 + ratio_imag[index] ** 2)
        # With many claims most frequencies die out within a few powers.
        life = 2.0 * _LOG_NEGLIGIBLE / min(math.log(largest), -1e-12)
        block = real[start:stop], imag[start:stop], ratio_real[start:stop], ratio_imag[start:stop]
        for power in range(min(len(sums), int(life) + 2)):
            sums[power] += _advance(block[0], block[1], block[2], block[3])
