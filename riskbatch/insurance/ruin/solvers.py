"""The two methods of a reserve: exact, which picks between inversion and lattice, and the diffusion approximation."""

import math

from riskbatch.insurance.ruin import inversion, lattice
from riskbatch.insurance.ruin.claims import Gamma
from riskbatch.insurance.ruin.process import Approximation, RiskProcess
from riskbatch.kernels.maths.special import SQRT_HALF

TOLERANCE = 1e-6
"""The relative error at which work stops."""
FLOOR = 2e-10
"""The absolute error of a probability at which work stops."""
_QUICK_TERMS, _THOROUGH_TERMS = 2**14, 2**20
_LATTICE_POINTS, _EXACT_POINTS, _MOST_POINTS = 2**11, 2**13, 2**17


def _probability(estimate: Approximation) -> Approximation:
    value = min(max(estimate.value, 0.0), 1.0)
    return Approximation(value, max(estimate.error, abs(value - estimate.value)))


class ExactRuin:
    """The probability of ruin by one date, which may be infinite, as a function of the initial reserve."""

    def __init__(self, process: RiskProcess, time: float) -> None:
        self.process, self.time = process, time
        self._inversion = inversion.RuinInversion(process, time)

    def __call__(self, reserve: float, floor: float = FLOOR) -> Approximation:
        """The probability and its error. Work stops at an absolute error of `floor`."""
        return _probability(self._by_date(reserve, floor) if self.time < math.inf else self._ever(reserve, floor))

    def rough(self, reserve: float) -> Approximation:
        """The probability of ruin by a finite date and its error, aiming only at 1%, to start a search from."""
        return self._inversion.ruin(reserve, lambda estimate: estimate.within(1e-2, 1e-7), _QUICK_TERMS)

    def _on_unit(self, reserve: float, unit: float) -> Approximation:
        return Approximation(lattice.lattice_ruin(self.process, reserve, self.time, unit), lattice.LATTICE_NOISE)

    def _by_date(self, reserve: float, floor: float) -> Approximation:
        def is_accurate(estimate: Approximation) -> bool:
            return estimate.within(TOLERANCE, floor)

        law, span = self.process.law, reserve + self.process.premium_rate * self.time
        # The more claims, the sooner the lattice's frequencies die out, and the more points it can afford.
        allowance = max(1.0, self.process.claim_rate * self.time / 25) ** 0.25
        if law.unit and span / law.unit <= _LATTICE_POINTS * allowance:
            return self._on_unit(reserve, law.unit)
        best = self._inversion.ruin(reserve, is_accurate, _QUICK_TERMS)
        if is_accurate(best):
            return best
        if law.unit and span / law.unit <= min(_EXACT_POINTS * allowance, _MOST_POINTS):
            return self._on_unit(reserve, law.unit)
        for effort, enough in ((1, 10 * TOLERANCE), (4, 100 * TOLERANCE)):
            if not best.within(enough, floor):
                step = span / min(effort * _LATTICE_POINTS * allowance, _MOST_POINTS)
                if step < 2 * law.typical or step * self.process.claim_rate * self.time < span:
                    best = best.or_better(lattice.refined_ruin(self.process, reserve, self.time, step))
            if effort == 1 and not best.within(100 * TOLERANCE, floor):
                best = best.or_better(self._inversion.ruin(reserve, is_accurate, _THOROUGH_TERMS))
        return best

    def _ever(self, reserve: float, floor: float) -> Approximation:
        law, ratio = self.process.law, self.process.loss_ratio
        if ratio >= 1 or reserve == 0:
            return Approximation(min(ratio, 1.0), 0.0)
        if isinstance(law, Gamma) and law.shape == 1:
            return Approximation(ratio * math.exp((ratio - 1) * reserve / law.mean), 0.0)
        if law.unit and reserve / law.unit <= _EXACT_POINTS:
            return self._on_unit(reserve, law.unit)
        best = inversion.ruin_ever(self.process, reserve, lambda estimate: estimate.within(TOLERANCE / 10, floor))
        if best.within(TOLERANCE, floor):
            return best
        return best.or_better(lattice.refined_ruin(self.process, reserve, self.time, reserve / 2**15))


class DiffusionRuin:
    """As `ExactRuin`, for a Brownian motion with the reserve's mean and variance. Its error of 0 is the formula's."""

    def __init__(self, process: RiskProcess, time: float) -> None:
        self.drift = process.premium_rate - process.claim_rate * process.law.mean
        self.variance, self.time = process.claim_rate * process.law.mean_square, time

    def __call__(self, reserve: float, floor: float = FLOOR) -> Approximation:
        from scipy.special import erfcx

        exponent = -2 * self.drift * reserve / self.variance
        if self.time == math.inf:
            return Approximation(math.exp(min(exponent, 0.0)), 0.0)
        scale = SQRT_HALF / math.sqrt(self.variance * self.time)
        direct, mirrored = (reserve + self.drift * self.time) * scale, (reserve - self.drift * self.time) * scale
        # Where the exponent is positive its exponential may overflow, so it is merged with the normal tail's.
        if mirrored > 0:
            recovered = math.exp(-direct * direct) * float(erfcx(mirrored))
        else:
            recovered = math.exp(exponent) * math.erfc(mirrored)
        return Approximation(min(0.5 * (math.erfc(direct) + recovered), 1.0), 0.0)

    rough = __call__
