"""What a job does with the input `pairs`: the exact joint default of two firms."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.kernels.first_exit.wedge import joint_passage
from riskbatch.models.curves import check_models, row_curves
from riskbatch.models.firm_value.clocks import CLOCKS
from riskbatch.models.firm_value.firm import ONE_BARRIER_COLUMNS, corridor
from riskbatch.models.market.dates import with_maturity_in_years
from riskbatch.models.model import Context
from riskbatch.models.obligors import obligors_schema
from riskbatch.pairs.checks import PAIRS, PairPositions, check_firms, check_ids, find_members
from riskbatch.pairs.common_clock import ClockLaw, joint_on_clock
from riskbatch.portfolio.schemas import portfolio_table
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Rows, distinct_rows
from riskbatch.tables.schema import Column

PAIR_DEFAULTS = portfolio_table(
    "pair_defaults",
    "The joint default of each pair at each date.",
    Column("pair_id", "the pair", kind="text"),
    Column("time", "the date", "years"),
    Column("first_default_probability", "the probability that the first firm has defaulted", "probability"),
    Column("second_default_probability", "the probability that the second firm has defaulted", "probability"),
    Column("joint_default_probability", "the probability that both firms have defaulted", "probability"),
    Column("either_default_probability", "the probability that at least one has defaulted", "probability"),
    Column("default_correlation", "the correlation of the two defaults; empty if one is certain or impossible"),
)
_CELLS_A_BLOCK, _CLOCK_COST = 20_000, 100
_JOINT_ACCURACY = 1e-9
_NO_PORTFOLIO = (
    'is needed, since the obligors have one; add the column, or set defaults = { portfolio_id = "..." } for this input'
)


class _Block(NamedTuple):
    """Pairs of one model, as rows for `joint_passage`."""

    model: str
    firms: Floats
    clocks: Floats
    times: Floats


def _check_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    return [] if "obligors" in inputs else [Problem("the input `pairs` names obligors; add the input `obligors`")]


def _firms(shard: Shard) -> Rows:
    """The obligors, each of whose loans has the last of their maturities in years, so that any stands for the firm."""
    rows = with_maturity_in_years(shard.tables["obligors"], shard.settings.market)
    if not (rows.has("maturity") and rows.has("loan_id")):
        return rows
    firm = distinct_rows([rows.ranks(name).places for name in ("portfolio_id", "obligor_id")])[1]
    last = np.full(len(rows), -np.inf)
    np.fmax.at(last, firm, rows.numbers("maturity", np.inf))
    maturity = pa.array(last[firm], mask=last[firm] == np.inf)
    return Rows(rows.schema, rows.without("maturity").table.append_column("maturity", maturity))


def _check(shard: Shard) -> ShardResult:
    pairs, obligors = shard.tables["pairs"], _firms(shard)
    if not len(obligors) and pairs.codes("portfolio_id")[1] == ["all"]:
        return ShardResult(errors=pairs.problems([Finding(np.arange(1), "portfolio_id", _NO_PORTFOLIO)]))
    members = find_members(pairs, obligors)
    errors = [*check_columns(pairs, PAIRS.columns), *check_ids(pairs, members)]
    found = np.flatnonzero(np.minimum(*members) >= 0)
    known = PairPositions(members.first[found], members.second[found])
    errors += [finding.within(found) for finding in check_firms(obligors, known, shard.settings.horizon.years)]
    # The portfolio's own check says what is wrong with a firm; here it only keeps the pair from being computed.
    used = np.unique(np.array(members)[:, sound_rows(len(pairs), errors)])
    if len(used):
        firms = obligors.take(used)
        faults = check_models(firms, Context(shard.settings))[0]
        faults += check_columns(firms, [column for column in firms.schema.columns if column.name == "maturity"])
        broken = used[~sound_rows(len(used), faults)]
        for column, positions in zip(("first_id", "second_id"), members, strict=True):
            errors.append(Finding(np.isin(positions, broken), column, "has an error in `obligors`; mend that row"))
    return ShardResult(errors=pairs.problems(errors))


def _solve(block: _Block) -> Floats:
    if block.model not in CLOCKS:
        return joint_passage(block.firms, block.times)
    joint = np.empty(block.times.shape)
    for row, (firms, clock, times) in enumerate(zip(block.firms, block.clocks, block.times, strict=True)):
        distinct, copies = np.unique(times, return_inverse=True)
        laws = (ClockLaw(CLOCKS[block.model], clock, float(time)) for time in distinct)
        joint[row] = np.array([joint_on_clock(firms, law) for law in laws])[copies]
    return joint


def _joint(shard: Shard, first: Rows, second: Rows, correlation: Floats) -> Floats:
    """Pairs by dates. Equal pairs are computed once."""
    one, other = (corridor(rows.parameters(ONE_BARRIER_COLUMNS)) for rows in (first, second))
    firms = np.column_stack([one.distance, other.distance, one.drift, other.drift, correlation])
    times = np.minimum(shard.settings.horizon.dates(), first.numbers("maturity", np.inf)[:, None])
    joint, (codes, models) = np.empty(times.shape), first.codes("model")
    for code, model in enumerate(models):
        rows, clock = np.flatnonzero(codes == code), CLOCKS.get(model)
        clocks = clock.pack(first.take(rows).parameters(clock.columns)) if clock else np.empty((len(rows), 0))
        kept, copies = distinct_rows([*firms[rows].T, *clocks.T, times[rows, -1]])
        size = max(1, _CELLS_A_BLOCK // (times.shape[1] * (_CLOCK_COST if clock else 1)))
        parts = np.split(kept, range(size, len(kept), size))
        blocks = [_Block(model, firms[rows[part]], clocks[part], times[rows[part]]) for part in parts]
        solved = map(_solve, blocks) if len(blocks) == 1 else shard.map_blocks(_solve, blocks)
        joint[rows] = np.concatenate(list(solved))[copies]
    return joint


def _figures(first: Floats, second: Floats, joint: Floats) -> list[pa.Array]:
    """The result's columns from the single and joint probabilities, which their rounding must not contradict."""
    joint = np.clip(joint, first + second - (1 + 1e-14), np.minimum(first, second))
    deviations = np.sqrt(first * (1 - first)) * np.sqrt(second * (1 - second))
    # Where both defaults are all but certain, the covariance is lost in the joint probability's last digits.
    undefined = deviations <= 1e3 * _JOINT_ACCURACY * joint
    correlation = np.clip((joint - first * second) / np.where(undefined, 1.0, deviations), -1, 1)
    either = np.minimum(first + second - joint, 1)
    return [*map(pa.array, (first, second, joint, either)), pa.array(correlation, mask=undefined)]


