"""Carries the error of simulated exit curves into the errors of a portfolio's figures, whatever their method."""

from collections.abc import Callable
from dataclasses import fields, replace

import numpy as np

from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.estimates import Contributions, Estimate, Figures
from riskbatch.portfolio.migration.outcomes import MigratingLoans


def with_curve_errors(compute: Callable[[Book], Figures], book: Book) -> Figures:
    """`compute(book)`. With simulated curves each estimate gains a deviation: its move if they are an error worse."""
    figures = compute(book)
    if book.default_error is None and book.prepay_error is None:
        return figures
    worse = compute(one_error_worse(book))
    for field in fields(Figures):
        if isinstance(estimate := getattr(figures, field.name), Estimate):
            setattr(figures, field.name, _with_move(estimate, getattr(worse, field.name)))
    if figures.segments is not None and worse.segments is not None:
        pairs = zip(figures.segments, worse.segments, strict=True)
        figures.segments = Contributions._make(
            _with_move(own, moved) if own and moved else None for own, moved in pairs
        )
    return figures


def _with_move(estimate: Estimate, worse: Estimate) -> Estimate:
    return Estimate(estimate.value, np.concatenate([estimate.deviations, (worse.value - estimate.value)[None]]))


def one_error_worse(book: Book) -> Book:
    """The book with more defaults and fewer prepayments, by one standard error each."""
    default = book.default if book.default_error is None else np.minimum(book.default + book.default_error, 1)
    prepay, outcomes = book.prepay, book.outcomes
    if prepay is not None:
        prepay = np.clip(prepay if book.prepay_error is None else prepay - book.prepay_error, 0, 1 - default)
    if isinstance(outcomes, RepayingLoans | MigratingLoans):
        outcomes = outcomes.one_error_worse(default.T, None if prepay is None else prepay.T)
    return replace(book, default=default, prepay=prepay, outcomes=outcomes)
