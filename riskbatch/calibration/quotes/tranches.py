"""Quotes of tranches, which pools, copulas and implied correlations share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.calibration.quotes.interface import BASIS_POINT, MATURITY, QuoteBook, QuoteType
from riskbatch.calibration.search.fit import Quotes
from riskbatch.job.settings import Horizon, Settings
from riskbatch.job.workload import Shard
from riskbatch.models.market.discount import discount_of
from riskbatch.models.market.standard_contract import check_tenors, tenor_years, trade_date
from riskbatch.portfolio.estimates import Estimate, Figures
from riskbatch.portfolio.inputs import TRANCHE_BOUNDS
from riskbatch.portfolio.tranches.pricing import Deal, Terms, deal_with, for_tranches_alone
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import NOT_NEGATIVE, Column, Range

PORTFOLIO = Column("portfolio_id", "the portfolio or pool", kind="text", optional=True)
TRANCHE_TERMS = (
    Column("tranche_id", "a label for the tranche", kind="text", optional=True),
    *TRANCHE_BOUNDS,
    MATURITY,
    Column("running_spread", "the spread paid beside an upfront", "per year", NOT_NEGATIVE, optional=True),
)
TRANCHE_QUOTE_TYPES = {
    "spread": QuoteType(NOT_NEGATIVE, BASIS_POINT, suspect_above=5.0),
    "upfront": QuoteType(Range(-5, 1.5), BASIS_POINT),
}


def check_tranche_quotes(quotes: Rows, settings: Settings) -> Iterator[Finding]:
    """Errors in the quotes' tenors, widths and running spreads."""
    yield from check_tenors(quotes.numbers("maturity"), "maturity", trade_date(settings))
    empty = quotes.numbers("detachment") <= quotes.numbers("attachment")
    yield Finding(empty, "detachment", "must be above the attachment, or the tranche has no width")
    types, running = quotes.objects("quote_type"), quotes.numbers("running_spread")
    reason = "is missing; an upfront depends on the spread paid beside it, so give that even if it is 0"
    yield Finding((types == "upfront") & ~quotes.filled("running_spread"), "running_spread", reason)
    yield Finding(running > 1, "running_spread", 'is above 100% a year; write a decimal, or set its unit to "bp"')


@dataclass(frozen=True)
class QuotedTranches:
    """A deal with one tranche for each quote, in their order."""

    deal: Deal
    is_upfront: Flags

    @classmethod
    def of(cls, book: QuoteBook, quotes: Quotes, shard: Shard) -> "QuotedTranches":
        """The tranches of these quotes, with a horizon at their longest maturity."""
        rows, settings = book.rows.take(quotes.positions), shard.settings
        bottoms, tops, maturities = (rows.numbers(name) for name in ("attachment", "detachment", "maturity"))
        names = [f"{b:g}-{t:g} at {m:g}y" for b, t, m in zip(bottoms, tops, maturities, strict=True)]
        today = trade_date(settings)
        ends = tenor_years(maturities, today)
        columns = zip(bottoms, tops, names, rows.numbers("running_spread", 0.0), ends, strict=True)
        # Standard contracts have dates of their own, and a calibration reports no others.
        horizon = Horizon(years=ends.max(), step=None if today else settings.horizon.step)
        own = settings.model_copy(update={"horizon": horizon})
        deal = deal_with([Terms(0, *terms) for terms in columns], own, discount_of(settings, shard.tables))
        return cls(replace(deal, request=for_tranches_alone(deal.request)), rows.objects("quote_type") == "upfront")

    def values(self, lost: Estimate, left: Estimate) -> Floats:
        """Each quote's model value: an upfront, or a par spread a year, which is infinite if no premium is paid."""
        prices = self.deal.prices(lost, left)
        spread = np.where(prices["annuity"].value <= prices["annuity"].error, np.inf, prices["par_spread"].value)
        return np.where(self.is_upfront, prices["upfront"].value, spread)


@dataclass(frozen=True)
class TranchePricer(ABC):
    """Prices the quotes from a model's figures, one trial at a time."""

    tranches: QuotedTranches
    refusal: ClassVar[type[Exception]]
    """What `figures` raises for parameters outside the model's domain."""

    @abstractmethod
    def figures(self, trial: Floats) -> Figures:
        """The model's figures for the quoted tranches, at one value for each free parameter."""

    def values(self, trials: Floats) -> Floats:
        """The model values as trials by quotes; NaN where the model refuses a trial."""
        values = np.full((len(trials), len(self.tranches.is_upfront)), np.nan)
        for row, trial in enumerate(trials):
            try:
                figures = self.figures(trial)
            except self.refusal:
                continue
            values[row] = self.tranches.values(figures.lost, figures.left)
        return values

    def warnings(self, parameters: Floats) -> list[str]:
        """The warnings of the model's figures at these parameters."""
        return self.figures(parameters).warnings
