"""What can be wrong with a job that measures the loss of value by rating migration."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Flags, Integers
from riskbatch.dependence.catalogue import own_settings
from riskbatch.errors import Problem
from riskbatch.job.settings import TIME_SLACK, Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.models.curves import row_curves
from riskbatch.models.market.dates import with_maturity_in_years, years_of
from riskbatch.models.market.transitions import TRANSITIONS, check_transitions
from riskbatch.models.model import Context
from riskbatch.models.obligors import MIGRATION
from riskbatch.portfolio.book.loan_checks import check_last_payment, doubtful_interest
from riskbatch.portfolio.migration.curves import RATING_CURVES, check_rating_curves
from riskbatch.portfolio.migration.prices import RATING_VALUES, check_prices
from riskbatch.portfolio.migration.scale import Scale
from riskbatch.portfolio.migration.valuation import needs_value
from riskbatch.tables.rows import Finding, Rows

MIGRATION_TABLES = (RATING_CURVES, RATING_VALUES)
_DEFAULT_ONLY_COPULAS = ("structural", "creditrisk_plus")
_KNOWS_ONLY_DEFAULTS = f"knows only defaults, so it cannot be used with {MIGRATION}; choose another, such as gaussian"


def check_migration_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """The errors in the job's settings and in the choice of its inputs, with the switch or without it."""
    if settings.measures.loss != "migration":
        given = [table.name for table in MIGRATION_TABLES if table.name in inputs]
        return [Problem(f"inputs.{name} needs {MIGRATION}; set that, or remove the input") for name in given]
    reasons, years, step = [], settings.horizon.years, settings.horizon.step
    if TRANSITIONS.name not in inputs:
        reasons.append(f"{MIGRATION} needs inputs.transitions; name the one-year matrix between ratings")
    if abs(years - round(years)) > TIME_SLACK or years < 0.5:
        reasons.append(
            f"horizon.years = {years:g} is no whole number, and a one-year matrix need not have a root; "
            f"with {MIGRATION} use 1, 2 and so on"
        )
    if "tranches" in inputs:
        reasons.append(f"inputs.tranches know only defaults, and cannot be used with {MIGRATION}; run another job")
    elif step is not None and step < years - TIME_SLACK:
        reasons.append(f"horizon.step = {step:g} asks for earlier dates, which {MIGRATION} does not give; remove it")
    if (copula := settings.dependence.get("copula")) in _DEFAULT_ONLY_COPULAS:
        reasons.append(f"dependence.copula = {copula!r} {_KNOWS_ONLY_DEFAULTS}")
    if "pools" in inputs:
        reasons.append(f"pools have no ratings, so inputs.pools cannot be used with {MIGRATION}; run another job")
    return list(map(Problem, reasons))


def with_migration_checks(shard: Shard, found: ShardResult) -> ShardResult:
    """`found`, which the portfolios' other checks gave, with the errors and warnings of migration added."""
    if shard.settings.measures.loss != "migration" or check_transitions(shard.tables[TRANSITIONS.name]):
        return found
    rows, horizon = shard.tables["obligors"], shard.settings.horizon.years
    scale = Scale.of(shard.tables[TRANSITIONS.name], horizon)
    state = scale.states_of(rows)
    is_valued = needs_value(years_of(rows, "maturity", "maturity_date", shard.settings.market), state, scale, horizon)
    parts, has_prices = [], np.zeros(len(rows), np.bool_)
    if (prices := shard.tables.get(RATING_VALUES.name)) is not None:
        of_prices, has_prices = check_prices(prices, rows, scale, is_valued)
        parts.append(of_prices)
    if (curves := shard.tables.get(RATING_CURVES.name)) is not None:
        parts.append(check_rating_curves(curves, scale))
    from_curves = is_valued & ~has_prices & (state >= 0)
    errors = rows.problems([*_check_rows(rows, scale), *_check_cash_flows(rows, from_curves, curves is not None)])
    # A cell that the model `rating` or the loan's instalments have refused needs no second message.
    known = {(problem.file, problem.row, problem.column) for problem in found.errors}
    found.errors += [problem for problem in errors if (problem.file, problem.row, problem.column) not in known]
    found.errors += _check_copulas(shard.tables.get("portfolios")) + [p for part in parts for p in part.errors]
    found.errors += _check_survivors(shard, np.flatnonzero(is_valued & (state >= 0)), scale, found.errors)
    high = rows.problems([doubtful_interest(rows, from_curves)])
    found.warnings = list(dict.fromkeys([*found.warnings, *high, *(p for part in parts for p in part.warnings)]))
    found.warnings += _doubtful_order(shard.tables[TRANSITIONS.name], scale)
    return found


def _check_rows(rows: Rows, scale: Scale) -> Iterator[Finding]:
    yield Finding(~rows.filled("rating"), "rating", f"is missing; with {MIGRATION} every row needs its rating today")
    yield scale.unknown(rows)
    reason = f"lets the loan prepay, which {MIGRATION} does not allow, as upgrades take its place; empty it"
    for name in ("prepay_probability", "prepay_rate", "prepay_barrier"):
        yield Finding(rows.numbers(name) > 0, name, reason)


def _check_cash_flows(rows: Rows, from_curves: Flags, has_curves: bool) -> Iterator[Finding]:
    if not has_curves:
        reason = "has no value at the horizon; give it rows of `rating_values`, or add the input `rating_curves`"
        yield Finding(from_curves, None, reason)
        return
    reason = "is missing; a loan that is valued from `rating_curves` needs it, or else rows of `rating_values`"
    yield from check_last_payment(rows, from_curves, reason)
    for name in ("interest_rate", "payments_per_year"):
        yield Finding(from_curves & ~rows.filled(name), name, reason)


def _check_copulas(portfolios: Rows | None) -> list[Problem]:
    if portfolios is None:
        return []
    refused = [own.get("copula") in _DEFAULT_ONLY_COPULAS for _, own in own_settings(portfolios)]
    return portfolios.problems([Finding(np.array(refused, np.bool_), "copula", _KNOWS_ONLY_DEFAULTS)])


def _check_survivors(shard: Shard, valued: Integers, scale: Scale, errors: list[Problem]) -> list[Problem]:
    """The rows that their own model lets survive and the matrix does not. Only sound portfolios have curves."""
    rows, failed = shard.tables["obligors"], {problem.group for problem in errors}
    has_survivors = scale.shares.sum(axis=1) > 0
    if None in failed or has_survivors[:-1].all():
        return []
    rows = rows.take(valued[~has_survivors[scale.states_of(rows)[valued]]])
    rows = rows.take(np.flatnonzero([owner not in failed for owner in rows.objects("portfolio_id")]))
    if not len(rows):
        return []
    horizon, context = np.array([shard.settings.horizon.years]), Context(shard.settings, shard.tables)
    default = row_curves(with_maturity_in_years(rows, shard.settings.market), horizon, context).default[:, 0]
    reason = (
        "defaults for certain in `transitions`, which so gives no rating to a survivor, and this row can survive; "
        "give it another rating, or a default probability of 1"
    )
    return rows.problems([Finding(default < 1 - 1e-12, "rating", reason)])


def _doubtful_order(transitions: Rows, scale: Scale) -> list[Problem]:
    if scale.moves[0, -1] <= scale.moves[-2, -1]:
        return []
    reason = (
        f"has a higher default probability for its first rating, {scale.states[0]}, than for its last, "
        f"{scale.states[-2]}; the header must run from the best rating to the worst, and is probably reversed"
    )
    return [Problem(reason, transitions.file)]
