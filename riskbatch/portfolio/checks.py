"""Everything that can be found wrong with a shard of portfolios before computing."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Flags
from riskbatch.dependence.elliptical import Gaussian
from riskbatch.dependence.interface import Copula
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.models.curves import check_model_tables, check_models
from riskbatch.models.market.discount import check_discount_curve
from riskbatch.models.model import Context
from riskbatch.models.obligors import BASEL_TERMS, LOAN_TERMS
from riskbatch.portfolio.book.copulas import portfolio_copulas
from riskbatch.portfolio.book.loan_checks import check_loans
from riskbatch.portfolio.book.loans import RowOrder, current_exposure, row_order
from riskbatch.portfolio.creditrisk_plus.inputs import check_creditrisk_plus, check_last_balances
from riskbatch.portfolio.loadings.checks import check_loadings
from riskbatch.portfolio.methods import check_methods
from riskbatch.portfolio.regulatory.table import check_regulatory
from riskbatch.portfolio.segments.labels import check_segments
from riskbatch.portfolio.sensitivities.checks import check_sensitivities
from riskbatch.portfolio.tranches.base_correlation import check_curves
from riskbatch.portfolio.tranches.baskets import check_baskets
from riskbatch.portfolio.tranches.checks import check_tranches, doubtful_tranches, refuse_options
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows, distinct_rows

MOST_NAME_DATES = 250_000_000
_OWN_TO_A_LOAN = (
    *("portfolio_id", "obligor_id", "loan_id", "exposure", "lgd", "recovery", "lgd_std", "maturity"),
    *(column.name for column in (*LOAN_TERMS, *BASEL_TERMS)),
)


def check_portfolios(shard: Shard) -> ShardResult:
    """The errors and warnings of a shard's obligors and side tables, without any result table."""
    rows, context = shard.tables["obligors"], Context(shard.settings, shard.tables)
    order = row_order(rows)
    copulas, problems = portfolio_copulas(shard, order.portfolio_ids)
    errors, warnings = check_models(rows, context)
    errors += [*check_columns(rows, rows.schema.columns), *_check_lgd(rows), *_check_siblings(rows, order)]
    errors += [*_check_size(order, len(shard.settings.horizon.dates())), *check_segments(shard, order)]
    missing, unused = _check_correlation(rows, order, copulas)
    is_tranched = _have_tranches(shard, order.portfolio_ids)
    if (tranches := shard.tables.get("tranches")) is not None:
        problems += tranches.problems(check_tranches(tranches, shard.settings))
        problems += refuse_options(tranches, order.portfolio_ids, "a portfolio of obligors")
        errors.append(_check_tranched_exposure(rows, order, is_tranched))
    problems += check_model_tables(context) + check_curves(shard, order.portfolio_ids)
    of_loadings, weights = check_loadings(shard, order, copulas)
    problems += of_loadings
    of_loans, of_methods = check_loans(shard, order, is_tranched), check_methods(shard, order, copulas)
    of_curve = check_discount_curve(shard)
    outcome = ShardResult(
        errors=rows.problems([*errors, missing]) + of_loans.errors + of_curve.errors + problems + of_methods.errors,
        warnings=rows.problems([*warnings, unused]) + of_loans.warnings + of_curve.warnings + of_methods.warnings,
        seconds=of_methods.seconds,
    )
    if tranches is not None:
        outcome.errors += check_baskets(shard, copulas, outcome.errors)
        outcome.errors += check_sensitivities(shard, order, copulas, is_tranched, outcome.errors)
        outcome.warnings += doubtful_tranches(tranches)
    for own in (check_creditrisk_plus(shard, order, copulas, weights, is_tranched), check_regulatory(shard, order)):
        outcome.errors += own.errors
        outcome.warnings += own.warnings
    outcome.errors = outcome.errors or check_last_balances(shard, copulas)
    return outcome


