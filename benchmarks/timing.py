"""The time of work in this process. It imports nothing of ours, so that the release's side can use it too."""

import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")
ENOUGH_SECONDS = 2.0


def best_timed(
    work: Callable[[], Result], attempts: int, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, Result]:
    """The fewest seconds that an attempt took, and the last one's result. Long work gets fewer attempts."""
    timings: list[float] = []
    while len(timings) < attempts and sum(timings) < ENOUGH_SECONDS:
        start = clock()
        result = work()
        timings.append(clock() - start)
    return min(timings), result
