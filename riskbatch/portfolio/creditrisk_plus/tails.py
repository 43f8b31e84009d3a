"""Value at risk and shortfall with their errors: which lattices they take, and how these are refined."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.figures.measures import TIE
from riskbatch.portfolio.creditrisk_plus.lattice import LatticeLaw
from riskbatch.portfolio.creditrisk_plus.losses import Losses, Span
from riskbatch.portfolio.factor.laws.exact_lattice import MOST_CELLS
from riskbatch.portfolio.factor.method import EXACT_TOLERANCE, ROUNDED_TOLERANCE

_WORKABLE_CELLS, _PILOT_CELLS = 400_000, 2048
"""The first is ample for 100,000 cells of mass, as Chernoff's bound overstates a range."""
_CHECK_RATIO = 2.618
"""Nested lattices can round an amount alike."""
_FAR_TAIL = 1e-7
_NEGLIGIBLE, _NEGLIGIBLE_IF_TILTED = 1e-14, 1e-17
_ZOOM = 24
"""A value at risk that is this many times below the span gets a lattice of its own."""
_DAMPING = 30.0
"""Over a whole damped lattice, so that mass from beyond its end comes back times exp(-30)."""
BLUR = 2
"""Cells. Splitting blurs a likely loss by about this much, and two lattices may blur it alike."""


class Reading(NamedTuple):
    """One lattice's figures, by level. They leave out the loss that is certain."""

    law: LatticeLaw
    cells: Integers
    value_at_risk: Floats
    expected_shortfall: Floats


@dataclass(frozen=True)
class Tail:
    """The figures at some levels, which share a lattice, with their errors in money."""

    places: Integers
    """Among all levels."""
    levels: Floats
    fine: Reading
    coarse: Reading | None
    """None beside an exact lattice."""
    errors: Floats
    """By value at risk or shortfall, and level."""
    nearby: Floats
    """By level, the mass that the lattice may put on the wrong side of the quantile, over 1 - level."""


