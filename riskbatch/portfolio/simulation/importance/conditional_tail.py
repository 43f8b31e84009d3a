"""What the sketch expects of the tail at each point of a broad sample of the factors."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import ndtr

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.sampling import Factors
from riskbatch.kernels.simulation.tilting import cumulants
from riskbatch.portfolio.simulation.importance.sketch import Sketch

_RATES = np.geomspace(0.1, 12.0, 14)
"""In units of one over the spread of the loss in a bad year."""


class Tail(NamedTuple):
    """One level's tail as the sketch has it. Amounts are in money, and arrays by point of the sample."""

    value_at_risk: float
    shortfall: float
    chance: Floats
    """That the names other than giants pass the value at risk."""
    excess: Floats
    """The mean of what they lose beyond it."""
    rate: Floats
    """The best rate of tilting, per unit of money."""
    luck: Floats
    """How many standard deviations of the names' own luck the value at risk is away; 0 if the mean passes it."""
    giants: Floats
    """The mean of what giants lose in the tail."""
    parts: Floats
    """The points' shares of the tail, half by its probability and half by its mean excess."""

    @property
    def usual_rate(self) -> float:
        """The mean rate of tilting where luck plays a part, per unit of money."""
        return float(np.exp(np.average(np.log(self.rate), weights=self.parts * self.luck**2 + 1e-300)))

    def variance_if_untilted(self, shares: Floats) -> Floats:
        """Roughly the paths' relative variance if names with each of these shares of the luck are not tilted."""
        return (np.exp(np.outer(shares / (2 + 2 * shares), self.luck**2)) @ self.parts) ** 2


class ConditionalTail:
    """The law of the loss given the factors, at points with the probabilities `weights`."""

    def __init__(self, rest: Sketch, giants: Sketch, factors: Factors, weights: Floats, spread: float) -> None:
        chances = rest.chances(factors.stress, factors.scale)
        self._weights, self._rates, self._least = weights, _RATES / spread, 1e-6 * spread
        # Changes of rating, the giants' too, count as normal.
        moved, more = np.sum([part.ratings.moments(factors.stress, factors.scale) for part in (rest, giants)], axis=0)
        self._mean, variance = np.add(rest.moments(chances), (moved, more))
        self._spread = np.sqrt(variance) + self._least
        self._cumulants = cumulants(chances, rest.count, rest.sizes.growth(self._rates))
        self._cumulants += np.outer(moved, self._rates) + np.outer(more, self._rates**2 / 2)
        own = giants.chances(factors.stress, factors.scale)
        mean, more = giants.moments(own)
        self._sizes, self._defaults = giants.sizes, own * giants.count
        # What the whole book loses beside one default of each giant.
        self._beside = (self._mean + mean)[:, None] - own * giants.sizes.moment(1)
        less = own * giants.sizes.moment(2) - (own * giants.sizes.moment(1)) ** 2
        self._spread_beside = np.sqrt(np.maximum((variance + more)[:, None] - less, 0.0)) + self._least
        self._most = 2 * float((self._mean + mean + 10 * self._spread).max() + giants.sizes.large.sum()) + 30 * spread
        self._slack = 0.01 * spread

    def tail(self, level: float, least: float) -> Tail:
        """The tail at this level. Its value at risk is taken to be at least `least`."""

        def surplus(amount: float) -> float:
            chance = ndtr(-self._scores(amount)[0])
            by_giants = np.maximum(self._giants(amount)[0] - chance * self._defaults.sum(axis=1), 0.0)
            return math.log(self._weights @ np.minimum(chance + by_giants, 1.0) / (1 - level) + 1e-9)

        is_inside = surplus(least) > 0 > surplus(self._most)
        amount = scipy.optimize.brentq(surplus, least, self._most, xtol=self._slack) if is_inside else least
        score, best_rate = self._scores(amount)
        chance, gap = ndtr(-score), np.abs(amount - self._mean)
        reach = np.where(np.abs(score) > 0.2, gap / np.maximum(np.abs(score), 0.2), self._spread)
        excess = reach * np.maximum(np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi) - score * chance, 0.0)
        giants = self._giants(amount)[1]
        shortfall = amount + self._weights @ (excess + giants) / (1 - level)
        parts = self._weights * sum(own / (2 * self._weights @ own + 1e-300) for own in (chance, excess))
        return Tail(amount, shortfall, chance, excess, self._rates[best_rate], np.maximum(score, 0.0), giants, parts)

    def _scores(self, amount: float) -> tuple[Floats, Integers]:
        """The normal score of the amount, from the root of Chernoff's exponent; and the place of the best rate."""
        exponents = self._rates * amount - self._cumulants
        best_rate, plain = exponents.argmax(axis=1), (amount - self._mean) / self._spread
        best = np.take_along_axis(exponents, best_rate[:, None], axis=1)[:, 0]
        return np.where(plain > 0.2, np.sqrt(2 * best.clip(0.02, 400)), plain), best_rate

    def _giants(self, amount: float) -> tuple[Floats, Floats]:
        """The mean number of giants that default with the book beyond the amount, and their mean loss."""
        small, large, chance = self._sizes
        number, loss = np.zeros((2, len(self._weights)))
        for size, share in ((small, 1 - chance), (large, chance)):
            if share.any():
                beyond = self._defaults * ndtr((self._beside + size - amount) / self._spread_beside)
                number, loss = number + beyond @ share, loss + beyond @ (share * size)
        return number, loss
