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
    tuned: float | None = None
    """A stricter bound to aim for."""

    def verdict(self, ratio: float) -> str:
        """Which of the bounds this ratio meets, in words."""
        if not self._is_within(ratio, self.ratio):
            return "MISSED"
        return "met" if self.tuned is None or self._is_within(ratio, self.tuned) else "first met"

    def _is_within(self, ratio: float, bound: float) -> bool:
        return ratio <= bound if self.at_most else ratio >= bound

    def __str__(self) -> str:
        bounds = ", ".join(f"{bound:,g}x" for bound in (self.ratio, self.tuned) if bound is not None)
        return f"{'<=' if self.at_most else '>='} {bounds}"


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
