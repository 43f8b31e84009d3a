"""Shocks to dependence settings, which the job states and rows of `portfolios` override."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from riskbatch.arrays import Flags, Floats
from riskbatch.dependence.catalogue import all_copulas, overridden, own_settings, portfolios_schema, setting_as_number
from riskbatch.reading.cast import cast_value
from riskbatch.scenarios.shock import Shock
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import ARROW_TYPES, WHOLE_TABLE, Column

Dependence = dict[str, Any]


class Dependences:
    """The settings in force for each portfolio of a shard, as shocks change them."""

    def __init__(self, job: Mapping[str, Any], overrides: Rows | None, portfolio_ids: list[str]) -> None:
        self.job: Dependence = dict(job)
        self._portfolio_ids = portfolio_ids
        self._own = {portfolio_id: overridden(job, own) for portfolio_id, own in own_settings(overrides)}

    def of(self, portfolio_id: str) -> Dependence:
        """The portfolio's copula and its settings, as shocked so far."""
        return self._own.get(portfolio_id, self.job)

    def apply(self, shock: Shock) -> tuple[int, Counter[str]]:
        """Applies the shock, and returns how many portfolios it changed, and by cause how many it chose in vain."""
        name, only = str(shock.key).removeprefix("dependence."), shock.filters.get("portfolio_id")
        chosen = [portfolio_id for portfolio_id in self._portfolio_ids if only in (None, portfolio_id)]
        obstacles = Counter(_obstacle(self.of(portfolio_id), name, shock) for portfolio_id in chosen)
        for portfolio_id in self._own if only is None else chosen:
            self._own[portfolio_id] = _shocked(self.of(portfolio_id), name, shock)
        if only is None:
            self.job = _shocked(self.job, name, shock)
        return obstacles.pop("", 0), obstacles

    def obstacle_in_job(self, shock: Shock) -> str:
        """Why the shock would leave the job's own settings as they are; empty if it changes them."""
        return _obstacle(self.job, str(shock.key).removeprefix("dependence."), shock)

    def correlations(self, obligors: Rows) -> tuple[Flags, Floats]:
        """For each row, whether its copula has a correlation, and the number that an empty cell stands for."""
        codes, portfolio_ids = obligors.codes("portfolio_id")
        own = [self.of(portfolio_id) for portfolio_id in (*portfolio_ids, WHOLE_TABLE)]
        used = np.array([_declaration(settings, "correlation") is not None for settings in own])
        return used[codes], np.array([setting_as_number(settings.get("correlation")) for settings in own])[codes]

    def overrides(self) -> Rows | None:
        """The table `portfolios` that gives these settings, or None if every portfolio has the job's."""
        if not self._own:
            return None
        schema, columns = portfolios_schema(), {"portfolio_id": pa.array(list(self._own), pa.string())}
        for name, kind in {column.name: column.kind for column in schema.all_columns[1:]}.items():
            values = [settings.get(name) for settings in self._own.values()]
            cells = {value: cast_value(value, kind) for value in set(values) - {None}}
            if cells:
                columns[name] = pa.array([cells.get(value) for value in values], ARROW_TYPES[kind])
        return Rows(schema, pa.table(columns))


def _declaration(settings: Dependence, name: str) -> Column | None:
    family = all_copulas().get(settings.get("copula", ""))
    return next((column for column in family.columns if column.name == name), None) if family else None


def _value(settings: Dependence, name: str) -> float:
    column = _declaration(settings, name)
    return setting_as_number(settings.get(name, column and column.default))


def _obstacle(settings: Dependence, name: str, shock: Shock) -> str:
    if name != "copula" and _declaration(settings, name) is None:
        return f"portfolio(s) with copula {settings.get('copula')!r}, which has no {name}"
    if shock.operation != "set" and np.isnan(_value(settings, name)):
        return f"portfolio(s) that state no number for {name}, so that only set applies"
    return ""


def _shocked(settings: Dependence, name: str, shock: Shock) -> Dependence:
    if _obstacle(settings, name, shock):
        return settings
    return overridden(settings, {name: shock.on(_value(settings, name))})
