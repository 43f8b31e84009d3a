"""A cheap forecast of the recursion's computing time, for choosing between methods."""

import math

import numpy as np

from riskbatch.dependence.elliptical import StudentT
from riskbatch.dependence.independent import Independent
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.estimates import FigureRequest
from riskbatch.portfolio.factor.method import ROUNDED_TOLERANCE

_SECONDS_A_DATE, _SECONDS_A_CELL, _SECONDS_A_CUT = 8e-4, 1e-10, 2.5e-9
_SECONDS_AN_OUTCOME = 3e-7
"""To make it and find its threshold."""
_SWEEP_PASSES = 4.0
"""For each level, as multiples of the recursion."""
_FEW_DEFAULTS, _STENCIL_NODES = 2.0, 40


def recursion_seconds(book: Book, request: FigureRequest, tolerance: float | None = None) -> float:
    """CPU seconds that the recursion may take on a rounded lattice, give or take a factor of three.

    The work is nodes times names times cells, for each date and law. An exact lattice is rarely slower.
    """
    tolerance, names, dates = tolerance or ROUNDED_TOLERANCE, float(book.count.sum()), len(request.dates)
    # A law of few defaults is lumpy, and its quantiles cannot be interpolated.
    defaults = book.default @ book.count
    cells = np.where(defaults < _FEW_DEFAULTS, 8 / tolerance, 35 / math.sqrt(tolerance))
    nodes = 8.0 if isinstance(book.copula, Independent) else 20 + 2 * math.sqrt(min(names, cells[-1] ** 2 / 4))
    nodes *= 5 if isinstance(book.copula, StudentT) else 1
    # Names of a few cells are summed by their moments.
    large = max(int(np.count_nonzero(book.loss > book.loss @ book.count / cells[-1])), min(len(book.count), 256))
    cuts = len(book.count) if book.outcomes is None else float(book.outcomes.sizes().sum())
    taps = 1.0 if book.outcomes is None else 2.0
    lattices = _SECONDS_A_CELL * nodes * large * taps * cells
    by_date = lattices + _SECONDS_A_DATE + _SECONDS_A_CUT * cuts * 2 * min(nodes, _STENCIL_NODES + 1e7 / cuts)
    by_date += 0.0 if book.outcomes is None else _SECONDS_AN_OUTCOME * cuts
    has_write_downs = len(request.tranche_ends) > 0 and (book.prepay is not None or book.outcomes is not None)
    notional_laws = has_write_downs + 0.5 * len(request.with_distribution) / dates
    sweeps = _SWEEP_PASSES * len(request.levels) * lattices[-1] if request.contributions else 0.0
    return float(by_date.sum() * (1 + notional_laws) + sweeps)
