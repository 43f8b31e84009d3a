"""Every copula, and the way from settings to one of them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, lru_cache
from typing import Any

from riskbatch.dependence.archimedean.generator import SectorsAlone
from riskbatch.dependence.creditrisk_plus import CREDITRISK_PLUS, FACTOR_VARIANCE
from riskbatch.dependence.factor_columns import FACTOR_KEYS
from riskbatch.dependence.independent import Independent
from riskbatch.dependence.interface import Copula, CopulaFamily, SettingError
from riskbatch.errors import InputError, Problem
from riskbatch.models.obligors import PORTFOLIO_ID
from riskbatch.tables.checks import check_columns, suggestion
from riskbatch.tables.discovery import declared_in
from riskbatch.tables.from_values import literal_rows
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import Column, TableSchema

_STRUCTURE = ("sector_correlation", "sector_alpha", "lgd_correlation")
_MOST_NESTED_ALPHA = 0.999


class OpenSetting(Problem):
    """The settings do not yet pin the copula down, which those of a portfolio may mend."""


@cache
def all_copulas() -> dict[str, CopulaFamily]:
    """Every copula family that a module of this package lists in its `COPULAS`, by name."""
    return declared_in("riskbatch.dependence", "COPULAS")


@cache
def portfolios_schema() -> TableSchema:
    """The `portfolios` table. Apart from the id, its columns are the keys of a job's `[dependence]`."""
    return TableSchema(
        name="portfolios",
        summary="Dependence settings of single portfolios; each cell that is filled overrides the job's.",
        columns=(
            Column(PORTFOLIO_ID.name, "the portfolio", kind="text"),
            Column("copula", "how obligors exit together", kind="text", optional=True, choices=tuple(all_copulas())),
        ),
        variants=tuple(all_copulas().values()),
        id_column="portfolio_id",
        group_column="portfolio_id",
    )


def own_settings(portfolios: Rows | None) -> list[tuple[str, dict[str, Any]]]:
    """Each row of the table `portfolios` as its id and its filled cells."""
    rows = [] if portfolios is None else portfolios.table.select(portfolios.names).to_pylist()
    return [
        (row.pop(PORTFOLIO_ID.name), {name: cell for name, cell in row.items() if cell is not None}) for row in rows
    ]


def setting_as_number(value: Any) -> float:
    """The setting as a float; NaN if it is absent, or a word such as "basel"."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def overridden(settings: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """The job's settings with a portfolio's. Another copula, or another way to state one, drops what it replaces."""
    family = all_copulas().get(overrides.get("copula", settings.get("copula")))
    if family is not CREDITRISK_PLUS:  # only that copula lets this column in
        overrides = {name: value for name, value in overrides.items() if name != FACTOR_VARIANCE.name}
    if family is None:
        return {**settings, **overrides}
    replaced = {name for names in family.alternatives for name in names}
    kept = {column.name for column in family.columns} | {"copula", *FACTOR_KEYS}
    if family.name != settings.get("copula"):
        kept -= replaced  # theta means something else in each family
    for names in family.alternatives:
        if not overrides.keys().isdisjoint(names):
            kept -= replaced - set(names)
    return {name: value for name, value in settings.items() if name in kept} | dict(overrides)


def copula(name: str, **settings: Any) -> Copula:
    """The copula with these `[dependence]` settings, for example `copula("bb1", alpha=0.85, theta=0.24)`."""
    if keys := sorted(settings.keys() & FACTOR_KEYS):
        raise InputError(f"{keys[0]} needs the columns of a tape; run a job")
    return build_copula({"copula": name, **settings})


def build_copula(settings: Mapping[str, Any]) -> Copula:
    """The copula of these `[dependence]` settings. Raises `InputError` with each faulty setting as a column."""
    settings = {name: value for name, value in settings.items() if name not in FACTOR_KEYS}
    for name, value in settings.items():
        if not isinstance(value, str | float | int) and not hasattr(value, "__float__"):
            raise InputError([Problem("must be a single value", column=name, value=repr(value))])
    return _build_copula(tuple((name, type(value).__name__, value) for name, value in sorted(settings.items())))


@lru_cache(maxsize=64)
def _build_copula(items: tuple[tuple[str, str, Any], ...]) -> Copula:
    settings = {name: value for name, _, value in items}
    if "copula" not in settings:
        reason = f"is missing; dependence is never assumed, so choose one of: {', '.join(all_copulas())}"
        raise InputError([OpenSetting(reason, column="copula")])
    schema = portfolios_schema()
    rows = literal_rows(schema, settings)
    family = all_copulas().get(settings["copula"])
    faults = rows.problems(check_columns(rows, family.columns if family else schema.columns[1:]))
    problems = [
        fault if fault.column in settings else OpenSetting(fault.reason, column=fault.column) for fault in faults
    ]
    if family is None or (problems := problems + _misplaced(family, settings)):
        raise InputError(problems)
    try:
        cells = rows.table.to_pylist()[0]
        return _with_structure(family.build(cells), cells)
    except SettingError as error:
        value = repr(settings[error.setting]) if error.setting in settings else None
        kind = OpenSetting if error.is_open else Problem
        raise InputError([kind(error.reason, column=error.setting, value=value)]) from None


def _with_structure(copula: Copula, settings: Mapping[str, Any]) -> Copula:
    """Adds the settings that mean the same in every family that has them."""
    alpha = settings.get("sector_alpha", 1)
    if _MOST_NESTED_ALPHA < alpha < 1:
        raise SettingError("sector_alpha", f"is too near 1 to resolve; use 1, or at most {_MOST_NESTED_ALPHA}")
    if alpha < 1 and isinstance(copula, Independent):
        copula = SectorsAlone(rotated=settings.get("rotated", False))
    return replace(copula, **{name: settings[name] for name in _STRUCTURE if name in settings})


def _or_its_copulas(setting: str) -> str:
    owners = [name for name, family in all_copulas().items() if any(c.name == setting for c in family.columns)]
    return f"; or choose a copula that has it: {', '.join(owners)}" if owners else ""


def _misplaced(family: CopulaFamily, settings: Mapping[str, Any]) -> list[Problem]:
    known = [column.name for column in family.columns]
    mend = suggestion("", known) if known else "remove it"
    problems = [
        Problem(
            f"is not a setting of copula {family.name!r}; {mend}{_or_its_copulas(name)}", column=name, value=repr(value)
        )
        for name, value in settings.items()
        if name not in (*known, "copula")
    ]
    given = {name for names in family.alternatives for name in names if name in settings}
    if family.alternatives and given not in map(set, family.alternatives):
        ways = ", or ".join(" and ".join(names) for names in family.alternatives)
        problems.append(OpenSetting(f"needs either {ways}", column="copula", value=repr(family.name)))
    return problems
