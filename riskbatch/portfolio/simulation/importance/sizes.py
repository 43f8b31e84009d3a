"""How much one default of a name can lose."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.simulation.tilting import MOST_LOG_ODDS
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.sources.repayments import usual_claims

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


def two_points(mean: Floats, variance: Floats, third: Floats) -> Sizes:
    """The sizes with this mean, variance and third central moment."""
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
    small, large, chance = two_points(lgd, variance, 2 * (1 - 2 * lgd) * variance * used / (1 + used))
    return Sizes(exposure * small, exposure * large, chance)
