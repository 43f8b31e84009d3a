"""What a row of the table of benchmarks is given, and what it gives back."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple


class Options(NamedTuple):
    """The command's options, and an empty folder for the row's files."""

    folder: Path
    scale: float = 1.0
    cpu: bool = False
    release: Path | None = None
    scheduler: str | None = None

    @property
    def clock(self) -> Callable[[], float]:
        """The clock for work in this process. Work in several processes is always timed by the wall."""
        return time.process_time if self.cpu else time.perf_counter

    def scaled(self, count: int, least: int = 2) -> int:
        """How many of so many portfolios, names or paths to run."""
        return max(least, round(count * self.scale))


class Target(NamedTuple):
    """A bound on a ratio: the least speed-up or, with `at_most`, the largest multiple of the other side's cost."""

    ratio: float
    at_most: bool = False

    def is_met(self, ratio: float) -> bool:
        """Whether the ratio is on the right side of the bound."""
        return ratio <= self.ratio if self.at_most else ratio >= self.ratio

    def __str__(self) -> str:
        return f"{'<=' if self.at_most else '>='} {self.ratio:,g}x"


class Line(NamedTuple):
    """One line of the table: both sides' seconds for the same work, and how their results compare."""

    name: str
    seconds: float
    beside_seconds: float
    target: Target | None
    note: str
    agrees: bool = True

    @property
    def ratio(self) -> float:
        """The speed-up or, where the target bounds a cost, its inverse."""
        speed_up = self.beside_seconds / self.seconds
        return 1 / speed_up if self.target and self.target.at_most else speed_up


class Row(NamedTuple):
    """A benchmark that the command can be asked for by name."""

    name: str
    summary: str
    measure: Callable[[Options], Iterable[Line]]
