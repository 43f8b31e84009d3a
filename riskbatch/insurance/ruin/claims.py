"""The laws of one claim."""

import math
from abc import ABC, abstractmethod
from fractions import Fraction
from functools import cached_property

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.insurance.ruin.counts import ClaimCounts
from riskbatch.kernels.insurance.claim_transforms import (
    ATOMS,
    BOUNDED,
    EXPONENTIAL_MIXTURE,
    GAMMA,
    LOGNORMAL,
    PackedLaw,
    claim_transforms,
)

NARROW = 1.25
"""The mean square, in squared means, below which sums of claims bunch at multiples of the mean."""
_NONE = np.zeros(0)
_FINEST_UNIT = 2**30
_HARMONICS = 64
_BINS = 1024


class ClaimLaw(ABC):
    """A law of positive amounts. Its moments may be infinite."""

    mean: float
    mean_square: float
    typical: float
    """The amount at whose multiples sums of claims would bunch, if they bunch at all."""
    unit: float | None = None
    """An amount of which every claim is a whole multiple."""
    atoms: Floats = _NONE
    """The amounts that have a probability of their own, which is in `atom_masses`."""
    atom_masses: Floats = _NONE
    packed: PackedLaw

    @property
    def lattice_point(self) -> float:
        """The amount that a lattice should have a point on."""
        return self.typical

    @abstractmethod
    def survival(self, amounts: Floats) -> Floats:
        """P(Y > amount) at each amount, with relative accuracy in the tail."""

    @abstractmethod
    def limited_mean(self, limits: Floats) -> Floats:
        """E min(Y, limit) at each limit, in money."""

    def transform(self, nodes: Complexes) -> Complexes:
        """1 - E exp(-sY) at each node s."""
        values = np.empty_like(nodes)
        claim_transforms(self.packed, nodes, values)
        return values

    def bunching_error(self, counts: ClaimCounts, resolved: float) -> float:
        """The error, in money, of smoothing over the bunching of sums of this many claims.

        Only spacings below `resolved` count. An inversion that does not resolve such a spacing converges to a smoothed
        answer, and cannot see its own error.
        """
        spacings, coherence = self._resonances
        if not len(spacings) or spacings.min() >= resolved:
            return 0.0
        strength = np.exp(-counts.exponent(1 - coherence)) - math.exp(-counts.exponent(1.0))
        return 2 * float(np.max(spacings * strength, where=spacings < resolved, initial=0.0))

    def condensing_error(self, limit: float) -> float:
        """The error in E min(Y, limit) of the law that `transform` uses, if that is a condensed one."""
        return 0.0

    @abstractmethod
    def _spacings(self) -> Floats:
        """The amounts at whose multiples sums of claims may bunch."""

    @cached_property
    def _resonances(self) -> tuple[Floats, Floats]:
        spacings = self._spacings()
        return spacings, np.minimum(np.abs(1 - self.transform((1e-14 + 2j * np.pi) / spacings.astype(complex))), 1)


class Smooth(ClaimLaw):
    """A law with a density."""

    kinks: tuple[float, ...] = ()
    """The amounts at which the density begins or ends."""

    def far_excess(self, amount: float) -> tuple[float, float]:
        """The first two moments of max(Y - amount, 0), for an amount so far out that only a power tail has any."""
        return 0.0, 0.0

    @property
    def is_narrow(self) -> bool:
        """Whether sums of claims bunch, as they do if the standard deviation is below half of the mean."""
        return self.mean_square < NARROW * self.mean * self.mean

    def _spacings(self) -> Floats:
        return np.array([self.typical] if self.is_narrow else [])


class Gamma(Smooth):
    """Gamma claims with this mean and standard deviation; exponential if the two are equal."""

    def __init__(self, mean: float, std: float) -> None:
        self.mean, self.mean_square, self.typical = mean, mean * mean + std * std, mean
        self.shape, self.scale = (mean / std) ** 2, std * (std / mean)
        self.packed = (GAMMA, 0.0, self.shape, self.scale, _NONE, _NONE)

    def survival(self, amounts: Floats) -> Floats:
        """P(Y > amount) at each amount."""
        from scipy.special import gammaincc

        return gammaincc(self.shape, amounts / self.scale)

    def limited_mean(self, limits: Floats) -> Floats:
        """E min(Y, limit) at each limit, in money."""
        from scipy.special import gammainc, gammaincc

        scaled = limits / self.scale
        return self.mean * gammainc(self.shape + 1, scaled) + limits * gammaincc(self.shape, scaled)


