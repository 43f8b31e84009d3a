"""Pools fitted to tranche quotes."""

from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa

from riskbatch.arrays import Floats
from riskbatch.calibration.quotes.interface import QUOTES, QuoteBook
from riskbatch.calibration.quotes.tranches import (
    PORTFOLIO,
    TRANCHE_QUOTE_TYPES,
    TRANCHE_TERMS,
    QuotedTranches,
    TranchePricer,
    check_tranche_quotes,
)
from riskbatch.calibration.search.fit import Fit, Guess, Parameter
from riskbatch.calibration.search.parameters import Cells, free_parameters
from riskbatch.calibration.target import Solved, Target
from riskbatch.calibration.targets.fitted_rows import (
    check_quoted,
    fitted_schema,
    fitted_table,
    quoted_rows,
    started,
    with_optional,
)
from riskbatch.job.settings import Calibration
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.models.market.discount import DISCOUNT_CURVE, check_discount_curve
from riskbatch.pools.counts import TooFastError
from riskbatch.pools.figures import pool_figures
from riskbatch.pools.pool import POOL_MODELS, POOLS, Pool, pools_in
from riskbatch.pools.workload import check_pool_rows
from riskbatch.portfolio.estimates import Figures
from riskbatch.tables.rows import Rows

_FITTED = fitted_schema(POOLS)
_MODELS = {
    name: (*model.columns, *(column for column in POOLS.columns if column.name == "recovery"))
    for name, model in POOL_MODELS.items()
}
# The work grows with contagion and volatility, which is why they have limits.
_GUESSES = {
    "contagion": Guess(0.2, 0.05, 1.0, limit=10.0),
    "clock_start": Guess(1.0, 0.3, 3.0, limit=100.0),
    "clock_level": Guess(1.0, 0.1, 3.0, limit=100.0),
    "clock_reversion": Guess(0.5, 0.1, 2.0, limit=50.0),
    "clock_volatility": Guess(0.5, 0.2, 1.5, limit=10.0),
    "fast_v1": Guess(0.0, -0.05, 0.05, limit=10.0),
    "slow_v2": Guess(0.0, -0.05, 0.05, limit=10.0),
    "recovery": Guess(0.4, 0.0, 0.7),
}


@dataclass(frozen=True)
class _PoolPricer(TranchePricer):
    pool: Pool
    free: tuple[str, ...]
    refusal = TooFastError
    step: float = 1e-7

    def figures(self, trial: Floats) -> Figures:
        """The quoted tranches' figures for the pool with these values of the free parameters."""
        pool = replace(self.pool, **dict(zip(self.free, trial.tolist(), strict=True)))
        return pool_figures(pool, self.tranches.deal.request)


def _parameters(calibration: Calibration, cells: Cells) -> list[Parameter]:
    names = max(cells.get("names") or 1, 1)
    guesses = _GUESSES | {"base_intensity": Guess(0.02 * names, 0.002 * names, 0.1 * names, limit=10.0 * names)}
    return free_parameters(calibration, _MODELS[str(calibration.model)], guesses, cells)


def _started(shard: Shard) -> Rows:
    rows, calibration = shard.tables[POOLS.name], shard.settings.calibration
    quoted = quoted_rows(rows, shard.tables[QUOTES], [PORTFOLIO])
    return started(rows, quoted, calibration, partial(_parameters, calibration))


def _check(shard: Shard) -> ShardResult:
    rows, quotes = shard.tables[POOLS.name], shard.tables[QUOTES]
    error, warning = check_quoted(rows, quoted_rows(rows, quotes, [PORTFOLIO]), shard.settings.calibration)
    outcome = check_pool_rows(_started(shard))
    of_curve = check_discount_curve(shard)
    outcome.errors += of_curve.errors + rows.problems([error])
    outcome.errors += quotes.problems(check_tranche_quotes(quotes, shard.settings))
    outcome.warnings += of_curve.warnings + rows.problems([warning])
    return outcome


def _fits(shard: Shard, book: QuoteBook, outcome: ShardResult) -> list[Fit]:
    rows, calibration, fits = _started(shard), shard.settings.calibration, []
    for pool, cells in zip(pools_in(rows), rows.table.to_pylist(), strict=True):
        if len((quotes := book.of(pool.portfolio_id)).values):
            pricer = _PoolPricer(QuotedTranches.of(book, quotes, shard), pool, calibration.free)
            fits.append(Fit({PORTFOLIO.name: pool.portfolio_id}, _parameters(calibration, cells), quotes, pricer))
    return sorted(fits, key=lambda fit: fit.ids[PORTFOLIO.name])


def _tables(shard: Shard, solved: Solved) -> dict[str, pa.Table]:
    table = fitted_table(shard.tables[POOLS.name], [PORTFOLIO], shard.settings.calibration, solved)
    return {_FITTED.name: table.sort_by(PORTFOLIO.name)}


TARGETS = (
    Target(
        name="pools",
        table=with_optional(POOLS, "model", "recovery"),
        side_tables=(DISCOUNT_CURVE,),
        models=_MODELS,
        ids=(PORTFOLIO,),
        terms=TRANCHE_TERMS,
        quote_types=TRANCHE_QUOTE_TYPES,
        results=(_FITTED,),
        check=_check,
        fits=_fits,
        tables=_tables,
        restarts=2,
        seconds=5.0,
    ),
)
