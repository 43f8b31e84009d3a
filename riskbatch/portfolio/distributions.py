"""The one type in which every method returns a law."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from riskbatch.arrays import Floats
from riskbatch.errors import InputError
from riskbatch.kernels.figures.measures import measure_laws

NO_LEVELS = np.empty(0)
NO_LAYERS = np.empty((2, 0))


class TailMeasures(NamedTuple):
    """Values at risk and shortfalls in money, by level; and by layer, the mean share of it that is filled."""

    value_at_risk: Floats
    expected_shortfall: Floats
    layers: Floats


@dataclass(frozen=True)
class Distribution:
    """A discrete law: rising `values` and their `probabilities`. `distribution` builds one from any data."""

    values: Floats
    probabilities: Floats
    errors: Floats | None = None
    """The estimated error of each probability, where the method has one."""

    def mean(self) -> float:
        """The mean, in the unit of the values."""
        return float(self.values @ self.probabilities)

    def std(self) -> float:
        """The standard deviation, in the unit of the values."""
        return float(np.sqrt((self.values - self.mean()) ** 2 @ self.probabilities))

    def value_at_risk(self, level: float) -> float:
        """The smallest v with P(X <= v) >= level."""
        return float(self._tail(level).value_at_risk[0])

    def expected_shortfall(self, level: float) -> float:
        """v + E(X - v)+ / (1 - level), with v the value at risk."""
        return float(self._tail(level).expected_shortfall[0])

    def _tail(self, level: float) -> TailMeasures:
        if not 0 < level < 1:
            raise InputError(f"the level {level} must be above 0 and below 1, such as 0.99")
        return measure(self, np.array([level], dtype=np.float64), NO_LAYERS)


def distribution(values: ArrayLike, probabilities: ArrayLike) -> Distribution:
    """The law with these values, in any order, such as one date's rows of `loss_distribution`."""
    amounts, masses = np.array(values, dtype=np.float64), np.array(probabilities, dtype=np.float64)
    if amounts.ndim != 1 or amounts.shape != masses.shape or not np.isfinite(amounts).all():
        raise InputError("give one probability for each value, and finite values")
    if not abs(masses.sum() - 1) <= 1e-6:
        raise InputError(f"the probabilities add up to {masses.sum():g}; give those of one portfolio and one date")
    distinct, cells = np.unique(amounts, return_inverse=True)
    return Distribution(distinct, np.bincount(cells, masses).astype(np.float64))


def measure(law: Distribution, levels: Floats, layers: Floats) -> TailMeasures:
    """The measures of one law. `layers` has the bottoms in its first row and the tops in its second, in money."""
    probabilities = law.probabilities[None]
    quantiles, shortfalls, shares = measure_laws(law.values, probabilities, probabilities, levels, layers)
    return TailMeasures(quantiles[0, 0], shortfalls[0, 0], shares[0, 0])


def occupied(values: Floats, probabilities: Floats, errors: Floats | None = None) -> Distribution:
    """The law without its empty cells."""
    cells = probabilities.nonzero()[0]
    return Distribution(values[cells], probabilities[cells], None if errors is None else errors[cells])


def mapped(law: Distribution, shift: float, factor: float) -> Distribution:
    """The law of shift + factor * X, for a negative factor. What rounding takes below 0 is 0."""
    errors = None if law.errors is None else law.errors[::-1].copy()
    return Distribution(np.maximum(shift + factor * law.values[::-1], 0.0), law.probabilities[::-1].copy(), errors)
