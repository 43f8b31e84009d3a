"""What can be wrong with obligors' weights on factors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from riskbatch.arrays import Flags, Integers
from riskbatch.dependence.factor_columns import factor_columns
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import FACTORS, check_factors, factor_sectors
from riskbatch.errors import Problem
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.copulas import takes_matrix, why_without_loadings
from riskbatch.portfolio.book.loans import RowOrder
from riskbatch.portfolio.loadings.returns import factor_matrix, unit_weights
from riskbatch.portfolio.loadings.weights import LOADINGS, Loadings, matching_names, traced_loadings, uses_loadings
from riskbatch.tables.checks import check_columns, suggestion
from riskbatch.tables.rows import Finding, Rows

MOST_FACTORS = 2000
_FACTORS_LISTED = 20


class ShardLoadings:
    """The weights of a shard's obligors, which may be faulty, with the cells that they come from."""

    def __init__(self, shard: Shard, order: RowOrder) -> None:
        self.names = shard.tables["obligors"].take(order.positions[order.opens_obligor])
        self.rows = shard.tables.get(LOADINGS.name)
        self.columns = list(factor_columns(shard.settings.dependence))
        self.loadings, self.origins = traced_loadings(shard, self.names)
        self.name = self.loadings.name
        self.portfolio = order.portfolio[order.opens_obligor]
        self.portfolio_ids = order.portfolio_ids

    def problems(self, entries: Integers, reason: str, column: str = "factor") -> list[Problem]:
        """A problem in the portfolio of each entry, at its label on the tape or in this column of `loadings`."""
        row, place = self.origins.row[entries], self.origins.column[entries]
        problems = self.names.problems(
            Finding(self.name[entries[place == at]], self.names.schema.label_column(name), reason)
            for at, name in enumerate(self.columns)
        )
        if self.rows is not None:
            owners = self.portfolio[self.name[entries[row >= 0]]]
            found = self.rows.problems([Finding(row[row >= 0], column, reason)])
            problems += [replace(p, group=self.portfolio_ids[at]) for p, at in zip(found, owners, strict=True)]
        return problems

    def of_portfolio(self, portfolio: int) -> "PortfolioLoadings":
        """The part of the portfolio at this place among the ids."""
        first, end = np.searchsorted(self.portfolio, [portfolio, portfolio + 1])
        return PortfolioLoadings(self, slice(first, end), self.loadings.take(slice(first, end)))


@dataclass(frozen=True)
class PortfolioLoadings:
    """One portfolio's weights, with the means to place a problem."""

    shard: ShardLoadings
    span: slice
    loadings: Loadings

    def at_entries(self, chosen: Flags, reason: str, column: str = "factor") -> list[Problem]:
        """A problem for each chosen entry."""
        return self.shard.problems(self.shard.loadings.starts[self.span.start] + np.flatnonzero(chosen), reason, column)

    def at_names(self, chosen: Flags, reason: str) -> list[Problem]:
        """A problem with the weights of each chosen name, at its first entry."""
        firsts = np.zeros(len(self.loadings.weight), np.bool_)
        firsts[self.loadings.starts[:-1][chosen]] = True
        return self.at_entries(firsts, reason, "weight")

    def unknown_factors(self, known: list[str], lack: str, mend: str) -> list[Problem]:
        """A problem for each entry whose factor is not `known`, with a likely spelling if there is one."""
        problems = []
        for label in sorted(set(self.loadings.factors).difference(known)):
            hint = suggestion(label, known) if 0 < len(known) <= _FACTORS_LISTED else ""
            chosen = self.loadings.factor == self.loadings.factors.index(label)
            problems += self.at_entries(chosen, f"{lack}; {mend}" + f", or {hint}" * bool(hint))
        return problems


def check_loadings(
    shard: Shard, order: RowOrder, copulas: Mapping[str, Copula]
) -> tuple[list[Problem], dict[str, PortfolioLoadings]]:
    """The errors in the weights of a shard's obligors; and the weights of the portfolios that have none."""
    if not uses_loadings(shard):
        return [], {}
    found, factors = ShardLoadings(shard, order), shard.tables.get(FACTORS.name)
    problems = [*_check_rows(found), *_check_cells(found, shard.tables["obligors"], order)]
    failed, sound = {problem.group for problem in problems}, {}
    if None in failed or (factors is not None and check_factors(factors)):
        return problems, {}
    for portfolio, portfolio_id in enumerate(order.portfolio_ids):
        if portfolio_id in failed or (copula := copulas.get(portfolio_id)) is None:
            continue
        own = found.of_portfolio(portfolio)
        if reason := why_without_loadings(copula, has_matrix=factors is not None) or _too_many(own.loadings):
            problems.append(Problem(reason, group=portfolio_id))
        elif takes_matrix(copula) and (faults := _check_returns(own, copula, factors, portfolio_id)):
            problems += faults
        else:
            sound[portfolio_id] = own
    return problems, sound


