"""The law of the loss on the multiples of a step: one FFT of each part's rates, a sum of logarithms, and an inverse."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy
from numpy.typing import NDArray

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.figures.poisson_defaults import rates_by_cell
from riskbatch.portfolio.creditrisk_plus.losses import Losses, Part, Span

Spectrum = NDArray[np.complex128]

_KEPT_VALUES = 2**22
"""Up to this many, the parts' spectra are kept for the contributions, and not computed again."""
_DAMPED_SHARE = 3
"""Undoing a damping magnifies rounding errors, so only one cell in this many is kept."""


class LatticeLaw:
    """The probabilities of the losses (`first` + cell) * `step`. Under a negative tilt, only of the lowest ones."""

    def __init__(self, losses: Losses, step: float, span: Span, *, is_exact: bool) -> None:
        self.losses, self.step, self.is_exact, self.is_damped = losses, step, is_exact, span.tilt < 0
        self.first = math.floor(span.low / step)
        self._size = scipy.fft.next_fast_len(math.ceil(span.high / step) - self.first + 3, real=True)
        self._tilt = span.tilt * step
        self._less_one = np.expm1(self._tilt - 2j * np.pi * np.arange(self._size // 2 + 1) / self._size)
        self._kept: list[Spectrum] = []
        logarithm = np.zeros(len(self._less_one), np.complex128)
        for part in losses.parts:
            exponent = self._exponent(part)
            logarithm += _mixed(exponent, part.variance)
            if len(losses.parts) * len(exponent) <= _KEPT_VALUES:
                self._kept.append(exponent)
        self._log_scale = logarithm[0].real
        self._spectrum = np.exp(logarithm - self._log_scale)
        self.probabilities = self._inverse(self._spectrum)

    @cached_property
    def beyond(self) -> Floats:
        """By cell, the probability of a larger loss."""
        return self.beyond_of(self.probabilities)

    def beyond_of(self, probabilities: Floats) -> Floats:
        """By cell, the mass above it of a law on this lattice."""
        if self.is_damped:
            return 1 - np.cumsum(probabilities)
        return np.append(np.cumsum(probabilities[:0:-1])[::-1], 0.0)

    def excess(self, cells: Integers) -> Floats:
        """The mean of the loss's excess over each of these cells, in money."""
        if self.is_damped:
            return self.losses.mean - self.step * np.append(0.0, np.cumsum(self.beyond))[cells]
        return self.step * np.cumsum(self.beyond[::-1])[::-1][cells]

    def rounding(self, cells: Integers) -> Floats:
        """A generous estimate of the floating-point error in the probability of a loss beyond each cell."""
        phase = 1 + self.losses.mean / self.losses.std
        return 4e-16 * (10 + phase) * np.exp(self._log_scale - self._tilt * (self.first + cells))

    def laws_given_default(self) -> Iterator[tuple[Part, Floats]]:
        """Each part, with the law of the other losses given one of its defaults, which makes a high factor likelier."""
        for place, part in enumerate(self.losses.parts):
            if not part.variance:
                yield part, self.probabilities
            else:
                exponent = self._kept[place] if self._kept else self._exponent(part)
                yield part, self._inverse(self._spectrum / (1 - part.variance * exponent))

    def positions(self, part: Part) -> Floats:
        """The part's amounts in steps."""
        return np.rint(part.amounts / self.step) if self.is_exact else part.amounts / self.step

    def _exponent(self, part: Part) -> Spectrum:
        """The sum of rate * (z^cell - 1). As z - 1 times a transform of tail sums, it keeps its digits near z = 1."""
        # Only a damped lattice has amounts past its end, and where they lie does not matter to the cells that it keeps.
        positions = self.positions(part)
        rates = rates_by_cell(positions, part.rates, int(min(positions.max() + 3, self._size)))
        larger = np.cumsum(rates[:0:-1])[::-1]
        if self._tilt:
            larger = larger * np.exp(self._tilt * np.arange(len(larger)))
        return self._less_one * scipy.fft.rfft(larger, self._size)

    def _inverse(self, spectrum: Spectrum) -> Floats:
        law = np.roll(scipy.fft.irfft(spectrum, self._size), -self.first)
        law = law[: self._size // _DAMPED_SHARE] if self.is_damped else law
        return law * np.exp(self._log_scale - self._tilt * (self.first + np.arange(len(law)))) if self._tilt else law


def _mixed(exponent: Spectrum, variance: float) -> Spectrum:
    """-log(1 - variance * exponent) / variance. NumPy's complex `log1p` loses its digits near 0."""
    if not variance:
        return exponent
    real, imaginary = -variance * exponent.real, -variance * exponent.imag
    mixed = np.empty_like(exponent)
    mixed.real = np.log1p(real * (2 + real) + imaginary**2) / (-2 * variance)
    mixed.imag = np.arctan2(imaginary, 1 + real) / -variance
    return mixed
