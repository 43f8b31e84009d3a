"""Jump laws, and the regime-switching jump diffusion of which every jump model is a case."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.first_exit.bridge import DOUBLE_EXPONENTIAL, NORMAL

_NARROWEST = 1e-9  # stands in for a size of 0, at which a law has no density
_NORMAL_REACH, _EXPONENTIAL_REACH = 8.0, 34.0


class JumpRange(NamedTuple):
    """A range of jumps on which the density is smooth, and the density's shape there, up to a factor."""

    low: float
    high: float
    shape: Callable[[Floats], Floats]


@dataclass(frozen=True)
class NormalJumps:
    """Normal jumps of log value, with their mean and standard deviation."""

    mean: float
    deviation: float

    def mirrored(self) -> "NormalJumps":
        """The law of minus the jump."""
        return NormalJumps(-self.mean, self.deviation)

    def packed(self) -> Floats:
        """The law as the bridge kernel takes it: its code, mean and standard deviation."""
        return np.array([NORMAL, self.mean, self.deviation])

    def moment(self, z: Floats) -> Floats:
        """E exp(z jump)."""
        return np.exp(z * self.mean + 0.5 * (z * self.deviation) ** 2)

    def below(self, jumps: Floats) -> Floats:
        """The probability of a jump at or below each of `jumps`."""
        from scipy.special import ndtr

        return ndtr((jumps - self.mean) / max(self.deviation, _NARROWEST))

    def sharp_shifts(self) -> list[float]:
        """The moves by which a narrow law carries the step at a barrier inward, almost unsmoothed."""
        if 4 * self.deviation > abs(self.mean):
            return []
        return [self.mean, 2 * self.mean, 3 * self.mean, self.mean - 5 * self.deviation, self.mean + 5 * self.deviation]

    def smooth_ranges(self) -> list[JumpRange]:
        """The ranges below and above the mean, which hold all but a negligible share of the jumps."""
        deviation = max(self.deviation, _NARROWEST)

        def shape(jumps: Floats) -> Floats:
            return np.exp(-0.5 * ((jumps - self.mean) / deviation) ** 2)

        reach = _NORMAL_REACH * deviation
        return [JumpRange(self.mean - reach, self.mean, shape), JumpRange(self.mean, self.mean + reach, shape)]


@dataclass(frozen=True)
class DoubleExponentialJumps:
    """Jumps of log value that are exponential upward or downward. Both means are positive sizes."""

    up_probability: float
    up_mean: float
    down_mean: float

    def mirrored(self) -> "DoubleExponentialJumps":
        """The law of minus the jump."""
        return DoubleExponentialJumps(1 - self.up_probability, self.down_mean, self.up_mean)

    def packed(self) -> Floats:
        """The law as the bridge kernel takes it: its code, the upward probability and the two means."""
        return np.array([DOUBLE_EXPONENTIAL, self.up_probability, self.up_mean, self.down_mean])

    def moment(self, z: Floats) -> Floats:
        """E exp(z jump), for real z; infinite beyond the poles."""
        sides = ((self.up_probability, self.up_mean), (1 - self.up_probability, -self.down_mean))
        with np.errstate(divide="ignore"):
            return np.sum([share / np.maximum(1 - z * mean, 0.0) for share, mean in sides if share], axis=0)

    def below(self, jumps: Floats) -> Floats:
        """The probability of a jump at or below each of `jumps`."""
        down = np.exp(np.minimum(jumps, 0.0) / max(self.down_mean, _NARROWEST))
        up = -np.expm1(-np.maximum(jumps, 0.0) / max(self.up_mean, _NARROWEST))
        return (1 - self.up_probability) * down + self.up_probability * up

    def sharp_shifts(self) -> list[float]:
        """No moves: these jumps always smooth the step at a barrier."""
        return []

    def smooth_ranges(self) -> list[JumpRange]:
        """The ranges below and above 0, which hold all but a negligible share of the jumps."""
        up, down = max(self.up_mean, _NARROWEST), max(self.down_mean, _NARROWEST)
        return [
            JumpRange(-_EXPONENTIAL_REACH * down, 0.0, lambda jumps: np.exp(-np.abs(jumps) / down)),
            JumpRange(0.0, _EXPONENTIAL_REACH * up, lambda jumps: np.exp(-np.abs(jumps) / up)),
        ]


JumpLaw = NormalJumps | DoubleExponentialJumps


@dataclass(frozen=True)
class JumpProcess:
    """Log value relative to the barriers. The arrays have an entry for each regime."""

    drift: Floats
    volatility: Floats
    jump_rate: Floats
    start: Floats
    generator: Floats
    law: JumpLaw

    def mirrored(self) -> "JumpProcess":
        """Minus the process, whose default is this one's prepayment."""
        return replace(self, drift=-self.drift, law=self.law.mirrored())

    def packed(self) -> Floats:
        """The bridge kernel's `regimes`: rows of drift, volatility, jump rate and start, then the generator."""
        return np.vstack([self.drift, self.volatility, self.jump_rate, self.start, self.generator])

    def reach_down(self, time: float, log_odds: float) -> float:
        """A fall that happens within `time` with a probability below exp(-log_odds), by Chernoff's bound."""
        z = np.geomspace(1e-3, 1e7, 200)[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            jumps = np.where(self.jump_rate > 0, self.jump_rate * (self.law.moment(-z) - 1), 0.0)
            growth = (-self.drift * z + 0.5 * (self.volatility * z) ** 2 + jumps).max(axis=1)
            return float(((log_odds + time * np.maximum(growth, 0.0)) / z[:, 0]).min())
