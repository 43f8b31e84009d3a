"""Which groups each computing task gets. The cut follows the tasks' real times, and no table depends on it."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Iterable
from statistics import median_low

import numpy as np

from riskbatch.batch.cluster.executor import TASKS_A_THREAD
from riskbatch.batch.plan import Portion
from riskbatch.batch.stopwatch import SET_UP_MULTIPLE, Timing

_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.25, 4.0
"""Of a task. Below the first its overhead shows; above the second the last tasks leave workers idle."""
_TASKS_LEFT_A_THREAD = TASKS_A_THREAD
"""No fewer than a worker is given at once, or it would get more than its share. Each task more costs 50 ms."""
_RECENT_TASKS = 5


class _Experience:
    """What one workload's latest tasks have shown. Medians, so that a task which compiled kernels does not count."""

    def __init__(self) -> None:
        self.waiting_seconds = 0.0
        """As estimated."""
        self.slowdowns = deque([1.0], _RECENT_TASKS)
        """Measured time over estimated time."""
        self.set_ups = deque([0.0], _RECENT_TASKS)

    @property
    def slowdown(self) -> float:
        """The factor that corrects an estimate."""
        return median_low(self.slowdowns)


class Schedule:
    """The portions that wait to be computed. A task's share is cut off only when a worker is ready for it."""

    def __init__(self, portions: Iterable[Portion]) -> None:
        self._waiting: list[tuple[float, int, Portion]] = []
        self._experience: dict[str, _Experience] = defaultdict(_Experience)
        for portion in portions:
            self._add(portion)

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def take(self, threads: int) -> tuple[Portion, float]:
        """The next task's portion, and the seconds after which it is to hand back what is left."""
        portion = heapq.heappop(self._waiting)[-1]
        experience = self._of(portion)
        target = self._target(experience, threads)
        ends = np.cumsum(portion.seconds) * experience.slowdown
        experience.waiting_seconds -= portion.seconds.sum()
        # The slack keeps a few groups from becoming a task of their own.
        if portion.earlier is None and ends[-1] > 1.25 * target:
            portion, *rest = portion.split([max(1, int(np.searchsorted(ends, target, side="right")))])
            for other in rest:
                self._add(other)
        return portion, 2 * max(target, 2 * _SHORTEST_SECONDS)

    def finish(self, portion: Portion, done: int, timing: Timing | None, threads: int) -> Portion:
        """Learns from a task that computed its first `done` groups, takes back the others, and returns those done."""
        finished, *rest = portion.split([done])
        if timing is None:
            return finished
        experience, slowdown = self._of(portion), timing.groups / finished.seconds.sum()
        experience.slowdowns.append(slowdown)
        experience.set_ups.append(timing.set_up)
        for other in rest:
            # These groups may be slower than the workload's others, so they are spread at once.
            ends = np.cumsum(other.seconds)
            count = min(2 * max(1, threads), math.ceil(ends[-1] * slowdown / self._target(experience, threads)))
            for part in other.split(np.searchsorted(ends, ends[-1] * np.arange(1, count) / count, "right").tolist()):
                self._add(part)
        return finished

    def _target(self, experience: _Experience, threads: int) -> float:
        """The seconds of a task. They fall as the end nears, so that the workers finish together."""
        left = sum(each.waiting_seconds * each.slowdown for each in self._experience.values())
        share = left / (_TASKS_LEFT_A_THREAD * threads) if threads > 1 else math.inf
        return max(min(share, _LONGEST_SECONDS), _SHORTEST_SECONDS, SET_UP_MULTIPLE * median_low(experience.set_ups))

    def _add(self, portion: Portion) -> None:
        self._of(portion).waiting_seconds += portion.seconds.sum()
        # The heaviest group first, so that it is not left to run alone at the end. No two have the same position.
        heapq.heappush(self._waiting, (-portion.seconds.max(), portion.position, portion))

    def _of(self, portion: Portion) -> _Experience:
        return self._experience[portion.shard.workload.table.name]


def expected_task_count(portions: Iterable[Portion]) -> int:
    """The number of tasks that one worker would get if the estimates were right."""
    schedule, count = Schedule(portions), 0
    while schedule:
        schedule.take(threads=1)
        count += 1
    return count