class TailSearch:
    """Finds the tails of one date's loss. `certain` is a loss that comes on top, and `unit` is 0 if there is none."""

    def __init__(self, losses: Losses, certain: float, unit: float, tolerance: float | None) -> None:
        self._losses, self._certain, self._unit, self._tolerance = losses, certain, unit, tolerance
        self.missed_tolerance: float | None = None
        self.laws: list[tuple[LatticeLaw, int]] = []
        """The laws of ordinary levels, the widest first, each with the cell of its highest value at risk."""

    def tails(self, levels: Floats) -> list[Tail]:
        """The tails at those of these rising levels at which the value at risk takes some default."""
        is_open, is_far = self._losses.chance_of_loss > (1 - levels) * (1 + TIE), 1 - levels < _FAR_TAIL
        tails = self._settle(levels, np.flatnonzero(is_open & ~is_far))
        if (is_open & is_far).any():
            laws, self.laws = self.laws, []
            tails += self._settle(levels, np.flatnonzero(is_open & is_far), is_tilted=True)
            self.laws = laws
        return tails

    def _settle(self, levels: Floats, places: Integers, reach: float = 0.0, *, is_tilted: bool = False) -> list[Tail]:
        """With a `reach`, which the quantiles lie below, the lattice is damped and covers little more than that."""
        span = self._span(0.0, reach, is_tilted)
        width = span.high - span.low
        step = self._unit if 0 < width <= _WORKABLE_CELLS * self._unit else width / _PILOT_CELLS
        tail = self._read(levels, places, step, reach, is_tilted)
        ceilings = tail.fine.value_at_risk + tail.errors[0]
        is_small = (self._certain + ceilings < width / _ZOOM) & (not tail.fine.law.is_exact)
        if is_small.any():
            tail = self._read(levels, places[~is_small], step, reach, is_tilted)
        finest = max(self._unit, width / MOST_CELLS)
        while (excess := self._excess(tail)) > 1 and step > finest:
            # Most of a coarse lattice's error falls with the square of the step, so first try what the blur allows.
            enough = self._aim(tail) * (self._certain + tail.fine.value_at_risk.min()) / (3 * BLUR)
            likely = max(step / min(32.0, 1.15 * excess), enough if enough < step / 3 else 0.0)
            step = max(finest, min(step / 1.5, likely))
            tail = self._read(levels, tail.places, step, reach, is_tilted)
        if excess > 1:
            self.missed_tolerance = self._aim(tail)
        self.laws.append((tail.fine.law, int(tail.fine.cells.max(initial=0))))
        closer = self._settle(levels, places[is_small], 1.25 * ceilings[is_small].max()) if is_small.any() else []
        return [tail, *closer] if len(tail.places) else closer

    def _aim(self, tail: Tail) -> float:
        return self._tolerance or (EXACT_TOLERANCE if tail.fine.law.is_exact else ROUNDED_TOLERANCE)

    def _excess(self, tail: Tail) -> float:
        """The largest error over the one that is allowed."""
        figures = self._certain + np.array([tail.fine.value_at_risk, tail.fine.expected_shortfall])
        sizes = np.maximum(figures, 1e-3 * tail.fine.law.step)
        return float((tail.errors / sizes).max(initial=0.0)) / self._aim(tail)

    def _span(self, step: float, reach: float, is_tilted: bool) -> Span:
        if reach:
            return Span(0.0, 4 * reach, -_DAMPING / (4 * reach))
        return self._losses.span(step, _NEGLIGIBLE_IF_TILTED if is_tilted else _NEGLIGIBLE, is_tilted=is_tilted)

    def _read(self, levels: Floats, places: Integers, step: float, reach: float, is_tilted: bool) -> Tail:
        def reading(step: float, is_exact: bool) -> Reading:
            span = self._span(0.0 if is_exact else step, reach, is_tilted)
            return _measure(LatticeLaw(self._losses, step, span, is_exact=is_exact), own)

        own, is_exact = levels[places], step == self._unit
        fine = reading(step, is_exact)
        law, cells = fine.law, fine.cells
        doubt = law.rounding(cells) + (np.exp(-_DAMPING) if reach else 0.0 if is_tilted else _NEGLIGIBLE)
        lowest, highest = (_quantile_cells(law, (1 - own) * (1 + TIE) + sign * doubt) for sign in (1, -1))
        width = step * len(law.probabilities)
        errors = np.array([step * np.maximum(cells - lowest, highest - cells), doubt * width / (1 - own)])
        # A quantile that has left a damped lattice is anywhere below Markov's bound.
        errors[:, law.beyond[cells] > (1 - own) * (1 + TIE)] += self._losses.mean / (1 - own.max(initial=0))
        if is_exact:
            return Tail(places, own, fine, None, errors, np.zeros(len(own)))
        coarse = reading(_CHECK_RATIO * step, False)
        around = np.append(1.0, law.beyond)
        nearby = (around[np.maximum(cells - BLUR, 0)] - around[np.minimum(cells + BLUR + 1, len(around) - 1)]) / (
            1 - own
        )
        errors[0] += 2 * np.abs(fine.value_at_risk - coarse.value_at_risk) + BLUR * step
        errors[1] += 2 * np.abs(fine.expected_shortfall - coarse.expected_shortfall) + BLUR * step * nearby.clip(0, 1)
        return Tail(places, own, fine, coarse, errors, nearby.clip(0))


def _quantile_cells(law: LatticeLaw, tails: Floats) -> Integers:
    """For each tail probability, the cell after the last one that has more than it beyond."""
    falling = np.maximum.accumulate(law.beyond[::-1])
    return np.minimum(len(falling) - np.searchsorted(falling, tails, side="right"), len(falling) - 1)


def _measure(law: LatticeLaw, levels: Floats) -> Reading:
    cells = _quantile_cells(law, (1 - levels) * (1 + TIE))
    quantiles: Floats = law.step * (law.first + cells).astype(np.float64)
    shortfalls = quantiles + law.excess(cells) / (1 - levels)
    if not law.is_exact:  # a cell stands for the losses within half a step
        within = (1 - levels - law.beyond[cells]) / np.maximum(law.probabilities[cells], 1e-300)
        quantiles = np.clip(quantiles + law.step * (0.5 - within.clip(0, 1)), 0.0, shortfalls)
    return Reading(law, cells, quantiles, shortfalls)
