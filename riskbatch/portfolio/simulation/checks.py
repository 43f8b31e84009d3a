"""What can be found wrong with portfolios that need simulation, or with a method that cannot do them."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Integers
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import check_factors
from riskbatch.dependence.structural import Structural
from riskbatch.errors import Problem
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.loans import RowOrder, loss_given_default
from riskbatch.portfolio.simulation.firm_paths import check_firms
from riskbatch.portfolio.simulation.requirements import check_sectors, may_need_simulation, takes_matrix, why_simulated
from riskbatch.tables.rows import Finding, Rows


def check_simulations(shard: Shard, order: RowOrder, copulas: dict[str, Copula]) -> tuple[list[Problem], list[Problem]]:
    """Errors and warnings."""
    rows, factors = shard.tables["obligors"], shard.tables.get("factors")
    errors, warnings = rows.problems(_check_lgd_std(shard, order)), []
    if factors is not None and (broken := check_factors(factors)):
        return errors + broken, []
    starts = np.searchsorted(order.portfolio, np.arange(len(order.portfolio_ids) + 1))
    for at, portfolio_id in enumerate(order.portfolio_ids):
        if (copula := copulas.get(portfolio_id)) is None:
            continue
        if factors is not None and not takes_matrix(copula):
            reason = "the input `factors` is not used by this portfolio's copula; only gaussian and student_t use it"
            warnings.append(Problem(reason, group=portfolio_id))
        if may_need_simulation(copula, factors):
            errors += _check_portfolio(shard, rows.take(order.positions[starts[at] : starts[at + 1]]), copula)
    return errors, warnings


def _check_portfolio(shard: Shard, rows: Rows, copula: Copula) -> list[Problem]:
    factors, method = shard.tables.get("factors"), shard.settings.method.name
    findings = check_firms(rows) if isinstance(copula, Structural) else check_sectors(copula, rows, factors)
    if problems := rows.problems(findings):
        return problems
    group = rows.table["portfolio_id"][0].as_py()
    if method in ("recursion", "large_pool") and (cause := why_simulated(copula, rows, factors)):
        return [Problem(_beyond(method, cause), group=group)]
    if copula.lgd_correlation and "base_correlations" in shard.tables:
        return [Problem("base correlations price tranches at fixed LGDs; remove lgd_correlation", group=group)]
    return []


def _beyond(method: str, cause: str) -> str:
    return f'method {method!r} cannot compute a portfolio with {cause}; set method.name to "auto" or "simulation"'


def _check_lgd_std(shard: Shard, order: RowOrder) -> Iterator[Finding]:
    if not (rows := shard.tables["obligors"]).has("lgd_std"):
        return
    std, lgd = rows.numbers("lgd_std", 0.0), loss_given_default(rows)
    reason = "is too large for this lgd: a beta law needs it below sqrt(lgd * (1 - lgd)), and 0 if lgd is 0 or 1"
    yield Finding((std > 0) & (lgd >= 0) & (lgd <= 1) & (std**2 >= lgd * (1 - lgd) * (1 - 1e-12)), "lgd_std", reason)
    random = np.flatnonzero(std[order.positions] > 0)
    firsts: Integers = order.positions[random[np.diff(order.portfolio[random], prepend=-1) > 0]]
    if shard.settings.method.name == "recursion":
        yield Finding(firsts, "lgd_std", _beyond("recursion", "random LGD"))
    elif "base_correlations" in shard.tables and shard.settings.method.name != "large_pool":
        yield Finding(firsts, "lgd_std", "cannot be used with base correlations, which take LGDs as fixed; remove it")
