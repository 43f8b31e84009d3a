"""What a job does with the input `reserves`."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Floats, Values
from riskbatch.insurance.ruin.columns import (
    CLAIMS,
    RESERVE_COLUMNS,
    check_claims,
    check_reserves,
    claim_samples,
    unused_cells,
)
from riskbatch.insurance.ruin.reserve import Reserve
from riskbatch.insurance.schemas import RESERVE_RISK, RESERVE_SUMMARY, RESERVES, RUIN
from riskbatch.insurance.total_claims import TotalClaims
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, distinct_rows
from riskbatch.tables.schema import TableSchema


class _Figures(NamedTuple):
    """One reserve's rows of each result table, without the id."""

    ruin: Floats
    summary: Floats
    risk: Floats


def _check(shard: Shard) -> ShardResult:
    rows = shard.tables[RESERVES.name]
    errors = check_columns(rows, RESERVES.columns)
    sound = np.flatnonzero(sound_rows(len(rows), errors))
    parameters = rows.take(sound).parameters(RESERVES.columns)
    errors += [finding.within(sound) for finding in check_reserves(parameters, claim_samples(parameters, shard.tables))]
    repeated = rows.repeated("reserve_id")
    errors.append(Finding(repeated, "reserve_id", "is repeated; give each reserve one row and an id of its own"))
    warnings = [finding.within(sound) for finding in unused_cells(parameters)]
    return ShardResult(errors=rows.problems(errors) + check_claims(shard.tables), warnings=rows.problems(warnings))


def _figures(reserve: Reserve, settings: Settings) -> _Figures:
    dates, horizon = settings.horizon.dates(), settings.horizon.years
    ruin = reserve.ruin(np.append(dates, math.inf))
    claims = TotalClaims(reserve.process.law, reserve.process.claim_rate * horizon)
    if claims.mean == math.inf:
        reserve.warn("claim_shape", "gives claims of infinite mean, so expected claims and shortfall are infinite")
    risk = []
    for level in sorted(set(settings.measures.levels)):
        measures = claims.measures(level)
        reserve.judge(f"the claims' tail at level {level}", list(measures), 1e-6 * claims.law.typical)
        risk.append([level, *reserve.required(horizon, level), *measures.value_at_risk, *measures.expected_shortfall])
    by_date, ever = ruin[:, :-1], ruin[:, -1]
    return _Figures(ruin=np.vstack([dates, by_date]).T, summary=np.array([[*ever, claims.mean]]), risk=np.array(risk))


def _table(schema: TableSchema, ids: Values, blocks: list[Floats], *labels: Values) -> pa.Table:
    if not blocks:
        return schema.arrow_schema().empty_table()
    columns = [np.repeat(ids, len(blocks[0])), *np.concatenate(blocks).T, *labels]
    return pa.table(columns, schema=schema.arrow_schema())


def _compute(shard: Shard) -> ShardResult:
    rows = shard.tables[RESERVES.name]
    rows = rows.take(np.argsort(rows.codes("reserve_id")[0]))
    parameters = rows.parameters(RESERVES.columns)
    samples, ids = claim_samples(parameters, shard.tables), parameters["reserve_id"]
    sample_keys = np.array([np.sort(samples[name]).tobytes() if name in samples else b"" for name in ids], dtype=object)
    first, kinds = distinct_rows([*(parameters[column.name] for column in RESERVE_COLUMNS), sample_keys])
    figures, errors, warnings = [], [], []
    for kind, row in enumerate(first):
        reserve = Reserve(parameters, row, samples, np.flatnonzero(kinds == kind))
        figures.append(_figures(reserve, shard.settings))
        errors += reserve.errors
        warnings += reserve.warnings
    sound = sound_rows(len(rows), errors)
    kept = [figures[kind] for kind in kinds[sound]]
    tables = {
        RUIN.name: _table(RUIN, ids[sound], [one.ruin for one in kept]),
        RESERVE_SUMMARY.name: _table(
            RESERVE_SUMMARY, ids[sound], [one.summary for one in kept], parameters["method"][sound]
        ),
        RESERVE_RISK.name: _table(RESERVE_RISK, ids[sound], [one.risk for one in kept]),
    }
    return ShardResult(tables, rows.problems(errors), rows.problems(warnings))


def _seconds(settings: Settings, rows: Floats) -> Floats:
    return rows * (0.002 * len(settings.horizon.dates()) + 0.01 * len(settings.measures.levels))


INSURANCE = Workload(
    table=RESERVES,
    side_tables=(CLAIMS,),
    results=(RUIN, RESERVE_SUMMARY, RESERVE_RISK),
    check=_check,
    compute=_compute,
    seconds=_seconds,
)
