"""Tables from which the laws of the factors are sampled by inversion."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import loggamma, ndtri

from riskbatch.arrays import Floats
from riskbatch.dependence.factor_laws import DEPTH, ContinuousLaw, WholeNumberLaw, law_from_moments
from riskbatch.dependence.sampling import Quantiles

_CELLS = 20_000
_ATOMS = 4096
"""Beyond this a whole-number factor is sampled as a continuous one, which moves probabilities by about 1e-8."""


def quantiles(law: ContinuousLaw | WholeNumberLaw) -> Quantiles:
    """The table of log Y at rising normal scores, for a factor Y of this law."""
    if isinstance(law, ContinuousLaw):
        knots = law.limits[0]
        values = np.interp(np.linspace(0, len(knots) - 1, _CELLS), np.arange(len(knots)), knots)
        return _from_masses(values, _masses(law.density, values))
    whole = np.arange(1.0, _ATOMS + 1)
    start = math.log(_ATOMS + 0.5)
    rest = np.linspace(start, max(law.high, start), _CELLS)
    atoms = np.column_stack([law.density(np.log(whole)) / whole, np.zeros(_ATOMS)])
    return _from_masses(np.append(np.log(whole).repeat(2), rest), np.append(atoms, _masses(law.density, rest)))


@lru_cache(maxsize=8)
def stable_quantiles(alpha: float) -> Quantiles:
    """The table of log S at rising normal scores, for the positive S whose Laplace transform is exp(-s^alpha)."""
    return quantiles(law_from_moments(lambda s: loggamma(1 - s / alpha) - loggamma(1 - s), -5 / alpha, DEPTH / alpha))


def _masses(density: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Between neighbouring values, by the two-point Gauss rule."""
    middles, halves = (values[1:] + values[:-1]) / 2, np.diff(values) / 2
    return halves * (density(middles - halves / math.sqrt(3)) + density(middles + halves / math.sqrt(3)))


def _from_masses(values: Floats, masses: Floats) -> Quantiles:
    if not abs((total := masses.sum()) - 1) < 1e-5:
        raise ArithmeticError(f"the factor's table holds a probability of {total}")
    below = np.append(0.0, masses.cumsum()) / total
    above = np.append(masses[::-1].cumsum()[::-1], 0.0) / total
    # Each score comes from the smaller tail, which has kept its digits.
    scores = ndtri(np.maximum(np.minimum(below, above), 1e-300)) * np.where(below < above, 1, -1)
    return Quantiles(np.maximum.accumulate(scores), values)