def _check_size(order: RowOrder, dates: int) -> Iterator[Finding]:
    """A portfolio's exit curves are held whole, by name and date."""
    if len(order.portfolio) * dates <= MOST_NAME_DATES:
        return
    is_large = np.bincount(order.portfolio, order.opens_obligor) * dates > MOST_NAME_DATES
    reason = (
        f"starts a portfolio whose names times {dates:,} dates pass the limit of {MOST_NAME_DATES:,}; "
        "take a longer horizon.step, or give identical names as one row with a count"
    )
    yield Finding(order.first_of_each(is_large[order.portfolio]), None, reason)


def _check_lgd(rows: Rows) -> Iterator[Finding]:
    yield Finding(~rows.filled("lgd") & ~rows.filled("recovery"), "lgd", "is missing; give lgd or recovery")
    if rows.has("lgd") and rows.has("recovery"):
        apart = np.abs(rows.numbers("lgd") + rows.numbers("recovery") - 1) > 1e-6
        yield Finding(apart, "recovery", "and lgd do not add up to 1; give only one of them")


def _check_siblings(rows: Rows, order: RowOrder) -> Iterator[Finding]:
    if order.opens_obligor.all():
        return
    later = np.flatnonzero(~order.opens_obligor & rows.filled("obligor_id")[order.positions])
    repeated = (order.loan[later] == order.loan[later - 1]) | (order.loan[later - 1] < 0)
    mend = (
        'is repeated in its portfolio; if such rows are loans of one obligor, set loan_ids = "rows" for this input, '
        "or give each its own loan_id"
    )
    yield Finding(order.positions[np.union1d(later[repeated], later[repeated] - 1)], "obligor_id", mend)
    loans, earlier = order.positions[later[~repeated]], order.positions[later[~repeated] - 1]
    if not len(loans):
        return
    reason = "differs between the loans of this obligor, which may differ only in amounts, LGD and terms"
    for name in (name for name in rows.names if name not in (*_OWN_TO_A_LOAN, *rows.schema.plain_labels)):
        column, cells = rows.schema.column(name), rows.cells(name)
        # Cells that are stored differently may still agree, as an empty one does with the default.
        if column is not None and not cells.take(loans).equals(cells.take(earlier)):
            both = rows.take(np.concatenate([loans, earlier]))
            kinds = distinct_rows([both.parameters([column])[name]])[1]
            yield Finding(loans[kinds[: len(loans)] != kinds[len(loans) :]], name, reason)


def _check_correlation(rows: Rows, order: RowOrder, copulas: dict[str, Copula]) -> tuple[Finding, Finding]:
    """The rows that lack a correlation, and the first row of each portfolio whose copula ignores the column."""
    own = [copulas.get(portfolio_id) for portfolio_id in order.portfolio_ids]
    needs = np.array([isinstance(copula, Gaussian) and copula.correlation is None for copula in own])
    ignores = np.array([copula is not None and not isinstance(copula, Gaussian) for copula in own])
    filled = rows.filled("correlation")[order.positions]
    missing = order.positions[needs[order.portfolio] & ~filled]
    unused = order.first_of_each(ignores[order.portfolio] & filled)
    return (
        Finding(missing, "correlation", "is missing; fill it, or set dependence.correlation"),
        Finding(unused, "correlation", "is not used by this portfolio's copula"),
    )


def _have_tranches(shard: Shard, portfolio_ids: list[str]) -> Flags:
    """By portfolio, whether it has tranches or baskets to price, or quotes of tranches to fit."""
    tables = [
        rows
        for name, rows in shard.tables.items()
        if name == "tranches" or (name == "quotes" and rows.has("detachment"))
    ]
    owners = {owner for rows in tables for owner in rows.objects("portfolio_id")}
    return np.array([None in owners or portfolio_id in owners for portfolio_id in portfolio_ids], np.bool_)


def _check_tranched_exposure(rows: Rows, order: RowOrder, tranched: Flags) -> Finding:
    empty = np.bincount(order.portfolio, current_exposure(rows)[order.positions] != 0) == 0
    reason = "is 0 throughout this portfolio, so its tranches have no notional; remove the portfolio"
    return Finding(order.first_of_each((tranched & empty)[order.portfolio]), "exposure", reason)
