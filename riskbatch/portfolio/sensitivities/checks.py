"""The jobs and portfolios whose sensitivities cannot be computed."""

from collections.abc import Mapping

from riskbatch.arrays import Flags
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import FACTORS
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard
from riskbatch.portfolio.book.loans import RowOrder
from riskbatch.portfolio.simulation.requirements import may_need_simulation, why_simulated

_SCENARIOS = "remove measures.sensitivities and move the obligors that matter in scenarios"


def check_job_sensitivities(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """The errors of a job that asks for sensitivities without tranches of obligors, or without the recursion."""
    if not settings.measures.sensitivities:
        return []
    if "obligors" not in inputs:
        return [
            Problem("measures.sensitivities need obligors, as a pool has no single names; remove it, and use scenarios")
        ]
    if "tranches" not in inputs:
        return [Problem("measures.sensitivities are those of tranches; add the input `tranches`, or remove it")]
    if (name := settings.method.name) not in ("auto", "recursion"):
        return [
            Problem(f"measures.sensitivities need the recursion, not {name!r}; leave method.name out, or {_SCENARIOS}")
        ]
    return []


def check_sensitivities(
    shard: Shard, order: RowOrder, copulas: Mapping[str, Copula], is_tranched: Flags, known: list[Problem]
) -> list[Problem]:
    """An error for each portfolio with tranches that is simulated. Those with `known` errors are passed over."""
    failed = {problem.group for problem in known}
    if not shard.settings.measures.sensitivities or None in failed:
        return []
    rows, factors, problems = shard.tables["obligors"], shard.tables.get(FACTORS.name), []
    is_random = rows.numbers("lgd_std", 0.0) > 0
    for portfolio, portfolio_id in enumerate(order.portfolio_ids):
        if portfolio_id in failed or not is_tranched[portfolio]:
            continue
        copula, own = copulas[portfolio_id], order.positions_of(portfolio)
        cause = why_simulated(copula, rows.take(own), factors) if may_need_simulation(copula, factors) else None
        if cause := cause or ("lgd_std" if is_random[own].any() else None):
            reason = f"sensitivities need the recursion, but with {cause} this portfolio is simulated; {_SCENARIOS}"
            problems.append(Problem(reason, group=portfolio_id))
    return problems
