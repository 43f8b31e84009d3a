"""Value at risk and expected shortfall of the sum of claims up to a date."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.insurance.ruin.claims import ClaimLaw, Empirical, Smooth
from riskbatch.insurance.ruin.counts import ClaimCounts
from riskbatch.insurance.ruin.inversion import FEWEST_TERMS, MOST_TERMS, NOISE, invert
from riskbatch.insurance.ruin.lattice import LATTICE_NOISE, ClaimLattice, fitting_step
from riskbatch.insurance.ruin.process import UNKNOWN, Approximation, amount_at
from riskbatch.insurance.ruin.solvers import TOLERANCE
from riskbatch.insurance.smooth_tail import lognormal_quantile, smooth_quantile

_LOG_NEGLIGIBLE = 45.0
_POINTS, _EXACT_POINTS = 2**15, 2**18
_WIDENINGS = 30
_TERMS_AT_JUMPS = 512
_FEW_CLAIMS = 30


class TailMeasures(NamedTuple):
    """The tail of the sum of claims at one level, in money."""

    value_at_risk: Approximation
    expected_shortfall: Approximation


class TotalClaims:
    """The sum of `count` expected claims, whose rate has the coefficient of variation `cv`."""

    def __init__(self, law: ClaimLaw, count: float, cv: float = 0.0) -> None:
        self.law, self.count, self.mean = law, count, count * law.mean
        self.counts = ClaimCounts(count, cv)
        self.floor, self._sure_excess = _lower_bound(law, self.counts)
        self.noise = NOISE * (1 + 0.01 * math.sqrt(count))
        self.no_claims = math.exp(-self.counts.exponent(1.0))
        """The probability of a period without claims."""
        self.all_atoms = math.exp(-self.counts.exponent(max(1 - float(law.atom_masses.sum()), 0.0))) - self.no_claims
        """The probability that there are claims, and that each is an atom of the law: the jumps of the sum's law."""
        # Few claims under a random rate may have a large mean count.
        few = _FEW_CLAIMS / 3 if cv else _FEW_CLAIMS
        self.is_lumpy = isinstance(law, Empirical) and self.counts.exponent(1.0) < few
        """Whether an inversion would smooth over the steps in the sum's law, and might not notice."""
        # Next to the jump that a retention makes, a lattice is quicker than many terms.
        self.most_terms = MOST_TERMS if isinstance(law, Smooth | Empirical) else _TERMS_AT_JUMPS

    def measures(self, level: float) -> TailMeasures:
        """The value at risk and expected shortfall at this confidence level, in money, with their errors."""
        if level <= self.no_claims:
            return TailMeasures(Approximation(0.0, 0.0), Approximation(self.mean / (1 - level), 0.0))
        # Very skewed gamma claims are mostly too small for any floating-point number.
        tiny_amount = 1e-14 * self.law.typical
        if self._may_be_tiny(level, tiny_amount) and sum(self._tail(tiny_amount, FEWEST_TERMS)) <= 1 - level:
            return TailMeasures(
                Approximation(0.0, tiny_amount), Approximation(self.mean / (1 - level), tiny_amount / (1 - level))
            )
        width = self.rough_excess(level)
        if self.law.unit and width < _EXACT_POINTS * self.law.unit:
            return self._on_unit(level, width, self.law.unit)
        if self.is_lumpy:
            return self._on_fine_lattice(level, width)
        smooth = self._by_inversion(level, width)
        if smooth.value_at_risk.within(TOLERANCE) and smooth.expected_shortfall.within(TOLERANCE):
            return smooth
        return TailMeasures(*map(Approximation.or_better, smooth, self._on_fine_lattice(level, width)))

    def quick_measures(self, level: float) -> TailMeasures:
        """As `measures`, within the errors of both, in a third of the time if the sum is smooth and has a variance."""
        law = self.law
        if isinstance(law, Empirical) or law.mean_square == math.inf or level <= self.no_claims:
            return self.measures(level)
        guess = lognormal_quantile(self.mean, self.counts.sum_variance(law.mean, law.mean_square), level) - self.floor
        found = smooth_quantile(self.tail_transform, 1 - level, guess, TOLERANCE / 10) if guess > 0 else None
        if found:
            (excess, error), capped, terms = found
            error += law.bunching_error(self.counts, 2 * excess / terms)
            value_at_risk = Approximation(self.floor + excess, error + self.noise * excess / (1 - level))
            capped = Approximation(self.floor + capped.value, capped.error + self.noise * excess)
            shortfall = self._shortfall(level, value_at_risk.value, capped)
            if value_at_risk.within(TOLERANCE) and shortfall.within(TOLERANCE):
                return TailMeasures(value_at_risk, shortfall)
        return self.measures(level)

    def rough_excess(self, level: float) -> float:
        """About how far the quantile at this level lies above `floor`, in money."""
        guess = self.law.typical * (1 + 10 * math.sqrt(self.count) + 5 * self.counts.cv * self.count)
        return amount_at(lambda excess: self._tail(excess, FEWEST_TERMS, 0.1), 1 - level, guess, 0.3).value or guess

    def tail_transform(self, nodes: Complexes) -> Complexes:
        """The Laplace transform, at each node, of the probability that the sum passes `floor` by more than x."""
        return -np.expm1(nodes * self.floor - self.counts.exponent(self.law.transform(nodes))) / nodes

    def tail_on_lattice(self, width: float, step: float) -> tuple[int, Floats]:
        """With claims on the multiples of `step`: the multiple next below `floor`, and the probability that the sum
        passes it and each later one, for a stretch of `width`."""
        start, lattice = math.floor(self.floor / step), ClaimLattice(self.law, step, math.ceil(width / step) + 1)
        exponent = -self.counts.exponent(lattice.transform) - lattice.log_power(start % lattice.size).imag * 1j
        with np.errstate(over="ignore", invalid="ignore"):
            above = lattice.coefficients(-np.expm1(exponent - start * lattice.log_z[0].real) / lattice.one_minus_z)
        return start, above

    def _may_be_tiny(self, level: float, amount: float) -> bool:
        """Whether the sum can be below `amount` with probability `level`, by Chernoff's bound."""
        transform = float(self.law.transform(np.array([1 / amount], dtype=np.complex128))[0].real)
        return 1 - self.counts.exponent(transform) >= math.log(level) and not isinstance(self.law, Empirical)

    def _tail(self, excess: float, terms: int, tolerance: float = TOLERANCE / 10) -> Approximation:
        """The probability that the sum passes the floor by more than `excess`."""
        if excess < self._sure_excess:
            return Approximation(1.0, NOISE)
        found = invert(
            self.tail_transform, excess, lambda found: found.within(tolerance, self.noise), terms, self.most_terms
        )
        return Approximation(found.value, found.error + self.noise)

    def _by_inversion(self, level: float, width: float) -> TailMeasures:
        terms = FEWEST_TERMS * (4 if isinstance(self.law, Empirical) else 1)
        while (
            terms < self.most_terms // 4
            and self.law.bunching_error(self.counts, 2 * width / terms) > TOLERANCE / 10 * width
        ):
            terms *= 2
        excess, error = amount_at(lambda excess: self._tail(excess, terms), 1 - level, width, 1e-2)
        if not math.isfinite(error):
            return TailMeasures(UNKNOWN, UNKNOWN)
        bunching_error = self.law.bunching_error(self.counts, 2 * excess / terms)
        value_at_risk = Approximation(self.floor + excess, error + bunching_error)
        enough = TOLERANCE / 10 * (1 - level) * excess
        capped = invert(
            lambda nodes: self.tail_transform(nodes) / nodes,
            excess,
            lambda found: found.error < enough,
            terms,
            self.most_terms,
        )
        capped = Approximation(self.floor + capped.value, capped.error + self.noise * excess)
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
        start, above = self.tail_on_lattice(width, step)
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


def _lower_bound(law: ClaimLaw, counts: ClaimCounts) -> tuple[float, float]:
    """A floor from which both methods count, and an excess over it that is all but certain, by Chernoff's bound."""
    if counts.exponent(1.0) <= _LOG_NEGLIGIBLE:
        return 0.0, 0.0
    tilts = np.geomspace(1e-3 / counts.mean, 10, 100) / law.typical
    bounds = (counts.exponent(law.transform(tilts.astype(np.complex128)).real) - _LOG_NEGLIGIBLE) / tilts
    best = np.argmax(bounds)
    return (float(bounds[best]), 10 / float(tilts[best])) if bounds[best] > 0 else (0.0, 0.0)
