"""Ripples in a law that a lattice is too coarse to show.

If most amounts are multiples of one round lot, the law is a comb with that period. Rounding on a coarser lattice
blurs the comb into a smooth curve, and a quantile read from the curve is off by up to half a period. The amounts
themselves give this away: at that period, their characteristic function is near 1.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from riskbatch.arrays import Floats

_POINTS, _POINTS_A_PERIOD = 8192, 4
_FREQUENCIES = np.unique(np.geomspace(2, _POINTS // _POINTS_A_PERIOD, 21).astype(np.int64))
"""The edges of bands of half an octave."""
_FEWEST_MOVES = 4.0
"""Lumps of fewer moves show on the lattice itself."""


class Ripples:
    """`moves` gives steps in money, and how often each is taken; a sample will do. It is called on first use."""

    def __init__(self, moves: Callable[[], tuple[Floats, Floats]]) -> None:
        self._find_moves = moves
        self._bands: dict[int, tuple[Floats, Floats]] = {}

    @cached_property
    def _moves(self) -> tuple[Floats, Floats, float]:
        """Sizes of steps, their shares, and their mean."""
        steps, frequencies = self._find_moves()
        frequencies = np.where(steps != 0, frequencies, 0.0)
        shares = frequencies / (frequencies.sum() or 1.0)
        return np.abs(steps), shares, float(np.abs(steps) @ shares)

    def quantile_error(self, distance: float, mean_movement: float, unit: float, allowed: float) -> float:
        """How far, in money, unseen ripples may move a quantile that lies `distance` from the origin.

        `unit` is that of the lattice. Periods far below the `allowed` error are not looked at, but assumed.
        """
        mean_step = self._moves[2]
        if not (mean_step > 0 and allowed > 0):
            return math.inf
        most_moves = max(distance, mean_movement) / mean_step
        # Large names may make the tail, so it is only credited with a part of the moves that would reach it.
        moves = max(math.sqrt(most_moves * mean_movement / mean_step), _FEWEST_MOVES)
        longest = unit * (2 + math.sqrt(most_moves * min(mean_step / unit, 1.0)))
        octave = math.floor(math.log2(allowed / 4))
        periods, damping = self._spectrum(octave)
        heights = np.minimum(periods, longest) * np.exp(-moves * damping) * (periods < 1.5 * longest)
        return max(float(heights.max()), 2.0**octave) / 2

    def _spectrum(self, octave: int) -> tuple[Floats, Floats]:
        """By band of periods from 2^octave up: its longest period, and the least that one move damps a ripple in it."""
        if octave not in self._bands:
            steps, shares, _ = self._moves
            gap = 2.0**octave / _POINTS_A_PERIOD
            points = np.rint(np.fmod(steps / gap, _POINTS)).astype(np.int64) % _POINTS
            waves = np.fft.rfft(np.bincount(points, shares, _POINTS)).real[: _FREQUENCIES[-1]]
            # Rounding to the points damps the waves as well, by a known factor.
            peaks = np.maximum.reduceat(waves, _FREQUENCIES[:-1]) / np.sinc(_FREQUENCIES[1:] / _POINTS)
            self._bands[octave] = gap * _POINTS / _FREQUENCIES[:-1], np.maximum(1 - peaks, 0.0)
        return self._bands[octave]
