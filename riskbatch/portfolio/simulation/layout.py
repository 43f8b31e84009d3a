"""Which factors move which names: one sector for each name, or a blend of several factors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sampling import FactorSampler, NormalFactors
from riskbatch.dependence.sectors import factor_correlations, mixing_matrix
from riskbatch.kernels.simulation.every_name import Blends
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.copulas import takes_matrix
from riskbatch.portfolio.loadings.returns import as_sectors, factor_matrix, unit_weights
from riskbatch.portfolio.loadings.weights import Loadings
from riskbatch.tables.rows import Rows

_FEW_BLENDS = 32
"""So many distinct blends, or as many as there are factors, are each a sector."""
_MOST_PAIRS = 96
_RISKIEST_NAMES = 16


class FactorLayout(NamedTuple):
    """The factors of one book."""

    sector: Integers
    """By name, its factor; or, with `weights`, its group of names with the same main factors."""
    correlations: Floats
    """By factor and factor."""
    weights: Loadings | None = None
    """Scaled so that each name's blend has variance 1."""

    def blends(self, names: Integers, multiples: Floats) -> Blends:
        """A row of weights for each of these names, times its multiple."""
        if self.weights is None:
            return Blends(np.arange(len(names) + 1), self.sector[names], multiples)
        rows = self.weights.matrix()[names]
        weight = rows.data * multiples.repeat(np.diff(rows.indptr))
        return Blends(rows.indptr.astype(np.int64), rows.indices.astype(np.int64), weight)

    def pooled(self, names: Integers, group: Integers, multiples: Floats) -> Floats:
        """By group and factor, the sum of these names' weights times their multiples."""
        starts, factor, weight = self.blends(names, multiples)
        shape = (int(group.max(initial=-1)) + 1, len(self.correlations))
        cells = group.repeat(np.diff(starts)) * shape[1] + factor
        return np.bincount(cells, weight, shape[0] * shape[1]).astype(np.float64).reshape(shape)

    def sampler(self, copula: Copula, risk: Floats) -> FactorSampler:
        """The sampler of the factors. With `weights`, its directions harm each group and each of the riskiest names."""
        sampler = copula.factor_sampler(mixing_matrix(self.correlations))
        if self.weights is None:
            return sampler
        assert isinstance(sampler, NormalFactors)
        riskiest = np.sort(np.argsort(-risk, kind="stable")[:_RISKIEST_NAMES])
        groups = self.pooled(np.arange(len(risk)), self.sector, risk + 1e-9 * (risk.max() or 1.0))
        alone = self.pooled(riskiest, np.arange(len(riskiest)), np.ones(len(riskiest)))
        return replace(sampler, blends=np.vstack([groups, alone]))


def sector_setting(copula: Copula, factors: Rows | None) -> str | None:
    """What gives each sector a factor of its own, if anything does."""
    if factors is not None and takes_matrix(copula):
        return "the input `factors`"
    if copula.sector_correlation is not None:
        return "sector_correlation"
    return "sector_alpha" if copula.sector_alpha is not None else None


def sector_correlations(copula: Copula, rows: Rows, factors: Rows | None) -> Floats:
    """The correlation matrix of the sorted sectors of one portfolio's rows; a single 1 if they share a factor."""
    if sector_setting(copula, factors) is None or copula.sector_alpha == 1:
        return np.ones((1, 1))
    sectors = rows.codes("sector")[1]
    if factors is not None and takes_matrix(copula):
        return factor_correlations(factors, sectors)
    return np.where(np.eye(len(sectors)), 1.0, copula.sector_correlation or 0.0)


def layout_of(book: Book, factors: Rows | None) -> FactorLayout:
    """The layout of a checked book, given the input `factors`."""
    if book.loadings is None:
        correlations = sector_correlations(book.copula, book.rows, factors)
        sector = book.rows.codes("sector")[0] if len(correlations) > 1 else np.zeros(len(book.count), np.int64)
        return FactorLayout(sector, correlations)
    correlations = factor_matrix(book.loadings, book.copula, factors)
    weights = unit_weights(book.loadings, correlations)
    if (np.diff(weights.starts) == 1).all() and (weights.weight > 0).all():
        return FactorLayout(weights.factor.astype(np.int64), correlations)
    # Blends that differ almost surely differ in this sum too.
    marks = weights.matrix() @ np.sin(1.0 + np.arange(len(correlations)) ** 2)
    if len(np.unique(marks)) <= max(_FEW_BLENDS, len(correlations)):
        return FactorLayout(*as_sectors(book.loadings, correlations))
    return FactorLayout(_by_main_factors(weights), correlations, weights)


def _by_main_factors(weights: Loadings) -> Integers:
    """By name, a group for its two largest weights' factors and signs; for the largest alone if those are too many."""
    signed = (2 * weights.factor + (weights.weight < 0))[np.lexsort((-np.abs(weights.weight), weights.name))]
    firsts, lasts = weights.starts[:-1], weights.starts[1:] - 1
    main, second = signed[firsts], signed[np.minimum(firsts + 1, lasts)]
    pairs, group = np.unique(main * 2 * len(weights.factors) + second, return_inverse=True)
    return group if len(pairs) <= _MOST_PAIRS else np.unique(main, return_inverse=True)[1]
