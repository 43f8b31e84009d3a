"""A scenario applied to a shard: the same settings and tables, shocked, and an account of what the shocks reached."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags
from riskbatch.errors import Problem
from riskbatch.job.job import doubtful_settings, revised_settings
from riskbatch.job.settings import Settings
from riskbatch.reading.headers import COMPLEMENTS
from riskbatch.scenarios.cells import Sheet
from riskbatch.scenarios.copulas import Dependences
from riskbatch.scenarios.shock import Reach, Scenario, Shock
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import WHOLE_TABLE

_OBLIGORS, _PORTFOLIOS, _CURVES = "obligors", "portfolios", "base_correlations"
_SCALES = {"ratings": "rating", "transitions": "label"}


class Stressed(NamedTuple):
    settings: Settings
    tables: dict[str, Rows]
    reach: Reach
    errors: list[Problem]


def stressed(scenario: Scenario, settings: Settings, tables: Mapping[str, Rows], counted: frozenset[str]) -> Stressed:
    """Only the `counted` tables enter the reach: a table that two workloads read must be counted by one."""
    stress = _Stress(settings, tables, counted)
    for position, shock in enumerate(scenario.shocks):
        stress.apply(position, shock)
    return stress.finish(scenario)


class _Stress:
    def __init__(self, settings: Settings, tables: Mapping[str, Rows], counted: frozenset[str]) -> None:
        self._settings, self._tables, self._counted = settings, tables, counted
        self._keys: dict[str, Any] = {}
        scale = [label for name, column in _SCALES.items() if name in tables for label in tables[name].codes(column)[1]]
        self._sheets = {name: Sheet(rows, scale) for name, rows in tables.items()}
        self._reach = Reach()
        self._missed: list[tuple[int, str, Flags]] = []
        self._errors: list[Problem] = []

    @cached_property
    def _dependences(self) -> Dependences:
        has_portfolios = _OBLIGORS in self._tables and _OBLIGORS in self._counted
        portfolio_ids = self._tables[_OBLIGORS].codes("portfolio_id")[1] if has_portfolios else []
        return Dependences(self._settings.dependence, self._tables.get(_PORTFOLIOS), portfolio_ids)

    def _setting(self, key: str) -> Any:
        section, name = key.split(".")
        return self._keys.get(key, getattr(getattr(self._settings, section), name))

    def apply(self, at: int, shock: Shock) -> None:
        for name in filter(self._sheets.__contains__, shock.tables):
            self._apply_to_table(at, shock, name)
        if shock.key is None:
            return
        if shock.key.startswith("dependence."):
            changed, obstacles = self._dependences.apply(shock)
            # A correlation's reach is counted in rows, since they may state their own.
            if shock.column is None:
                self._reach.changed[at] += changed
                self._reach.missed.update({(at, cause): count for cause, count in obstacles.items()})
        elif self._setting(shock.key) is None and shock.operation != "set":
            self._errors.append(shock.problem(f"has no value in the job to {shock.operation}; give it one, or use set"))
        else:
            self._keys[shock.key] = shock.on(self._setting(shock.key))
            self._reach.changed[at] += 1

    def _apply_to_table(self, at: int, shock: Shock, name: str) -> None:
        sheet = self._sheets[name]
        chosen = sheet.chosen(shock)
        if (name, shock.column) == (_OBLIGORS, "correlation"):
            changed = self._apply_to_correlation(shock, sheet, chosen)
        elif shock.key == "market.rate":
            changed = chosen = sheet.apply(shock, sheet.rows.filled("rate"))
        elif shock.column == "rate":
            changed = sheet.apply(shock, chosen, np.full(len(chosen), self._setting("market.rate")))
        elif isinstance(shock.value, str) and shock.key is not None:
            changed = np.zeros_like(chosen)  # A pair's correlation cannot be "basel".
        else:
            changed = sheet.apply(shock, chosen)
        if name in self._counted:
            self._reach.changed[at] += int(changed.sum())
            self._missed.append((at, name, chosen & ~changed))
            self._reach.caveats.update({(at, text): count for text, count in _caveats(shock, sheet, changed)})

    def _apply_to_correlation(self, shock: Shock, sheet: Sheet, chosen: Flags) -> Flags:
        used, settings = self._dependences.correlations(sheet.rows)
        chosen, own = chosen & used, sheet.rows.filled("correlation")
        if shock.key is None:
            return sheet.apply(shock, chosen, settings)
        # The rows without a cell of their own follow their portfolio's setting, which is shocked next.
        if isinstance(shock.value, str):
            sheet.write("correlation", chosen & own, pa.scalar(None, pa.float64()))
        else:
            sheet.apply(shock, chosen & own)
        return chosen & (own | ~np.isnan(settings) | (shock.operation == "set"))

    def _note_base_correlations(self, scenario: Scenario) -> None:
        """Tranches that are priced from a curve take no notice of their portfolio's dependence."""
        curves = self._tables.get(_CURVES)
        if not curves or _OBLIGORS not in self._counted or any(_CURVES in shock.tables for shock in scenario.shocks):
            return
        priced = set(self._tables[_OBLIGORS].codes("portfolio_id")[1])
        if curves.filled("portfolio_id").all():
            priced &= set(curves.codes("portfolio_id")[1])
        cause = "portfolio(s) whose tranches are priced from base correlations, for which shock base_correlation"
        for at, shock in enumerate(scenario.shocks):
            if shock.column == "correlation" or (shock.key or "").startswith("dependence."):
                only = shock.filters.get("portfolio_id")
                self._reach.missed[at, cause] += len(priced) if only is None else int(only in priced)

    def _note_rating_tables(self, scenario: Scenario) -> None:
        """A shock to the PDs of `ratings` reaches the obligors that go by their rating, and no others."""
        shocks = {at: s for at, s in enumerate(scenario.shocks) if (s.tables, s.column) == (("ratings",), "pd")}
        if not shocks or _OBLIGORS not in self._counted:
            return
        sheet = self._sheets[_OBLIGORS]
        for at, shock in shocks.items():
            chosen = sheet.chosen(shock)
            for variant, rows in sheet.variants:
                if variant.name == "rating":
                    sheet.stressed |= chosen & rows
                else:
                    cause = f"row(s) of obligors whose model it does not reach: {variant.name}"
                    self._reach.missed[at, cause] += int((chosen & rows & ~sheet.stressed).sum())

    def finish(self, scenario: Scenario) -> Stressed:
        self._note_rating_tables(scenario)
        for at, name, rows in self._missed:
            causes = _causes(scenario.shocks[at], self._sheets[name], rows)
            self._reach.missed.update({(at, f"row(s) of {name} {cause}"): int(some.sum()) for cause, some in causes})
        self._note_base_correlations(scenario)
        tables = {name: sheet.rows for name, sheet in self._sheets.items()}
        errors = self._errors + [p for sheet in self._sheets.values() for p in sheet.base.problems(sheet.findings)]
        settings, mistakes = revised_settings(self._settings, self._keys)
        self._reach.doubts = set(doubtful_settings(settings)) - set(doubtful_settings(self._settings))
        if any((shock.key or "").startswith("dependence.") for shock in scenario.shocks):
            settings = settings.model_copy(update={"dependence": self._dependences.job})
            if (overrides := self._dependences.overrides()) is not None and _OBLIGORS in self._counted:
                tables[_PORTFOLIOS] = overrides
        errors += map(Problem, mistakes)
        return Stressed(settings, tables, self._reach, [replace(error, scenario=scenario.name) for error in errors])


