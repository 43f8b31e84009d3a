"""Value at risk and expected shortfall of the sum of claims up to a date."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Complexes
from riskbatch.insurance.ruin.claims import ClaimLaw, Empirical, Gamma
from riskbatch.insurance.ruin.inversion import FEWEST_TERMS, MOST_TERMS, NOISE, invert
from riskbatch.insurance.ruin.lattice import LATTICE_NOISE, ClaimLattice, fitting_step
from riskbatch.insurance.ruin.process import UNKNOWN, Approximation, amount_at
from riskbatch.insurance.ruin.solvers import TOLERANCE

_LOG_NEGLIGIBLE = 45.0
_POINTS, _EXACT_POINTS = 2**15, 2**18
_WIDENINGS = 30


class TailMeasures(NamedTuple):
    """The tail of the sum of claims at one level, in money."""

    value_at_risk: Approximation
    expected_shortfall: Approximation


class TotalClaims:
    """The compound Poisson sum of `count` expected claims."""

    def __init__(self, law: ClaimLaw, count: float) -> None:
        self.law, self.count, self.mean = law, count, count * law.mean
        self._floor, self._sure_excess = _lower_bound(law, count)
        self._noise = NOISE * (1 + 0.01 * math.sqrt(count))

    def measures(self, level: float) -> TailMeasures:
        """The value at risk and expected shortfall at this confidence level, in money, with their errors."""
        if level <= math.exp(-self.count):
            return TailMeasures(Approximation(0.0, 0.0), Approximation(self.mean / (1 - level), 0.0))
        # Very skewed gamma claims are mostly too small for any floating-point number.
        tiny_amount = 1e-14 * self.law.typical
        if isinstance(self.law, Gamma) and sum(self._tail(tiny_amount, FEWEST_TERMS)) <= 1 - level:
            return TailMeasures(
                Approximation(0.0, tiny_amount), Approximation(self.mean / (1 - level), tiny_amount / (1 - level))
            )
        guess = self.law.typical * (1 + 10 * math.sqrt(self.count))
        width = amount_at(lambda excess: self._tail(excess, FEWEST_TERMS, 0.1), 1 - level, guess, 0.3).value or guess
        if self.law.unit and width < _EXACT_POINTS * self.law.unit:
            return self._on_unit(level, width, self.law.unit)
        # An inversion smooths over the steps in the law of a few empirical claims, and may not notice.
        if isinstance(self.law, Empirical) and self.count < 30:
            return self._on_fine_lattice(level, width)
        smooth = self._by_inversion(level, width)
        if smooth.value_at_risk.within(TOLERANCE) and smooth.expected_shortfall.within(TOLERANCE):
            return smooth
        return TailMeasures(*map(Approximation.or_better, smooth, self._on_fine_lattice(level, width)))

    def _tail_transform(self, nodes: Complexes) -> Complexes:
        return -np.expm1(nodes * self._floor - self.count * self.law.transform(nodes)) / nodes

    def _tail(self, excess: float, terms: int, tolerance: float = TOLERANCE / 10) -> Approximation:
        """The probability that the sum passes the floor by more than `excess`."""
        if excess < self._sure_excess:
            return Approximation(1.0, NOISE)
        found = invert(self._tail_transform, excess, lambda found: found.within(tolerance, self._noise), terms)
        return Approximation(found.value, found.error + self._noise)

    def _by_inversion(self, level: float, width: float) -> TailMeasures:
        terms = FEWEST_TERMS * (4 if isinstance(self.law, Empirical) else 1)
        while (
            terms < MOST_TERMS // 4 and self.law.bunching_error(self.count, 2 * width / terms) > TOLERANCE / 10 * width
        ):
            terms *= 2
        excess, error = amount_at(lambda excess: self._tail(excess, terms), 1 - level, width, 1e-2)
        if not math.isfinite(error):
            return TailMeasures(UNKNOWN, UNKNOWN)
        bunching_error = self.law.bunching_error(self.count, 2 * excess / terms)
        value_at_risk = Approximation(self._floor + excess, error + bunching_error)
        enough = TOLERANCE / 10 * (1 - level) * excess
        capped = invert(
            lambda nodes: self._tail_transform(nodes) / nodes, excess, lambda found: found.error < enough, terms
        )
        capped = Approximation(self._floor + capped.value, capped.error + self._noise * excess)
        shortfall = self._shortfall(level, value_at_risk.value, capped)
        # The shortfall is stationary at the quantile, so that one's error counts only at second order.
        second_order = value_at_risk.error * min(1.0, 20 * value_at_risk.error / excess)
        return TailMeasures(value_at_risk, Approximation(shortfall.value, shortfall.error + second_order))

    def _shortfall(self, level: float, value_at_risk: float, capped: Approximation) -> Approximation:
        """From E min(sum, value at risk) and the exact mean, so that no tail is cut off however heavy it is."""
        if self.mean == math.inf:
            return Approximation(math.inf, 0.0)
        beyond = max(self.mean - capped.value, 0.0)
        return Approximation(value_at_risk + beyond / (1 - level), (capped.error + 1e-15 * self.mean) / (1 - level))

    def _on_lattice(self, level: float, width: float, step: float) -> TailMeasures | None:
        """None if the quantile lies more than `width` above the floor."""
        start, lattice = math.floor(self._floor / step), ClaimLattice(self.law, step, math.ceil(width / step) + 1)
        exponent = -self.count * lattice.transform - lattice.log_power(start % lattice.size).imag * 1j
        with np.errstate(over="ignore", invalid="ignore"):
            above = lattice.coefficients(-np.expm1(exponent - start * lattice.log_z[0].real) / lattice.one_minus_z)
        noise = max(NOISE, 1e-2 * LATTICE_NOISE * math.sqrt(self.count))
        if not above[-1] <= 1 - level - noise:
            return None
        low, point, high = (int(np.argmax(above <= 1 - level + shift)) for shift in (noise, 0.0, -noise))
        capped = Approximation(step * (start + float(above[:point].sum())), noise * step * point)
        value_at_risk = Approximation(step * (start + point), step * (high - low))
        return TailMeasures(value_at_risk, self._shortfall(level, value_at_risk.value, capped))

    def _on_unit(self, level: float, width: float, unit: float) -> TailMeasures:
        while width < 4 * _EXACT_POINTS * unit:
            width = 1.3 * width + unit
            if found := self._on_lattice(level, width, unit):
                return found
        return self._on_fine_lattice(level, width)

    def _on_fine_lattice(self, level: float, width: float) -> TailMeasures:
        for _ in range(_WIDENINGS):
            width *= 1.5
            step = fitting_step(self.law, width / _POINTS)
            fine, middle, coarse = (self._on_lattice(level, width, step * factor) for factor in (1, 2, 4))
            if fine and middle and coarse:
                return TailMeasures(
                    _with_step_error(fine.value_at_risk, middle.value_at_risk, coarse.value_at_risk, 2 * step),
                    _with_step_error(
                        fine.expected_shortfall, middle.expected_shortfall, coarse.expected_shortfall, step / 2
                    ),
                )
        return TailMeasures(UNKNOWN, UNKNOWN)


def _with_step_error(
    fine: Approximation, middle: Approximation, coarse: Approximation, rounding: float
) -> Approximation:
    if fine.value == math.inf:
        return fine
    change = max(abs(fine.value - middle.value), abs(middle.value - coarse.value))
    return Approximation(fine.value, fine.error + change + rounding)


def _lower_bound(law: ClaimLaw, count: float) -> tuple[float, float]:
    """A floor from which both methods count, and an excess over it that is all but certain, by Chernoff's bound."""
    if count <= _LOG_NEGLIGIBLE:
        return 0.0, 0.0
    tilts = np.geomspace(1e-3 / count, 10, 100) / law.typical
    bounds = (count * law.transform(tilts.astype(np.complex128)).real - _LOG_NEGLIGIBLE) / tilts
    best = np.argmax(bounds)
    return (float(bounds[best]), 10 / float(tilts[best])) if bounds[best] > 0 else (0.0, 0.0)