class Lognormal(Smooth):
    """Lognormal claims with this mean and standard deviation of the amount itself."""

    def __init__(self, mean: float, std: float) -> None:
        self.mean, self.mean_square, self.typical = mean, mean * mean + std * std, mean
        self.log_std = math.sqrt(math.log1p((std / mean) ** 2))
        self.median = mean * math.exp(-0.5 * self.log_std**2)
        points = np.arange(-9.5, 9.5 + self.log_std, 2.0 ** math.floor(math.log2(0.25 / max(self.log_std, 1))))
        weights = np.exp(-0.5 * points**2)
        self.packed = (LOGNORMAL, 0.0, self.log_std, self.median, points, weights / weights.sum())

    def _score(self, amounts: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(amounts / self.median) / self.log_std

    def survival(self, amounts: Floats) -> Floats:
        """P(Y > amount) at each amount."""
        from scipy.special import ndtr

        return ndtr(-self._score(amounts))

    def limited_mean(self, limits: Floats) -> Floats:
        """E min(Y, limit) at each limit, in money."""
        from scipy.special import ndtr

        score = self._score(limits)
        return self.mean * ndtr(score - self.log_std) + limits * ndtr(-score)


class GeneralizedPareto(Smooth):
    """Claims of `location` plus a generalized Pareto excess, which is bounded if `shape` is negative."""

    def __init__(self, shape: float, scale: float, location: float) -> None:
        shape = shape if abs(shape) > 1e-13 else 0.0
        self.shape, self.scale, self.location = shape, scale, location
        self.mean = location + scale / (1 - shape) if shape < 1 else math.inf
        variance = (scale / (1 - shape)) ** 2 / (1 - 2 * shape) if shape < 0.5 else math.inf
        self.mean_square = self.mean * self.mean + variance
        self.typical = location + scale / (1 - min(shape, 0.5))
        self.kinks = (location, location - scale / shape) if shape < 0 else (location,)
        if shape > 0:
            self.packed = (EXPONENTIAL_MIXTURE, location, shape, scale, *self._mixing_rates())
        elif shape < 0:
            self.packed = (BOUNDED, location, 1 - 1 / shape, -scale / shape, _NONE, _NONE)
        else:
            self.packed = (GAMMA, location, 1.0, scale, _NONE, _NONE)

    @property
    def is_narrow(self) -> bool:
        """Whether sums of claims bunch, as they do if most claims lie near one end of their range."""
        # A heavy tail makes the variance large even where nearly every claim is close to the location.
        return self.location > self.scale or self.shape < -1

    def survival(self, amounts: Floats) -> Floats:
        """P(Y > amount) at each amount."""
        excess = np.maximum(amounts - self.location, 0) / self.scale
        with np.errstate(divide="ignore"):
            return np.exp(-np.log1p(np.maximum(self.shape * excess, -1)) / self.shape if self.shape else -excess)

    def far_excess(self, amount: float) -> tuple[float, float]:
        """The first two moments of max(Y - amount, 0), in money, for an amount beyond the location."""
        if self.shape <= 0:
            return 0.0, 0.0
        scale = self.scale + self.shape * (amount - self.location)
        mean = float(self.survival(np.array([amount]))[0]) * scale / (1 - self.shape) if self.shape < 1 else math.inf
        return mean, 2 * mean * scale / (1 - 2 * self.shape) if self.shape < 0.5 else math.inf

    def _mixing_rates(self) -> tuple[Floats, Floats]:
        """The excess is exponential with a gamma-distributed rate; this is the trapezoid rule in its logarithm."""
        depth, step = 60 * self.shape, min(0.2, 0.4 * math.sqrt(self.shape))
        reach = math.sqrt(2 * depth)
        logs = step * np.arange(-math.ceil((depth + reach) / step), math.log1p(depth + reach) / step + 1)
        weights = np.exp((logs - np.expm1(logs)) / self.shape)
        return np.exp(logs), weights / weights.sum()

    def limited_mean(self, limits: Floats) -> Floats:
        """E min(Y, limit) at each limit, in money; finite even where the mean is not."""
        from scipy.special import exprel

        excess = np.maximum(limits - self.location, 0) / self.scale
        hazard = np.log1p(np.maximum(self.shape * excess, 2e-16 - 1)) / self.shape if self.shape else excess
        return np.minimum(limits, self.location) + self.scale * hazard * exprel((self.shape - 1) * hazard)


class Empirical(ClaimLaw):
    """Claims drawn with equal weight from a sample of positive amounts."""

    def __init__(self, amounts: Floats) -> None:
        self.amounts, counts = np.unique(amounts, return_counts=True)
        self.counts, self.weights = counts, counts / len(amounts)
        self.atoms, self.atom_masses = self.amounts, self.weights
        self.mean = float(np.sum(self.weights * self.amounts))
        self.mean_square = float(np.sum(self.weights * self.amounts**2))
        self.typical = float(self.amounts[np.argmax(counts * self.amounts)])
        self.unit = _common_unit(self.amounts)
        self.packed = (ATOMS, 0.0, 0.0, 1.0, *_condensed(self.amounts, self.weights))
        self._paid_in_full = np.append(0.0, np.cumsum(self.weights * self.amounts))
        self._share_above = np.append(np.cumsum(counts[::-1])[::-1], 0) / len(amounts)

    def condensing_error(self, limit: float) -> float:
        """The error in E min(Y, limit), in money, from condensing a large sample; 0 for a small one."""
        points, weights = self.packed[-2:]
        if len(points) == len(self.amounts):
            return 0.0
        return abs(float(np.sum(weights * np.minimum(points, limit)) - self.limited_mean(np.array([limit]))[0]))

    def _spacings(self) -> Floats:
        return np.append(self.typical / np.arange(1, _HARMONICS + 1), [self.mean, self.unit or self.mean])

    def survival(self, amounts: Floats) -> Floats:
        """P(Y > amount) at each amount."""
        return self._share_above[np.searchsorted(self.amounts, amounts, side="right")]

    def limited_mean(self, limits: Floats) -> Floats:
        """E min(Y, limit) at each limit, in money, from the whole sample."""
        below = np.searchsorted(self.amounts, limits)
        return self._paid_in_full[below] + limits * self._share_above[below]


def _condensed(amounts: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A large sample with each run of close amounts replaced by two that have the same first three moments."""
    if len(amounts) <= 2 * _BINS:
        return amounts, weights
    # These bins have about equal mass times width, to which the harm of merging is proportional.
    score = np.cumsum(np.sqrt(weights * np.diff(amounts, prepend=amounts[0])))
    bins = np.unique(np.floor(score * (_BINS / score[-1])), return_inverse=True)[1]
    mass = np.bincount(bins, weights)
    centre = np.bincount(bins, weights * amounts) / mass
    second, third = (np.bincount(bins, weights * (amounts - centre[bins]) ** power) / mass for power in (2, 3))
    lean = np.divide(third, 2 * second, out=np.zeros_like(mass), where=second > 0)
    reach = np.sqrt(second + lean**2)
    lower_share = 0.5 + np.divide(lean, 2 * reach, out=np.zeros_like(mass), where=reach > 0)
    points = np.concatenate([centre + lean - reach, centre + lean + reach])
    return points, np.concatenate([mass * lower_share, mass * (1 - lower_share)])


def _common_unit(amounts: Floats) -> float | None:
    """The greatest common divisor of rising amounts, up to rounding."""
    parts = 1
    while (multiples := amounts / amounts[0] * parts)[-1] < _FINEST_UNIT:
        stray = multiples[np.abs(multiples - np.rint(multiples)) > 1e-15 * multiples]
        if not len(stray):
            return float(amounts[0] / parts)
        parts *= max(2, Fraction(stray[0]).limit_denominator(2**22).denominator)
    return None
