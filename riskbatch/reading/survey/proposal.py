"""A proposed description of a tape, and the questions that it leaves open."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from riskbatch.reading.source import Layout


@dataclass(frozen=True)
class Entry:
    """One line of an input's description, as in columns.exposure = "EAD"."""

    key: str
    value: str | float | bool | list[str]
    question: str = ""
    """What the user must settle."""
    is_active: bool = True
    """A guess that would change a figure is only proposed."""


@dataclass
class Survey:
    """A proposed description of a tape, and the questions that it leaves open."""

    entries: list[Entry] = field(default_factory=list)
    needs_ratings: bool = False
    questions: list[str] = field(default_factory=list)
    """Those that no entry answers."""
    market: list[Entry] = field(default_factory=list)
    """Keys of `[market]` that would let in more of its columns."""
    needs_fx_rates: bool = False
    segments: list[str] = field(default_factory=list)
    """Headers by which the capital may be split."""
    reserve_ids: list[str] = field(default_factory=list)
    """The lines of insurance, if the file lists claims and no obligors."""

    @property
    def has_upfronts(self) -> bool:
        """Whether a column is, or may be, a CDS upfront."""
        return any(entry.key.startswith("columns.cds_upfront") for entry in self.entries)

    def layout(self, *, accepting: Sequence[str] = ()) -> Layout:
        """The layout that the active entries describe, with the proposals for the keys in `accepting`."""
        keys: dict[str, Any] = {}
        for entry in (entry for entry in self.entries if entry.is_active or entry.key.partition(".")[0] in accepting):
            section, _, name = entry.key.partition(".")
            if name:
                keys.setdefault(section, {})[name] = entry.value
            else:
                keys[section] = entry.value
        return Layout(**keys)


def listed(names: Sequence[str]) -> str:
    """The first few names, quoted, for a question."""
    return ", ".join(map(repr, names[:8])) + ", ..." * (len(names) > 8)