def _too_many(loadings: Loadings) -> str | None:
    count = len(loadings.factors)
    return f"has {count:,} factors; merge them into at most {MOST_FACTORS:,}" if count > MOST_FACTORS else None


def _check_rows(found: ShardLoadings) -> list[Problem]:
    """The batch looks through all shards for the obligor of a row without a portfolio."""
    if (rows := found.rows) is None:
        return []
    is_matched = np.bincount(matching_names(rows, found.names)[0], minlength=len(rows)) > 0
    unknown = ~is_matched & rows.filled("portfolio_id") & rows.filled("obligor_id")
    reason = "matches no row of obligors in its portfolio; correct it or remove the row"
    problems = rows.problems([*check_columns(rows, LOADINGS.columns), Finding(unknown, "obligor_id", reason)])
    repeats = 1 + np.flatnonzero((np.diff(found.name) == 0) & (np.diff(found.loadings.factor) == 0))
    repeats = repeats[found.origins.row[repeats] >= 0]
    return problems + found.problems(repeats, "is given twice for this obligor; keep one row")


def _check_cells(found: ShardLoadings, loans: Rows, order: RowOrder) -> Iterator[Problem]:
    names, has_rows = found.names, np.zeros(len(found.names), np.bool_)
    if found.rows is not None:
        has_rows[matching_names(found.rows, names)[1]] = True
    if not found.columns:
        reason = "has no row in `loadings`; add one, or name the columns of its factors in dependence.factor_columns"
        yield from names.problems([Finding(~has_rows & names.filled("obligor_id"), "obligor_id", reason)])
    owner = np.cumsum(order.opens_obligor) - 1
    for place, name in enumerate(found.columns):
        column, codes = names.schema.label_column(name), loans.labels(name)[0][order.positions]
        own = codes[order.opens_obligor]
        reason = "is empty, so the obligor lacks a factor; fill it, set `defaults`, or give it rows in `loadings`"
        yield from names.problems([Finding(~has_rows & (own < 0), column, reason)])
        reason = "differs between the loans of this obligor, which default together and so share their factors"
        yield from loans.problems([Finding(order.positions[~has_rows[owner] & (codes != own[owner])], column, reason)])
        yield from _check_shared_labels(found, place)


def _check_shared_labels(found: ShardLoadings, place: int) -> Iterator[Problem]:
    """Within a portfolio, the first use of each label of this column that an earlier column has too."""
    if not place:
        return
    keys = found.portfolio[found.name] * len(found.loadings.factors) + found.loadings.factor
    own, name = np.flatnonzero(found.origins.column == place), found.columns[place]
    for earlier, other in enumerate(found.columns[:place]):
        shared = own[np.isin(keys[own], keys[found.origins.column == earlier])]
        mend = f"rename it in one of them with `labels` for this input, under {name} or {other}"
        reason = f"is also a label of {other}, and the two would be one factor; {mend}"
        yield from found.problems(shared[np.unique(keys[shared], return_index=True)[1]], reason)


def _check_returns(own: PortfolioLoadings, copula: Copula, factors: Rows | None, portfolio_id: str) -> list[Problem]:
    loadings, count = own.loadings, len(own.loadings.factors)
    if factors is not None:
        lack = "is not in the input `factors`"
        if problems := own.unknown_factors(factor_sectors(factors), lack, "add its row and column"):
            return problems
    elif (copula.sector_correlation or 0.0) * (count - 1) < -1 - 1e-12:
        reason = f"has {count} factors, so sector_correlation must be at least {-1 / (count - 1):.4g}; raise it"
        return [Problem(reason, group=portfolio_id)]
    unit = unit_weights(loadings, factor_matrix(loadings, copula, factors))
    cancels = np.bincount(unit.name, unit.weight != 0, len(unit.starts) - 1) == 0
    if not cancels.any():
        return []
    names = own.shard.names.take(np.arange(own.span.start, own.span.stop))
    is_correlated = names.numbers("correlation", float(bool(copula.correlation))) > 0
    reason = "leaves the obligor no factor, as its weights are 0 or cancel; change them, or give it a correlation of 0"
    return own.at_names(cancels & is_correlated, reason)
