"""What a job does with the input `contracts`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Floats
from riskbatch.contracts.catalogue import CONTRACT_ID, CONTRACTS_TABLE, PRICES
from riskbatch.contracts.pricing import check_contracts, price_contracts, pricing_seconds
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.models.market.discount import DISCOUNT_CURVE, NEEDS_ONE_RATE, check_one_rate
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows


def _check(shard: Shard) -> ShardResult:
    rows = shard.tables[CONTRACTS_TABLE.name]
    outcome = check_contract_rows(rows, shard)
    outcome.seconds = np.bincount(rows.ranks(CONTRACT_ID.name).places + 1, pricing_seconds(rows))[1:].astype(np.float64)
    return outcome


def check_contract_rows(rows: Rows, shard: Shard) -> ShardResult:
    """The errors and warnings of rows of `contracts` in the shard's job, those of its ids included."""
    errors, warnings = check_contracts(rows, shard.settings.market.rate)
    if DISCOUNT_CURVE.name in shard.tables:
        errors.append(Finding(~rows.filled("rate"), "rate", NEEDS_ONE_RATE))
    errors += check_columns(rows, [CONTRACT_ID])
    repeated = rows.repeated(CONTRACT_ID.name)
    errors.append(Finding(repeated, CONTRACT_ID.name, "is repeated; give each contract an id of its own"))
    return ShardResult(errors=rows.problems(errors), warnings=rows.problems(warnings))


def _compute(shard: Shard) -> ShardResult:
    rows = shard.tables[CONTRACTS_TABLE.name]
    rows = rows.take(pc.sort_indices(rows.table[CONTRACT_ID.name]).to_numpy())
    prices = price_contracts(rows, shard.settings.market.rate, shard.map_blocks)
    labels = {name: rows.table[name] for name in (CONTRACT_ID.name, "contract", "model")}
    figures = {name: pa.array(values, mask=np.isnan(values)) for name, values in prices.columns.items()}
    return ShardResult(
        {PRICES.name: pa.table(labels | figures)}, rows.problems(prices.errors), rows.problems(prices.warnings)
    )


def _seconds(settings: Settings, rows: Floats) -> Floats:
    """That of the transforms, until the check has seen each row's method."""
    return 1e-5 * rows


CONTRACT_BOOKS = Workload(
    table=CONTRACTS_TABLE,
    side_tables=(DISCOUNT_CURVE,),
    results=(PRICES,),
    check_job=check_one_rate,
    check=_check,
    compute=_compute,
    seconds=_seconds,
)
