"""What a job does with the input `reserves`."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.insurance.ruin.columns import CLAIMS, check_claims, check_reserves, claim_samples, unused_cells
from riskbatch.insurance.schemas import (
    CLAIMS_DISTRIBUTION,
    RESERVE_RISK,
    RESERVE_SUMMARY,
    RESERVES,
    RUIN,
    TREATY_RESULTS,
)
from riskbatch.insurance.tabulation import Lines
from riskbatch.insurance.treaties.columns import TREATIES, check_treaties, programmes_of
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding

_RANDOM_RATE_COST = 40
"""How many times longer a reserve takes whose claim rate is random."""


def check_lines(shard: Shard) -> ShardResult:
    """The errors and warnings of the shard's rows of `reserves`, and the seconds that each group needs."""
    rows = shard.tables[RESERVES.name]
    errors = check_columns(rows, RESERVES.columns)
    sound = np.flatnonzero(sound_rows(len(rows), errors))
    parameters = rows.take(sound).parameters(RESERVES.columns)
    sides = claim_samples(parameters, shard.tables), programmes_of(parameters["reserve_id"], shard.tables)
    errors += [finding.within(sound) for finding in check_reserves(parameters, *sides)]
    repeated = rows.repeated("reserve_id")
    errors.append(Finding(repeated, "reserve_id", "is repeated; give each reserve one row and an id of its own"))
    warnings = [finding.within(sound) for finding in unused_cells(parameters)]
    groups = rows.ranks(rows.schema.group_column or "").places
    effort = np.where(rows.numbers("claim_rate_cv") > 0, _RANDOM_RATE_COST, 1.0)
    return ShardResult(
        errors=rows.problems(errors),
        warnings=rows.problems(warnings),
        seconds=_seconds(shard.settings, np.bincount(groups[groups >= 0], effort[groups >= 0]).astype(np.float64)),
    )


def check_side_tables(shard: Shard) -> list[Problem]:
    """The errors in the shard's rows of `claims` and `treaties`, each with its reserve as its group."""
    return check_claims(shard.tables) + check_treaties(shard.tables)


def _check(shard: Shard) -> ShardResult:
    outcome = check_lines(shard)
    outcome.errors += check_side_tables(shard)
    return outcome


def _compute(shard: Shard) -> ShardResult:
    rows = shard.tables[RESERVES.name]
    lines, outcome, sound = Lines(shard, rows.take(np.argsort(rows.codes("reserve_id")[0]))), ShardResult(), []
    for row, reserve_id in enumerate(lines.ids):
        if shard.stops_before(reserve_id):
            break
        errors, warnings = lines.compute(row)
        outcome.errors += errors
        outcome.warnings += warnings
        if not errors:
            sound.append(row)
    outcome.tables = lines.tables(sound)
    return outcome


def _seconds(settings: Settings, rows: Floats) -> Floats:
    return rows * (0.002 * len(settings.horizon.dates()) + 0.01 * len(settings.measures.levels))


INSURANCE = Workload(
    table=RESERVES,
    side_tables=(CLAIMS, TREATIES),
    results=(RUIN, RESERVE_SUMMARY, RESERVE_RISK, CLAIMS_DISTRIBUTION, TREATY_RESULTS),
    serves=lambda settings: not settings.measures.companies,
    check=_check,
    compute=_compute,
    seconds=_seconds,
)
