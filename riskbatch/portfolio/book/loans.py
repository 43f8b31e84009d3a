"""A shard's obligors in one fixed order, with each obligor's loans joined into one name."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.job.workload import Shard
from riskbatch.kernels.loans.payments import Terms
from riskbatch.models.market.dates import with_maturity_in_years
from riskbatch.portfolio.book.currencies import FX_RATES, loan_fx_rates
from riskbatch.portfolio.book.schedules import SCHEDULES, loan_schedules
from riskbatch.portfolio.book.terms import further_drawing, loan_terms
from riskbatch.tables.ranking import rises
from riskbatch.tables.rows import Rows


@dataclass(frozen=True)
class RowOrder:
    """Rows by portfolio, obligor and loan, so that nothing depends on the order of the input."""

    positions: Integers
    portfolio_ids: list[str]
    portfolio: Integers
    """In that order, each row's place among the portfolio ids."""
    opens_obligor: Flags
    loan: Integers
    """May be empty if no obligor has two rows."""

    def positions_of(self, portfolio: int) -> Integers:
        """The positions of one portfolio's rows, given its place among the portfolio ids."""
        first, end = np.searchsorted(self.portfolio, [portfolio, portfolio + 1])
        return self.positions[first:end]

    def first_of_each(self, chosen: Flags) -> Integers:
        """The position of each portfolio's first chosen row. `chosen` is in this order."""
        places = np.flatnonzero(chosen)
        return self.positions[places[np.diff(self.portfolio[places], prepend=-1) > 0]]


def row_order(rows: Rows) -> RowOrder:
    """The order of these rows of `obligors` by portfolio, obligor and loan."""
    portfolio, portfolio_ids = rows.codes("portfolio_id")
    steps = np.diff(portfolio)
    if rows.has("obligor_id") and steps.min(initial=0) == 0 and rises(rows.cells("obligor_id"), steps > 0):
        return RowOrder(np.arange(len(rows)), portfolio_ids, portfolio, np.ones(len(rows), np.bool_), portfolio[:0])
    obligor, obligor_ids = rows.ranks("obligor_id")
    loan, loan_ids = rows.ranks("loan_id")
    key = portfolio * (len(obligor_ids) + 1) + obligor + 1
    positions = np.lexsort((loan, key)) if len(loan_ids) else _stable_order(key)
    opens_obligor = np.diff(key[positions], prepend=-1) != 0
    return RowOrder(positions, portfolio_ids, portfolio[positions], opens_obligor, loan[positions])


def _stable_order(keys: Integers) -> Integers:
    """Distinct keys with few gaps need no sorting: each goes to its own slot."""
    if len(keys) and keys.min() >= 0 and (last := keys.max()) < 4 * len(keys):
        slots = np.full(last + 1, -1)
        slots[keys] = np.arange(len(keys))
        if len(order := slots[slots >= 0]) == len(keys):
            return order
    return np.argsort(keys, kind="stable")


def loss_given_default(rows: Rows) -> Floats:
    """By row, the share of exposure lost on default: `lgd`, or else 1 - `recovery`."""
    if not rows.has("recovery"):
        return rows.numbers("lgd")
    return np.where(rows.filled("lgd"), rows.numbers("lgd"), 1 - rows.numbers("recovery"))


def current_exposure(rows: Rows) -> Floats:
    """By row, what is owed on a default at time 0, in the row's currency."""
    return rows.numbers("exposure") + further_drawing(rows) if rows.has("undrawn") else rows.numbers("exposure")


class Loans(NamedTuple):
    """A shard's loans, name after name. Amounts are by loan, for one copy at time 0, in the job's currency."""

    rows: Rows
    """With `maturity` in years, however it was given."""
    starts: Integers
    """Where each name's loans begin, and where the last name's end."""
    exposure: Floats
    loss: Floats
    terms: Terms | None
    """None if each name owes one amount until its maturity."""


@dataclass(frozen=True)
class Names:
    """A shard's obligors, portfolio after portfolio. Arrays are by name and in money, for one copy at time 0."""

    rows: Rows
    """Each obligor's first loan, with the LGD of all its loans and the last of their maturities, in years."""
    exposure: Floats
    loss: Floats
    loss_std: Floats | None
    """Of the loss given default. The LGDs of one obligor's loans move together, so theirs add up."""
    portfolio_ids: list[str]
    starts: Integers
    """Where each portfolio's names begin, and where the last end."""
    loans: Loans


def join_loans(shard: Shard) -> Names:
    """The names of a checked shard's `obligors`, each with the exposures and losses of its loans added up."""
    order = row_order(shard.tables["obligors"])
    loans = _loans(shard, order)
    rows, exposure, loss, firsts = loans.rows, loans.exposure, loans.loss, loans.starts[:-1]
    loss_std = exposure * rows.numbers("lgd_std", 0.0) if rows.has("lgd_std") else None
    names = rows.take(firsts)
    if len(firsts) < len(rows):
        several = np.diff(loans.starts) > 1
        exposure, loss = np.add.reduceat(exposure, firsts), np.add.reduceat(loss, firsts)
        loss_std = None if loss_std is None else np.add.reduceat(loss_std, firsts)
        # Models that use the recovery get that of the obligor as a whole.
        lgd = np.divide(loss, exposure, out=loss_given_default(names), where=several & (exposure > 0))
        whole = {"lgd": pa.array(lgd)}
        if rows.has("maturity"):
            last = np.maximum.reduceat(rows.numbers("maturity", np.inf), firsts)
            whole["maturity"] = pa.array(last, mask=np.isinf(last))
        kept = {name: names.table[name] for name in names.table.column_names if name != "recovery"}
        names = Rows(names.schema, pa.table(kept | whole))
    starts = np.searchsorted(order.portfolio[firsts], np.arange(len(order.portfolio_ids) + 1))
    return Names(names, exposure, loss, loss_std, order.portfolio_ids, starts, loans)


def _loans(shard: Shard, order: RowOrder) -> Loans:
    market = shard.settings.market
    rows = with_maturity_in_years(shard.tables["obligors"].take(order.positions), market)
    starts = np.append(np.flatnonzero(order.opens_obligor), len(rows))
    fx_rate, lgd = loan_fx_rates(rows, shard.tables.get(FX_RATES.name), market), loss_given_default(rows)
    exposure, terms = fx_rate * current_exposure(rows), None
    maturities_may_differ = rows.has("maturity") and not order.opens_obligor.all()
    if rows.has("amortisation") or SCHEDULES.name in shard.tables or maturities_may_differ:
        terms = terms_of_loans(shard, rows, starts)
    return Loans(rows, starts, exposure, exposure * lgd, terms)


def terms_of_loans(shard: Shard, rows: Rows, starts: Integers) -> Terms:
    """The terms of the shard's loans, given the `rows` and `starts` of its `Loans`."""
    market = shard.settings.market
    fx_rate = loan_fx_rates(rows, shard.tables.get(FX_RATES.name), market)
    schedules = loan_schedules(shard.tables.get(SCHEDULES.name), rows, market)
    return loan_terms(rows, starts, fx_rate, loss_given_default(rows), schedules, market.valuation_date)
