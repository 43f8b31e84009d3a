"""What makes a portfolio need simulation, and what it then asks of the rows."""

from collections.abc import Iterator, Mapping

import numpy as np

from riskbatch.arrays import Flags, Integers
from riskbatch.dependence.interface import Copula
from riskbatch.dependence.sectors import check_factors, factor_sectors
from riskbatch.dependence.structural import Structural
from riskbatch.errors import Problem
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.portfolio.book.copulas import takes_matrix
from riskbatch.portfolio.book.loans import RowOrder, loss_given_default
from riskbatch.portfolio.simulation.layout import sector_correlations, sector_setting
from riskbatch.portfolio.simulation.sources.firm_paths import check_firms
from riskbatch.tables.checks import suggestion
from riskbatch.tables.rows import Finding, Rows

MOST_SECTORS = 2000


def may_need_simulation(copula: Copula, factors: Rows | None) -> bool:
    """False if the copula surely has one factor: a quick test that spares most portfolios a look at their rows."""
    has_factors = copula.has_loadings or sector_setting(copula, factors)
    return bool(copula.lgd_correlation or has_factors) or isinstance(copula, Structural)


def why_simulated(copula: Copula, rows: Rows, factors: Rows | None) -> str | None:
    """The part of one portfolio's dependence that an integral over a single factor cannot hold, or None."""
    if isinstance(copula, Structural):
        return "copula 'structural'"
    if copula.lgd_correlation:
        return "lgd_correlation"
    if copula.has_loadings:
        return "factor_columns or `loadings`"
    is_nested = (copula.sector_alpha or 1) < 1
    return (
        sector_setting(copula, factors) if is_nested or sector_correlations(copula, rows, factors).min() < 1 else None
    )


def check_dependence(
    shard: Shard, order: RowOrder, copulas: Mapping[str, Copula]
) -> tuple[ShardResult, dict[str, Copula]]:
    """What is wrong with the sectors and firms that the copulas call for; and the copulas of the sound portfolios."""
    rows, factors = shard.tables["obligors"], shard.tables.get("factors")
    if factors is not None and (broken := check_factors(factors)):
        return ShardResult(errors=broken), {}
    outcome, sound = ShardResult(), {}
    for portfolio, portfolio_id in enumerate(order.portfolio_ids):
        if (copula := copulas.get(portfolio_id)) is None:
            continue
        if factors is not None and not takes_matrix(copula):
            reason = "the input `factors` is not used by this portfolio's copula; only gaussian and student_t use it"
            outcome.warnings.append(Problem(reason, group=portfolio_id))
        if may_need_simulation(copula, factors) and not copula.has_loadings:
            own = rows.take(order.positions_of(portfolio))
            findings = check_firms(own) if isinstance(copula, Structural) else _check_sectors(copula, own, factors)
            if problems := own.problems(findings):
                outcome.errors += problems
                continue
        sound[portfolio_id] = copula
    return outcome, sound


def check_lgd_std(rows: Rows) -> Iterator[Finding]:
    """The rows whose `lgd_std` no beta law with their mean can have."""
    if not rows.has("lgd_std"):
        return
    std, lgd = rows.numbers("lgd_std", 0.0), loss_given_default(rows)
    reason = "is too large for this lgd: a beta law needs it below sqrt(lgd * (1 - lgd)), and 0 if lgd is 0 or 1"
    yield Finding((std > 0) & (lgd >= 0) & (lgd <= 1) & (std**2 >= lgd * (1 - lgd) * (1 - 1e-12)), "lgd_std", reason)


def first_random_lgds(rows: Rows, order: RowOrder) -> Integers:
    """The position of each portfolio's first row with a random LGD, where it has one."""
    if not rows.has("lgd_std"):
        return order.positions[:0]
    return order.first_of_each(rows.numbers("lgd_std", 0.0)[order.positions] > 0)


def check_base_correlations(shard: Shard, order: RowOrder, copulas: Mapping[str, Copula]) -> list[Problem]:
    """An error for each portfolio whose LGDs would be simulated while base correlations take them as fixed."""
    if "base_correlations" not in shard.tables:
        return []
    rows = shard.tables["obligors"]
    reason = "cannot be used with base correlations, which take LGDs as fixed; remove it"
    return rows.problems([Finding(first_random_lgds(rows, order), "lgd_std", reason)]) + [
        Problem("base correlations price tranches at fixed LGDs; remove lgd_correlation", group=portfolio_id)
        for portfolio_id, copula in copulas.items()
        if copula.lgd_correlation
    ]


def _check_sectors(copula: Copula, rows: Rows, factors: Rows | None) -> Iterator[Finding]:
    """For one portfolio. `factors` has passed its own check."""
    if (setting := sector_setting(copula, factors)) is None:
        return
    codes, sectors = rows.codes("sector")
    first: Flags = np.arange(len(rows)) == 0
    reason = f"is missing; with {setting} every obligor needs a sector"
    yield Finding(codes < 0 if sectors else first, "sector", reason)
    if len(sectors) > MOST_SECTORS:
        yield Finding(first, "sector", f"is one of {len(sectors):,} sectors; merge them into at most {MOST_SECTORS:,}")
    elif factors is not None and takes_matrix(copula):
        if copula.sector_correlation is not None:
            yield Finding(first, None, "has both sector_correlation and the input `factors`; give one of them")
        known = factor_sectors(factors)
        for sector in sorted(set(sectors).difference(known)):
            mend = suggestion(sector, known) if len(known) <= 20 else "add its row and column"
            yield Finding(codes == sectors.index(sector), "sector", f"is not in the input `factors`; {mend}")
    elif (copula.sector_correlation or 0.0) * (len(sectors) - 1) < -1 - 1e-12:
        least = -1 / (len(sectors) - 1)
        reason = f"is one of {len(sectors)} sectors, so sector_correlation must be at least {least:.4g}; raise it"
        yield Finding(first, "sector", reason)
