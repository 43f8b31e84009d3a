"""One portfolio as arrays, ready to compute."""

from dataclasses import dataclass
from functools import cached_property

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Copula
from riskbatch.portfolio.book.outcomes import OutcomeSource
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.loadings.weights import Loadings
from riskbatch.portfolio.migration.outcomes import MigratingLoans
from riskbatch.tables.rows import Rows


@dataclass(frozen=True)
class Book:
    """Arrays are by name, or by date and name. A name is an obligor with all its loans, or `count` identical ones."""

    portfolio_id: str
    copula: Copula
    exposure: Floats
    loss: Floats
    """Exposure times LGD."""
    count: Floats
    correlation: Floats
    default: Floats
    prepay: Floats | None
    source: Rows
    span: slice
    """The names' place in `source`."""
    loss_std: Floats | None = None
    """Exposure times the standard deviation of LGD, if any is above 0."""
    default_error: Floats | None = None
    """The standard error of `default`, if any curve is simulated; `prepay_error` likewise."""
    prepay_error: Floats | None = None
    outcomes: OutcomeSource | None = None
    """Set if names do more than default or prepay. `exposure` and `loss` then hold at time 0."""
    reference_value: float | None = None
    """Under migration, the value at the horizon if no rating changes, in money. Losses are measured from it."""
    loadings: Loadings | None = None
    """The names' weights on factors, if the job gives any."""

    @cached_property
    def rows(self) -> Rows:
        """A row for each name, with its id, sector and model."""
        return Rows(self.source.schema, self.source.table[self.span])

    @cached_property
    def total_exposure(self) -> float:
        """The exposure of all names and their copies, in money."""
        return float(self.exposure @ self.count)

    @property
    def expected_loss(self) -> Floats:
        """The mean loss at mean LGD, by date, in money."""
        if self.outcomes is not None:
            return self.outcomes.mean("loss")
        return self.default @ (self.loss * self.count)

    @property
    def expected_loss_by_name(self) -> Floats:
        """The mean loss of each name with its copies by the last date, in money."""
        if isinstance(self.outcomes, RepayingLoans | MigratingLoans):
            return self.outcomes.name_losses() * self.count
        return self.default[-1] * self.loss * self.count

    @property
    def expected_notional(self) -> Floats:
        """The mean of exposure less recoveries, prepayments and repayments, by date, in money."""
        if self.outcomes is not None:
            return self.outcomes.mean("notional")
        notional = self.total_exposure - self.default @ ((self.exposure - self.loss) * self.count)
        return notional if self.prepay is None else notional - self.prepay @ (self.exposure * self.count)
