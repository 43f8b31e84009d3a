"""The changes in a deal's upfronts, which are fixed weights on the capped means of a few sums."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.dependence.elliptical import Gaussian
from riskbatch.job.workload import BlockMap
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.outcomes import Quantity
from riskbatch.portfolio.sensitivities.capped_means import CHECKS, Precision, weighted_changes
from riskbatch.portfolio.sensitivities.moved_sums import JUMP, MOVES, MovedBook, amounts_at_once, moved_sums
from riskbatch.portfolio.tranches.base_correlation import BaseCurve
from riskbatch.portfolio.tranches.baskets import basket_lgd, counting_book
from riskbatch.portfolio.tranches.pricing import Deal

CORRELATION_RISE, HIGHEST_CORRELATION = 0.01, 0.99


class _Sum(NamedTuple):
    """One of the sums that a deal's prices depend on."""

    quantity: Quantity
    base_correlation: float | None = None
    counts_defaults: bool = False


class Upfronts:
    """A book's deal as weights, by sum and cap, on the mean of min(sum, cap) at time 0 and at each date."""

    def __init__(self, book: Book, deal: Deal, curve: BaseCurve | None) -> None:
        legs, tranches = deal.legs, len(deal.tranche_ids)
        self._shape = (len(MOVES), tranches, len(book.count))
        self._weights: dict[_Sum, dict[float, Floats]] = defaultdict(dict)
        self.correlation_can_rise: Flags = np.tile(_can_rise(book), (tranches, 1))
        """By tranche and name."""
        protection = np.vstack([legs.protection_start, legs.protection])
        coupons = np.vstack([legs.annuity_start, legs.annuity]) * deal.running_spread
        for tranche, nth in enumerate(deal.nth_to_default.tolist()):
            if not nth:
                self._add_tranche(book, deal, curve, tranche, protection[:, tranche], coupons[:, tranche])
                continue
            weights = basket_lgd(book) * protection[:, tranche] + coupons[:, tranche]
            for cap, sign in ((nth, 1), (nth - 1, -1)):
                self._add(_Sum("loss", counts_defaults=True), cap, tranche, sign * weights)

    def _add_tranche(
        self, book: Book, deal: Deal, curve: BaseCurve | None, tranche: int, protection: Floats, coupons: Floats
    ) -> None:
        request, exposure = deal.request, book.total_exposure
        (bottom, top), maturity = request.tranche_bounds[:, tranche], request.dates[request.tranche_ends[tranche]]
        notional: Quantity = "notional" if request.recovery_writes_down else "tranche_notional"
        if curve is not None:
            self.correlation_can_rise[tranche] = True
        for bound, sign in ((top, 1), (bottom, -1)):
            correlation, share = None, sign / ((top - bottom) * exposure)
            if curve is not None and 0 < bound < 1:  # the means of the whole portfolio need no correlation
                correlation = curve.at(bound, maturity).correlation
                self.correlation_can_rise[tranche] &= _has_room(np.array(correlation))
            self._add(_Sum("loss", correlation), bound * exposure, tranche, share * (protection + coupons))
            # A tranche is written down by the part of the reduction of notional that falls in its mirrored layer.
            self._add(_Sum(notional, correlation), (1 - bound) * exposure, tranche, -share * coupons)

    def _add(self, which: _Sum, cap: float, tranche: int, weights: Floats) -> None:
        if cap > 0 and weights.any():
            self._weights[which].setdefault(cap, np.zeros((len(weights), self._shape[1])))[:, tranche] += weights

    @property
    def gross(self) -> Floats:
        """By tranche, the size of all terms of its upfront if none cancelled: what rounding is in proportion to."""
        terms = (cap * np.abs(own).sum(axis=0) for by_cap in self._weights.values() for cap, own in by_cap.items())
        return sum(terms, np.zeros(self._shape[1]))

    def changes(self, book: Book, raised: Book, precision: Precision, map_blocks: BlockMap) -> Floats:
        """By (value and then `CHECKS` deviations), move, tranche and name. `raised` has all spreads raised."""
        changes = np.zeros((1 + CHECKS, *self._shape))
        for which, by_cap in self._weights.items():
            books, caps = _books_of(which, book, raised), np.array(list(by_cap), np.float64)
            weights = np.stack(list(by_cap.values()), axis=2)
            changes[0, JUMP] += weights[0] @ np.minimum(amounts_at_once(books.book, which.quantity), caps[:, None])
            if (sums := moved_sums(books, which.quantity, map_blocks)) is not None:
                changes[..., sums.positions] += weighted_changes(sums, caps, weights[1:], precision)
        return changes


def _books_of(which: _Sum, book: Book, raised: Book) -> MovedBook:
    if which.counts_defaults:
        book, raised = counting_book(book), counting_book(raised)
    if which.base_correlation is not None:
        copula, flat = Gaussian(correlation=which.base_correlation), np.full(len(book.count), which.base_correlation)
        book, raised = (replace(one, copula=copula, correlation=flat) for one in (book, raised))
    return MovedBook(book, raised, book.correlation + CORRELATION_RISE * _can_rise(book))


def _can_rise(book: Book) -> Flags:
    return _has_room(book.correlation) & isinstance(book.copula, Gaussian)


def _has_room(correlation: Floats) -> Flags:
    return correlation + CORRELATION_RISE <= HIGHEST_CORRELATION + 1e-12
