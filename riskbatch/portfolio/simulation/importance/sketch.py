"""A book in outline: a few stand-ins for its names, whose loss given the factors is cheap to describe.

The sketch only decides where paths go. No figure is taken from it, so its errors cost time and bias nothing.
"""

import numpy as np
from scipy.special import ndtri

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.sampling import Factors
from riskbatch.kernels.simulation.exits import noise_law
from riskbatch.portfolio.simulation.importance.sizes import Sizes, two_points
from riskbatch.portfolio.simulation.latents import latents_of
from riskbatch.portfolio.simulation.risks import Risks

_STAND_INS, _NAMES_APART = 128, 24
_STEP_CLASSES = 8
"""Of the normal scores of the steps between ratings, on either side of today's."""


class _StandIns:
    """Events of which each stands for a group of names' events, with their weighted mean of factors."""

    def __init__(self, risks: Risks, names: Integers, group: Integers, weight: Floats, chance: Floats) -> None:
        """The first three arrays are by member, and `chance` is by group: that of a uniform at or below it."""
        layout, correlation = risks.layout, risks.book.correlation[names]
        share = weight / np.bincount(group, weight)[group]
        self._sector = np.rint(np.bincount(group, share * layout.sector[names])).astype(np.int64)
        self._blends = None
        if layout.weights is None:
            correlation = np.bincount(group, share * correlation).astype(np.float64)
        else:
            # What the members' blends do not have in common counts as their own luck.
            blends = layout.pooled(names, group, share * np.sqrt(correlation))
            correlation = ((blends @ layout.correlations) * blends).sum(axis=1).clip(0, 1)
            self._blends = blends.T / np.sqrt(np.maximum(correlation, 1e-100))
        self._link, self._low, self._slope = 0, chance, chance
        if len(names):
            self._link, thresholds, self._slope, _ = latents_of(
                risks.book.copula, chance[None], None, correlation, self._sector
            )
            self._low = thresholds[0, :, 0]

    def chances(self, stress: Floats, scale: Floats) -> Floats:
        """The probabilities by path and stand-in, given the factors."""
        chances = stress.take(self._sector, axis=1) if self._blends is None else stress @ self._blends
        chances *= self._slope
        chances += np.outer(scale, self._low)
        noise_law(self._link, chances.reshape(-1))
        return chances


class RatingSketch:
    """Stand-ins for the steps by which surviving names' values change with their rating."""

    def __init__(self, risks: Risks, names: Integers) -> None:
        self._stand_ins = None
        if (moves := risks.moves) is None or not len(names):
            return
        amounts, cumulative = moves.by_name[names], moves.cumulative[names]
        amounts[:, 0] = 0.0  # a default has its size
        is_up = np.arange(cumulative.shape[1]) >= moves.today[names, None]
        outwards = np.where(is_up, 1.0, -1.0) * risks.book.count[names, None]
        steps, square_steps = (outwards * np.diff(amounts**power, axis=1) for power in (1, 2))
        chance = np.where(is_up, 1 - cumulative, cumulative)
        kept = (chance > 0) & (steps != 0)
        if not kept.any():
            return
        owner, chance, is_up = names[np.nonzero(kept)[0]], chance[kept], is_up[kept]
        score = ndtri(chance.clip(1e-6, 0.7))
        classes = ((score - score.min()) * (0.999 * _STEP_CLASSES / (np.ptp(score) or 1.0))).astype(np.int64)
        group = _numbered((2 * risks.layout.sector[owner] + is_up) * _STEP_CLASSES + classes)
        size = np.abs(steps[kept])
        pooled = np.bincount(group, size * chance) / np.bincount(group, size)
        self._is_up = np.bincount(group, is_up) > 0
        self._mean, self._square = (np.bincount(group, own[kept] * chance) / pooled for own in (steps, square_steps))
        below = np.where(self._is_up, 1 - pooled, pooled)
        self._stand_ins = _StandIns(risks, owner, group, np.maximum(size * chance, 1e-200), below)

    def moments(self, stress: Floats, scale: Floats) -> tuple[Floats, Floats]:
        """By path, the mean of what survivors lose given the factors, and roughly its variance; 0 without ratings."""
        if self._stand_ins is None:
            return np.zeros(len(scale)), np.zeros(len(scale))
        chances = np.abs(self._is_up - self._stand_ins.chances(stress, scale))
        return chances @ self._mean, np.maximum((chances * (1 - chances)) @ self._square, 0.0)


class Sketch:
    """Stand-ins for some names of a book at its horizon. The riskiest stand for themselves; like ones are pooled."""

    def __init__(self, risks: Risks, names: Integers) -> None:
        book, group = risks.book, np.arange(len(names))
        count, default, self.sizes = book.count[names], book.default[-1, names], risks.sizes.take(names)
        weight = count * np.maximum(default, 1e-100)
        if len(names) > _STAND_INS:
            group = _groups(risks.layout.sector[names], default, book.correlation[names], self.sizes)
            defaults, count = np.bincount(group, weight), np.bincount(group, count).astype(np.float64)
            first, second, third = (np.bincount(group, weight * self.sizes.moment(k)) / defaults for k in (1, 2, 3))
            self.sizes = two_points(first, second - first**2, third - 3 * first * second + 2 * first**3)
            default = np.minimum(defaults / count, 1.0)
        self.count, self._stand_ins = count, _StandIns(risks, names, group, weight, default)
        self.ratings = RatingSketch(risks, names)
        self._mean, self._square = self.sizes.moment(1), self.sizes.moment(2)

    def chances(self, stress: Floats, scale: Floats) -> Floats:
        """The default probabilities by path and stand-in, given the factors."""
        return self._stand_ins.chances(stress, scale)

    def moments(self, chances: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of the loss from defaults by path, from `chances`."""
        variance = chances @ (self.count * self._square) - chances**2 @ (self.count * self._mean**2)
        return chances @ (self.count * self._mean), np.maximum(variance, 0.0)

    def moments_given(self, factors: Factors) -> tuple[Floats, Floats]:
        """The mean and the variance of the whole loss by path."""
        mean, variance = self.moments(self.chances(factors.stress, factors.scale))
        moved, more = self.ratings.moments(factors.stress, factors.scale)
        return mean + moved, variance + more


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
    return _numbered(key)


def _numbered(keys: Integers) -> Integers:
    return (np.cumsum(np.bincount(keys) > 0) - 1)[keys]
