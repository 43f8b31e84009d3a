"""What a job with a `[calibration]` section does: one workload for each target."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.calibration.quotes.interface import QUOTE_TYPE, QUOTED, QUOTES, QuoteBook, check_quotes
from riskbatch.calibration.schemas import shared_results, shared_tables
from riskbatch.calibration.search.fit import Fit, Solution, UnpricedError
from riskbatch.calibration.search.parameters import check_free
from riskbatch.calibration.target import Target
from riskbatch.errors import Problem
from riskbatch.job.settings import Calibration, Settings
from riskbatch.job.workload import Shard, ShardResult, Workload
from riskbatch.models.market.discount import check_one_rate
from riskbatch.models.market.standard_contract import check_trade_date
from riskbatch.portfolio.book.loan_checks import check_switches
from riskbatch.portfolio.book.schedules import SCHEDULE_REFERENCES
from riskbatch.tables.discovery import declared_in
from riskbatch.tables.rows import Finding
from riskbatch.tables.schema import Column, TableSchema

_UNPRICED = "the model gives no value for the quotes at any start; check the fixed columns, the bounds and the starts"


@cache
def all_targets() -> dict[str, Target]:
    """Every target that a module of `targets` lists in its `TARGETS`, by name."""
    return declared_in("riskbatch.calibration.targets", "TARGETS")


def calibration_workloads() -> list[Workload]:
    """One workload for each target. They share the input `quotes` and the three tables of fits."""
    targets = all_targets().values()
    ids, terms = _merged(target.ids for target in targets), _merged(target.terms for target in targets)
    types = ", ".join(dict.fromkeys(name for target in targets for name in target.quote_types))
    quotes = TableSchema(
        name=QUOTES,
        summary="Market quotes to calibrate to. A row without portfolio_id or underlying_id applies to every one.",
        columns=(*ids, *terms, replace(QUOTE_TYPE, description=f"what is quoted: {types}"), *QUOTED),
    )
    shared = shared_results(ids, terms)
    return [
        Workload(
            table=target.table,
            side_tables=(
                replace(quotes, id_column=_keys(target)[-1], group_column=target.table.group_column),
                *target.side_tables,
            ),
            references=(*([target.member] if target.member else []), *SCHEDULE_REFERENCES),
            results=(*shared, *target.results),
            calibrates=tuple(target.models),
            check_job=partial(_check_job, target.name),
            check=partial(_check, target.name),
            compute=partial(_compute, target.name),
            seconds=partial(_seconds, target.seconds),
        )
        for target in targets
    ]


def _merged(declared: Iterable[tuple[Column, ...]]) -> tuple[Column, ...]:
    """Each column once. Which of them a quote needs is up to its target."""
    return tuple({column.name: replace(column, optional=True) for own in declared for column in own}.values())


def _seconds(seconds_a_row: float, settings: Settings, rows: Floats) -> Floats:
    return seconds_a_row * rows


def _check_job(name: str, settings: Settings, inputs: frozenset[str]) -> list[Problem]:
    target, calibration = all_targets()[name], settings.calibration
    problems = [Problem(mistake) for mistake in check_free(calibration, target.models[str(calibration.model)])]
    problems += check_switches(settings, inputs) + check_one_rate(settings, inputs) + check_trade_date(settings)
    if QUOTES not in inputs:
        problems.append(Problem("inputs.quotes is missing; name the table of quotes to calibrate to"))
    return problems or target.check_job(settings, inputs)


def _check(name: str, shard: Shard) -> ShardResult:
    target, quotes = all_targets()[name], shard.tables[QUOTES]
    errors, warnings = check_quotes(quotes, (*target.ids, *target.terms), target.quote_types)
    outcome = target.check(shard)
    errors += _unmatched_quotes(target, shard)
    return ShardResult({}, outcome.errors + quotes.problems(errors), outcome.warnings + quotes.problems(warnings))


def _keys(target: Target) -> list[str]:
    return [target.ids[0].name, *([target.member.column] if target.member else [])]


def _unmatched_quotes(target: Target, shard: Shard) -> Iterator[Finding]:
    """Quotes that name a group and none of its rows. Without a group, the batch looks through all shards."""
    if target.member:
        rows, quotes = (shard.tables[name] for name in (target.table.name, QUOTES))
        known, named = (list(zip(*map(own.objects, _keys(target)), strict=True)) for own in (rows, quotes))
        missing = {key for key in named if all(key)} - set(known)
        reason = f"matches no row of {target.table.name} with its {target.ids[0].name}; correct it or remove the row"
        yield Finding(np.array([key in missing for key in named], dtype=np.bool_), target.member.column, reason)


def _compute(name: str, shard: Shard) -> ShardResult:
    target, quotes, calibration = all_targets()[name], shard.tables[QUOTES], shard.settings.calibration
    outcome = ShardResult()
    fits = target.fits(shard, QuoteBook(quotes, _keys(target), target.quote_types), outcome)
    blocks = [fits[start : start + target.fits_a_block] for start in range(0, len(fits), target.fits_a_block)]
    if calibration.restarts is None:
        calibration = calibration.model_copy(update={"restarts": target.restarts})
    answers = (shard.map_blocks if len(blocks) > 1 else map)(partial(_solve, name, calibration), blocks)
    solved = []
    for fit, solution in zip(fits, (solution for block in answers for solution in block), strict=True):
        group, *within = fit.ids.values()
        place = partial(Problem, id=within[-1] if within else None, group=group)
        if solution is None:
            outcome.errors.append(place(_UNPRICED))
            continue
        solved.append((fit, solution))
        reasons = [f"the fit {remark}" for remark in solution.remarks] + solution.warnings
        outcome.warnings += map(place, reasons)
    if solved:
        outcome.tables = shared_tables(solved, quotes, target.terms, str(calibration.model))
    outcome.tables |= target.tables(shard, solved)
    return outcome


def _solve(name: str, calibration: Calibration, fits: list[Fit]) -> list[Solution | None]:
    solutions: list[Solution | None] = []
    for fit in fits:
        try:
            solutions.append(all_targets()[name].solve(fit, calibration))
        except UnpricedError:
            solutions.append(None)
    return solutions
