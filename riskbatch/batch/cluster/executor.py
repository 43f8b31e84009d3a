"""Where tasks run. This is the calling process; `dask.py` does the same on Dask."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from itertools import takewhile
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from riskbatch.job.workload import BlockMap

Result = TypeVar("Result")

TASKS_A_THREAD = 2
"""How many are under way on a cluster: one runs, and the next is there when it ends."""


class TaskContext(NamedTuple):
    """What a task is given where it runs."""

    held: Mapping[int, Any]
    """The values behind the task's `needs`, under the same numbers."""
    map_blocks: BlockMap


class Task(Generic[Result]):
    """Work for an executor: a function of a `TaskContext`, and the held results that it needs."""

    def __init__(
        self, work: Callable[[TaskContext], Result], needs: Mapping[int, Any] | None = None, *, is_long: bool = False
    ) -> None:
        """`needs` are handles from `Executor.hold`, under the numbers by which `work` will ask for their values.

        A task that `is_long` is worth sending those values to a worker with less to do.
        """
        self.work = work
        self.needs = needs or {}
        self.is_long = is_long


def until_none(tasks: Iterable[Task[Result] | None]) -> Iterator[Task[Result]]:
    """The tasks that come before the first None."""
    return filter(None, takewhile(bool, tasks))


class Executor(Protocol):
    """Runs tasks, in this process or on a cluster."""

    def run(self, tasks: Iterable[Task[Result] | None]) -> Generator[tuple[int, Result], None, None]:
        """Each task's position and result, in any order. Tasks are drawn only as there is room for them.

        None stands for no task at present. It takes no position, and is the end if no task is under way.
        """

    def thread_count(self) -> int:
        """How many tasks can run at once at present."""

    def hold(self, task: Task[Any]) -> Any:
        """A handle on the task's result, which stays where it is computed."""


class InProcess:
    """The `Executor` that runs one task after another in the calling thread."""

    def thread_count(self) -> int:
        """One."""
        return 1

    def run(self, tasks: Iterable[Task[Result] | None]) -> Generator[tuple[int, Result], None, None]:
        """Each task's position and result, in order."""
        for position, task in enumerate(until_none(tasks)):
            yield position, self.hold(task)

    def hold(self, task: Task[Result]) -> Result:
        """Runs the task at once, and returns its result, which is its own handle."""
        try:
            return task.work(TaskContext(task.needs, map))
        except SystemError as error:
            # A signal that comes while a kernel runs is handled as numba returns an array, which wraps what it raises.
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            if cause is error:
                raise
            raise cause from None


class Progress:
    """Hears how far a run is. This one tells nobody."""

    def start(self, stage: str, total: int) -> None:
        """A stage begins, and will advance by `total` in all: bundles when reading, else groups; 0 if unknown."""

    def advance(self, amount: int) -> None:
        """So much more of the stage's total is done."""

    def tell(self, event: str, message: str) -> None:
        """Passes on a message for the operator; `event` names its kind in a JSON log."""