def _compute(shard: Shard) -> ShardResult:
    pairs, obligors = shard.tables["pairs"], _firms(shard)
    pairs = pairs.take(np.lexsort((pairs.codes("pair_id")[0], pairs.codes("portfolio_id")[0])))
    members, dates = find_members(pairs, obligors), shard.settings.horizon.dates()
    used, places = np.unique(np.concatenate(members), return_inverse=True)
    curves = row_curves(obligors.take(used), dates, Context(shard.settings))
    sides = places.reshape(2, -1)
    joint = _joint(shard, obligors.take(members.first), obligors.take(members.second), pairs.numbers("correlation"))
    sound = sound_rows(len(used), curves.errors)[sides].all(axis=0) & ~np.isnan(joint).any(axis=1)
    first, second = curves.default[sides[:, sound]]
    rows = np.repeat(np.flatnonzero(sound), len(dates))
    labels = [pairs.table[name].take(rows) for name in ("portfolio_id", "pair_id")]
    columns = [*labels, np.tile(dates, sound.sum()), *_figures(first.ravel(), second.ravel(), joint[sound].ravel())]
    reason = "the joint default probability did not converge; check the units of the firms' columns"
    table = pa.table(columns, schema=PAIR_DEFAULTS.arrow_schema())
    return ShardResult({PAIR_DEFAULTS.name: table}, pairs.problems([Finding(np.flatnonzero(~sound), None, reason)]))


def _seconds(settings: Settings, rows: Floats) -> Floats:
    return rows * 5e-4 * len(settings.horizon.dates())


PAIRS_OF_FIRMS = Workload(
    table=PAIRS,
    side_tables=(obligors_schema(),),
    results=(PAIR_DEFAULTS,),
    check_job=_check_job,
    check=_check,
    compute=_compute,
    seconds=_seconds,
)
