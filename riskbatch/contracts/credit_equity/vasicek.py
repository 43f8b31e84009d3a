"""The short rate dr = reversion (level - r) dt + volatility dZ."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.tables.rows import Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, Column

RATE_COLUMNS = (
    Column("rate_reversion", "the speed at which the short rate reverts", "per year", NOT_NEGATIVE),
    Column("rate_level", "the long-run mean of the short rate", "per year"),
    Column("rate_volatility", "the absolute volatility of the short rate", "per root year", NOT_NEGATIVE),
)


def exponential_remainder(order: int, x: Floats) -> Floats:
    """The sum over n of (-x)^n / (n + order)!, which is (1 - exp(-x)) / x for order 1."""
    series, closed, large = np.zeros(np.shape(x)), np.exp(-x), np.maximum(x, 0.5)
    for power in range(14, -1, -1):
        series = 1 / math.factorial(power + order) - x * series
    for power in range(order):
        closed = (1 / math.factorial(power) - closed) / large
    return np.where(x < 0.5, series, closed)


class RateIntegrals(NamedTuple):
    """With b(t) the sensitivity of a bond of maturity t to the short rate, and integrals up to the maturity."""

    discount: Floats
    """The riskless zero bond."""
    plain: Floats
    """Of b."""
    square: Floats
    """Of b^2."""
    timed: Floats
    """Of t b."""


def rate_integrals(parameters: Parameters, maturity: Floats) -> RateIntegrals:
    """Each row's riskless zero bond to `maturity` (in years), and the integrals of its sensitivity to the rate."""
    rate, (reversion, level, volatility) = parameters["rate"], (parameters[column.name] for column in RATE_COLUMNS)
    first, second, third = (exponential_remainder(order, reversion * maturity) for order in (1, 2, 3))
    plain = maturity**2 * second
    square = maturity**3 * (4 * exponential_remainder(3, 2 * reversion * maturity) - 2 * third)
    discount = np.exp(-rate * maturity * first - reversion * level * plain + 0.5 * volatility**2 * square)
    return RateIntegrals(discount, plain, square, maturity**3 * (second - third))


def stock_variance(parameters: Parameters, integrals: RateIntegrals) -> Floats:
    """Each row's variance of the logarithm of the stock's forward price, accumulated up to maturity."""
    stock, rate = parameters["volatility"], parameters["rate_volatility"]
    cross = 2 * parameters["rate_correlation"] * stock * rate * integrals.plain
    return stock**2 * parameters["maturity"] + cross + rate**2 * integrals.square
