"""From the rows of `scenarios` to shocks: what each target means in this job, and whether its value fits."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from riskbatch.dependence.catalogue import portfolios_schema
from riskbatch.errors import Problem
from riskbatch.job.settings import Settings
from riskbatch.job.workload import Workload
from riskbatch.models.market.discount import DISCOUNT_CURVE
from riskbatch.reading.cast import EXPECTED, cast_value
from riskbatch.reading.headers import COMPLEMENTS
from riskbatch.scenarios.cells import declarations
from riskbatch.scenarios.shock import BASE, FILTERS, SCENARIOS, Scenario, Shock
from riskbatch.tables.checks import check_columns, sound_rows, suggestion
from riskbatch.tables.rows import FILE, ROW, Rows
from riskbatch.tables.schema import Column, Kind, TableSchema

_SECTIONS = ("market", "horizon", "pricing", "method")
_SETTING_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("method.name", "method.curves", "pricing.convention"), "text"),
    "pricing.recovery_writes_down": "flag",
}
_FIXED_KEYS = ("market.date", "market.currency")
"""The inputs have been read by them."""
_OVERRIDDEN_BY = {
    "dependence.correlation": ("correlation", "obligors"),
    "market.rate": ("rate", "contracts", "obligors"),
}
"""Job keys, the column that overrides each by row, and its tables."""


class _BadShockError(ValueError):
    """A shock that cannot be applied; the text says why."""


def read_scenarios(
    rows: Rows, workloads: Sequence[Workload], inputs: frozenset[str]
) -> tuple[list[Scenario], list[Problem]]:
    """The scenarios in order of first mention, and the errors in their rows."""
    findings = check_columns(rows, SCENARIOS.columns)
    problems, targets = rows.problems(findings), _Targets(workloads, inputs)
    shocks: dict[str, list[Shock]] = {}
    for cells in rows.table.filter(sound_rows(len(rows), findings)).to_pylist():
        name, target = cells["scenario"], cells["target"].strip()
        place = Problem("", cells[FILE], cells[ROW], column="target", value=repr(target), scenario=name)
        filters = {column.name: cells[column.name] for column in FILTERS if cells.get(column.name) is not None}
        if name.strip().lower() == BASE.name:
            reason = "is the name of the unshocked case, which every run computes; choose another"
            problems.append(Problem(reason, cells[FILE], cells[ROW], column="scenario", value=repr(name)))
            continue
        try:
            shock = targets.resolved(Shock(place, target, cells["operation"], cells["value"].strip(), filters))
            shocks.setdefault(name, []).append(shock)
        except _BadShockError as error:
            problems.append(replace(place, reason=str(error)))
    return [Scenario(name, tuple(own)) for name, own in shocks.items()], problems


class _Targets:
    def __init__(self, workloads: Sequence[Workload], inputs: frozenset[str]) -> None:
        self._main = {workload.table.name: workload.table for workload in workloads}
        sides = {side.name: side for workload in workloads for side in workload.side_tables}
        has_portfolios = sides.pop(portfolios_schema().name, None) is not None
        has_companies = any(table.group_column == "company_id" for table in self._main.values())
        self._keys = _job_keys(with_dependence=has_portfolios or has_companies)
        self._tables = {name: side for name, side in sides.items() if name in inputs and not side.matrix} | self._main

    def resolved(self, shock: Shock) -> Shock:
        """The shock with its key, column and tables found and its value cast, or raises `_BadShockError`."""
        target = shock.target
        if target in _FIXED_KEYS:
            raise _BadShockError("says how the inputs are read, and cannot be shocked; run a job of its own for that")
        if target == "market.rate" and DISCOUNT_CURVE.name in self._tables:
            raise _BadShockError("is not used beside the input `discount_curve`; shock zero_rate")
        # A correlation is one thing, whether the job, a portfolio or a row states it.
        if target in self._keys or (target == "correlation" and "dependence.correlation" in self._keys):
            shock = self._at_key(shock, target if "." in target else "dependence.correlation")
            if target == "correlation" and "pairs" in self._main and not shock.filters.keys() - {"portfolio_id"}:
                shock = replace(shock, tables=(*shock.tables, "pairs"))
            return shock
        table, _, name = target.rpartition(".")
        # Without a table's name, the main tables come first.
        choices = [self._main, self._tables]
        if table:
            choices = [{table: self._tables[table]}] if table in self._tables else []
        for schemas in choices:
            if homes := [schema for schema in schemas.values() if _columns(schema, name)]:
                return self._at_column(shock, name, homes)
        raise _BadShockError(
            f"is not a column of this job's inputs or a job key that can be shocked; {self._mend(target)}"
        )

    def _mend(self, target: str) -> str:
        columns = {(table, column.name) for table, schema in self._tables.items() for column in schema.all_columns}
        if keys := [key for key in self._keys if key.endswith(f".{target.rpartition('.')[2]}")]:
            return f"did you mean {keys[0]!r}?"
        mend = suggestion(
            target, {f"{table}.{name}" if "." in target else name for table, name in columns} | {*self._keys}
        )
        return mend if mend.endswith("?") else "`riskbatch schema TABLE` lists the columns"

    def _at_key(self, shock: Shock, key: str) -> Shock:
        column, *tables = _OVERRIDDEN_BY.get(key, ("",))
        homes = [self._main[table] for table in tables if table in self._main]
        by_portfolio = key.startswith("dependence.")
        if narrow := sorted(shock.filters.keys() - ({"portfolio_id"} if by_portfolio else set())):
            if homes and (by_portfolio or narrow == ["contract_id"]):
                return self._at_column(shock, column, homes)
            whole = "a whole portfolio" if by_portfolio else "the whole job"
            raise _BadShockError(f"holds for {whole}, so it cannot be filtered by {narrow[0]}; empty that cell")
        shock = replace(shock, key=key, value=_value(shock, self._keys[key]))
        return replace(shock, column=column, tables=tuple(home.name for home in homes)) if homes else shock

    def _at_column(self, shock: Shock, name: str, homes: list[TableSchema]) -> Shock:
        if name.endswith("_id") or name in ("model", "contract"):
            raise _BadShockError("says what a row is, and cannot be shocked; run a job of its own for that")
        able = [schema for schema in homes if all(map(schema.column, shock.filters))]
        if not able:
            tables, filters = " or ".join(schema.name for schema in homes), " and ".join(shock.filters)
            raise _BadShockError(
                f"is a column of {tables}, whose rows cannot be chosen by {filters}; correct the filter"
            )
        value = _value(shock, _columns(able[0], name)[0].kind)
        return replace(shock, value=value, column=name, tables=tuple(schema.name for schema in able))


def _columns(schema: TableSchema, name: str) -> list[Column]:
    return declarations(schema.all_columns, name) or declarations(schema.all_columns, COMPLEMENTS.get(name, ""))


def _job_keys(*, with_dependence: bool) -> Mapping[str, Kind]:
    def keys() -> Iterator[tuple[str, Kind]]:
        for section in _SECTIONS:
            for key in (f"{section}.{name}" for name in type(getattr(Settings(), section)).model_fields):
                yield key, _SETTING_KINDS.get(key, "number")
        for column in portfolios_schema().all_columns[1:] if with_dependence else ():
            yield f"dependence.{column.name}", column.kind

    return dict(keys())


def _value(shock: Shock, kind: Kind) -> Any:
    text, is_set = shock.value, shock.operation == "set"
    if kind in ("text", "flag", "date") and not is_set:
        raise _BadShockError(f"is not a number, so it cannot take the operation {shock.operation}; use set")
    if is_set and kind == "number or word" and text.isalpha() and text.lower() not in ("nan", "inf", "infinity"):
        return text
    wanted: Kind = kind if is_set and kind != "number or word" else "number"
    cell = cast_value(text, wanted)
    value = None if cell is None else cell.as_py()
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        raise _BadShockError(f"cannot take the value {text!r}, which must be {EXPECTED[wanted]}; 1% is written 0.01")
    return value
