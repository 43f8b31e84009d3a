"""The input `factor_variances`, and what CreditRisk+ cannot compute."""

from collections.abc import Iterator, Mapping

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.dependence.creditrisk_plus import CREDITRISK_PLUS, FACTOR_VARIANCE, MOST_VARIANCE, CreditRiskPlus
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import FACTORS
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.kernels.loans.payments import amounts_owed
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.loans import RowOrder, join_loans
from riskbatch.portfolio.book.repaying import RepayingLoans
from riskbatch.portfolio.book.schedules import SCHEDULES
from riskbatch.portfolio.loadings.checks import PortfolioLoadings
from riskbatch.portfolio.loadings.weights import uses_loadings
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import Column, Range, TableSchema

FACTOR_VARIANCES = TableSchema(
    name="factor_variances",
    summary="The variances of the gamma factors of creditrisk_plus, whose means are 1.",
    columns=(
        Column("factor", "the factor, as factor_columns or loadings name it", kind="text"),
        Column("variance", "its variance; 0 makes it constant", range=Range(0, MOST_VARIANCE)),
    ),
    id_column="factor",
)
_SLACK = 1e-9
_NAMES_AT_ONCE = 10_000
_VARIES = (
    "has a balance that changes before the horizon, but creditrisk_plus takes one loss an obligor; "
    "give its loans as bullets of one maturity, or choose a copula"
)


def factor_variances(book: Book, shard: Shard) -> Floats:
    """The variance of each factor of a checked book's weights, or of its one factor if it has none."""
    usual = book.copula.factor_variance if isinstance(book.copula, CreditRiskPlus) else None
    listed = _listed(shard.tables.get(FACTOR_VARIANCES.name))
    return np.array([listed.get(name, usual) for name in book.loadings.factors] if book.loadings else [usual], float)


def _listed(rows: Rows | None) -> dict[str, float]:
    return {} if rows is None else dict(zip(rows.objects("factor"), rows.numbers("variance").tolist(), strict=True))


def check_creditrisk_plus_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """An error if the job has variances that no portfolio can use."""
    may_use = "portfolios" in inputs or settings.dependence.get("copula") == CREDITRISK_PLUS.name
    reason = 'inputs.factor_variances needs dependence.copula = "creditrisk_plus"; set that, or remove the input'
    return [Problem(reason)] if FACTOR_VARIANCES.name in inputs and not may_use else []


def check_creditrisk_plus(
    shard: Shard,
    order: RowOrder,
    copulas: Mapping[str, Copula],
    weights: Mapping[str, PortfolioLoadings],
    is_tranched: Flags,
) -> ShardResult:
    """The errors and warnings of the portfolios under CreditRisk+. `weights` are those that are sound so far."""
    outcome, rows, variances = ShardResult(), shard.tables["obligors"], shard.tables.get(FACTOR_VARIANCES.name)
    own = [copulas.get(portfolio_id) for portfolio_id in order.portfolio_ids]
    applies = np.array([isinstance(copula, CreditRiskPlus) for copula in own])
    if (portfolios := shard.tables.get("portfolios")) is not None and portfolios.has(FACTOR_VARIANCE.name):
        others = [
            not isinstance(copulas.get(name), CreditRiskPlus | None) for name in portfolios.objects("portfolio_id")
        ]
        unread = np.flatnonzero(portfolios.filled(FACTOR_VARIANCE.name) & others)
        reason = 'is not read without copula = "creditrisk_plus"'
        outcome.warnings += portfolios.problems([Finding(unread, FACTOR_VARIANCE.name, reason)])
    if variances is not None:
        repeated = Finding(variances.repeated("factor"), "factor", "is repeated; give each factor one row")
        outcome.errors += variances.problems([*check_columns(variances, FACTOR_VARIANCES.columns), repeated])
    if outcome.errors or not applies.any():
        return outcome
    is_random = applies[order.portfolio] & (rows.numbers("lgd_std", 0.0)[order.positions] > 0)
    reason = "cannot be used with creditrisk_plus, which takes LGDs as fixed; remove it, or choose a copula"
    outcome.errors += rows.problems([Finding(order.first_of_each(is_random), "lgd_std", reason)])
    listed = _listed(variances)
    for portfolio_id, copula, has_tranches in zip(order.portfolio_ids, own, is_tranched, strict=True):
        if isinstance(copula, CreditRiskPlus):
            outcome.errors += [Problem(why, group=portfolio_id) for why in _obstacles(shard, copula, has_tranches)]
            if portfolio_id in weights:
                outcome.errors += _check_shares(weights[portfolio_id], copula, listed)
                outcome.warnings += _doubt_spellings(weights[portfolio_id], listed)
            elif listed and not uses_loadings(shard):
                reason = "the input `factor_variances` is not used, as there is no factor_columns or `loadings`"
                outcome.warnings.append(Problem(reason, group=portfolio_id))
    return outcome


