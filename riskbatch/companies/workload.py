"""What a job with `measures.companies` does with the input `reserves`: all that any job does, company by company."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Floats
from riskbatch.companies.company import Company, CompanyTail
from riskbatch.dependence.catalogue import build_copula
from riskbatch.dependence.elliptical import Gaussian
from riskbatch.dependence.structural import Structural
from riskbatch.errors import Problem
from riskbatch.insurance.ruin.reserve import FAIL_ABOVE, WARN_ABOVE
from riskbatch.insurance.schemas import RESERVE_RISK, RESERVE_SUMMARY, RESERVES
from riskbatch.insurance.tabulation import Lines
from riskbatch.insurance.treaties.columns import rows_of
from riskbatch.insurance.workload import INSURANCE, check_lines, check_side_tables
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.portfolio.book.copulas import check_job_copula
from riskbatch.tables.schema import Column, TableSchema, with_error

COMPANY_RISK = TableSchema(
    name="company_risk",
    summary="Tail measures of the sum of each company's net claims, at the horizon and each level.",
    columns=(
        Column("company_id", "the company", kind="text"),
        Column("level", "the confidence level", "probability"),
        Column("expected_claims", "the mean sum; it may be infinite", "money"),
        *with_error(Column("claims_value_at_risk", "the smallest sum not exceeded with probability level", "money")),
        *with_error(Column("claims_expected_shortfall", "the mean of the worst 1 - level of sums", "money")),
        Column("standalone_value_at_risk", "the sum of the lines' own values at risk", "money"),
        Column("standalone_expected_shortfall", "the sum of the lines' own shortfalls", "money"),
        Column("value_at_risk_diversification", "the stand-alone VaR less the company's; it may be negative", "money"),
        Column("shortfall_diversification", "the stand-alone shortfall less the company's, if finite", "money"),
    ),
    id_column="company_id",
    group_column="company_id",
)
_LEVELS = 1e-6, 1 - 1e-6
_SECONDS_A_LINE = 0.1
"""At each level, beyond the line's own figures."""


def _check_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    reason = "is too extreme for a company's probabilities to resolve; use 0.000001 to 0.999999"
    extreme = [level for level in settings.measures.levels if not _LEVELS[0] <= level <= _LEVELS[1]]
    problems = [Problem(f"measures.levels: {level!r} {reason}") for level in extreme]
    return problems + (check_job_copula(settings, frozenset()) or list(map(Problem, _unfit_dependence(settings))))


def _unfit_dependence(settings: Settings) -> Iterator[str]:
    copula, cause = build_copula(settings.dependence), "cannot join the lines of a company (measures.companies)"
    if isinstance(copula, Structural):
        yield f"dependence.copula = 'structural' {cause}, which have no firm values; choose another copula"
    if settings.dependence["copula"] == "creditrisk_plus":
        yield f"dependence.copula = 'creditrisk_plus' {cause}, which have no default rates; choose another copula"
    if copula.correlation == "basel":
        yield f"dependence.correlation = 'basel' {cause}, which have no PD; give a number"
    if isinstance(copula, Gaussian) and copula.correlation is None:
        yield "dependence.correlation is missing; give the correlation between a company's lines (measures.companies)"
    if "factor_columns" in settings.dependence:
        yield f"dependence.factor_columns {cause}, which have no factors; remove it"
    for name in ("sector_correlation", "sector_alpha"):
        if getattr(copula, name) not in (None, 1):
            yield f"dependence.{name} {cause}, which have no sectors; remove it"


def _own_rows(shard: Shard) -> Shard:
    """Claims and treaties are not cut by company, so a shard is given those of all."""
    ids = shard.tables[RESERVES.name].codes("reserve_id")[1]
    tables = {name: rows if name == RESERVES.name else rows_of(rows, ids) for name, rows in shard.tables.items()}
    return replace(shard, tables=tables)


def _check(shard: Shard) -> ShardResult:
    """A fault in a line's claims or treaties is its company's: a total without that line would be wrong."""
    shard = _own_rows(shard)
    rows, outcome = shard.tables[RESERVES.name], check_lines(shard)
    company_of = dict(zip(rows.objects("reserve_id"), rows.objects("company_id"), strict=True))
    outcome.errors += [replace(error, group=company_of[error.group]) for error in check_side_tables(shard)]
    if outcome.seconds is not None:
        outcome.seconds += _seconds(shard.settings, np.bincount(rows.ranks("company_id").places).astype(np.float64))
    return outcome


def _seconds(settings: Settings, lines: Floats) -> Floats:
    return lines * _SECONDS_A_LINE * len(settings.measures.levels)


