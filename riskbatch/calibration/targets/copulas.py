"""One-factor copulas fitted to tranche quotes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags, Floats
from riskbatch.calibration.quotes.interface import QUOTES, QuoteBook
from riskbatch.calibration.quotes.tranches import PORTFOLIO, TRANCHE_QUOTE_TYPES, TRANCHE_TERMS, TranchePricer
from riskbatch.calibration.schemas import status_of
from riskbatch.calibration.search.fit import Fit, Guess, Parameter
from riskbatch.calibration.search.parameters import free_parameters
from riskbatch.calibration.target import Solved, Target
from riskbatch.calibration.targets.books import check_books, check_method, quoted_books, with_dependence
from riskbatch.calibration.targets.fitted_rows import FIT_STATUS, fitted_schema
from riskbatch.dependence.catalogue import (
    all_copulas,
    build_copula,
    overridden,
    own_settings,
    portfolios_schema,
    setting_as_number,
)
from riskbatch.errors import InputError, Problem
from riskbatch.job.settings import Method, Settings
from riskbatch.job.workload import Shard, ShardResult
from riskbatch.models.obligors import obligors_schema
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.book.copulas import check_job_copula
from riskbatch.portfolio.estimates import Figures
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.portfolio.inputs import BOOK_TABLES
from riskbatch.tables.rows import Finding
from riskbatch.tables.schema import ARROW_TYPES, ZERO_TO_ONE

Dependence = dict[str, Any]
_PORTFOLIOS = portfolios_schema()
_FITTED = fitted_schema(_PORTFOLIOS)
_GUESSES = {
    "correlation": Guess(0.3, 0.0, 0.9),
    "degrees_of_freedom": Guess(8.0, 3.0, 30.0),
    "factor_degrees_of_freedom": Guess(5.0, 2.5, 15.0),
    "own_degrees_of_freedom": Guess(5.0, 2.5, 15.0),
    "alpha": Guess(0.8, 0.4, 0.98),
    "kendall_tau": Guess(0.2, 0.02, 0.6),
    "lower_tail": Guess(0.2, 0.02, 0.7),
    "upper_tail": Guess(0.2, 0.02, 0.7),
}
_MODELS = {
    name: [
        replace(column, range=ZERO_TO_ONE) if column.name == "correlation" else column
        for column in family.columns
        if column.name in (*_GUESSES, "theta")
    ]
    for name, family in all_copulas().items()
    if name not in ("independent", "structural", "creditrisk_plus")
}


@dataclass(frozen=True)
class _CopulaPricer(TranchePricer):
    book: Book
    shared: Flags
    """The names that have no correlation of their own."""
    dependence: Dependence
    free: tuple[str, ...]
    method: Method
    refusal = InputError
    step: float = 1e-4

    def figures(self, trial: Floats) -> Figures:
        """The quoted tranches' figures under the copula with these values of the free settings."""
        values = dict(zip(self.free, trial.tolist(), strict=True))
        correlation = np.where(self.shared, values.get("correlation", self.book.correlation), self.book.correlation)
        book = replace(self.book, copula=build_copula(self.dependence | values), correlation=correlation)
        return FactorMethod(book, self.method, map).figures(self.tranches.deal.request)


def _parameters(settings: Settings, dependence: Mapping[str, Any]) -> list[Parameter]:
    numbers = {name: setting_as_number(value) for name, value in dependence.items()}
    return free_parameters(settings.calibration, _MODELS[str(settings.calibration.model)], _GUESSES, numbers)


def _started(settings: Settings, own: Mapping[str, Any]) -> Dependence:
    """The job's dependence under a portfolio's `own`, with the free parameters at their starts."""
    given = {"copula": settings.calibration.model} | settings.dependence
    # `overridden` drops what the copula does not know, which must stay to be reported.
    known = {column.name for column in all_copulas()[str(given["copula"])].columns}
    unknown = {name: value for name, value in given.items() if name not in known}
    given = overridden(given, own)
    return unknown | overridden(given, {p.name: p.start for p in _parameters(settings, given)})


