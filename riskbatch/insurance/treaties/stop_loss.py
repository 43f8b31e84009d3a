"""Layers of the sum of claims: what a stop loss pays, and the tail that it leaves."""

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from riskbatch.insurance.ruin.inversion import FEWEST_TERMS, euler_rule, euler_sum
from riskbatch.insurance.ruin.lattice import LATTICE_NOISE, fitting_step
from riskbatch.insurance.ruin.process import Approximation
from riskbatch.insurance.ruin.solvers import TOLERANCE
from riskbatch.insurance.total_claims import TailMeasures, TotalClaims
from riskbatch.insurance.treaties.programme import Payout, Treaty

_POINTS, _EXACT_POINTS = 2**14, 2**18
_FAR, _FAR_POINTS = 1e4, 2**13 + 1
"""Beyond so many mean sums, the inversion's differences lose their digits: "unlimited" is often written as 1e12."""
_MANY_CLAIMS = 100
"""That far out, a sum that needs so many of the largest claim there is does not happen."""
_ON_POINT = 1e-7
"""In steps of a lattice."""


class Recovery(NamedTuple):
    """What a treaty pays up to the horizon: mean and standard deviation in money, and the chance that it pays."""

    mean: Approximation
    std: Approximation
    probability: Approximation


class _Capped(NamedTuple):
    """At one excess x of the sum X over its floor: P(X > x), E min(X, x), and the integral of that from 0 to x."""

    above: Approximation
    mean: Approximation
    area: Approximation


def _combined(*terms: tuple[float, Approximation]) -> Approximation:
    """The sum of factor * figure. A factor of 0 cancels even an infinite figure."""
    used = [(factor, figure) for factor, figure in terms if factor]
    value = math.fsum(factor * figure.value for factor, figure in used)
    return Approximation(value, sum(abs(factor) * figure.error for factor, figure in used) if value < math.inf else 0.0)


class SumLayers:
    """Figures of payouts on one sum of claims."""

    def __init__(self, total: TotalClaims) -> None:
        self.total = total
        self._at = cache(partial(_capped, total))

    def mean(self, payout: Payout) -> Approximation:
        """The mean of the payout, in money."""
        if payout.is_whole or not self.total.count:
            return Approximation(self.total.mean, 0.0)
        return self._paid_above(payout, 0.0, Approximation(-self.total.floor, 0.0))

    def measures(self, payout: Payout, level: float, whole: TailMeasures) -> TailMeasures:
        """The tail of the payout at this level, given that of the `whole` sum, whose worst years are its own."""
        (quantile, error), shortfall = whole
        if payout.is_whole or not self.total.count or not math.isfinite(error):
            return whole
        paid = payout.of_estimate(whole.value_at_risk)
        if self.total.mean < math.inf:
            capped = self.total.mean - self.total.floor - (1 - level) * (shortfall.value - quantile)
            at_quantile = Approximation(capped, (1 - level) * shortfall.error)
        else:
            mean = self._at(quantile - self.total.floor).mean
            at_quantile = Approximation(mean.value, mean.error + (1 - level) * error)
        beyond = self._paid_above(payout, quantile, at_quantile)
        # Where the stop loss changes its share within the quantile's error, that error counts at first order.
        pieces = payout.pieces(np.maximum(quantile + error * np.array([-1.0, 1.0]), 0.0))
        kink = error if pieces[0] != pieces[1] else 0.0
        return TailMeasures(
            paid, Approximation(paid.value + beyond.value / (1 - level), beyond.error / (1 - level) + kink)
        )

    def recovery(self, layer: Treaty) -> Recovery:
        """What a stop-loss layer pays."""
        total, nothing = self.total, Approximation(0.0, 0.0)
        if not layer.share or not total.count:
            return Recovery(nothing, nothing, nothing)
        low = layer.retention - total.floor
        mean = _combined((1, self._mean_below(layer.retention + layer.limit)), (-1, self._at(low).mean))
        square = self._mean_square(low, layer.limit)
        std = square
        if square.value < math.inf:
            variance = max(square.value - mean.value**2, 0.0)
            doubt = square.error + 2 * abs(mean.value) * mean.error
            std = Approximation(math.sqrt(variance), doubt / math.sqrt(max(variance, doubt, 1e-300)))
        mean, (chance, error) = mean._replace(value=max(mean.value, 0.0)), self._at(low).above
        share = layer.share
        return Recovery(_combined((share, mean)), _combined((share, std)), Approximation(min(max(chance, 0), 1), error))

    def _mean_square(self, low: float, limit: float) -> Approximation:
        """The mean square of the layer that begins `low` above the floor: the integral of 2 (x - low) P(sum > x)."""
        total, centre = self.total, self.total.mean - self.total.floor
        far = _far(total)
        if limit == math.inf and total.law.mean_square == math.inf:
            return Approximation(math.inf, 0.0)
        if low >= far:
            return self._far_square(low, low, low + limit)
        if limit == math.inf:
            spread = total.counts.sum_variance(total.law.mean, total.law.mean_square) + centre * (centre - 2 * low)
            return _combined((1, Approximation(spread, 1e-13 * abs(low) * total.mean)), (2, self._at(low).area))
        end = min(low + limit, far)
        near = _combined((2 * (end - low), self._at(end).mean), (-2, self._at(end).area), (2, self._at(low).area))
        return _combined((1, near), (1, self._far_square(low, far, low + limit))) if end == far else near

    def _far_square(self, low: float, start: float, end: float) -> Approximation:
        """The part of that integral from `start` to `end`, so far out that one claim alone takes the sum there."""
        amounts = np.geomspace(start, min(end, 1e100 * start), _FAR_POINTS)
        integrand = 2 * (amounts - low) * (amounts * self.total.law.survival(amounts))
        fine, coarse = (self.total.count * float(np.trapezoid(integrand[::n], np.log(amounts[::n]))) for n in (1, 2))
        return Approximation(fine, abs(fine - coarse) + 10 / _FAR * fine)

    def _mean_below(self, amount: float) -> Approximation:
        """E min(sum, amount) less the floor."""
        if amount == math.inf:
            return Approximation(self.total.mean - self.total.floor, 1e-15 * self.total.mean)
        return self._at(amount - self.total.floor).mean

    def _paid_above(self, payout: Payout, amount: float, at_amount: Approximation) -> Approximation:
        """The mean of what the payout adds for sums beyond `amount`, whose `_mean_below` is given."""
        first = int(payout.pieces(np.array([amount]))[0])
        slopes, ends = payout.slopes[first:].tolist(), [*payout.starts[first + 1 :].tolist(), math.inf]
        drops = [slope - following for slope, following in zip(slopes, [*slopes[1:], 0.0], strict=True)]
        terms = [(drop, self._mean_below(end)) for drop, end in zip(drops, ends, strict=True) if drop]
        value, error = _combined((-slopes[0], at_amount), *terms)
        return Approximation(max(value, 0.0), error)


