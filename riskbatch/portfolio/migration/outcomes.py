"""The outcomes of names whose ratings migrate: default, a step for each other rating, and no change."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.portfolio.book.outcomes import Intervals, Outcomes, OutcomeSource, Quantity
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.book.terms import runs_of


@dataclass(frozen=True)
class MigratingLoans(OutcomeSource):
    """A book's loss of value at its one date, the horizon. Amounts are one copy's, in money.

    A name's lower outcomes are first its `loans.periods`, which are its defaults, and then its downgrades, the worst
    first. Its upper outcomes are its upgrades, the best first. Notionals are those of `loans`.
    """

    loans: RepayingLoans
    rating: Integers
    """By name, its state today, counted from the best rating."""
    shares: Floats
    """How survivors are spread, [state today, rating at the horizon]."""
    value_lost: Floats
    """The value in today's rating less that in each rating, [loan, rating]."""
    premium: Floats
    """By loan, its value in today's rating less its balance at the horizon. A default loses it too."""

    def outcomes(self, quantity: Quantity, date: int, names: Integers) -> Outcomes:
        """Defaults and downgrades at the lower end, an unchanged rating in the middle, upgrades at the upper end."""
        exits = self.loans.outcomes(quantity, date, names)
        if quantity != "loss":
            return exits
        return self._with_ratings(exits.lower, names, self.name_premium[names], self.name_value_lost[names])

    def loan_outcomes(self, date: int, names: Integers) -> Outcomes:
        """As `outcomes` of the loss, but for each loan of these names: its own loss in each of its name's outcomes."""
        starts, loans = runs_of(self.loans.terms.starts, names)
        defaults, owners = self.loans.loan_outcomes(date, names).lower, names.repeat(np.diff(starts))
        return self._with_ratings(defaults, owners, self.premium[loans], self.value_lost[loans])

    def sizes(self) -> Integers:
        """By name, a ceiling of its number of outcomes: those of its loans, and the other ratings."""
        return self.loans.sizes() + self.shares.shape[1] - 1

    def bounds(self, quantity: Quantity) -> tuple[Floats, Floats]:
        """By name, a floor and a ceiling of one copy's amounts, in money. A gain is a loss below 0."""
        floor, ceiling = self.loans.bounds(quantity)
        if quantity != "loss":
            return floor, ceiling
        moves = np.where(self.shares[self.rating] > 0, self.name_value_lost, 0.0)
        # A name that owes one amount throughout has one loss on default.
        floor = np.where(self.loans.sizes() > 3, floor, ceiling) + self.name_premium
        ceiling = ceiling + self.name_premium
        return np.minimum(floor, moves.min(axis=1, initial=0.0)), np.maximum(ceiling, moves.max(axis=1, initial=0.0))

    def mean(self, quantity: Quantity) -> Floats:
        """The exact mean of the sum over all names and their copies, by date, in money."""
        if quantity != "loss":
            return self.loans.mean(quantity)
        return np.array([self.name_losses() @ self.loans.count])

    def name_losses(self) -> Floats:
        """By name, one copy's mean loss, in money."""
        return self._name_losses

    def one_error_worse(self, default: Floats, prepay: Floats | None) -> "MigratingLoans":
        """The same loans under these curves, by name and date."""
        return replace(self, loans=self.loans.one_error_worse(default, prepay))

    @cached_property
    def _name_losses(self) -> Floats:
        default = self.loans.default[:, -1]
        of_survivors = np.einsum("nr,nr->n", self.shares[self.rating], self.name_value_lost)
        return self.loans.name_losses() + default * self.name_premium + (1 - default) * of_survivors

    @cached_property
    def name_premium(self) -> Floats:
        """`premium` by name."""
        return self._by_name(self.premium)

    @cached_property
    def name_value_lost(self) -> Floats:
        """`value_lost` by name and rating."""
        return self._by_name(self.value_lost)

    @cached_property
    def _moves(self) -> Flags:
        """By name, whether a rating changes the value of any of its loans."""
        return self._by_name(np.abs(self.value_lost).sum(axis=1)) > 0

    def _by_name(self, by_loan: Floats) -> Floats:
        firsts = self.loans.terms.starts[:-1]
        return by_loan if len(firsts) == len(by_loan) else np.add.reduceat(by_loan, firsts)

    def _with_ratings(self, defaults: Intervals, names: Integers, premium: Floats, value_lost: Floats) -> Outcomes:
        """The arguments are by entry, which is a name or one of its loans. Ratings that cannot be reached drop out."""
        default, today = self.loans.default[names, -1:], self.rating[names, None]
        chances = self.shares[today[:, 0]] * (1 - default) * self._moves[names, None]
        ratings = np.arange(chances.shape[1])
        is_up, is_down = (chances > 0) & (ratings < today), ((chances > 0) & (ratings > today))[:, ::-1]
        upper = Intervals(_starts(is_up), np.minimum(chances.cumsum(axis=1), 1.0)[is_up], value_lost[is_up])

        periods, downgrades = np.diff(defaults.starts), _starts(is_down)
        is_default = np.zeros(len(defaults.amount) + downgrades[-1], np.bool_)
        is_default[np.arange(len(defaults.amount)) + downgrades[:-1].repeat(periods)] = True
        cumulative, amount = np.empty((2, len(is_default)))
        cumulative[is_default], amount[is_default] = defaults.cumulative, defaults.amount + premium.repeat(periods)
        cumulative[~is_default] = np.minimum(default + chances[:, ::-1].cumsum(axis=1), 1.0)[is_down]
        amount[~is_default] = value_lost[:, ::-1][is_down]
        return Outcomes(Intervals(defaults.starts + downgrades, cumulative, amount), np.zeros(len(names)), upper)


def _starts(kept: Flags) -> Integers:
    return np.append(0, np.cumsum(kept.sum(axis=1)))
