"""A book in outline: a few stand-ins for its names, whose loss given the factors is cheap to describe.

The sketch only decides where paths go. No figure is taken from it, so its errors cost time and bias nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.sampling import Factors
from riskbatch.kernels.simulation.skipping import noise_law
from riskbatch.kernels.simulation.tilting import MOST_LOG_ODDS
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.latents import latents_of
from riskbatch.portfolio.simulation.sources.repayments import usual_claims

_STAND_INS, _NAMES_APART = 128, 24
_BAD_YEAR = 2.5
"""The downturn, in standard deviations, at which a tied LGD is sized."""


class Sizes(NamedTuple):
    """What a default loses, in money, as the law on two points that has its first three moments."""

    small: Floats
    large: Floats
    chance_of_large: Floats

    def moment(self, power: int) -> Floats:
        """The mean of this power of the loss, by name."""
        return self.small**power + self.chance_of_large * (self.large**power - self.small**power)

    def take(self, names: Integers) -> "Sizes":
        """The sizes of the names at these positions."""
        return Sizes._make(values[names] for values in self)

    def growth(self, rates: Floats) -> Floats:
        """E exp(rate * loss) - 1, by rate and name, held below what the kernels can multiply."""
        small, large = (np.expm1(np.minimum(np.outer(rates, size), MOST_LOG_ODDS)) for size in self[:2])
        return small + self.chance_of_large * (large - small)


def _two_points(mean: Floats, variance: Floats, third: Floats) -> Sizes:
    varies = variance > 1e-10 * mean**2
    lean = np.divide(third, 2 * variance, out=np.zeros(len(mean)), where=varies)
    half = np.sqrt(lean**2 + variance * varies)
    chance = np.divide(half - lean, 2 * half, out=np.ones(len(mean)), where=varies)
    return Sizes(np.maximum(mean + lean - half, 0.0), mean + lean + half, chance)


def sizes_of(book: Book) -> Sizes:
    """By name, what one default loses in a bad year. A secured name's `large` is far above its mean."""
    exposure, mean, std = usual_claims(book)
    if std is None and not book.copula.lgd_correlation:
        return Sizes(mean, mean, np.ones(len(mean)))
    lgd, spread = (
        np.divide(amount, exposure, out=np.zeros(len(mean)), where=exposure > 0).clip(0, 1)
        for amount in (mean, 0 * mean if std is None else std)
    )
    used = spread**2 / np.maximum(lgd * (1 - lgd), 1e-300)  # of the most variance that the mean allows
    if tie := book.copula.lgd_correlation:
        lgd = ndtr((ndtri(lgd) + np.sqrt(tie) * _BAD_YEAR) / np.sqrt(1 - tie))
    variance = used * lgd * (1 - lgd)
    small, large, chance = _two_points(lgd, variance, 2 * (1 - 2 * lgd) * variance * used / (1 + used))
    return Sizes(exposure * small, exposure * large, chance)


class Sketch:
    """Stand-ins for some names of a book at its horizon. The riskiest stand for themselves; like ones are pooled."""

    def __init__(self, book: Book, sector: Integers, sizes: Sizes, names: Integers) -> None:
        count, default, correlation = book.count[names], book.default[-1, names], book.correlation[names]
        sector, self.sizes = sector[names], sizes.take(names)
        if len(names) > _STAND_INS:
            group = _groups(sector, default, correlation, self.sizes)
            weight = count * np.maximum(default, 1e-100)
            defaults, count = np.bincount(group, weight), np.bincount(group, count).astype(np.float64)

            def mean(values: Floats) -> Floats:
                return np.bincount(group, weight * values) / defaults

            first, second, third = (mean(self.sizes.moment(power)) for power in (1, 2, 3))
            self.sizes = _two_points(first, second - first**2, third - 3 * first * second + 2 * first**3)
            default, correlation = np.minimum(defaults / count, 1.0), mean(correlation)
            sector = np.rint(mean(sector.astype(np.float64))).astype(np.int64)
        self.count, self._sector = count, sector
        self._link, self._low, self._slope = 0, count, count
        if len(names):
            self._link, thresholds, self._slope, _ = latents_of(book.copula, default[None], None, correlation, sector)
            self._low = thresholds[0, :, 0]
        self._mean, self._square = self.sizes.moment(1), self.sizes.moment(2)

    def chances(self, stress: Floats, scale: Floats) -> Floats:
        """The default probabilities by path and stand-in, given the factors."""
        chances = stress.take(self._sector, axis=1)
        chances *= self._slope
        chances += np.outer(scale, self._low)
        noise_law(self._link, chances.reshape(-1))
        return chances

    def moments(self, chances: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of the loss by path, from `chances`."""
        variance = chances @ (self.count * self._square) - chances**2 @ (self.count * self._mean**2)
        return chances @ (self.count * self._mean), np.maximum(variance, 0.0)

    def moments_given(self, factors: Factors) -> tuple[Floats, Floats]:
        """The mean and the variance of the loss by path."""
        return self.moments(self.chances(factors.stress, factors.scale))


def _groups(sector: Integers, default: Floats, correlation: Floats, sizes: Sizes) -> Integers:
    """By name, its stand-in: classes of size, probability and correlation within each sector."""
    room = _STAND_INS / np.count_nonzero(np.bincount(sector))
    by_correlation = 1 if np.ptp(correlation) == 0 else 2 if room < 64 else 3
    by_size = int(np.clip(np.sqrt(room / by_correlation / 2), 1, 5))
    traits = [
        (correlation, by_correlation),
        (np.sqrt(sizes.large), by_size),
        (np.sqrt(-np.log(default.clip(1e-8, 1))), max(2, int(room / by_correlation / by_size))),
    ]
    key = sector
    for values, classes in traits:
        key = key * classes + ((values - values.min()) * (0.999 * classes / (np.ptp(values) or 1.0))).astype(np.int64)
    apart = np.sort(np.argpartition(-default * sizes.large**2, _NAMES_APART)[:_NAMES_APART])
    key[apart] = key.max() + 1 + np.arange(_NAMES_APART)
    return (np.cumsum(np.bincount(key) > 0) - 1)[key]
