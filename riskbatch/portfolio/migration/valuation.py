"""What a shard's loans are worth at the horizon in each rating, and its books with those values."""

from dataclasses import replace

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.job.settings import TIME_SLACK
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.kernels.loans.values import CashFlows, horizon_values
from riskbatch.models.market.discount import discount_of
from riskbatch.models.market.transitions import TRANSITIONS
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.hazards import without_knots
from riskbatch.portfolio.book.loans import Names, terms_of_loans
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.book.terms import balances_at, terms_of, with_regular_dates
from riskbatch.portfolio.migration.curves import RATING_CURVES, rating_curves
from riskbatch.portfolio.migration.outcomes import MigratingLoans
from riskbatch.portfolio.migration.prices import RATING_VALUES, loan_prices
from riskbatch.portfolio.migration.scale import Scale
from riskbatch.tables.rows import Finding

_ROUNDING = 1e-13
"""Of a loan's balance. Smaller differences between its values are the arithmetic's."""


def needs_value(maturity: Floats, state: Integers, scale: Scale, horizon: float) -> Flags:
    """By loan, whether it is still owed at the horizon by an obligor that is not in default today."""
    return ~(maturity < horizon - TIME_SLACK) & (state != scale.default)


class Valuation:
    """The values of a checked shard's loans. Arrays are by loan, for one copy and in the job's currency."""

    def __init__(self, shard: Shard, names: Names) -> None:
        rows, self._horizon = names.loans.rows, shard.settings.horizon.years
        self._names, self._scale = names, Scale.of(shard.tables[TRANSITIONS.name], self._horizon)
        self._terms = names.loans.terms or terms_of_loans(shard, rows, names.loans.starts)
        self._state = self._scale.states_of(rows)
        is_valued = needs_value(self._terms.maturity, self._state, self._scale, self._horizon)
        self._balance = np.where(is_valued, balances_at(self._terms, self._horizon), self._terms.drawn)
        values = self._values(shard, is_valued)
        self._unchanged = values[np.arange(len(rows)), np.where(is_valued, self._state, 0)]
        with np.errstate(invalid="ignore"):  # `is_sound` reports infinite values
            self._value_lost = np.subtract(self._unchanged[:, None], values, out=values)
        self._premium = self._unchanged - self._balance
        self._premium[np.abs(self._premium) <= _ROUNDING * self._balance] = 0.0

    def _values(self, shard: Shard, is_valued: Flags) -> Floats:
        """By loan and rating. A loan that needs no value has its balance in all of them."""
        rows, scale, terms = self._names.loans.rows, self._scale, self._terms
        if (given := shard.tables.get(RATING_VALUES.name)) is None:
            values = np.full((len(rows), scale.default), np.nan)
        else:
            values = loan_prices(given, rows, scale) * self._balance[:, None]
        values[~is_valued] = self._balance[~is_valued, None]
        if (from_curves := np.isnan(values[:, 0])).any():
            discount = discount_of(shard.settings, shard.tables)
            curves = rating_curves(shard.tables[RATING_CURVES.name], scale, discount, self._horizon)
            coupons = with_regular_dates(terms, rows, from_curves, shard.settings.market.valuation_date)
            flows = CashFlows(*np.empty((3, (terms.payments + coupons.payments).max() + 1)))
            loans, rates = np.flatnonzero(from_curves), rows.numbers("interest_rate")
            values[loans] = horizon_values(terms, coupons, loans, rates, float(self._horizon), curves, flows)
        return values

    def migrating(self, book: Book, portfolio: int) -> Book:
        """The book of the portfolio at this place among the shard's, with the outcomes of its loss of value."""
        names = slice(*self._names.starts[portfolio : portfolio + 2])
        starts = self._terms.starts[names.start : names.stop + 1]
        loans = slice(starts[0], starts[-1])
        outcomes = MigratingLoans(
            loans=book.outcomes if isinstance(book.outcomes, RepayingLoans) else self._bullets(book, names),
            rating=self._state[starts[:-1]],
            shares=self._scale.shares,
            value_lost=self._value_lost[loans],
            premium=self._premium[loans],
        )
        unchanged = float(self._unchanged[loans] @ book.count.repeat(np.diff(starts)))
        return replace(book, outcomes=outcomes, reference_value=unchanged)

    def _bullets(self, book: Book, names: slice) -> RepayingLoans:
        """The loans of a book without payments before the horizon: each name has one period of default."""
        terms = terms_of(self._terms, names)
        return RepayingLoans(
            terms=terms,
            hazards=without_knots(len(book.count)),
            dates=np.array([self._horizon]),
            maturity=np.maximum.reduceat(terms.maturity, terms.starts[:-1]),
            count=book.count,
            default=book.default.T,
            prepay=None if book.prepay is None else book.prepay.T,
        )

    def is_sound(self, portfolio: int, outcome: ShardResult) -> bool:
        """Whether the portfolio's values are all finite. What is wrong or doubtful about them goes to `outcome`."""
        terms, rows = self._terms, self._names.loans.rows
        loans = slice(*terms.starts[self._names.starts[portfolio : portfolio + 2]])
        value_lost, balance = self._value_lost[loans], self._balance[loans]
        if len(broken := np.flatnonzero(~np.isfinite(value_lost).all(axis=1))):
            reason = "has no finite value at the horizon; check the units of `rating_curves` and of its maturity"
            outcome.errors += rows.problems([Finding(loans.start + broken, None, reason)])
            return False
        on_default = self._premium[loans] + (balance + terms.further[loans]) * terms.lgd[loans]
        rises = np.diff(value_lost, append=on_default[:, None]) < -_ROUNDING * balance[:, None]
        reason = (
            "is the first loan of its portfolio that is worth more in a worse rating, or in default, than in a better "
            "one; values are used as they are, so check the curves, the prices and lgd"
        )
        outcome.warnings += rows.problems([Finding(loans.start + np.flatnonzero(rises.any(axis=1))[:1], None, reason)])
        return True
