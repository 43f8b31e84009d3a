"""What `calibrate` does with the input `default_history`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from riskbatch.calibration.history.fit import HIGHEST_CORRELATION, HistoryFit, fit_history
from riskbatch.calibration.history.likelihood import History
from riskbatch.calibration.schemas import STATUS, numbers
from riskbatch.calibration.search.fit import Status
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.tables.checks import check_columns, sound_rows
from riskbatch.tables.rows import Finding, Rows, distinct_rows
from riskbatch.tables.schema import WHOLE_TABLE, Column, Range, TableSchema

_ENOUGH_PERIODS = 10
_SECONDS_A_ROW = 0.02
_COUNTS = Range(0, 1e9)
_SEGMENT = Column("segment", "ratings that share a correlation and each period's factor", kind="text", optional=True)

DEFAULT_HISTORY = TableSchema(
    name="default_history",
    summary="Counts of defaults to calibrate to, in independent periods of one length. Each segment is one fit.",
    columns=(
        _SEGMENT,
        Column("rating", "obligors that share a PD", kind="text", optional=True),
        Column("period", "a label, such as the year", kind="text"),
        Column("obligors", "how many there were at the period's start", range=_COUNTS, kind="integer"),
        Column("defaults", "how many of them defaulted in it", range=_COUNTS, kind="integer"),
    ),
    id_column="period",
    group_column="segment",
)


def _with_interval(column: Column) -> tuple[Column, ...]:
    ends = (
        Column(f"{column.name}_{end}", f"the {end} end of its interval at calibration.confidence", column.unit)
        for end in ("lower", "upper")
    )
    return column, *ends


_PD = _with_interval(Column("pd", "the likeliest probability of default within one period", "probability"))
_CORRELATION = _with_interval(Column("correlation", "the segment's likeliest or held asset correlation", "fraction"))

FITTED_RATINGS = TableSchema(
    name="fitted_ratings",
    summary="PDs and correlations fitted to `default_history`. With yearly periods, a segment's rows are `ratings`.",
    columns=(
        _SEGMENT,
        Column("rating", "as given, or `all`", kind="text"),
        *_PD,
        *_CORRELATION,
        Column("log_likelihood", "of the segment's whole history, binomial coefficients included"),
        replace(STATUS, name="fit_status"),
    ),
)


def _check_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    return [Problem(mistake) for mistake in _job_mistakes(settings, inputs)]


def _job_mistakes(settings: Settings, inputs: frozenset[str]) -> Iterator[str]:
    calibration, dependence = settings.calibration, settings.dependence
    if "quotes" in inputs:
        yield "inputs.quotes and inputs.default_history are two things to calibrate to; give one of them"
    if calibration.bounds or calibration.starts:
        yield "calibration.bounds and calibration.starts do not apply to a default history; remove them"
    for key in sorted(dependence.keys() - {"copula", "correlation"}):
        yield f"dependence.{key} does not apply to a default history, which is fitted with one factor; remove it"
    if (copula := dependence.get("copula", "gaussian")) != "gaussian":
        yield f'dependence.copula = {copula!r} cannot be fitted to a default history; choose "gaussian"'
    if sorted(calibration.free) not in (["pd"], ["correlation", "pd"]):
        yield (
            f"calibration.free = {list(calibration.free)} does not suit a default history; "
            'write ["pd", "correlation"], or ["pd"] to hold dependence.correlation'
        )
    elif "correlation" not in calibration.free:
        held = dependence.get("correlation")
        if isinstance(held, bool) or not isinstance(held, int | float) or not 0 <= held <= HIGHEST_CORRELATION:
            yield (
                f"dependence.correlation {'is missing' if held is None else f'= {held!r} cannot be held'}; "
                f'give a number from 0 to {HIGHEST_CORRELATION}, or add "correlation" to calibration.free'
            )


def _check(shard: Shard) -> ShardResult:
    rows = shard.tables[DEFAULT_HISTORY.name]
    errors = check_columns(rows, DEFAULT_HISTORY.columns)
    sound, obligors = sound_rows(len(rows), errors), rows.numbers("obligors", 0.0)
    too_many = sound & (rows.numbers("defaults") > obligors)
    errors.append(Finding(too_many, "defaults", "is above obligors; count those at the period's start"))
    segment, rating, period = (rows.codes(name)[0] for name in ("segment", "rating", "period"))
    cell = distinct_rows([segment, rating, period])[1]
    repeated = sound & (np.bincount(cell)[cell] > 1)
    errors.append(Finding(repeated, "period", "is repeated for its segment and rating; add the rows up into one"))
    unrated = (rating < 0) & np.isin(segment, segment[rating >= 0])
    errors.append(Finding(unrated, "rating", "is missing, though other rows of the segment have one; fill it"))
    series = distinct_rows([segment, rating])[1]
    unseen = sound & (np.bincount(series, obligors)[series] == 0)
    errors.append(Finding(unseen, "obligors", "is 0 in every period of this rating, which has no PD; remove its rows"))
    outcome = ShardResult(errors=rows.problems(errors))
    if "correlation" in shard.settings.calibration.free:
        for name, own in _segments(rows):
            periods = len(set(own.objects("period")[own.numbers("obligors") != 0]))
            if periods == 1:
                mend = 'add periods, or set calibration.free = ["pd"] and dependence.correlation'
                outcome.errors.append(Problem(f"one period says nothing of the correlation; {mend}", group=name))
            elif periods < _ENOUGH_PERIODS:
                reason = f"with fewer than {_ENOUGH_PERIODS} periods the correlation tends to come out too low"
                outcome.warnings.append(Problem(f"{reason}; rely on its interval", group=name))
    return outcome


def _segments(rows: Rows) -> Iterator[tuple[str, Rows]]:
    codes, names = rows.codes("segment")
    for code, name in enumerate(names):
        yield name, rows.take(np.flatnonzero(codes == code))


def _compute(shard: Shard) -> ShardResult:
    calibration, outcome, tables = shard.settings.calibration, ShardResult(), []
    held = None if "correlation" in calibration.free else float(shard.settings.dependence["correlation"])
    for segment, rows in _segments(shard.tables[DEFAULT_HISTORY.name]):
        ratings, history = _history(rows)
        fit = fit_history(history, calibration.confidence, held)
        if np.isnan(fit.correlation[0]):
            mend = 'join it to another segment, or set calibration.free = ["pd"] and dependence.correlation'
            reason = f"no rating has both defaults and survivors, so the correlation is unknown; {mend}"
            outcome.warnings.append(Problem(reason, group=segment))
        columns = {"segment": [segment] * len(ratings), "rating": ratings}
        by_rating = np.column_stack([fit.pd, np.tile([*fit.correlation, fit.log_likelihood], (len(ratings), 1))])
        names = [*(column.name for column in (*_PD, *_CORRELATION)), "log_likelihood"]
        figures = {name: numbers([values]) for name, values in zip(names, by_rating.T, strict=True)}
        statuses = [_status(fit, pd, is_held=held is not None) for pd in fit.pd[:, 0]]
        tables.append(pa.table(columns | figures | {"fit_status": statuses}))
    return replace(outcome, tables={FITTED_RATINGS.name: pa.concat_tables(tables)} if tables else {})


def _history(rows: Rows) -> tuple[list[str], History]:
    """A segment's ratings and counts, in the order of their labels."""
    (period, periods), (rating, ratings) = rows.codes("period"), rows.codes("rating")
    counts = np.zeros((2, len(periods), len(ratings) or 1))
    counts[:, period, rating] = rows.numbers("obligors"), rows.numbers("defaults")
    return ratings or [WHOLE_TABLE], History(*counts)


def _status(fit: HistoryFit, pd: float, *, is_held: bool) -> Status:
    if np.isnan(correlation := fit.correlation[0]):
        return "undetermined"
    return "on_bound" if pd in (0, 1) or (not is_held and correlation in (0, HIGHEST_CORRELATION)) else "converged"


HISTORY_FITS = Workload(
    table=DEFAULT_HISTORY,
    results=(FITTED_RATINGS,),
    calibrates=("gaussian",),
    check_job=_check_job,
    check=_check,
    compute=_compute,
    seconds=lambda settings, rows: _SECONDS_A_ROW * rows,
)
