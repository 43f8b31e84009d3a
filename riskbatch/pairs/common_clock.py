"""Joint default on a common clock: the Brownian value, averaged over the clock's reading at the date."""

import math

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.first_exit.black_cox import exit_probabilities
from riskbatch.kernels.first_exit.wedge import joint_passage
from riskbatch.models.firm_value.clocks import Clock

_UNDERFLOW = 700.0
_CERTAIN = 1e-5  # a reading with a smaller coefficient of variation counts as its mean
_NEGLIGIBLE, _TOLERANCE, _HALVINGS = 1e-13, 1e-8, 11
_CONTOUR_STEP, _CONTOUR_NODES, _CONTOUR_BEND = 0.08, 70, 0.4


class ClockLaw:
    """The law of one clock at one date, known through its transform. It must have a density or be certain."""

    def __init__(self, clock: Clock, packed: Floats, time: float) -> None:
        self._clock, self._packed, self._time = clock, packed, time
        self._bound = float(clock.moment_bounds(packed[None], np.array([[time]]))[0, 0])
        self.mean = float(-self._log_transform(np.array(1e-12j)).imag * 1e12)
        self.variation = 0.0
        if self.mean > 0 and math.isfinite(self._bound):
            frequency = 1e-2 * min(1 / self.mean, self._bound)
            variance = -2 * float(self._log_transform(np.array(1j * frequency)).real) / frequency**2
            self.variation = math.sqrt(max(variance, 0)) / self.mean
        if self.variation > _CERTAIN:
            self._tabulate()

    def _log_transform(self, points: Floats | Complexes) -> Complexes:
        return self._clock.log_transform(self._packed, points, self._time)

    def _tabulate(self) -> None:
        """Chernoff's bounds on the reading, and each reading's saddle point with the width around it."""
        unit = min(1.0, 1 / (self._bound * self.mean * self.variation))
        places = np.arange(math.floor(-20 * math.asinh(12 / unit)), 20 * math.asinh(80 / unit)) + 0.5
        points = self._bound * np.expm1(unit * np.sinh(places / 20))
        values = self._log_transform(points).real
        limits = -(_UNDERFLOW + values) / points
        self.lowest, self.highest = float(limits[points > 0].max()), float(limits[points < 0].min())
        middles, readings = (points[1:] + points[:-1]) / 2, -np.diff(values) / np.diff(points)
        variances = np.abs(np.gradient(readings, middles))
        self._table = -np.log(np.minimum.accumulate(readings)), middles, np.sqrt(variances)

    def log_scale_density(self, readings: Floats) -> Floats:
        """The density of the logarithm of the clock's reading, at each of `readings` (in years).

        A contour through the saddle point keeps the tails' digits.
        """
        keys, saddles, deviations = self._table
        places = -np.log(readings)
        saddle = np.maximum(np.interp(places, keys, saddles), 1 / readings - self._bound)
        width = np.minimum(1 / np.minimum(np.interp(places, keys, deviations), readings), saddle + self._bound)
        steps = _CONTOUR_STEP * np.arange(_CONTOUR_NODES)
        path = 1j * np.sinh(steps) - _CONTOUR_BEND * (np.cosh(steps) - 1)
        slope = (1j * np.cosh(steps) - _CONTOUR_BEND * np.sinh(steps)) * np.where(steps > 0, 1, 0.5)
        points = saddle[:, None] + width[:, None] * path
        terms = np.exp(points * readings[:, None] + self._log_transform(points)) * slope
        return np.maximum(terms.imag.sum(axis=1), 0) * (width * readings * _CONTOUR_STEP / math.pi)


def _brownian(firms: Floats, readings: Floats) -> Floats:
    return joint_passage(firms[None], readings[None])[0]


def _coarse_terms(firms: Floats, law: ClockLaw, readings: Floats) -> Floats:
    """The integrand, left at 0 where the safer firm's own probability shows that it cannot matter."""
    density = law.log_scale_density(readings)
    alone = exit_probabilities(firms[:2].copy(), np.full(2, np.inf), firms[2:4].copy(), np.tile(readings, (2, 1)))
    bound, terms = alone.min(axis=0) * density, np.zeros(len(readings))
    large = bound > 1e-6 * bound.max()
    terms[large] = density[large] * _brownian(firms, readings[large])
    small = ~large & (bound > _NEGLIGIBLE * terms.sum())
    terms[small] = density[small] * _brownian(firms, readings[small])
    return terms


def joint_on_clock(firms: Floats, law: ClockLaw) -> float:
    """The probability that both firms have defaulted by the law's date; NaN if the integral does not converge.

    `firms` is one row of `joint_passage`. The integral is the trapezoid rule in the logarithm of the clock's reading.
    """
    if law.variation <= _CERTAIN:
        return float(_brownian(firms, np.array([law.mean]))[0]) if law.mean > 0 else 0.0
    distances, drifts = firms[:2], firms[2:4]
    # Before this reading the probability that one of the firms has defaulted underflows.
    unreachable = np.max(distances / (2 * np.abs(drifts) + 8 * _UNDERFLOW / distances))
    step = min(0.5, law.variation)
    places = np.arange(math.log(max(law.lowest, unreachable)), math.log(law.highest) + step, step)
    terms = _coarse_terms(firms, law, np.exp(places)) if len(places) else np.zeros(1)
    total = step * float(terms.sum())
    if not total > 1e-280:
        return total
    kept = places[terms > _NEGLIGIBLE * terms.sum()]
    start, panels = kept[0] - step, round((kept[-1] - kept[0]) / step) + 2
    for _ in range(_HALVINGS):
        readings = np.exp(start + step * (np.arange(panels) + 0.5))
        midpoints = step * float((law.log_scale_density(readings) * _brownian(firms, readings)).sum())
        change, total = abs(midpoints - total) / 2, (midpoints + total) / 2
        if not change > _TOLERANCE * total:
            return total
        step, panels = step / 2, panels * 2
    return math.nan
