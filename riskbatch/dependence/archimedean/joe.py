"""The Joe copula, whose factor has the Sibuya law."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import digamma, poch, polygamma

from riskbatch.arrays import Floats
from riskbatch.dependence.archimedean.generator import (
    Archimedean,
    log_minus_log_complement,
    log_one_minus_exp,
    one_parameter_family,
)
from riskbatch.dependence.factor_laws import DEPTH, WholeNumberLaw
from riskbatch.tables.schema import Range


@dataclass(frozen=True, kw_only=True)
class Joe(Archimedean):
    """The Joe copula with a `theta` above 1."""

    theta: float

    def log_inverse_generator(self, log_uniform: Floats) -> Floats:
        """log(-log(1 - (1 - u)^theta)) at each uniform u."""
        return log_minus_log_complement(self.theta * log_one_minus_exp(log_uniform))

    def factor_law(self) -> WholeNumberLaw:
        """The law of log Y, for a Sibuya variate Y of index 1 / theta."""
        return WholeNumberLaw(self._density, DEPTH * self.theta)

    def _density(self, x: Floats) -> Floats:
        index = 1 / self.theta
        near = np.minimum(x, 40)  # beyond this the ratio of gamma functions is a pure power
        return index / math.gamma(1 - index) * poch(np.exp(near), -index) * np.exp(index * (near - x))


def _kendall_tau(theta: float) -> float:
    if abs(theta - 2) < 1e-5:
        return 1 - 2 / theta * polygamma(1, 1.5 + 1 / theta)
    return 1 + 2 * (digamma(2) - digamma(2 / theta + 1)) / (2 - theta)


COPULAS = (one_parameter_family("joe", "Strong dependence in the upper tail.", Joe, Range(1, 200), _kendall_tau),)
