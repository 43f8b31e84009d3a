"""The exit curves of a book's names when each one's spread is a basis point higher."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.job.settings import TIME_SLACK
from riskbatch.kernels.loans.periods import Periods
from riskbatch.models.catalogue import select_models
from riskbatch.models.curves import model_parameters, row_curves
from riskbatch.models.market.cds import CDS, bootstrap, with_spreads_raised
from riskbatch.models.market.term_structures import curves_at
from riskbatch.models.model import Context, HazardCurves
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.loans import loss_given_default
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.tables.checks import sound_rows
from riskbatch.tables.rows import Rows

SPREAD_RISE = 1e-4
_PANEL_YEARS = 0.25


class SpreadRise:
    """Quoted swaps are bootstrapped again. Any other name gets a further default rate that competes with its exits."""

    def __init__(self, book: Book, dates: Floats, context: Context) -> None:
        rows, lgd = book.rows, loss_given_default(book.rows)
        self._dates, self._maturity = dates, rows.numbers("maturity", np.inf)
        self._rate = np.divide(SPREAD_RISE, lgd, out=np.zeros(len(lgd)), where=lgd > 0)
        self.is_defined: Flags = lgd > 0
        self.has_failed: Flags = np.zeros(len(lgd), np.bool_)
        """By name, whether no hazard rates meet its raised quotes."""
        self._swaps, self._swap_of = HazardCurves(np.empty(0), np.empty((0, 0))), np.full(len(lgd), -1)
        for model, quoted in select_models(rows)[0]:
            if model is CDS:
                self._bootstrap(rows, quoted, context)
        self._prepayments = None if book.prepay is None else _Prepayments(rows, self._rate, dates[-1], context)

    def _bootstrap(self, rows: Rows, quoted: Integers, context: Context) -> None:
        found = bootstrap(with_spreads_raised(model_parameters(CDS, rows.take(quoted)), SPREAD_RISE, context), context)
        is_met = sound_rows(len(quoted), found.errors)
        self._swaps, self._swap_of[quoted[is_met]], self._rate[quoted] = found.hazards, np.flatnonzero(is_met), 0.0
        self.is_defined[quoted], self.has_failed[quoted] = is_met, ~is_met

    def applied_to(self, book: Book) -> Book:
        """The book with all names' curves moved. A name whose move is not defined keeps its own."""
        names, times = np.arange(len(book.count)), np.minimum(self._dates[:, None], self._maturity)
        default, prepay, outcomes = self.default(names, times, book.default), book.prepay, book.outcomes
        if prepay is not None:
            running = np.minimum(np.exp(-self._rate * times) * prepay + self._prepaid_first(names, times), 1 - default)
            prepay = np.where(self._dates[:, None] > self._maturity + TIME_SLACK, 1 - default, running)
        if isinstance(outcomes, RepayingLoans):
            loans = {field.name: getattr(outcomes, field.name) for field in fields(outcomes)}
            outcomes = replace(_RaisedLoans(**loans, rise=self), prepay=None if prepay is None else prepay.T)
        return replace(book, default=default, prepay=prepay, outcomes=outcomes)

    def default(self, names: Integers, times: Floats, before: Floats) -> Floats:
        """The moved probabilities of default by `times`, from those `before`. The last axis of both is by `names`."""
        gained = -np.expm1(-self._rate[names] * times) * (1 - before) - self._prepaid_first(names, times)
        moved = before + np.maximum(gained, 0.0)
        if len(quoted := np.flatnonzero(self._swap_of[names] >= 0)):
            swaps = self._swaps._replace(cumulative=self._swaps.cumulative[self._swap_of[names[quoted]]])
            by_name = np.ascontiguousarray(np.atleast_2d(times)[:, quoted].T)
            np.atleast_2d(moved)[:, quoted] = curves_at(swaps, by_name).default.T
        return moved

    def _prepaid_first(self, names: Integers, times: Floats) -> Floats:
        return np.zeros(times.shape) if self._prepayments is None else self._prepayments.before_extra(names, times)


class _Prepayments:
    """The integral of rate * exp(-rate * u) * q(u), with q taken as a parabola through each panel of time."""

    def __init__(self, rows: Rows, rate: Floats, until: float, context: Context) -> None:
        panels = math.ceil(until / _PANEL_YEARS)
        times, self._width = np.linspace(0, until, 2 * panels + 1), until / panels
        # Maturities apply after the move.
        endless = rows.without("maturity")
        self._heights = np.zeros((len(rows), len(times)))
        if (prepay := row_curves(endless, times[1:], context).prepay) is not None:
            self._heights[:, 1:] = rate[:, None] * np.exp(-rate[:, None] * times[1:]) * np.nan_to_num(prepay)
        whole = (self._heights[:, :-1:2] + 4 * self._heights[:, 1::2] + self._heights[:, 2::2]) / 6
        self._passed = np.cumsum(whole, axis=1) - whole

    def before_extra(self, names: Integers, times: Floats) -> Floats:
        """The probability that the further default comes by `times`, but only after the name has prepaid."""
        panel = np.minimum((times / self._width).astype(np.int64), self._passed.shape[1] - 1)
        part = times / self._width - panel
        start, middle, end = (self._heights[names, 2 * panel + place] for place in range(3))
        slope, bend = 4 * middle - 3 * start - end, 2 * (start - 2 * middle + end)
        return self._width * (self._passed[names, panel] + part * (start + part * (slope / 2 + part * bend / 3)))


@dataclass(frozen=True, kw_only=True)
class _RaisedLoans(RepayingLoans):
    """Loans whose outcomes have the moved curves at the ends of their periods. The means are not moved."""

    rise: SpreadRise

    def periods(self, date: int, names: Integers) -> Periods:
        """The periods of default, with the moved probabilities."""
        periods = super().periods(date, names)
        moved = self.rise.default(names.repeat(np.diff(periods.starts)), periods.end, periods.cumulative)
        return periods._replace(cumulative=moved)
