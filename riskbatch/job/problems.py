"""The errors and warnings of a whole run: each once, and repeats counted."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from riskbatch.errors import InputError, Problem
from riskbatch.storage.write import BASE_SCENARIO

ENOUGH_ERRORS = 10_000
"""A run that must fail stops looking after this many."""
_EXAMPLES = 5
_KINDS = 100
_LEADING_ERRORS = 5
_PARTICULARS = re.compile(r"'[^']*'|\d[\d.,e+-]*")

Category = Literal["input", "accuracy"]
Kind = tuple[str, str, str]


def _kind(problem: Problem) -> Kind:
    """Problems of one kind differ only in their place and in the figures and names that they quote."""
    return problem.scenario or "", problem.column or "", _PARTICULARS.sub("", problem.reason)


def _place(problem: Problem) -> tuple[str, str, int, str, str, str]:
    row = problem.file or "", problem.row or 0
    return problem.scenario or "", *row, problem.group or "", problem.column or "", problem.reason


def distinct(problems: Iterable[Problem]) -> list[Problem]:
    """The problems without repeats, sorted by scenario, file and row."""
    return sorted({str(problem): problem for problem in problems}.values(), key=_place)


@dataclass
class WarningCounts:
    """Warnings by kind: how many, and the first few."""

    counts: Counter[Kind] = field(default_factory=Counter)
    examples: dict[Kind, list[Problem]] = field(default_factory=dict)

    @classmethod
    def of(cls, problems: Iterable[Problem]) -> "WarningCounts":
        """The counts of these warnings, in which a repeat counts once."""
        tally = cls()
        for problem in distinct(problems):
            tally.counts[kind := _kind(problem)] += 1
            if tally.counts[kind] <= _EXAMPLES:
                tally.examples.setdefault(kind, []).append(problem)
        return tally

    def add(self, other: "WarningCounts") -> None:
        """Adds another's counts and examples to these."""
        self.counts += other.counts
        for kind, examples in other.examples.items():
            self.examples[kind] = distinct(self.examples.get(kind, []) + examples)[:_EXAMPLES]

    def entries(self, category: Category) -> Iterator[dict[str, Any]]:
        """The manifest's entry for each kind: the base case first, then the most frequent first."""
        kinds = sorted(self.counts, key=lambda kind: (bool(kind[0]), -self.counts[kind], kind))
        for kind in kinds[:_KINDS]:
            yield _entry(category, kind[0], self.counts[kind], self.examples[kind])
        rest: Counter[str] = Counter()
        for kind in kinds[_KINDS:]:
            rest[kind[0]] += self.counts[kind]
        for scenario, count in rest.items():
            others = Problem("warnings of other kinds are not listed", scenario=scenario or None)
            yield _entry(category, scenario, count, [others])


def _entry(category: Category, scenario: str | None, count: int, examples: list[Problem]) -> dict[str, Any]:
    texts = list(map(str, examples))
    return {"category": category, "scenario": scenario or BASE_SCENARIO, "count": count, "examples": texts}


def warning_text(entry: dict[str, Any]) -> str:
    """One line for a manifest's entry."""
    return entry["examples"][0] + (f" (and {entry['count'] - 1:,} more like it)" if entry["count"] > 1 else "")


@dataclass
class Findings:
    """All the errors and warnings of a run so far. `rejecting` is whether a bad row costs only its group."""

    rejecting: bool
    fatal: list[Problem] = field(default_factory=list)
    rejections: list[Problem] = field(default_factory=list)
    left_out: dict[str | None, set[str]] = field(default_factory=dict)
    """The rejected groups, by the column that names them."""
    columns: set[str] = field(default_factory=set)
    """Those that any input has."""
    uncast_rows: set[tuple[str | None, int | None]] = field(default_factory=set)
    input_warnings: list[Problem] = field(default_factory=list)
    shock_warnings: list[Problem] = field(default_factory=list)
    shared_warnings: set[Problem] = field(default_factory=set)
    """Those of no one group, which several shards may find."""
    group_warnings: WarningCounts = field(default_factory=WarningCounts)

    def add_errors(self, group_column: str | None, errors: Iterable[Problem]) -> None:
        """Records each error as the rejection of its group if it has one and the job rejects, else as fatal."""
        for error in errors:
            if self.rejecting and error.group is not None:
                self.rejections.append(error)
                self.left_out.setdefault(group_column, set()).add(error.group)
            else:
                self.fatal.append(error)

    @property
    def has_enough(self) -> bool:
        """Whether there are so many fatal errors that the run should stop looking."""
        return len(self.fatal) >= ENOUGH_ERRORS

    def rejected(self) -> list[Problem]:
        """The problems for the table `rejected`, each once and sorted."""
        return self._without_echoes(self.rejections)

    def _without_echoes(self, errors: list[Problem]) -> list[Problem]:
        """A cell that could not be cast is empty to the later checks, which would call it missing."""
        return distinct(e for e in errors if e.value is not None or (e.file, e.row) not in self.uncast_rows)

    def raise_errors(self) -> None:
        """Raises `InputError` with every error and the warnings on inputs, if any error is fatal."""
        if not self.fatal:
            return
        errors = _varied_first(self._condensed(self._without_echoes(self.fatal + self.rejections)))
        # A misspelt header is often the cause.
        hints = [replace(hint, reason=f"{hint.reason} (only a warning)") for hint in distinct(self.input_warnings)]
        if self.has_enough and len(errors) >= ENOUGH_ERRORS:
            errors.insert(0, Problem(f"checking stopped after {len(errors):,} problems; there may be more"))
        raise InputError(errors[:_LEADING_ERRORS] + hints + errors[_LEADING_ERRORS:])

    def _condensed(self, errors: list[Problem]) -> Iterator[Problem]:
        """A column that the input lacks altogether gets one message, and not one for each row."""
        lacking: dict[tuple[str, str], list[Problem]] = {}
        for error in errors:
            is_empty_cell = error.row and error.value is None and error.scenario is None
            if is_empty_cell and error.column and error.column not in self.columns:
                lacking.setdefault((error.column, error.reason), []).append(error)
            else:
                yield error
        for first, *others in lacking.values():
            at_least = "at least " if self.has_enough else ""
            more = f" (and {at_least}{len(others):,} more rows like it)" if others else ""
            yield replace(first, reason=first.reason + more)

    def warnings(self) -> list[dict[str, Any]]:
        """The manifest's entries: those of shocks, then of inputs, then of accuracy."""
        accuracy = WarningCounts.of(self.shared_warnings)
        accuracy.add(self.group_warnings)
        # Each is listed, and first: a stress that missed part of the book must not pass unseen.
        shocks = [_entry("input", warning.scenario, 1, [warning]) for warning in self.shock_warnings]
        return [*shocks, *WarningCounts.of(self.input_warnings).entries("input"), *accuracy.entries("accuracy")]


def _varied_first(errors: Iterable[Problem]) -> list[Problem]:
    """Only the first errors are printed, and one mistake made in many rows must not hide the others."""
    seen: Counter[Kind] = Counter()
    ranked = []
    for error in errors:
        seen[kind := _kind(error)] += 1
        ranked.append((seen[kind] > _LEADING_ERRORS, error.row is not None, _place(error), error))
    return [entry[-1] for entry in sorted(ranked, key=lambda entry: entry[:-1])]
