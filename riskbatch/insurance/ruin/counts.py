"""The number of claims in a period."""

from typing import NamedTuple, TypeVar

from riskbatch.arrays import Complexes, Floats

Transform = TypeVar("Transform", float, Floats, Complexes)


class ClaimCounts(NamedTuple):
    """Poisson counts whose mean is gamma distributed with coefficient of variation `cv`: negative binomial ones."""

    mean: float
    cv: float = 0.0

    def exponent(self, transform: Transform) -> Transform:
        """-log E exp(-sS) for the sum S, given 1 - E exp(-sY) for one claim Y.

        Given instead a claim's probability of some event, it is -log P(no claim has that event).
        """
        if not self.cv:
            return self.mean * transform
        from scipy.special import log1p  # numpy's loses the digits of small complex numbers

        return log1p(self.mean * self.cv**2 * transform) / self.cv**2

    def sum_variance(self, mean: float, mean_square: float) -> float:
        """The variance of the sum of claims with these first two moments, in money squared."""
        mixing = self.cv * self.mean * mean if self.cv else 0.0
        return self.mean * mean_square + mixing * mixing
