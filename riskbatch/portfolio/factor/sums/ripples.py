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

SAMPLED_MOVES = 16_384
"""So many steps are sample enough."""
_POINTS, _POINTS_A_PERIOD = 8192, 4
_FREQUENCIES = np.unique(np.geomspace(2, _POINTS // _POINTS_A_PERIOD, 21).astype(np.int64))
"""The edges of bands of half an octave."""
_KEPT_BY_ROUNDING = np.sinc(_FREQUENCIES[1:] / _POINTS)
"""By band. Rounding to the points damps the waves as well, by this factor."""
_FEWEST_MOVES = 4.0
"""Lumps of fewer moves show on the lattice itself."""


class Ripples:
    """`moves` gives steps in money, and how often each is taken; a sample will do. It is called on first use."""

    def __init__(self, moves: Callable[[], tuple[Floats, Floats]]) -> None:
        self._find_moves = moves
        self._bands: dict[int, list[tuple[float, float]]] = {}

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
        bands = (band for band in self._spectrum(octave) if band[0] < 1.5 * longest)
        heights = [min(period, longest) * math.exp(-moves * damping) for period, damping in bands]
        return max([2.0**octave, *heights]) / 2

    def _spectrum(self, octave: int) -> list[tuple[float, float]]:
        """By band of periods from 2^octave up: its longest period, and the least that one move damps a ripple in it."""
        if octave not in self._bands:
            steps, shares, _ = self._moves
            circle = 2.0**octave / _POINTS_A_PERIOD * _POINTS
            turns = steps / circle
            points = np.rint((turns - np.floor(turns)) * _POINTS).astype(np.int64) & (_POINTS - 1)
            waves = np.fft.rfft(np.bincount(points, shares, _POINTS)).real[: _FREQUENCIES[-1]]
            damping = np.maximum(1 - np.maximum.reduceat(waves, _FREQUENCIES[:-1]) / _KEPT_BY_ROUNDING, 0.0)
            self._bands[octave] = list(zip((circle / _FREQUENCIES[:-1]).tolist(), damping.tolist(), strict=True))
        return self._bands[octave]
