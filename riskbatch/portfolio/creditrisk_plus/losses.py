"""The loss at one date as a sum of independent parts, one for each factor: its moments, and bounds on its range."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.figures.poisson_defaults import rates_by_cell

_BINS_AN_OCTAVE, _OCTAVES = 8, 40
_SLOPES = np.geomspace(0.05, 100.0, 64)
"""Chernoff's bound is tried at these, over the scale of the loss."""


class Part(NamedTuple):
    """The defaults that follow one factor. Arrays are by entry; a name has at most one."""

    variance: float
    """Of the factor; 0 for the idiosyncratic part."""
    names: Integers
    rates: Floats
    """The mean number of defaults."""
    amounts: Floats
    """The loss at each default, in money, above 0."""

    @property
    def mean(self) -> float:
        """The mean loss, in money."""
        return float(self.rates @ self.amounts)


class Span(NamedTuple):
    """Losses in money that hold all but a negligible mass, and the slope by which a law on them is tilted."""

    low: float
    high: float
    tilt: float = 0.0
    """Per unit of money. The law is computed times exp(tilt * loss), which moves rounding errors to one end."""


@dataclass(frozen=True)
class Losses:
    """The random loss of a book of so many `names`. Each of its parts has some entries."""

    parts: list[Part]
    names: int

    @cached_property
    def mean(self) -> float:
        """The mean loss, in money."""
        return sum((part.mean for part in self.parts), 0.0)

    @cached_property
    def largest(self) -> float:
        """The largest loss at one default, in money."""
        return max((float(part.amounts.max()) for part in self.parts), default=0.0)

    @cached_property
    def means(self) -> Floats:
        """By name, its mean loss in money."""
        means = np.zeros(self.names)
        for part in self.parts:
            means[part.names] += part.rates * part.amounts
        return means

    @cached_property
    def covariances(self) -> Floats:
        """By name, the covariance of its loss with the whole, in money squared."""
        covariances = np.zeros(self.names)
        for part in self.parts:
            covariances[part.names] += part.rates * part.amounts * (part.amounts + part.variance * part.mean)
        return covariances

    @cached_property
    def std(self) -> float:
        """The standard deviation of the loss, in money."""
        return math.sqrt(self.covariances.sum())

    @cached_property
    def chance_of_loss(self) -> float:
        """The probability of any default."""
        totals = np.array([-part.rates.sum() for part in self.parts])
        return -math.expm1(self._cumulants(totals[:, None])[0])

    def span(self, step: float, negligible: float, *, is_tilted: bool = False) -> Span:
        """Where the law lies but for the `negligible` mass, once amounts are split over multiples of `step` (or 0).

        A tilt magnifies the mass that wraps round the lattice, so it takes a longer span.
        """
        amounts, rates = self._binned
        if step:
            upper, cells = np.modf(amounts / step)
            amounts, rates = step * np.append(cells, cells + 1), np.hstack([rates * (1 - upper), rates * upper])
        slopes = _SLOPES / max(self.std, amounts.max(), *(part.variance * part.mean for part in self.parts))
        below, above = (self._cumulants(rates @ np.expm1(np.outer(amounts, sign * slopes))) for sign in (-1, 1))
        depth = -math.log(negligible)
        low = max(0.0, ((-depth - below) / slopes).max())
        tilt = slopes[np.argmin((above + depth) / slopes)] / 4 if is_tilted else 0.0
        steep = slopes > tilt
        high = ((above[steep] + depth - tilt * low) / (slopes[steep] - tilt)).min()
        return Span(low, max(high, low + self.largest), tilt)

    def _cumulants(self, exponents: Floats) -> Floats:
        """The logarithm of the generating function, from each part's without its factor, by part and point."""
        variances = np.array([part.variance for part in self.parts])[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            mixed = -np.log1p(-np.minimum(variances * exponents, 1.0)) / variances
        return np.where(variances > 0, mixed, exponents).sum(axis=0)

    @cached_property
    def _binned(self) -> tuple[Floats, Floats]:
        """A few amounts, and rates by part and amount. Splitting keeps the means, so bounds only get wider."""
        last = _BINS_AN_OCTAVE * _OCTAVES
        edges = np.append(0.0, self.largest * np.exp2(np.arange(-last, 1) / _BINS_AN_OCTAVE))
        rates = np.empty((len(self.parts), len(edges)))
        for row, part in zip(rates, self.parts, strict=True):
            places = (last + 1 + _BINS_AN_OCTAVE * np.log2(part.amounts / self.largest)).clip(0, last).astype(np.int64)
            upper = ((part.amounts - edges[places]) / np.diff(edges)[places]).clip(0, 1)
            row[:] = rates_by_cell(places + upper, part.rates, len(edges) + 1)[:-1]
        is_used = rates.any(axis=0)
        return edges[is_used], rates[:, is_used]
