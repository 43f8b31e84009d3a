"""The outcomes of names whose loans repay: one for each period in which the name can default."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskbatch.arrays import Floats, Integers, for_kernel
from riskbatch.job.settings import TIME_SLACK
from riskbatch.kernels.loans.default_times import Hazards, period_ends
from riskbatch.kernels.loans.payments import Terms, amounts_owed
from riskbatch.kernels.loans.periods import NameMeans, Periods, add_means, count_periods, fill_periods
from riskbatch.portfolio.book.outcomes import Intervals, Outcomes, OutcomeSource, Quantity
from riskbatch.portfolio.book.terms import each_loan_alone, runs_of


@dataclass(frozen=True)
class RepayingLoans(OutcomeSource):
    """A book's loans with their obligors' curves, from which periods and outcomes are made when asked for."""

    terms: Terms
    hazards: Hazards
    dates: Floats
    maturity: Floats
    """By name, the last of its loans' maturities."""
    count: Floats
    default: Floats
    """By name and date; `prepay` likewise."""
    prepay: Floats | None
    worse_hazards: Hazards | None = None
    """One standard error higher, if any curve is simulated."""

    def periods(self, date: int, names: Integers) -> Periods:
        """The periods of default of the names at these positions, up to one of the book's dates or their maturity."""
        until = np.minimum(self.dates[date], self.maturity[names])
        room = int(self._most_periods[names].sum())
        return periods_of(self.terms, self.hazards, names, until, self.default[names, date], room)

    def default_times(self, names: Integers, uniforms: Floats, date: int) -> Floats:
        """For each name that defaults by one of the book's dates with its uniform, the end of that period, in years."""
        until = np.minimum(self.dates[date], self.maturity[names])
        return period_ends(self.terms, self.hazards, _positions(names), for_kernel(uniforms), until)

    def owed(self, names: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        """One copy's exposure, loss and deviation of loss, in money, for each name if it defaults at its time."""
        exposure, loss, loss_std = amounts_owed(self.terms, _positions(names), for_kernel(times))
        return exposure, loss, loss_std

    def outcomes(self, quantity: Quantity, date: int, names: Integers) -> Outcomes:
        """Default in each period at the lower end, survival in the middle, and prepayment at the upper end."""
        periods = self.periods(date, names)
        amount = periods.exposure if quantity == "tranche_notional" else periods.loss
        lower = Intervals(periods.starts, periods.cumulative, amount)
        middle, prepay = np.zeros((2, len(names)))
        if quantity != "loss":
            is_running = self.dates[date] <= self.maturity[names] + TIME_SLACK
            middle = np.where(is_running, periods.exposure[periods.starts[1:] - 1], 0.0)
            if self.prepay is not None:
                prepay = np.where(middle > 0, self.prepay[names, date], 0.0)
        prepays = prepay > 0
        upper = Intervals(np.append(0, np.cumsum(prepays)), prepay[prepays], np.zeros(np.count_nonzero(prepays)))
        return Outcomes(lower, middle, upper)

    def loan_outcomes(self, date: int, names: Integers) -> Outcomes:
        """As `outcomes` of the loss, but for each loan of these names: its own loss in each of its name's outcomes."""
        periods, (firsts, loans) = self.periods(date, names), runs_of(self.terms.starts, names)
        starts, period = runs_of(periods.starts, np.arange(len(names)).repeat(np.diff(firsts)))
        loss = amounts_owed(each_loan_alone(self.terms), loans.repeat(np.diff(starts)), periods.end[period])[1]
        nothing = Intervals(np.zeros(len(loans) + 1, np.int64), np.empty(0), np.empty(0))
        return Outcomes(Intervals(starts, periods.cumulative[period], loss), np.zeros(len(loans)), nothing)

    def sizes(self) -> Integers:
        """By name, a ceiling of its number of outcomes: its periods, survival and prepayment."""
        return self._most_periods + 2

    def bounds(self, quantity: Quantity) -> tuple[Floats, Floats]:
        """By name, 0 and the most that one copy ever loses or owes, in money."""
        most = self._means.most_loss if quantity == "loss" else self._means.most_exposure
        return np.zeros(len(most)), most

    def mean(self, quantity: Quantity) -> Floats:
        """The exact mean of the sum over all names and their copies, by date, in money."""
        means = self._means
        if quantity == "loss":
            return means.loss.copy()
        return means.alive + (means.loss if quantity == "notional" else means.defaulted)

    def name_losses(self) -> Floats:
        """By name, one copy's mean loss by the last date, in money."""
        return self._means.name_loss

    def scheduled_exposure(self) -> Floats:
        """By date, what the book owes if no name defaults or prepays, in money."""
        return self._means.scheduled

    def one_error_worse(self, default: Floats, prepay: Floats | None) -> "RepayingLoans":
        """The same loans under these curves, by name and date, and under the worse hazards between the dates."""
        return replace(self, hazards=self.worse_hazards or self.hazards, default=default, prepay=prepay)

    @cached_property
    def _most_periods(self) -> Integers:
        return count_periods(self.terms, np.arange(len(self.count)), np.minimum(self.dates[-1], self.maturity))

    @cached_property
    def _means(self) -> NameMeans:
        means = NameMeans(*np.zeros((4, len(self.dates))), *np.zeros((3, len(self.count))))
        prepay = np.empty((0, 0)) if self.prepay is None else for_kernel(self.prepay)
        scratch = _empty_periods(0, int(self._most_periods.max()))
        dates, default = for_kernel(self.dates), for_kernel(self.default)
        add_means(self.terms, self.hazards, dates, self.maturity, default, prepay, self.count, scratch, means)
        return means


def periods_of(terms: Terms, hazards: Hazards, names: Integers, until: Floats, default: Floats, room: int) -> Periods:
    """The periods of the names at these positions, each up to its `until` (in years), with `default` by then.

    `room` is at least their `count_periods` in all.
    """
    periods = _empty_periods(len(names), room)
    fill_periods(terms, hazards, _positions(names), until, default, periods)
    return Periods(periods.starts, *(cells[: periods.starts[-1]] for cells in periods[1:]))


def _positions(names: Integers) -> Integers:
    return np.require(names, np.int64, ["C", "W"])


def _empty_periods(names: int, periods: int) -> Periods:
    return Periods(np.empty(names + 1, np.int64), *(np.empty(periods) for _ in Periods._fields[1:]))
