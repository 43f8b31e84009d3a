"""A copula's exits as thresholds of latent values, in the form that the simulation's kernels describe."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.elliptical import Gaussian
from riskbatch.dependence.independent import Independent
from riskbatch.dependence.interface import Copula
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER

_NEARLY_ONE = 1 - 2.0**-53


class Latents(NamedTuple):
    """By name, as `riskbatch.kernels.simulation.skipping` describes them."""

    link: int
    thresholds: Floats
    """By end (low or high), name and date."""
    slope: Floats
    sector: Integers


def latents_of(
    copula: Copula, default: Floats, prepay: Floats | None, correlation: Floats, sector: Integers
) -> Latents:
    """The thresholds and slopes of names with these exit probabilities by date and name, and these factors."""
    correlation = np.minimum(correlation, _NEARLY_ONE)
    if isinstance(copula, Independent):
        copula, correlation = Gaussian(correlation=0.0), 0 * correlation
    exits = copula.exits(default, prepay, correlation)
    signs = np.where(exits.link == FRAILTY_LOWER, -1.0, 1.0) / (copula.sector_alpha or 1.0)
    low = signs[0] * exits.offset[0].T
    high = np.full(low.shape, np.inf) if prepay is None else np.maximum(-signs[1] * exits.offset[1].T, low)
    return Latents(int(exits.link[0]), np.array([low, high]), np.abs(exits.slope[0]), sector)
