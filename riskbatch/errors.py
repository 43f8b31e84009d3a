"""What is wrong with an input, and where."""

from collections.abc import Iterable
from dataclasses import dataclass

PROBLEMS_SHOWN = 50


@dataclass(frozen=True, slots=True)
class Problem:
    """One error or warning. `reason` says what is wrong and how to mend it."""

    reason: str
    file: str | None = None
    row: int | None = None
    id: str | None = None
    column: str | None = None
    value: str | None = None
    group: str | None = None
    """The portfolio, reserve or contract that a rejection leaves out; None if nothing can be left out."""
    scenario: str | None = None
    """None in the base case."""

    def __str__(self) -> str:
        place = [
            self.scenario is not None and f"scenario {self.scenario!r}",
            self.file,
            self.row is not None and f"row {self.row}",
            self.group not in (None, self.id, "all") and f"in {self.group!r}",
            self.id is not None and f"id {self.id!r}",
            self.column and f"column {self.column}",
            self.value is not None and f"value {self.value}",
        ]
        where = ", ".join(part for part in place if part)
        return f"{where}: {self.reason}" if where else self.reason


class InputError(ValueError):
    """A job or its tables cannot be used. `problems` lists what was found."""

    def __init__(self, problems: str | Iterable[Problem]) -> None:
        self.problems = (Problem(problems),) if isinstance(problems, str) else tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        lines = [str(problem) for problem in self.problems[:PROBLEMS_SHOWN]]
        if len(self.problems) > PROBLEMS_SHOWN:
            lines.append(f"... and {len(self.problems) - PROBLEMS_SHOWN:,} more")
        return "\n".join(lines)


class FolderBusyError(InputError):
    """Another run is writing in the results folder. Unlike other input errors, it may pass by itself."""

    @classmethod
    def of(cls, folder: str) -> "FolderBusyError":
        """The error for this folder, named as messages may show it."""
        return cls([Problem("another run is writing here; wait for it to end, or choose another folder", folder)])


class AccuracyWarning(UserWarning):
    """A figure was computed outside the range in which its method is accurate."""
