"""The Frank copula, whose factor has the logarithmic series law."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import spence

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
class Frank(Archimedean):
    """The Frank copula with a positive `theta`."""

    theta: float

    def log_inverse_generator(self, log_uniform: Floats) -> Floats:
        """log(-log((1 - exp(-theta u)) / (1 - exp(-theta)))) at each uniform u."""
        uniform, whole = np.exp(log_uniform), -math.expm1(-self.theta)
        share = -np.expm1(-self.theta * uniform) / whole
        log_rest = log_one_minus_exp(self.theta * np.expm1(log_uniform)) - self.theta * uniform - math.log(whole)
        small = np.log(-np.log(np.minimum(share, 0.5)))
        return np.where(share < 0.5, small, log_minus_log_complement(np.minimum(log_rest, 0)))

    def factor_law(self) -> WholeNumberLaw:
        """The law of log Y, where P(Y = k) = (1 - exp(-theta))^k / (k theta)."""
        with np.errstate(divide="ignore"):
            log_rate = float(log_minus_log_complement(np.array(-self.theta)))
        high = math.log(DEPTH * math.exp(-log_rate) + 1)
        return WholeNumberLaw(lambda x: np.exp(-np.exp(x + log_rate)) / self.theta, high, tail_gap=0.3)


def _kendall_tau(theta: float) -> float:
    if theta < 0.05:
        return theta / 9 - theta**3 / 900 + theta**5 / 52920
    return 1 - 4 / theta + 4 * spence(math.exp(-theta)) / theta**2


COPULAS = (one_parameter_family("frank", "Symmetric, with no tail dependence.", Frank, Range(0, 500), _kendall_tau),)
