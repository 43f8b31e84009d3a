"""What a job does with the input `obligors`: its tables, its checks, and what computes them."""

from riskbatch.dependence.catalogue import portfolios_schema
from riskbatch.dependence.sectors import FACTORS
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.models.market.discount import check_one_rate
from riskbatch.models.market.standard_contract import check_trade_date
from riskbatch.models.obligors import obligors_schema
from riskbatch.portfolio.book.copulas import check_job_copula
from riskbatch.portfolio.book.loan_checks import check_switches
from riskbatch.portfolio.book.schedules import SCHEDULE_REFERENCES
from riskbatch.portfolio.cds_prices import CDS_PRICES
from riskbatch.portfolio.checks import check_portfolios
from riskbatch.portfolio.computing import compute_portfolios
from riskbatch.portfolio.creditrisk_plus.inputs import FACTOR_VARIANCES, check_creditrisk_plus_job
from riskbatch.portfolio.inputs import BOOK_TABLES, TRANCHES
from riskbatch.portfolio.loadings.weights import LOADING_REFERENCES, LOADINGS
from riskbatch.portfolio.migration.checks import MIGRATION_TABLES, check_migration_job, with_migration_checks
from riskbatch.portfolio.migration.prices import PRICE_REFERENCES
from riskbatch.portfolio.regulatory.table import REGULATORY
from riskbatch.portfolio.schemas import (
    CONTRIBUTIONS,
    EXIT_CURVES,
    LOSS_DISTRIBUTION,
    NOTIONAL_DISTRIBUTION,
    RISK,
    SUMMARY,
    TRANCHE_PRICES,
)
from riskbatch.portfolio.segments.table import SEGMENTS
from riskbatch.portfolio.sensitivities.checks import check_job_sensitivities
from riskbatch.portfolio.sensitivities.table import SENSITIVITIES
from riskbatch.portfolio.tranches.base_correlation import BASE_CORRELATIONS


def _check_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    reason = "is too extreme for a portfolio's probabilities to resolve; use 0.000001 to 0.999999999"
    extreme = [level for level in settings.measures.levels if not 1e-6 <= level <= 1 - 1e-9]
    problems = check_job_copula(settings, inputs) + check_switches(settings, inputs) + check_one_rate(settings, inputs)
    problems += check_creditrisk_plus_job(settings, inputs)
    problems += check_migration_job(settings, inputs)
    problems += check_trade_date(settings) + check_job_sensitivities(settings, inputs)
    return problems + [Problem(f"measures.levels: {level!r} {reason}") for level in extreme]


def _check(shard: Shard) -> ShardResult:
    return with_migration_checks(shard, check_portfolios(shard))


PORTFOLIOS = Workload(
    table=obligors_schema(),
    side_tables=(
        TRANCHES,
        BASE_CORRELATIONS,
        portfolios_schema(),
        FACTORS,
        LOADINGS,
        FACTOR_VARIANCES,
        *BOOK_TABLES,
        *MIGRATION_TABLES,
    ),
    references=(*SCHEDULE_REFERENCES, *LOADING_REFERENCES, *PRICE_REFERENCES),
    results=(
        SUMMARY,
        RISK,
        LOSS_DISTRIBUTION,
        NOTIONAL_DISTRIBUTION,
        TRANCHE_PRICES,
        CONTRIBUTIONS,
        SEGMENTS,
        REGULATORY,
        EXIT_CURVES,
        CDS_PRICES,
        SENSITIVITIES,
    ),
    check_job=_check_job,
    check=_check,
    compute=compute_portfolios,
)
