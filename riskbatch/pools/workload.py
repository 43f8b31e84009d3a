"""What a job does with the input `pools`."""

from dataclasses import replace

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.models.market.discount import DISCOUNT_CURVE, check_discount_curve, check_one_rate
from riskbatch.models.market.standard_contract import check_trade_date
from riskbatch.pools.counts import TooFastError
from riskbatch.pools.figures import pool_figures
from riskbatch.pools.options import option_prices
from riskbatch.pools.pool import CORRECTIONS, POOL_MODELS, POOLS, pools_in
from riskbatch.portfolio.inputs import TRANCHES
from riskbatch.portfolio.schemas import LOSS_DISTRIBUTION, NOTIONAL_DISTRIBUTION, RISK, SUMMARY, TRANCHE_PRICES
from riskbatch.portfolio.sensitivities.checks import check_job_sensitivities
from riskbatch.portfolio.tabulation import Tabulation
from riskbatch.portfolio.tranches.checks import check_tranches, doubtful_tranches, refuse_baskets, refuse_options
from riskbatch.portfolio.tranches.pricing import deals_by_portfolio
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows

_TOO_FAST = (
    "times names is too large beside base_intensity for the law to be computed; check the units of both, and of the "
    "clock's columns"
)


def check_pool_rows(rows: Rows) -> ShardResult:
    """The errors and warnings of rows of `pools`, without any result table."""
    errors, warnings, models = check_columns(rows, POOLS.columns), [], rows.objects("model")
    for name, model in POOL_MODELS.items():
        positions = np.flatnonzero(models == name)
        errors += [finding.within(positions) for finding in check_columns(rows.take(positions), model.columns)]
    for column in CORRECTIONS:
        unused = (models == "birth") & (rows.numbers(column.name, 0.0) != 0)
        warnings.append(Finding(unused, column.name, "is not used by model 'birth'"))
    repeated = rows.repeated("portfolio_id")
    errors.append(Finding(repeated, "portfolio_id", "is repeated; give each pool one row and an id of its own"))
    return ShardResult(errors=rows.problems(errors), warnings=rows.problems(warnings))


def _check_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    return check_one_rate(settings, inputs) + check_trade_date(settings) + check_job_sensitivities(settings, inputs)


def _check(shard: Shard) -> ShardResult:
    rows = shard.tables[POOLS.name]
    outcome, of_curve = check_pool_rows(rows), check_discount_curve(shard)
    outcome.errors += of_curve.errors
    outcome.warnings += of_curve.warnings
    if (tranches := shard.tables.get(TRANCHES.name)) is not None:
        outcome.errors += tranches.problems(check_tranches(tranches, shard.settings))
        outcome.errors += refuse_baskets(tranches, rows.codes("portfolio_id")[1])
        outcome.warnings += doubtful_tranches(tranches)
        if DISCOUNT_CURVE.name in shard.tables:
            reason = (
                "needs a constant rate, which the input `discount_curve` is not; use market.rate, or leave it empty"
            )
            outcome.errors += tranches.problems([Finding(tranches.filled("option_expiry"), "option_expiry", reason)])
        for name in ("birth_level", "birth_sv"):
            portfolio_ids = rows.objects("portfolio_id")[rows.objects("model") == name].tolist()
            outcome.errors += refuse_options(tranches, portfolio_ids, f"a pool of model {name!r}")
    for key in ("contributions", "segments", "sensitivities"):
        if getattr(shard.settings.measures, key):
            outcome.warnings.append(Problem(f"measures.{key} does not apply to pools, whose names are all alike"))
    return outcome


def _compute(shard: Shard) -> ShardResult:
    rows, settings = shard.tables[POOLS.name], shard.settings
    rows = rows.take(np.argsort(rows.codes("portfolio_id")[0]))
    pools = list(pools_in(rows))
    deals = deals_by_portfolio(shard, [pool.portfolio_id for pool in pools])
    outcome, tabulation = ShardResult(), Tabulation()
    for position, (pool, deal) in enumerate(zip(pools, deals, strict=True)):
        if shard.stops_before(pool.portfolio_id):
            break
        tabulation.hand_over_if_large(shard)
        try:
            figures = pool_figures(pool, deal.request)
        except TooFastError:
            outcome.errors += rows.problems([Finding(np.array([position]), "contagion", _TOO_FAST)])
            continue
        figures.option_price, warnings = option_prices(pool, deal, settings)
        tabulation.add_figures(pool.portfolio_id, figures, deal)
        outcome.warnings += [Problem(reason, group=pool.portfolio_id) for reason in figures.warnings + warnings]
    return replace(outcome, tables=tabulation.tables())


def _seconds(settings: Settings, rows: Floats) -> Floats:
    return rows * (2e-3 + 1e-3 * len(settings.horizon.dates()))


BIRTH_POOLS = Workload(
    table=POOLS,
    side_tables=(TRANCHES, DISCOUNT_CURVE),
    results=(SUMMARY, RISK, LOSS_DISTRIBUTION, NOTIONAL_DISTRIBUTION, TRANCHE_PRICES),
    check_job=_check_job,
    check=_check,
    compute=_compute,
    seconds=_seconds,
)