def _compute(shard: Shard) -> ShardResult:
    shard = _own_rows(shard)
    rows, copula = shard.tables[RESERVES.name], build_copula(shard.settings.dependence)
    places, company_ids = rows.codes("company_id")
    lines = Lines(shard, rows.take(np.lexsort((rows.codes("reserve_id")[0], places))))
    outcome, risk, shares = ShardResult(), [], [np.zeros((2, 0))]
    sound: list[int] = []
    for company_id, ends in zip(company_ids, pairwise([0, *np.cumsum(np.bincount(places)).tolist()]), strict=True):
        if shard.stops_before(company_id):
            break
        own, failures = range(*ends), len(outcome.errors)
        members = [lines.line(row) for row in own]
        for row, line in zip(own, members, strict=True):
            errors, warnings = lines.compute(row, line)
            outcome.errors += errors
            outcome.warnings += warnings
        if len(outcome.errors) > failures:
            continue
        company = Company(company_id, members, lines.rows.take(np.array(own)), copula, shard.map_blocks)
        tails = {level: company.tail(level) for level in members[0].levels}
        for level, tail in tails.items():
            _judge(company, level, tail, outcome)
        if len(outcome.errors) == failures:
            sound += own
            risk += [_risk_row(company, level, tail) for level, tail in tails.items()]
            by_level = [(tail.shares, tail.share_errors) for tail in tails.values()]
            shares.append(np.stack(by_level, axis=2).reshape(2, -1))  # line after line, as in reserve_risk
    tables, (values, share_errors) = lines.tables(sound), np.hstack(shares)
    if sound:
        companies = lines.rows.cells("company_id").take(sound)
        tables[RESERVE_SUMMARY.name] = tables[RESERVE_SUMMARY.name].append_column("company_id", companies)
        for name, cells in (("shortfall_contribution", values), ("shortfall_contribution_error", share_errors)):
            tables[RESERVE_RISK.name] = tables[RESERVE_RISK.name].append_column(name, pa.array(cells))
    outcome.tables = tables | {COMPANY_RISK.name: pa.Table.from_pylist(risk, COMPANY_RISK.arrow_schema())}
    return outcome


def _judge(company: Company, level: float, tail: CompanyTail, outcome: ShardResult) -> None:
    """The limits are those of a reserve. A value at risk near 0 is held to a tenth of the shortfall's size."""
    figure = f"the tail of company {company.company_id!r} at level {level}"
    value_at_risk, shortfall = tail.value_at_risk, tail.expected_shortfall
    scale = shortfall.value / 10 if shortfall.value < math.inf else 0.0
    if not (value_at_risk.within(FAIL_ABOVE, FAIL_ABOVE * scale) and shortfall.within(FAIL_ABOVE)):
        reason = f"{figure} cannot be resolved; ask for a level further from 0 and 1, or merge small lines"
        outcome.errors.append(Problem(reason, group=company.company_id))
    elif not (value_at_risk.within(WARN_ABOVE, WARN_ABOVE * scale) and shortfall.within(WARN_ABOVE)):
        reason = f"{figure} is known only roughly; its error columns say how roughly"
        outcome.warnings.append(Problem(reason, group=company.company_id))


def _risk_row(company: Company, level: float, tail: CompanyTail) -> dict[str, str | float | None]:
    alone = [line.measures(level) for line in company.lines]
    standalone_value_at_risk = sum(own.value_at_risk.value for own in alone)
    standalone_shortfall = sum(own.expected_shortfall.value for own in alone)
    value_at_risk, shortfall = tail.value_at_risk.value, tail.expected_shortfall.value
    return {
        "company_id": company.company_id,
        "level": level,
        "expected_claims": sum(line.expected_claims for line in company.lines),
        "claims_value_at_risk": value_at_risk,
        "claims_value_at_risk_error": tail.value_at_risk.error,
        "claims_expected_shortfall": shortfall,
        "claims_expected_shortfall_error": tail.expected_shortfall.error,
        "standalone_value_at_risk": standalone_value_at_risk,
        "standalone_expected_shortfall": standalone_shortfall,
        "value_at_risk_diversification": standalone_value_at_risk - value_at_risk,
        "shortfall_diversification": standalone_shortfall - shortfall if shortfall < math.inf else None,
    }


COMPANIES = replace(
    INSURANCE,
    table=replace(RESERVES, group_column="company_id"),
    results=(*INSURANCE.results, COMPANY_RISK),
    serves=lambda settings: settings.measures.companies,
    check_job=_check_job,
    check=_check,
    compute=_compute,
    seconds=_seconds,
)
