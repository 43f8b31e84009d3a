"""Wall time of work in this process."""

import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def best_timed(work: Callable[[], Result], attempts: int) -> tuple[float, Result]:
    """The fewest seconds that an attempt took, and the last one's result."""
    timings = []
    for _ in range(attempts):
        start = time.perf_counter()
        result = work()
        timings.append(time.perf_counter() - start)
    return min(timings), result
