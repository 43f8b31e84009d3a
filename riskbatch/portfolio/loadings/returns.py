"""What weights mean under the Gaussian and Student t copulas: the common part of an asset return, w'F / sqrt(w'Sw)."""

from dataclasses import replace

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import factor_correlations
from riskbatch.portfolio.loadings.weights import Loadings
from riskbatch.tables.rows import Rows, distinct_rows

_CELLS_AT_ONCE = 4_000_000
_LEAST_VARIANCE = 1e-12
"""Of a name's blend of factors, over the sum of its squared weights."""


def factor_matrix(loadings: Loadings, copula: Copula, factors: Rows | None) -> Floats:
    """The correlations of the weights' factors, by factor and factor: the input `factors`, or `sector_correlation`."""
    if factors is not None:
        return factor_correlations(factors, loadings.factors)
    return np.where(np.eye(len(loadings.factors)), 1.0, copula.sector_correlation or 0.0)


def unit_weights(loadings: Loadings, correlations: Floats) -> Loadings:
    """The weights scaled so that each name's blend of factors has variance 1; zeros where the factors cancel."""
    name, names = loadings.name, len(loadings.starts) - 1
    # Only ratios matter, and the squares of extreme weights would leave the range of floats.
    largest = np.zeros(names)
    np.maximum.at(largest, name, np.abs(loadings.weight))
    weight = loadings.weight / np.where(largest > 0, largest, 1.0)[name]
    matrix, step = replace(loadings, weight=weight).matrix(), _CELLS_AT_ONCE // max(1, len(correlations))
    blocks = (matrix[start : start + step] for start in range(0, names, step))
    variance = np.concatenate([block.multiply(block @ correlations).sum(axis=1) for block in blocks])
    varies = variance > _LEAST_VARIANCE * np.bincount(name, weight**2, names)
    return replace(loadings, weight=weight / np.sqrt(np.where(varies, variance, np.inf))[name])


def as_sectors(loadings: Loadings, correlations: Floats) -> tuple[Integers, Floats]:
    """By name, its group of names with equal weights; and the correlations of the groups' blends of factors."""
    unit, name = unit_weights(loadings, correlations), loadings.name
    rank = np.arange(len(name)) - unit.starts[name]
    padded = np.full((2, rank.max() + 1, len(unit.starts) - 1), -1.0)
    padded[:, rank, name] = unit.factor, unit.weight
    firsts, group = distinct_rows([*padded[0], *padded[1]])
    blends = unit.matrix()[firsts]
    between = blends @ (blends @ correlations).T
    np.fill_diagonal(between, 1.0)
    return group, between
