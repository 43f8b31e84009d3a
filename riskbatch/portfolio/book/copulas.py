"""Which copula each portfolio has: the job's, unless a row of `portfolios` overrides it."""

from dataclasses import replace

import numpy as np

from riskbatch.dependence.catalogue import OpenSetting, build_copula, overridden, own_settings
from riskbatch.dependence.creditrisk_plus import CreditRiskPlus
from riskbatch.dependence.elliptical import Gaussian, StudentT
from riskbatch.dependence.factor_columns import check_factor_keys
from riskbatch.dependence.interface import Copula
from riskbatch.errors import InputError, Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Shard
from riskbatch.portfolio.loadings.weights import LOADINGS, uses_loadings
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Rows


def takes_matrix(copula: Copula) -> bool:
    """Whether the copula can use the input `factors`, a matrix of correlations between sectors."""
    return type(copula) in (Gaussian, StudentT)


def why_without_loadings(copula: Copula, *, has_matrix: bool) -> str | None:
    """The reason why obligors cannot have weights on factors under this copula, or None."""
    if isinstance(copula, CreditRiskPlus):
        return None
    if not takes_matrix(copula):
        copulas = "gaussian, student_t or creditrisk_plus"
        return f"factor_columns and `loadings` need the copula {copulas}; choose one, or remove them"
    if has_matrix == (copula.sector_correlation is not None):
        return (
            "factor_columns and `loadings` need the correlations of the factors; "
            "give either the input `factors`, or dependence.sector_correlation for any two"
        )
    return None


def check_job_copula(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    """The errors in the job's `dependence`, given the names of its inputs.

    Where rows of `portfolios` may complete the job's settings, these are judged for each portfolio instead.
    """
    if mistakes := list(check_factor_keys(settings.dependence)):
        return list(map(Problem, mistakes))
    try:
        copula = build_copula(settings.dependence)
    except InputError as error:
        return [_in_job(p) for p in error.problems if not (isinstance(p, OpenSetting) and "portfolios" in inputs)]
    if "portfolios" in inputs:
        return []
    has_weights = LOADINGS.name in inputs or "factor_columns" in settings.dependence
    if has_weights and (reason := why_without_loadings(copula, has_matrix="factors" in inputs)):
        return [Problem(reason)]
    if "factors" not in inputs:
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
    if uses_loadings(shard):
        copulas = {name: replace(copula, has_loadings=takes_matrix(copula)) for name, copula in copulas.items()}
    return copulas, problems


def _check_ids(rows: Rows) -> list[Finding]:
    repeated = Finding(rows.repeated("portfolio_id"), "portfolio_id", "is repeated; give each portfolio one row")
    return [*check_columns(rows, rows.schema.columns[:1]), repeated]


def _in_job(problem: Problem) -> Problem:
    value = "" if problem.value is None else f" = {problem.value}"
    return Problem(f"dependence.{problem.column}{value} {problem.reason}")
