"""Which copula each portfolio has: the job's, unless a row of `portfolios` overrides it."""

from dataclasses import replace

import numpy as np

from riskbatch.dependence.catalogue import OpenSetting, build_copula, overridden, own_settings
from riskbatch.dependence.elliptical import Gaussian, StudentT
from riskbatch.dependence.interface import Copula
from riskbatch.errors import InputError, Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows


def takes_matrix(copula: Copula) -> bool:
    """Whether the copula can use the input `factors`, a matrix of correlations between sectors."""
    return type(copula) in (Gaussian, StudentT)


def check_job_copula(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """The errors in the job's `dependence`, given the names of its inputs.

    Where rows of `portfolios` may complete the job's settings, these are judged for each portfolio instead.
    """
    try:
        copula = build_copula(settings.dependence)
    except InputError as error:
        return [_in_job(p) for p in error.problems if not (isinstance(p, OpenSetting) and "portfolios" in inputs)]
    if "factors" not in inputs or "portfolios" in inputs:
        return []
    if not takes_matrix(copula):
        name, mend = settings.dependence["copula"], "choose gaussian or student_t, or remove that input"
        return [Problem(f"dependence.copula = {name!r} cannot use the input `factors`; {mend}")]
    if copula.sector_correlation is not None:
        return [Problem("dependence.sector_correlation and the input `factors` say the same thing; give one of them")]
    return []


def portfolio_copulas(shard: Shard, portfolio_ids: list[str]) -> tuple[dict[str, Copula], list[Problem]]:
    """The copula of each portfolio that has a sound one, and the problems of the others."""
    settings, copulas, problems = shard.settings.dependence, {}, []
    listed: set[str] = set()
    if (rows := shard.tables.get("portfolios")) is not None:
        problems += rows.problems(_check_ids(rows))
        for position, (portfolio_id, overrides) in enumerate(own_settings(rows)):
            listed.add(portfolio_id)
            try:
                copulas[portfolio_id] = build_copula(overridden(settings, overrides))
            except InputError as error:
                problems += rows.problems(Finding(np.array([position]), p.column, p.reason) for p in error.problems)
    if unlisted := [portfolio_id for portfolio_id in portfolio_ids if portfolio_id not in listed]:
        try:
            copulas |= dict.fromkeys(unlisted, build_copula(settings))
        except InputError as error:
            problems += [replace(_in_job(p), group=portfolio_id) for p in error.problems for portfolio_id in unlisted]
    return copulas, problems


def _check_ids(rows: Rows) -> list[Finding]:
    repeated = Finding(rows.repeated("portfolio_id"), "portfolio_id", "is repeated; give each portfolio one row")
    return [*check_columns(rows, rows.schema.columns[:1]), repeated]


def _in_job(problem: Problem) -> Problem:
    value = "" if problem.value is None else f" = {problem.value}"
    return Problem(f"dependence.{problem.column}{value} {problem.reason}")
