"""How a task notices that it has run long."""

from time import monotonic
from typing import NamedTuple

SET_UP_MULTIPLE = 4
"""A task may take this many times its set-up, which whoever gets the rest of its groups has to repeat."""


class Timing(NamedTuple):
    """A task's seconds before its first group, and from there on."""

    set_up: float
    groups: float


class Stopwatch:
    """Answers a workload's `Shard.stops_before`. The first group is always computed."""

    def __init__(self, allowed_seconds: float) -> None:
        self._allowed = allowed_seconds
        self._began = monotonic()
        self._first_group: float | None = None
        self.stopped_before: str | None = None

    def stops_before(self, group: str) -> bool:
        """Whether the time is up, so that this group and the later ones go to other tasks."""
        if self._first_group is None:
            self._first_group = monotonic()
            self._allowed = max(self._allowed, SET_UP_MULTIPLE * (self._first_group - self._began))
        elif self.stopped_before is None and monotonic() - self._first_group > self._allowed:
            self.stopped_before = group
        return self.stopped_before is not None

    def timing(self) -> Timing | None:
        """The times so far, or None if the workload has never asked."""
        if self._first_group is None:
            return None
        return Timing(self._first_group - self._began, monotonic() - self._first_group)