def _obstacles(shard: Shard, copula: CreditRiskPlus, has_tranches: bool) -> Iterator[str]:
    if (name := shard.settings.method.name) not in ("auto", "recursion"):
        yield f'method {name!r} cannot compute creditrisk_plus; set method.name to "auto"'
    if has_tranches:
        yield "creditrisk_plus cannot price tranches, as a loss can pass the exposure; remove them or choose a copula"
    if FACTORS.name in shard.tables:
        yield "creditrisk_plus cannot use the input `factors`, as its own are independent; run it in another job"
    if copula.factor_variance is None and not uses_loadings(shard):
        yield "dependence.factor_variance is missing; give the variance of the one factor, or name factor_columns"


def _check_shares(own: PortfolioLoadings, copula: CreditRiskPlus, listed: Mapping[str, float]) -> list[Problem]:
    loadings = own.loadings
    reason = "is a weight below 0, but under creditrisk_plus weights are shares of a default rate; give 0 to 1"
    problems = own.at_entries(loadings.weight < 0, reason, "weight")
    too_large = np.add.reduceat(loadings.weight, loadings.starts[:-1]) > 1 + _SLACK
    reason = "starts weights that add up to more than 1, but under creditrisk_plus they are shares; scale them down"
    problems += own.at_names(too_large, reason)
    if copula.factor_variance is None:
        mend = "list it in the input `factor_variances`, set dependence.factor_variance"
        problems += own.unknown_factors(list(listed), "is a factor without a variance", mend)
    return problems


def _doubt_spellings(own: PortfolioLoadings, listed: Mapping[str, float]) -> Iterator[Problem]:
    """A factor that is listed in other letters would quietly get `factor_variance`."""
    spellings = {"".join(label.casefold().split()): label for label in listed}
    for place, label in enumerate(own.loadings.factors):
        if label not in listed and (like := spellings.get("".join(label.casefold().split()))):
            first = np.arange(len(own.loadings.factor)) == np.argmax(own.loadings.factor == place)
            yield from own.at_entries(first, f"does not get the variance of {like!r}; if it should, spell them alike")


def check_last_balances(shard: Shard, copulas: Mapping[str, Copula]) -> list[Problem]:
    """For a shard without other errors, one for each name under CreditRisk+ whose loss ends unlike it starts."""
    rows, poisson = shard.tables["obligors"], [name for name, c in copulas.items() if isinstance(c, CreditRiskPlus)]
    may_repay = any(map(rows.has, ("amortisation", "loan_id"))) or SCHEDULES.name in shard.tables
    if not (poisson and may_repay) or (terms := (names := join_loans(shard)).loans.terms) is None:
        return []
    until = np.minimum(shard.settings.horizon.years, names.rows.numbers("maturity", np.inf))
    last = amounts_owed(terms, np.arange(len(until)), until)[1]
    applies = np.isin(names.portfolio_ids, poisson).repeat(np.diff(names.starts))
    varies = applies & (np.abs(last - names.loss) > 1e-12 * names.loss)
    return names.rows.problems([Finding(varies, "obligor_id", _VARIES)])


def varying_amounts(book: Book) -> list[Problem]:
    """An error for each name whose loss at default changes before the last date, even if it changes back."""
    if not isinstance(loans := book.outcomes, RepayingLoans):
        return []
    varies = np.zeros(len(book.count), np.bool_)
    for names in np.array_split(np.arange(len(varies)), len(varies) // _NAMES_AT_ONCE + 1):
        periods = loans.periods(len(loans.dates) - 1, names)
        owners = names.repeat(np.diff(periods.starts))
        varies[owners[np.abs(periods.loss - book.loss[owners]) > 1e-12 * book.loss[owners]]] = True
    return book.rows.problems([Finding(varies, "obligor_id", _VARIES)])
