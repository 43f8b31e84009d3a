"""The input `rating_curves`: the rates at which each rating's payments are discounted to the horizon."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.job.workload import ShardResult
from riskbatch.kernels.loans.values import RatingCurves
from riskbatch.models.market.dates import check_one_of
from riskbatch.models.market.discount import Discount
from riskbatch.portfolio.migration.scale import Scale
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import POSITIVE, TIME_SLACK, Column, TableSchema

RATING_CURVES = TableSchema(
    name="rating_curves",
    summary='Each rating\'s rates as seen at the horizon, for measures.loss = "migration". One point is a flat curve.',
    columns=(
        Column("rating", "the rating, as `transitions` names it", kind="text"),
        Column("time", "the point's time after the horizon", "years", POSITIVE),
        Column("zero_rate", "the continuously compounded rate from the horizon", "per year", optional=True),
        Column("spread", "the same, over the job's forward rates; give either", "per year", optional=True),
    ),
    id_column="rating",
)


def rating_curves(rows: Rows, scale: Scale, discount: Discount, horizon: float) -> RatingCurves:
    """Checked `rating_curves` on one set of knots, with the job's forward rates added to the spreads."""
    state, times, is_spread = scale.states_of(rows), rows.numbers("time"), rows.filled("spread")
    exponents = np.where(is_spread, rows.numbers("spread"), rows.numbers("zero_rate")) * times
    knots = np.unique(np.concatenate([[0.0], times, np.array(discount.times) - horizon]).round(12).clip(0))
    points = np.append(knots, knots[-1] + 1)  # the further point gives the last slope
    riskless = _extended(horizon + points, np.array(discount.times), np.array(discount.exponents))
    table = np.empty((scale.default, len(points)))
    for rating in range(scale.default):
        own = np.flatnonzero(state == rating)
        own = own[np.argsort(times[own])]
        table[rating] = _extended(points, times[own], exponents[own]) + is_spread[own[0]] * (riskless - riskless[0])
    return RatingCurves(knots, table[:, :-1].copy(), np.diff(table) / np.diff(points))


def _extended(points: Floats, times: Floats, exponents: Floats) -> Floats:
    """Linear between the times, from 0 at time 0, and with the last slope beyond them."""
    times, exponents = np.append(0.0, times), np.append(0.0, exponents)
    slope = (exponents[-1] - exponents[-2]) / (times[-1] - times[-2])
    return np.interp(points, times, exponents) + slope * (points - times[-1]).clip(0)


def check_rating_curves(rows: Rows, scale: Scale) -> ShardResult:
    """The errors and warnings of `rating_curves`. They belong to no portfolio."""
    state, times, is_spread = scale.states_of(rows), rows.numbers("time"), rows.filled("spread")
    findings = [*check_columns(rows, RATING_CURVES.columns), *check_one_of(rows, "zero_rate", "spread")]
    order, twice = np.lexsort((times, state)), np.zeros(len(rows), np.bool_)
    gaps = np.diff(np.where(np.isfinite(times), times, np.nan)[order])
    twice[order[1:]] = (np.diff(state[order]) == 0) & (gaps <= TIME_SLACK)
    is_mixed = is_spread & np.isin(state, state[rows.filled("zero_rate") & ~is_spread])
    findings += [
        *scale.check_valued(rows),
        Finding(twice & (state >= 0), "time", "is given twice for this rating; keep one row"),
        Finding(is_mixed & (state >= 0), "spread", "is given for a rating that also has a zero_rate; use one kind"),
    ]
    errors = rows.problems(findings)
    if missing := [label for rating, label in enumerate(scale.states[:-1]) if rating not in state]:
        errors.append(Problem(f"has no curve for {', '.join(missing)}; give each rating but default a row", rows.file))
    reason = 'is used as it is, beyond 100% a year; for percentages set units = {{ {} = "percent" }}, or "bp"'
    high = [Finding(np.abs(rows.numbers(name)) > 1, name, reason.format(name)) for name in ("zero_rate", "spread")]
    return ShardResult(errors=errors, warnings=rows.problems(high))
