"""How an input was understood, for the user to reconcile against its source."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

_LISTED = 12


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
        for name, sums in other.sums.items():
            self.sums.setdefault(name, []).extend(sums)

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
        }


def _few(texts: set[str]) -> list[str]:
    listed = sorted(texts)[:_LISTED]
    if len(texts) > _LISTED:
        listed.append(f"and {len(texts) - _LISTED:,} more")
    return listed


def _sum(sums: list[float]) -> float | None:
    total = sum(sorted(sums))
    return total if math.isfinite(total) else None