def _far(total: TotalClaims) -> float:
    """The excess over the floor, in money, which only a vast claim can take the sum to."""
    return _FAR * (total.mean - total.floor + total.law.mean)


def _capped(total: TotalClaims, excess: float) -> _Capped:
    if excess <= 0:
        above = 1.0 if total.floor else 1 - total.no_claims
        return _Capped(Approximation(above, 0.0), Approximation(excess, 0.0), Approximation(excess * excess / 2, 0.0))
    if excess >= _far(total) and not total.law.survival(np.array([excess / _MANY_CLAIMS]))[0]:
        # The sum never gets here, and a lattice that did would be too coarse for its claims.
        centre = total.mean - total.floor
        area = centre * excess - (total.counts.sum_variance(total.law.mean, total.law.mean_square) + centre**2) / 2
        return _Capped(Approximation(0.0, 0.0), Approximation(centre, 0.0), Approximation(area, 1e-15 * area))
    unit = total.law.unit
    if unit and excess < _EXACT_POINTS * unit:
        return _on_lattice(total, excess, unit)
    if total.is_lumpy:
        return _on_fine_lattice(total, excess)
    smooth = _by_inversion(total, excess)
    multiples = (total.floor + excess) / total.law.atoms
    if total.all_atoms > total.noise and (np.abs(multiples - np.rint(multiples)) < 1e-3).any():
        # At a jump an inversion converges, but to the middle of it.
        smooth = smooth._replace(above=Approximation(smooth.above.value, smooth.above.error + total.all_atoms / 2))
    if smooth.above.within(100 * TOLERANCE, 1e-8) and smooth.mean.within(TOLERANCE):
        return smooth
    return _Capped(*map(Approximation.or_better, smooth, _on_fine_lattice(total, excess)))


def _by_inversion(total: TotalClaims, excess: float) -> _Capped:
    known = np.zeros(0, dtype=np.complex128)
    terms = FEWEST_TERMS
    while True:
        nodes = euler_rule(terms)[0] / excess
        known = np.append(known, total.tail_transform(nodes[len(known) :]))
        tail, mean, area = (euler_sum(known / nodes**order / excess, terms) for order in range(3))
        bunching = total.law.bunching_error(total.counts, 2 * excess / terms)
        if terms >= total.most_terms or (tail.within(10 * TOLERANCE, 1e-10) and bunching < TOLERANCE * excess):
            break
        terms *= 2
    # What bunching moves is at most the probability of a stretch of its length, which the spread of the sum bounds.
    moved = bunching * min(tail.value, 1 - tail.value) * 10 / max(mean.value, bunching)
    return _Capped(
        Approximation(tail.value, tail.error + total.noise + abs(moved)),
        Approximation(mean.value, mean.error + 5 * total.noise * mean.value + bunching * abs(moved)),
        Approximation(area.value, area.error + 25 * total.noise * area.value),
    )


def _on_lattice(total: TotalClaims, excess: float, step: float) -> _Capped:
    start, above = total.tail_on_lattice(excess + 2 * step, step)
    offset = total.floor - start * step
    cells = math.floor((offset + excess) / step + _ON_POINT)
    widths = np.append(np.full(cells, step), offset + excess - cells * step)
    rises = above[: cells + 1] * widths
    # From the lattice's start, which the sum passes for certain by `offset`.
    mean, area = float(rises.sum()), float(widths @ (np.cumsum(rises) - rises / 2))
    noise = LATTICE_NOISE * max(0.1, 1e-2 * math.sqrt(total.count))
    return _Capped(
        Approximation(float(above[cells]), noise),
        Approximation(mean - offset, noise * excess),
        Approximation(area - offset * (excess + offset / 2), noise * excess * excess),
    )


def _on_fine_lattice(total: TotalClaims, excess: float) -> _Capped:
    step = fitting_step(total.law, excess / _POINTS)
    fine, middle, coarse = (_on_lattice(total, excess, step * factor) for factor in (1, 2, 4))
    return _Capped(
        *(
            Approximation(one.value, one.error + abs(one.value - two.value) + abs(two.value - four.value))
            for one, two, four in zip(fine, middle, coarse, strict=True)
        )
    )
