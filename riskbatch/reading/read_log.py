"""How an input was understood, for the user to reconcile against its source."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_LISTED = 12
_LEFT_OUT = "left out"
_RULES = ("skip_rows", "totals", "notes", "keep", "drop", "overdue", "negative", "residues")
"""In the order in which they apply."""


class Step(NamedTuple):
    """What one rule did to some rows of one piece. Amounts are in the file's own currencies."""

    rule: str
    effect: str
    rows: int
    amount: float
    """Of these rows, as the file has it."""
    change: float
    """Of the input's total."""


@dataclass
class ReadLog:
    """The formats, headers, defaults, skipped rows and sums of amounts that were met in reading one input."""

    forms: set[str] = field(default_factory=set)
    headers: dict[str, set[str]] = field(default_factory=dict)
    """By our column, the headers that it was read from."""
    notes: dict[str, set[str]] = field(default_factory=dict)
    defaulted: Counter[str] = field(default_factory=Counter)
    """By column, the cells that the job's default filled."""
    empty: Counter[str] = field(default_factory=Counter)
    unread: set[str] = field(default_factory=set)
    skipped: Counter[str] = field(default_factory=Counter)
    sums: dict[str, list[float]] = field(default_factory=dict)

    steps: list[Step] = field(default_factory=list)
    rows: int = 0
    """Those that count."""
    by_currency: dict[str, list[float]] = field(default_factory=dict)
    """The sums again, for each currency that is read."""
    matched: set[tuple[str, str, str]] = field(default_factory=set)
    """The rule, column and value of each entry of `keep` and `drop` that some row has."""
    seen: set[tuple[str, str]] = field(default_factory=set)
    """A few of the values in each of their columns."""

    def leave_out(self, rule: str, rows: int, amount: float) -> None:
        """Notes that a rule left out some rows, whose amounts have this sum."""
        self.steps.append(Step(rule, _LEFT_OUT, rows, amount, -amount))
        self.skipped["in skip_rows" if rule == "skip_rows" else rule] += rows

    def change(self, rule: str, effect: str, rows: int, change: float, amount: float) -> None:
        """Notes that a rule changed some rows that still count, and the input's total by `change`."""
        self.steps.append(Step(rule, effect, rows, amount, change))

    def add(self, other: "ReadLog") -> None:
        """Takes in what was met in other pieces of the same input."""
        self.forms |= other.forms
        self.unread |= other.unread
        for mine, theirs in ((self.headers, other.headers), (self.notes, other.notes)):
            for name, texts in theirs.items():
                mine.setdefault(name, set()).update(texts)
        self.defaulted += other.defaulted
        self.empty += other.empty
        self.skipped += other.skipped
        self.steps += other.steps
        self.rows += other.rows
        self.matched |= other.matched
        self.seen |= other.seen
        for own, others in ((self.sums, other.sums), (self.by_currency, other.by_currency)):
            for name, sums in others.items():
                own.setdefault(name, []).extend(sums)

    def reconciliation(self) -> list[dict[str, Any]]:
        """From the rows read to those counted: the `step`, its `effect`, `rows`, `amount` and `change` of the total.

        Empty for a table that has no amounts.
        """
        if not self.sums:
            return []
        counted = [total for sums in self.sums.values() for total in sums]
        read_rows = self.rows + sum(step.rows for step in self.steps if step.effect == _LEFT_OUT)
        lines: list[tuple[Any, ...]] = [
            ("read", "", read_rows, _sum([*counted, *(-step.change for step in self.steps)]), None)
        ]
        for rule in _RULES:
            if own := [step for step in self.steps if step.rule == rule]:
                _, effects, rows, amounts, changes = zip(*own, strict=True)
                lines.append((rule, effects[0], sum(rows), _sum(amounts), _sum(changes)))
        lines.append(("counted", "", self.rows, _sum(counted), None))
        return [dict(zip(("step", "effect", "rows", "amount", "change"), line, strict=True)) for line in lines]

    def record(self) -> dict[str, Any]:
        """The entry for the manifest, which does not depend on the order in which the files were read."""
        return {
            "read_as": _few(self.forms),
            "columns": {
                name: {
                    "from": _few(self.headers.get(name, set())),
                    "notes": _few(self.notes.get(name, set())),
                    "defaulted": self.defaulted[name],
                    "empty": self.empty[name],
                }
                for name in sorted(self.headers.keys() | self.defaulted.keys() | self.notes.keys())
            },
            "unread": _few(self.unread),
            "skipped": dict(sorted((+self.skipped).items())),
            "totals": {name: _sum(sums) for name, sums in sorted(self.sums.items())},
            "totals_by_currency": {code: _sum(sums) for code, sums in sorted(self.by_currency.items())},
            "reconciliation": self.reconciliation(),
        }


def _few(texts: set[str]) -> list[str]:
    listed = sorted(texts)[:_LISTED]
    if len(texts) > _LISTED:
        listed.append(f"and {len(texts) - _LISTED:,} more")
    return listed


def _sum(sums: Sequence[float]) -> float | None:
    total = sum(sorted(sums))
    return total if math.isfinite(total) else None
