"""The whole law of a sum of claims, as probabilities of amounts on lattices."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.insurance.ruin.lattice import fitting_step
from riskbatch.insurance.total_claims import TotalClaims
from riskbatch.insurance.treaties.programme import Payout

_UNIT_POINTS = 2**14
_WIDENINGS = (3, *[8] * 12)
"""Each lattice's width over the one before. The first is small, since it ends a light tail."""
_NARROWING = 16
_NOISE = 1e-11
_BLUR = 2.5
"""In steps: the standard deviation of the narrowest normal law whose transform a lattice carries whole."""
_PROBES = 0.7 ** np.arange(16, -1, -1)
_DAMPING, _PADDING = 32.0, 4


class LatticeSizes(NamedTuple):
    """The points of the main lattice and of each coarser one, and the probability that may be left beyond them."""

    points: int
    outer_points: int
    left: float


class SumLaw(NamedTuple):
    """Rising amounts in money, and their probabilities."""

    amounts: Floats
    probabilities: Floats


def whole_law(total: TotalClaims, payout: Payout, width: float, sizes: LatticeSizes) -> SumLaw:
    """The law of the payout on the sum.

    The main lattice spans `width` above the sum's floor. Coarser ones follow the tail, and under a heavy tail finer
    ones resolve the usual sums. One last amount holds all that is left, at its mean if that is finite.
    """
    cells, step = _body(total, width, sizes.points)
    for widening in _WIDENINGS:
        if cells[1, -1] < sizes.left or payout(cells[0, -1:])[0] == payout.ceiling:
            break
        width *= widening
        cells = _joined(cells, _lattice(total, width, width / sizes.outer_points))
    amounts, above, capped_means = cells
    above = np.minimum.accumulate(np.clip(above, 0.0, 1.0))
    end = min(int(np.count_nonzero(above >= sizes.left)), len(above) - 1)
    beyond = (total.mean - capped_means[end]) / above[end] if above[end] > _NOISE and total.mean < math.inf else 0.0
    amounts = payout(np.append(amounts[: end + 1], amounts[end] + max(beyond, step)))
    above = np.append(above[: end + 1], 0.0)
    above[above < _NOISE] = 0.0
    # A stop loss gives many sums one amount, and an amount that only noise gives a probability passes it on.
    kept = np.append(np.diff(amounts) > 0, True) & (above < 1 - _NOISE)
    amounts, above = amounts[kept], above[kept]
    kept = np.diff(above, prepend=1.0) < -_NOISE / 10
    return SumLaw(amounts[kept], -np.diff(np.append(above[kept][:-1], 0.0), prepend=1.0))


def _body(total: TotalClaims, width: float, points: int) -> tuple[Floats, float]:
    """The rows of `_lattice` for the main lattice and the finer ones within it, and the main one's step."""
    law = total.law
    if law.unit and width < _UNIT_POINTS * law.unit:
        return _lattice(total, width, law.unit), law.unit
    step = fitting_step(law, width / points)
    cells = _lattice(total, width, step)
    if width > _NARROWING * law.typical * (2 + 2 * total.count):
        cells = _joined(_body(total, width / _NARROWING, points)[0], cells)
    return cells, step


def _lattice(total: TotalClaims, width: float, step: float) -> Floats:
    """Three rows: the multiples of `step` from the floor on, P(sum > amount), and E min(sum, amount)."""
    # Moving each claim to the lattice adds about this variance to the sum, in squared steps.
    rounding = 0.0 if step == total.law.unit else total.count * min(1 / 6, total.law.typical / step)
    start, above = _blurred(total, width, step) if rounding > _BLUR**2 else total.tail_on_lattice(width, step)
    amounts = step * (start + np.arange(len(above)))
    capped_means = amounts[0] + step * (np.cumsum(above) - above)
    return np.array([amounts, above, capped_means])[:, max(-start, 0) :]


def _joined(inner: Floats, outer: Floats) -> Floats:
    """The inner lattice and what the outer one adds. The stretch between them gets the tail that keeps the mean."""
    first = int(np.searchsorted(outer[0], inner[0, -1] + (outer[0, 1] - outer[0, 0]) / 2))
    if first == outer.shape[1]:
        return inner
    gap, _, rise = outer[:, first] - inner[:, -1]
    inner[1, -1] = min(max(rise / gap, outer[1, first]), inner[1, -2])
    return np.hstack([inner, outer[:, first:]])


def _blurred(total: TotalClaims, width: float, step: float) -> tuple[int, Floats]:
    """As `tail_on_lattice`, from the sum's exact transform. The sum is blurred once, and not each of many claims."""
    from scipy.fft import next_fast_len

    margin = math.ceil(8 * _BLUR)
    start, points = math.floor(total.floor / step) - margin, math.ceil(width / step) + margin + 2
    size = 2 * next_fast_len(_PADDING * points // 2, real=True)
    nodes = (_DAMPING + 2j * np.pi * np.arange(size // 2 + 1)) / size

    def transform(at: Complexes) -> Complexes:
        return np.exp(at * start + (_BLUR * at) ** 2 / 2 - total.counts.exponent(total.law.transform(at / step)))

    # The transform of many claims soon dies out, unless they bunch.
    probes = ((len(nodes) - 1) * _PROBES).astype(np.int64)
    alive = np.abs(transform(nodes[probes])) > 1e-15
    bunches = total.law.bunching_error(total.counts, math.inf) > 1e-3 * step
    needed = len(nodes) if bunches or alive[-1] else probes[len(alive) - np.argmax(np.append(alive[::-1], True))]
    probabilities = np.fft.irfft(transform(nodes[:needed]), size)[:points] * np.exp(_DAMPING / size * np.arange(points))
    return start, 1 - np.cumsum(probabilities)
