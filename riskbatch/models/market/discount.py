"""Discount factors: of the job's flat `market.rate`, or of the input `discount_curve`."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK, Market, Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.models.market.dates import check_one_of, years_of
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, Column, TableSchema

DISCOUNT_CURVE = TableSchema(
    name="discount_curve",
    summary="Points of one curve for all currencies, in place of market.rate. Forward rates are constant between them.",
    columns=(
        Column("time", "the point's time", "years", NOT_NEGATIVE, optional=True),
        Column("date", "the same as a date, with market.date; give either", kind="date", optional=True),
        Column("zero_rate", "the continuously compounded rate from time 0", "per year", optional=True),
        Column("discount_factor", "today's value of 1 paid then; give either", range=POSITIVE, optional=True),
    ),
)
NEEDS_ONE_RATE = "is missing, and the input `discount_curve` is no constant rate; give this row a rate of its own"


@dataclass(frozen=True)
class Discount:
    """D(t), whose logarithm is linear between the points from D(0) = 1, and keeps its last slope."""

    times: tuple[float, ...]
    """In years, above 0 and rising."""
    exponents: tuple[float, ...]
    """-log D at those times."""

    @classmethod
    def flat(cls, rate: float) -> "Discount":
        """The curve of one continuously compounded rate a year."""
        return cls((1.0,), (rate,))

    def __call__(self, times: Floats) -> Floats:
        """The discount factors at these times, in years, with their axes."""
        knots, exponents = np.array([0.0, *self.times]), np.array([0.0, *self.exponents])
        forwards, piece = np.diff(exponents) / np.diff(knots), np.searchsorted(knots[1:-1], times)
        return np.exp(-(exponents[piece] + forwards[piece] * (times - knots[piece])))


def discount_of(settings: Settings, tables: Mapping[str, Rows]) -> Discount:
    """The job's curve: its checked input `discount_curve`, or else its flat rate."""
    if (rows := tables.get(DISCOUNT_CURVE.name)) is None:
        return Discount.flat(settings.market.rate)
    times = years_of(rows, "time", "date", settings.market)
    order = np.argsort(times)[np.count_nonzero(times <= TIME_SLACK) :]
    return Discount(tuple(times[order].tolist()), tuple(curve_exponents(rows, times)[order].tolist()))


def curve_exponents(rows: Rows, times: Floats) -> Floats:
    """By row of `discount_curve`, -log D, from whichever figure it states. `times` are the rows', in years."""
    with np.errstate(divide="ignore", invalid="ignore"):
        of_factors = -np.log(rows.numbers("discount_factor"))
        return np.where(rows.filled("zero_rate"), rows.numbers("zero_rate") * times, of_factors)


def check_one_rate(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """An error if the job has both a flat rate and a curve."""
    if DISCOUNT_CURVE.name not in inputs or settings.market.rate == 0:
        return []
    return [Problem("market.rate and the input `discount_curve` both give the rate; leave it to zero_rate")]


def check_discount_curve(shard: Shard) -> ShardResult:
    """The errors and warnings of the shard's `discount_curve`, if it has one. They belong to no portfolio."""
    if (rows := shard.tables.get(DISCOUNT_CURVE.name)) is None:
        return ShardResult()
    reason = 'is used as it is, beyond 100% a year; for percentages set units = { zero_rate = "percent" }'
    high = Finding(np.abs(rows.numbers("zero_rate")) > 1, "zero_rate", reason)
    reason = "is used as it is, though it is far above 1; give the value of 1, not of 100"
    large = Finding(rows.numbers("discount_factor") > 10, "discount_factor", reason)
    return ShardResult(errors=curve_errors(rows, shard.settings.market), warnings=rows.problems([high, large]))


def curve_errors(rows: Rows, market: Market) -> list[Problem]:
    """The errors in the rows of `discount_curve`."""
    findings = check_columns(rows, DISCOUNT_CURVE.columns)
    findings += [*check_one_of(rows, "time", "date"), *check_one_of(rows, "zero_rate", "discount_factor")]
    if market.date is None and rows.has("date"):
        reason = "needs market.date, the day from which dates count; set that, or give time in years"
        findings.append(Finding(np.flatnonzero(rows.filled("date"))[:1], "date", reason))
    times = years_of(rows, "time", "date", market)
    order, twice = np.argsort(times, kind="stable"), np.zeros(len(rows), np.bool_)
    twice[order[1:]] = np.abs(np.diff(np.where(np.isfinite(times), times, np.nan)[order])) <= TIME_SLACK
    findings += [Finding(twice & rows.filled(name), name, "is given twice; keep one row") for name in ("time", "date")]
    findings.append(Finding(rows.filled("date") & (times < 0), "date", "is before market.date; remove the row"))
    not_one = (np.abs(times) <= TIME_SLACK) & (np.abs(rows.numbers("discount_factor") - 1) > 0)
    findings.append(Finding(not_one, "discount_factor", "must be 1 at time 0; correct it or remove the row"))
    problems = rows.problems(findings)
    if not problems and not (times > TIME_SLACK).any():
        return [Problem("the input `discount_curve` has no point after time 0; give it one")]
    return problems
