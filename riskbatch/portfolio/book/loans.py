"""A shard's obligors in one fixed order, with each obligor's loans joined into one name."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags, Floats, Integers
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


@dataclass(frozen=True)
class Names:
    """A shard's obligors, portfolio after portfolio. Arrays are by name and in money, for one copy of the name."""

    rows: Rows
    """Each obligor's first loan."""
    exposure: Floats
    loss: Floats
    loss_std: Floats | None
    """Of the loss given default. The LGDs of one obligor's loans move together, so theirs add up."""
    portfolio_ids: list[str]
    starts: Integers
    """Where each portfolio's names begin, and where the last end."""


def join_loans(rows: Rows) -> Names:
    """The names of checked rows of `obligors`, each with the exposures and losses of its loans added up."""
    order = row_order(rows)
    rows = rows.take(order.positions)
    exposure = rows.numbers("exposure")
    loss = exposure * loss_given_default(rows)
    loss_std = exposure * rows.numbers("lgd_std", 0.0) if rows.has("lgd_std") else None
    firsts = np.flatnonzero(order.opens_obligor)
    names = rows.take(firsts)
    if len(firsts) < len(rows):
        several = np.diff(firsts, append=len(rows)) > 1
        exposure, loss = np.add.reduceat(exposure, firsts), np.add.reduceat(loss, firsts)
        loss_std = None if loss_std is None else np.add.reduceat(loss_std, firsts)
        # Models that use the recovery get that of the obligor as a whole.
        lgd = np.divide(loss, exposure, out=loss_given_default(names), where=several & (exposure > 0))
        table = names.table.drop_columns([name for name in ("lgd", "recovery") if name in names.names])
        names = Rows(names.schema, table.append_column("lgd", pa.array(lgd)))
    starts = np.searchsorted(order.portfolio[firsts], np.arange(len(order.portfolio_ids) + 1))
    return Names(names, exposure, loss, loss_std, order.portfolio_ids, starts)