def _causes(shock: Shock, sheet: Sheet, missed: Flags) -> Iterator[tuple[str, Flags]]:
    """The rows that a shock chose and could not change, by cause."""
    target, schema = str(shock.column), sheet.base.schema
    if not missed.any():
        return
    if (schema.name, target) == (_OBLIGORS, "correlation"):
        yield 'whose copula has no correlation, or has "basel", which only set replaces', missed
        return
    users = sheet.users(target if schema.column(target) else COMPLEMENTS.get(target, target))
    used = np.any([np.zeros_like(missed), *(rows for column, rows, _ in users if column.covers(target))], axis=0)
    yield "that leave it empty, so that only set applies", missed & used
    missed = missed & ~used
    # A mixed book takes one shock for each model, and each of them passes over the others' rows.
    missed = missed & ~sheet.stressed
    for variant, rows in sheet.variants:
        if (variant.name, target) == ("rating", "pd"):
            yield "that go by their rating, for which shock ratings.pd or set rating", missed & rows
        else:
            yield f"whose model it does not reach: {variant.name}", missed & rows
        missed = missed & ~rows
    yield "that name no known model", missed


def _caveats(shock: Shock, sheet: Sheet, changed: Flags) -> Iterator[tuple[str, int]]:
    if shock.column in COMPLEMENTS:
        for variant, rows in sheet.variants:
            if getattr(variant, "uses_recovery", False):
                text = f"row(s) of model {variant.name!r}, whose default probability falls as lgd rises"
                yield text, int((changed & rows).sum())
    group = sheet.base.schema.group_column or ""
    if shock.filters.get(group, WHOLE_TABLE) != WHOLE_TABLE and changed.any():
        yield f"row(s) without a {group} stay as they are", int((~sheet.base.filled(group)).sum())
