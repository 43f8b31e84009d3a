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
from riskbatch.portfolio.migration.curves import RATING_CURVES
from riskbatch.reading.headers import COMPLEMENTS
from riskbatch.scenarios.cells import ShockedTable, in_any
from riskbatch.scenarios.copulas import Dependences
from riskbatch.scenarios.migration import shock_curves
from riskbatch.scenarios.shock import Reach, Scenario, Shock
from riskbatch.scenarios.unshocked import causes_of_misses, other_sources, unconcerned_rows
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import WHOLE_TABLE

_OBLIGORS, _PORTFOLIOS, _RESERVES = "obligors", "portfolios", "reserves"
_SCALES = {"ratings": "rating", "transitions": "label"}


class Stressed(NamedTuple):
    """A shard under a scenario: its shocked settings and tables, what the shocks reached, and their errors."""

    settings: Settings
    tables: dict[str, Rows]
    reach: Reach
    errors: list[Problem]


def stressed(scenario: Scenario, settings: Settings, tables: Mapping[str, Rows], counted: frozenset[str]) -> Stressed:
    """The settings and tables with the scenario's shocks applied in order; those given stay as they are.

    Only the `counted` tables enter the reach: a table that two workloads read must be counted by one.
    """
    stress = _Stress(settings, tables, counted)
    for position, shock in enumerate(scenario.shocks):
        stress.apply(position, shock)
    return stress.finish(scenario)


class _Stress:
    def __init__(self, settings: Settings, tables: Mapping[str, Rows], counted: frozenset[str]) -> None:
        self._settings, self._tables, self._counted = settings, tables, counted
        self._keys: dict[str, Any] = {}
        scale = [label for name, column in _SCALES.items() if name in tables for label in tables[name].codes(column)[1]]
        self._shocked = {name: ShockedTable(rows, settings, scale) for name, rows in tables.items()}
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
        """Applies the shock at this position of its scenario to its tables and its job key."""
        for name in shock.tables:
            if name in self._shocked:
                self._apply_to_table(at, shock, name)
        if shock.key is None:
            return
        if shock.key.startswith("dependence."):
            self._count_companies(at, shock)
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

    def _count_companies(self, at: int, shock: Shock) -> None:
        """Companies have the job's own dependence, which a shock with a filter leaves alone."""
        if not self._settings.measures.companies or _RESERVES not in self._counted or shock.filters:
            return
        companies = len(self._tables[_RESERVES].codes("company_id")[1])
        if obstacle := self._dependences.obstacle_in_job(shock):
            self._reach.missed[at, obstacle.replace("portfolio(s)", "company(ies)")] += companies
        else:
            self._reach.changed[at] += companies

    def _apply_to_table(self, at: int, shock: Shock, name: str) -> None:
        shocked = self._shocked[name]
        if any(column.covers(str(shock.column)) for column in shocked.base.schema.switched_off):
            return
        chosen = shocked.chosen(shock)
        if (name, shock.column) == (_OBLIGORS, "correlation"):
            changed = self._apply_to_correlation(shock, shocked, chosen)
        elif shock.key == "market.rate":
            changed = chosen = shocked.apply(shock, shocked.rows.filled("rate"))
        elif shock.column == "rate":
            changed = shocked.apply(shock, chosen, np.full(len(chosen), self._setting("market.rate")))
        elif name == RATING_CURVES.name:
            changed = shock_curves(shock, shocked, chosen)
        elif isinstance(shock.value, str) and shock.key is not None:
            changed = np.zeros_like(chosen)  # A pair's correlation cannot be "basel".
        else:
            changed = shocked.apply(shock, chosen)
        if name in self._counted:
            self._reach.changed[at] += int(changed.sum())
            self._missed.append((at, name, chosen & ~changed & ~unconcerned_rows(shocked.rows, shock)))
            self._reach.caveats.update({(at, text): count for text, count in _caveats(shock, shocked, changed)})

    def _apply_to_correlation(self, shock: Shock, shocked: ShockedTable, chosen: Flags) -> Flags:
        used, settings = self._dependences.correlations(shocked.rows)
        chosen, own = chosen & used, shocked.rows.filled("correlation")
        if shock.key is None:
            return shocked.apply(shock, chosen, settings)
        # The rows without a cell of their own follow their portfolio's setting, which is shocked next.
        if isinstance(shock.value, str):
            shocked.write("correlation", chosen & own, pa.scalar(None, pa.float64()))
        else:
            shocked.apply(shock, chosen & own)
        return chosen & (own | ~np.isnan(settings) | (shock.operation == "set"))

    def finish(self, scenario: Scenario) -> Stressed:
        """The shocked shard, once every shock is applied, with the causes of what they missed."""
        for at, cause, count in other_sources(scenario.shocks, self._settings, self._shocked, self._counted):
            self._reach.missed[at, cause] += count
        for at, name, rows in self._missed:
            causes = causes_of_misses(scenario.shocks[at], self._shocked[name], rows)
            self._reach.missed.update({(at, f"row(s) of {name} {cause}"): int(some.sum()) for cause, some in causes})
        if self._settings.measures.loss == "migration" and "horizon.years" in self._keys:
            # Migration has one date, so a new horizon takes no step from the base case.
            self._keys.setdefault("horizon.step", self._keys["horizon.years"])
        tables = {name: shocked.rows for name, shocked in self._shocked.items()}
        errors = self._errors + [
            p for shocked in self._shocked.values() for p in shocked.base.problems(shocked.findings)
        ]
        settings, mistakes = revised_settings(self._settings, self._keys)
        self._reach.doubts = set(doubtful_settings(settings)) - set(doubtful_settings(self._settings))
        if any((shock.key or "").startswith("dependence.") for shock in scenario.shocks):
            settings = settings.model_copy(update={"dependence": self._dependences.job})
            if (overrides := self._dependences.overrides()) is not None and _OBLIGORS in self._counted:
                tables[_PORTFOLIOS] = overrides
        errors += map(Problem, mistakes)
        return Stressed(settings, tables, self._reach, [replace(error, scenario=scenario.name) for error in errors])


def _caveats(shock: Shock, shocked: ShockedTable, changed: Flags) -> Iterator[tuple[str, int]]:
    if shock.column in COMPLEMENTS:
        for variant, rows in shocked.variants:
            if getattr(variant, "uses_recovery", False):
                text = f"row(s) of model {variant.name!r}, whose default probability falls as lgd rises"
                yield text, int((changed & rows).sum())
    if shock.column == "rating":
        own = in_any((rows for variant, rows in shocked.variants if variant.name != "rating"), len(changed))
        yield "row(s) that keep a default probability of their own in the new rating", int((changed & own).sum())
    group = shocked.base.schema.group_column or ""
    if shock.filters.get(group, WHOLE_TABLE) != WHOLE_TABLE and changed.any():
        yield f"row(s) without a {group} stay as they are", int((~shocked.base.filled(group)).sum())
