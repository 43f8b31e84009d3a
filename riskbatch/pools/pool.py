"""The `pools` table, and one of its rows ready to compute."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE, Column, Range, TableSchema, Variant

_BIRTH = (
    Column("base_intensity", "the whole pool's defaults per unit of clock time, before the first", range=POSITIVE),
    Column("contagion", "what each default adds to that rate", range=NOT_NEGATIVE),
    Column("clock_start", "the clock's speed today", range=NOT_NEGATIVE),
    Column("clock_level", "the long-run speed of the clock", range=NOT_NEGATIVE),
    Column("clock_reversion", "the rate at which the speed reverts to its level", "per year", POSITIVE),
    Column("clock_volatility", "the volatility of the speed", "per root year", NOT_NEGATIVE),
)
CORRECTIONS = (
    Column("fast_v1", "the size of the fast factor's correction", default=0.0),
    Column("slow_v2", "the size of the slow factor's correction", default=0.0),
)
_MODELS = (
    Variant(name="birth", summary="Defaults feed on each other, on a clock with a square-root speed.", columns=_BIRTH),
    Variant(
        name="birth_level",
        summary="As birth, corrected for fast and slow moves of the clock's level.",
        columns=(*_BIRTH, *CORRECTIONS),
    ),
    Variant(
        name="birth_sv",
        summary="As birth, corrected for fast and slow moves of the clock's volatility.",
        columns=(*_BIRTH, *CORRECTIONS),
    ),
)
POOL_MODELS = {model.name: model for model in _MODELS}
POOLS = TableSchema(
    name="pools",
    summary="One row for each pool of equal names whose number of defaults is modelled directly.",
    columns=(
        Column("portfolio_id", "an id that no other pool or portfolio has", kind="text"),
        Column("model", "the model of the number of defaults", kind="text", choices=tuple(POOL_MODELS)),
        Column("names", "the number of names, none of them in default", range=Range(1, 100_000), kind="integer"),
        Column("recovery", "the share of a name's exposure that is recovered", "fraction", ZERO_TO_ONE),
        Column("exposure", "the exposure of the whole pool; 1 a name if empty", "money", POSITIVE, optional=True),
    ),
    variants=_MODELS,
    id_column="portfolio_id",
    group_column="portfolio_id",
)


@dataclass(frozen=True)
class Pool:
    """A row of `pools` with its defaults filled in; that table's columns give the meanings and units."""

    portfolio_id: str
    model: str
    names: int
    recovery: float
    exposure: float
    base_intensity: float
    contagion: float
    clock_start: float
    clock_level: float
    clock_reversion: float
    clock_volatility: float
    fast_v1: float
    slow_v2: float

    @property
    def default_rates(self) -> Floats:
        """The pool's defaults per unit of clock time, after each number of defaults that leaves a name alive."""
        return self.base_intensity + self.contagion * np.arange(self.names, dtype=np.float64)

    @property
    def defaulted_shares(self) -> Floats:
        """The share of the pool in default at each number of defaults."""
        return np.arange(self.names + 1) / self.names


def pools_in(rows: Rows) -> Iterator[Pool]:
    """The pools of checked rows."""
    for cells in rows.table.select(rows.names).to_pylist():
        given = {name: cell for name, cell in cells.items() if cell is not None}
        known: dict[str, Any] = {"exposure": float(cells["names"]), "fast_v1": 0.0, "slow_v2": 0.0} | given
        yield Pool(**{field.name: known[field.name] for field in fields(Pool)})