def _own_settings(shard: Shard) -> dict[str, Dependence]:
    return dict(own_settings(shard.tables.get(_PORTFOLIOS.name)))


def _check_job(settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    model, named = settings.calibration.model, settings.dependence.get("copula")
    if named not in (None, model):
        return [Problem(f"dependence.copula = {named!r} is not calibration.model = {model!r}; change or remove it")]
    started = settings.model_copy(update={"dependence": _started(settings, {})})
    return check_method(settings, inputs) + check_job_copula(started, inputs)


def _check(shard: Shard) -> ShardResult:
    settings, model = shard.settings, shard.settings.calibration.model
    outcome = check_books(with_dependence(shard, _started(settings, {})))
    if (rows := shard.tables.get(_PORTFOLIOS.name)) is None:
        return outcome
    owners, own = set(shard.tables[QUOTES].objects(PORTFOLIO.name)), _own_settings(shard)
    failed, findings = {problem.group for problem in outcome.errors}, []
    for position, portfolio_id in enumerate(rows.objects(PORTFOLIO.name)):
        if not owners & {portfolio_id, None} or portfolio_id in failed:
            continue
        if own[portfolio_id].get("copula", model) != model:
            reason = f"has quotes, but calibration.model is {model!r}; change either, or leave the cell empty"
            findings.append(Finding(np.array([position]), "copula", reason))
            continue
        try:
            build_copula(_started(settings, own[portfolio_id]))
        except InputError as error:
            findings += [Finding(np.array([position]), p.column, p.reason) for p in error.problems]
    outcome.errors += rows.problems(findings)
    return outcome


def _fits(shard: Shard, book: QuoteBook, outcome: ShardResult) -> list[Fit]:
    settings, own, fits = shard.settings, _own_settings(shard), []
    for portfolio, quotes, tranches in quoted_books(with_dependence(shard, _started(settings, {})), book, outcome):
        dependence = _started(settings, own.get(portfolio.portfolio_id, {}))
        shared = ~portfolio.rows.filled("correlation")
        pricer = _CopulaPricer(tranches, portfolio, shared, dependence, settings.calibration.free, settings.method)
        fits.append(Fit({PORTFOLIO.name: portfolio.portfolio_id}, _parameters(settings, dependence), quotes, pricer))
    return fits


def _tables(shard: Shard, solved: Solved) -> dict[str, pa.Table]:
    """A fitted row holds every setting, so that it does not depend on the `[dependence]` of the job that reads it."""
    settings, own = shard.settings, _own_settings(shard)
    for fit, solution in solved:
        portfolio_id, values = fit.ids[PORTFOLIO.name], solution.values.tolist()
        fitted = dict(zip(settings.calibration.free, values, strict=True)) | {FIT_STATUS.name: status_of(solution)}
        own[portfolio_id] = _started(settings, own.get(portfolio_id, {})) | fitted
    ids, columns = sorted(own), {}
    given = shard.tables[_PORTFOLIOS.name].names if _PORTFOLIOS.name in shard.tables else []
    family = all_copulas()[str(settings.calibration.model)]
    wanted = {*given, "copula", FIT_STATUS.name, *(column.name for column in family.columns)}
    for column in (*_PORTFOLIOS.all_columns[1:], FIT_STATUS):
        if column.name in wanted:
            kind, cells = ARROW_TYPES[column.kind], [own[portfolio_id].get(column.name) for portfolio_id in ids]
            columns[column.name] = pa.array([pa.scalar(cell).cast(kind).as_py() for cell in cells], kind)
    return {_FITTED.name: pa.table({PORTFOLIO.name: pa.array(ids, pa.string())} | columns)}


TARGETS = (
    Target(
        name="copulas",
        table=obligors_schema(),
        side_tables=(_PORTFOLIOS, *BOOK_TABLES),
        models=_MODELS,
        ids=(PORTFOLIO,),
        terms=TRANCHE_TERMS,
        quote_types=TRANCHE_QUOTE_TYPES,
        results=(_FITTED,),
        check_job=_check_job,
        check=_check,
        fits=_fits,
        tables=_tables,
        restarts=1,
        seconds=2e-3,
    ),
)
