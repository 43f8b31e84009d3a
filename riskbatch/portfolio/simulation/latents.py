"""A copula's exits as thresholds of latent values, in the form that the simulation's kernels describe."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.elliptical import Gaussian
from riskbatch.dependence.independent import Independent
from riskbatch.dependence.interface import Copula
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER

_NEARLY_ONE = 1 - 2.0**-53
_SCORES = np.linspace(-7.5, 7.5, 3001)
_TABLE_CELLS, _MOST_TABLES = 2**14, 48


class Latents(NamedTuple):
    """By name, as `riskbatch.kernels.simulation.exits` describes them."""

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


class Margins:
    """From latent values back to the uniforms that decide when names default: the inverse of `latents_of`.

    But for the Gaussian copula, the uniforms' normal scores are interpolated in a table for each correlation, or in
    those of the two nearest if there are many.
    """

    def __init__(self, copula: Copula, correlation: Floats) -> None:
        correlation = (
            np.minimum(correlation, _NEARLY_ONE) if isinstance(copula, Gaussian) else np.zeros(len(correlation))
        )
        self._noise, self._scores = np.sqrt(1 - correlation), None
        if type(copula) is Gaussian or isinstance(copula, Independent):
            return
        nodes = np.unique(correlation)
        if len(nodes) > _MOST_TABLES:
            angles = np.arcsin(np.sqrt(nodes))
            nodes = np.sin(np.linspace(angles[0], angles[-1], _MOST_TABLES)) ** 2
            nodes = np.minimum(nodes, _NEARLY_ONE)
        self._row = np.interp(correlation, nodes, np.arange(len(nodes)))
        chances = np.tile(ndtr(_SCORES)[:, None], len(nodes))
        low = latents_of(copula, chances, None, nodes, np.zeros(len(nodes), np.int64)).thresholds[0]
        values = np.arcsinh(low * np.sqrt(1 - nodes)[:, None])
        finite = np.isfinite(values)
        grid, self._step = np.linspace(values[finite].min(), values[finite].max(), _TABLE_CELLS + 1, retstep=True)
        self._first = grid[0]
        self._scores = np.array(
            [np.interp(grid, own[kept], _SCORES[kept]) for own, kept in zip(values, finite, strict=True)]
        )

    def uniforms(self, names: Integers, latents: Floats) -> Floats:
        """The uniform of each of these names with its latent value, at a scale of 1."""
        values = latents * self._noise[names]
        if self._scores is None:
            return ndtr(values)
        places = ((np.arcsinh(values) - self._first) / self._step).clip(0, _TABLE_CELLS)
        row, cell = self._row[names].astype(np.int64), np.minimum(places.astype(np.int64), _TABLE_CELLS - 1)
        own, next_one = (
            self._scores[at, cell] + (places - cell) * (self._scores[at, cell + 1] - self._scores[at, cell])
            for at in (row, np.minimum(row + 1, len(self._scores) - 1))
        )
        return ndtr(own + (self._row[names] - row) * (next_one - own))
