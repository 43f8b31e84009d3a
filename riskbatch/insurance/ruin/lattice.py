"""Ruin probabilities with the claims moved to a lattice: exact where they lie on one, and unharmed by kinks.

Laws are handled through their generating functions, on a circle inside the unit circle so that tails do not wrap round.
"""

import math

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.insurance.ruin.claims import ClaimLaw
from riskbatch.insurance.ruin.process import Approximation, RiskProcess
from riskbatch.kernels.insurance.ruin import add_power_sums

LATTICE_NOISE = 1e-10
_PADDING = 4
_DAMPING = 32.0


class ClaimLattice:
    """A claim law on the multiples of `step` up to `points`. Each amount is split between its two neighbours."""

    def __init__(self, law: ClaimLaw, step: float, points: int) -> None:
        from scipy.fft import next_fast_len

        self.points, self.size = points, 2 * next_fast_len(_PADDING * (points + 8) // 2, real=True)
        self._decay = _DAMPING / self.size
        self._frequencies = np.arange(self.size // 2 + 1)
        self.log_z = -self._decay - 2j * np.pi / self.size * self._frequencies
        self.one_minus_z = -np.expm1(self.log_z)
        above = np.diff(law.limited_mean(step * np.arange(points + 3.0))) / step
        self.positive_share = float(above[0])
        damped = above * np.exp(-self._decay * np.arange(len(above)))
        self.transform = self.one_minus_z * np.fft.rfft(damped, self.size)
        """1 - E z^Y."""

    def log_power(self, power: int) -> Complexes:
        """log z^power at each point of the circle, with whole turns removed before they can cost digits."""
        return -self._decay * power - 2j * np.pi / self.size * (self._frequencies * power % self.size)

    def coefficients(self, values: Complexes) -> Floats:
        """The coefficients of z^0 to z^points in the power series that has these values on the circle."""
        series = np.fft.irfft(values, self.size)[: self.points + 1]
        return series * np.exp(self._decay * np.arange(len(series)))

    def constant_terms(self, values: Complexes, ratio: Complexes, count: int) -> Floats:
        """The constant terms of values * ratio^n, for n below `count`."""
        terms, sums = values * (2 / self.size), np.zeros(count)
        terms[[0, -1]] /= 2
        add_power_sums(terms.real.copy(), terms.imag.copy(), ratio.real.copy(), ratio.imag.copy(), sums)
        return sums


def lattice_ruin(process: RiskProcess, reserve: float, time: float, step: float) -> float:
    """The probability of ruin by `time` (in years; infinite means ever), with claims on the multiples of `step`."""
    return _ruin_by(process, reserve, time, step) if time < math.inf else _ruin_ever(process, reserve, step)


def _ruin_by(process: RiskProcess, reserve: float, time: float, step: float) -> float:
    """Seal's formula: a ruined path ends below zero, or climbs through zero for a last time and then survives."""
    start, income = reserve / step, process.premium_rate * time / step
    first, last = math.floor(start) + 1, math.floor(start + income)
    lattice = ClaimLattice(process.law, step, last)
    claims_per_step = process.claim_rate * step / process.premium_rate
    exponent, z = -claims_per_step * lattice.transform, np.exp(lattice.log_z)
    ends_below = lattice.coefficients(-np.expm1(income * exponent) / lattice.one_minus_z)[last]
    if last < first:
        return float(ends_below)
    count, ratio, spare = last - first + 1, np.exp(exponent - lattice.log_z), start + income - last
    at_zero = lattice.constant_terms(np.exp((first - start) * exponent - lattice.log_power(first)), ratio, count)
    # By the ballot theorem, survival from zero is the mean surplus left, as a share of the income.
    surplus = np.exp(spare * exponent) * (spare + z / lattice.one_minus_z) / lattice.one_minus_z
    survival = lattice.constant_terms(surplus, ratio, count)
    survival[1:] /= spare + np.arange(1, count)
    survival[0] = math.exp(-claims_per_step * spare * lattice.positive_share)
    return float(ends_below + np.sum(at_zero * survival[::-1]))


def _ruin_ever(process: RiskProcess, reserve: float, step: float) -> float:
    """The probability of ruin at any time, for a loss ratio below 1."""
    whole, part = divmod(reserve / step, 1)
    lattice = ClaimLattice(process.law, step, int(whole))
    exponent = process.claim_rate * step / process.premium_rate * lattice.transform
    survival = (1 - process.loss_ratio) * np.exp((part - 1) * exponent) / (np.expm1(-exponent) + lattice.one_minus_z)
    return float(lattice.coefficients(1 / lattice.one_minus_z - survival)[-1])


def fitting_step(law: ClaimLaw, finest: float) -> float:
    """A step near `finest`, of which four times divides the law's lattice point if it can."""
    parts = math.floor(law.lattice_point / (4 * finest))
    return law.lattice_point / (4 * parts) if parts else finest


def refined_ruin(process: RiskProcess, reserve: float, time: float, finest: float) -> Approximation:
    """The probability of ruin by `time` and its error, extrapolated from three lattices to a step of 0.

    Halving the step at least halves the variance that the lattice adds.
    """
    step = fitting_step(process.law, finest)
    fine, middle, coarse = (lattice_ruin(process, reserve, time, step * factor) for factor in (1, 2, 4))
    value, rougher = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
    # A claim that just exhausts the reserve makes a kink, which all three lattices may round off alike.
    span = reserve + process.premium_rate * time if time < math.inf else reserve
    rounded = sum(_rounding(process.law, amount, step) for amount in {reserve, span})
    kink = process.claim_rate / process.premium_rate * rounded
    return Approximation(value, max(abs(value - rougher), abs(fine - middle)) + kink + LATTICE_NOISE)


def _rounding(law: ClaimLaw, limit: float, step: float) -> float:
    """What the lattice takes from E min(Y, limit)."""
    whole, part = divmod(limit / step, 1)
    below, exact, above = law.limited_mean(np.array([whole * step, limit, (whole + 1) * step]))
    return float(abs(exact - below - part * (above - below)))
