"""The `scenarios` table, and its rows ready to apply."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

from riskbatch.errors import Problem
from riskbatch.storage.write import BASE_SCENARIO
from riskbatch.tables.schema import Column, TableSchema

_RECORDED = 20
_UNIT_ADVICE = re.compile(r"(is above 1 and looks like|is out of range; .* cells lie above 1).*")
FILTERS = (
    Column("portfolio_id", "shock only this portfolio or pool", kind="text", optional=True),
    Column("sector", "shock only the obligors of this sector", kind="text", optional=True),
    Column("rating", "shock only the rows that have this rating in the base case", kind="text", optional=True),
    Column("obligor_id", "shock only this obligor", kind="text", optional=True),
    Column("reserve_id", "shock only this reserve", kind="text", optional=True),
    Column("treaty_id", "shock only the treaties with this id", kind="text", optional=True),
    Column("contract_id", "shock only this contract", kind="text", optional=True),
    Column("currency", "shock only the rows in this currency", kind="text", optional=True, switch="market.currency"),
)
SCENARIOS = TableSchema(
    name="scenarios",
    summary="Shocks, applied in the order of their rows. A run computes the base case and each scenario.",
    columns=(
        Column("scenario", "the name of the scenario that the shock is part of", kind="text"),
        Column("target", "a column, TABLE.COLUMN, or a job key such as dependence.correlation", kind="text"),
        Column("operation", "what to do to the target", kind="text", choices=("scale", "shift", "set")),
        Column("value", "the factor, the amount to add as a decimal, or the new value", kind="number or word"),
        *FILTERS,
    ),
    id_column="scenario",
)


@dataclass(frozen=True)
class Shock:
    """One row of `scenarios`, with its target resolved to a job key, a column or both."""

    place: Problem
    """Its row, for messages."""
    target: str
    operation: str
    value: Any
    filters: Mapping[str, str]
    key: str | None = None
    """The job key that it changes."""
    column: str | None = None
    tables: tuple[str, ...] = ()
    """Those in which it changes `column`. Beside a `key`, it changes only the cells that override that key."""

    def on(self, before: Any) -> Any:
        """The value or array `before` once it is scaled or shifted; for `set`, the shock's own value."""
        if self.operation == "set":
            return self.value
        return before * self.value if self.operation == "scale" else before + self.value

    def problem(self, reason: str) -> Problem:
        """A problem with this reason, placed at the shock's row."""
        return replace(self.place, reason=reason)


@dataclass(frozen=True)
class Scenario:
    """Shocks that are applied together, in order. The base case has none."""

    name: str
    shocks: Sequence[Shock] = ()

    def record(self) -> dict[str, Any]:
        """What the manifest says of it. A scenario may have a row for every obligor."""
        first = [
            {
                "target": shock.target,
                "operation": shock.operation,
                "value": str(shock.value) if isinstance(shock.value, date) else shock.value,
                "filters": dict(shock.filters),
            }
            for shock in self.shocks[:_RECORDED]
        ]
        return {"count": len(self.shocks), "first": first}

    def label(self, problem: Problem) -> Problem:
        """The problem as one that only this scenario has."""
        if not self.shocks:
            return problem
        # The advice on units is for files; here the shock is at fault.
        mend = "is above 1 once shocked, and nothing is clipped; make the shock smaller, or narrow its filters"
        return replace(problem, reason=_UNIT_ADVICE.sub(mend, problem.reason), scenario=self.name)


BASE = Scenario(BASE_SCENARIO)


@dataclass
class Reach:
    """How far a scenario's shocks got, by their positions. Shards' counts add up."""

    changed: Counter[int] = field(default_factory=Counter)
    missed: Counter[tuple[int, str]] = field(default_factory=Counter)
    """What a shock's filters chose but it could not change, by cause."""
    caveats: Counter[tuple[int, str]] = field(default_factory=Counter)
    doubts: set[str] = field(default_factory=set)
    """About the job's settings, once shocked."""

    def add(self, other: "Reach") -> None:
        """Adds another shard's counts to these."""
        self.doubts |= other.doubts
        self.changed += other.changed
        self.missed += other.missed
        self.caveats += other.caveats

    def errors(self, scenario: Scenario) -> Iterator[Problem]:
        """An error for each of the scenario's shocks that changed nothing in any shard."""
        for at, shock in enumerate(scenario.shocks):
            if not self.changed[at]:
                wanted = " and ".join(f"{name} {label!r}" for name, label in shock.filters.items())
                cause = _listed(self.missed, at) or (f"no row has {wanted}" if wanted else "no row uses it")
                yield shock.problem(f"changes nothing ({cause}); correct the shock or remove it")

    def warnings(self, scenario: Scenario) -> Iterator[Problem]:
        """A warning for each doubtful setting, and each shock that missed rows or may not act as meant."""
        yield from (Problem(doubt, scenario=scenario.name) for doubt in sorted(self.doubts))
        for at, shock in enumerate(scenario.shocks):
            if missed := _listed(self.missed, at):
                yield shock.problem(f"leaves some of the book UNSHOCKED ({missed})")
            if caveats := _listed(self.caveats, at):
                yield shock.problem(f"may not act as meant ({caveats})")


def _listed(counts: Counter[tuple[int, str]], position: int) -> str:
    """Causes that differ only after a colon are joined."""
    causes: dict[str, dict[str, int]] = {}
    for (at, text), count in sorted(counts.items()):
        cause, _, detail = text.partition(": ")
        if at == position and count:
            causes.setdefault(cause, {})[detail] = count
    return "; ".join(
        f"{sum(details.values()):,} {cause}" + ("" if "" in details else f": {', '.join(details)}")
        for cause, details in causes.items()
    )
