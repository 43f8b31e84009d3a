"""The client's side of tasks on a Dask cluster; `in_worker.py` has the other."""

from __future__ import annotations

import contextlib
import contextvars
import queue
import time
import uuid
from collections import Counter
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from functools import partial
from importlib import metadata
from itertools import count, islice
from typing import Any

from dask.base import get_annotations
from distributed import Client, Future, KilledWorker

from riskbatch.batch.cluster.executor import TASKS_A_THREAD, Result, Task, until_none
from riskbatch.batch.cluster.in_worker import perform
from riskbatch.batch.cluster.pickling import PickledCall, other_version
from riskbatch.batch.cluster.submitting import submit
from riskbatch.job.identity import build, versions
from riskbatch.kernels.jit.cache import log as kernel_log
from riskbatch.reading.formats.progress import report_rows

_SETTLE_SECONDS = 5
_LOOK_SECONDS = 1.0
_SILENT_SECONDS = 60
_BUSY_PERCENT = 20
_RESUMES = "running the job again resumes it if it has a results folder"
_LOST = f"the scheduler no longer answers, or has cancelled this run's tasks; {_RESUMES}"


class OnCluster:
    """The `Executor` of a Dask cluster. Inside its `with` block, workers' notes on kernels and reading arrive."""

    def __init__(self, client: Client, wait: float, *, ends_with_run: bool = False) -> None:
        """`wait` is how many seconds the cluster may be without workers. One that `ends_with_run` is our own."""
        self._client = client
        self._wait = wait
        self._ends_with_run = ends_with_run
        self._needed_build = None if ends_with_run else build()
        self._topic = f"riskbatch-{uuid.uuid4().hex}"
        self._threads: dict[str, int] = {}
        """By address, of the workers that take tasks."""
        self._last_asked = -_LOOK_SECONDS
        self._last_had_workers = self._last_moved = time.monotonic()

    def __enter__(self) -> OnCluster:
        if not self._ends_with_run:
            self._require_same_version()
        self._client.subscribe_topic(self._topic, partial(_hear, contextvars.copy_context()))
        return self

    def __exit__(self, *error: object) -> None:
        with contextlib.suppress(Exception):
            self._client.unsubscribe_topic(self._topic)

    def _require_same_version(self) -> None:
        """Asked with the standard library alone: a process without riskbatch could not even unpack a task."""
        ask = partial(metadata.version, "riskbatch")
        answers = self._client.run(ask, on_error="return", callback_timeout=_SILENT_SECONDS)
        found = {f"the worker at {address}": answer for address, answer in answers.items()}
        # A scheduler may be set to run no code for its clients.
        with contextlib.suppress(ValueError):
            try:
                found["the scheduler"] = self._client.run_on_scheduler(ask)
            except ImportError as error:
                found["the scheduler"] = error
        for holder, answer in found.items():
            if isinstance(answer, ImportError):
                raise OSError(f"{holder} has no riskbatch; install the client's version there, and restart it")
            if isinstance(answer, str) and answer != versions()["riskbatch"]:
                raise OSError(other_version(holder, answer))

    def hold(self, task: Task[Any]) -> Future[Any]:
        """Submits the task, and returns the future of its result, which stays on a worker."""
        return self._start(task, None)

    def _start(self, task: Task[Any], worker: str | None) -> Future[Any]:
        """Dask passes over a `worker` that has paused or died, and lets an idle one take the task from it."""
        name = getattr(task.work, "func", task.work).__name__.strip("_")
        work = partial(perform, task.work, self._topic, self._needed_build, list(task.needs))
        call = PickledCall(work, self._needed_build)
        try:
            return submit(
                self._client, name, call, *task.needs.values(), workers=worker, allow_other_workers=bool(worker)
            )
        except Exception:
            if self._client.status == "running":
                raise
            raise ConnectionError(_LOST) from None

    def run(self, tasks: Iterable[Task[Result] | None]) -> Generator[tuple[int, Result], None, None]:
        """Each task's position and result, as they finish. Only `TASKS_A_THREAD` a worker thread are drawn ahead."""
        waiting, positions = iter(tasks), count()
        flying: dict[Future[Any], tuple[int, str | None]] = {}
        given: Counter[str | None] = Counter()
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            while True:
                room = TASKS_A_THREAD * max(1, self.thread_count()) - len(flying)
                for task in until_none(islice(waiting, max(0, room))):
                    # Dask would give all such tasks to the holder of their needs, and spread them only a second later.
                    worker = self._least_busy(given) if task.is_long and task.needs else None
                    future = self._start(task, worker)
                    flying[future] = next(positions), worker
                    given[worker] += 1
                    future.add_done_callback(finished.put)
                if not flying:
                    return
                try:
                    future = finished.get(timeout=_LOOK_SECONDS)
                except queue.Empty:
                    continue
                # The worker that holds a result may die before it is fetched; Dask then computes it again.
                while (answer := self._answer(future)) is None:
                    self.thread_count()
                self._last_moved = time.monotonic()
                position, worker = flying.pop(future)
                given[worker] -= 1
                yield position, answer[0]
        finally:
            self._settle(list(flying))

    def _least_busy(self, given: Counter[str | None]) -> str | None:
        """None if the caller's annotations say where tasks run."""
        if get_annotations().keys() & {"workers", "resources"}:
            return None
        return min(self._threads, key=lambda worker: given[worker] / self._threads[worker], default=None)

    def _answer(self, future: Future[Any]) -> tuple[Any] | None:
        try:
            return (future.result(timeout=_SILENT_SECONDS),)
        except KilledWorker:
            cause = "most often for lack of memory"
            raise OSError(f"several workers in a row died on one task, {cause}; {_RESUMES}") from None
        except (OSError, CancelledError, AttributeError) as error:
            if future.status == "error":
                raise
            if isinstance(error, TimeoutError):
                return None
            raise ConnectionError(_LOST) from None

    def thread_count(self) -> int:
        """The threads of the workers that take tasks. Raises `OSError` if the cluster is gone or has come to a halt.

        It is asked again and again, so that workers which join late get work.
        """
        if time.monotonic() - self._last_asked >= (_LOOK_SECONDS if self._threads else 0):
            workers = self._workers()
            paused = [worker for worker in workers.values() if worker["status"] == "paused"]
            self._threads = {at: worker["nthreads"] for at, worker in workers.items() if worker["status"] != "paused"}
            now = self._last_asked = time.monotonic()
            if workers:
                self._last_had_workers = now
            elif now - self._last_had_workers > self._wait:
                mend = "start some with `dask worker`, or allow more time with --wait"
                raise ConnectionError(f"the cluster has had no workers for {self._wait:g} s; {mend}")
            # One paused worker is enough for a halt, since Dask may leave it the tasks that it has.
            if not paused or any(map(_is_computing, workers.values())):
                self._last_moved = now
            elif now - self._last_moved > self._wait:
                raise OSError(
                    f"Dask has paused {len(paused)} of {len(workers)} workers for lack of memory, and nothing has been "
                    f"computed for {self._wait:g} s; restart them with a higher --memory-limit; {_RESUMES}"
                )
        return sum(self._threads.values())

    def _workers(self) -> dict[str, dict[str, Any]]:
        """By address. `Client.scheduler_info` would wait for ever on a scheduler that has fallen silent."""
        try:
            scheduler: Any = self._client.scheduler  # None once the client has closed
            ask, timeout = scheduler.identity, max(self._wait, _SILENT_SECONDS)
            return self._client.sync(ask, n_workers=-1, callback_timeout=timeout)["workers"]
        except (OSError, AttributeError, RuntimeError, CancelledError):
            raise ConnectionError(_LOST) from None

    def _settle(self, futures: list[Future[Any]]) -> None:
        """Dask cannot stop a running task, which might write after its run has cleared up."""
        if futures and not self._ends_with_run:
            deadline = time.monotonic() + _SETTLE_SECONDS * bool(self._threads)
            while time.monotonic() < deadline and not all(future.done() for future in futures):
                time.sleep(0.02)
            with contextlib.suppress(Exception):
                self._client.cancel(futures)


def _is_computing(worker: dict[str, Any]) -> bool:
    """A task that has spread blocks is "long-running" from then on, whether it waits for them or computes."""
    tasks = worker["metrics"].get("task_counts", {})
    return bool(tasks.get("executing") or (tasks.get("long-running") and worker["metrics"]["cpu"] > _BUSY_PERCENT))


def _hear(context: contextvars.Context, event: tuple[float, Any]) -> None:
    """Passes on a worker's note: text on a kernel, or a file's name and the rows read, for the run's listener."""
    if isinstance(note := event[1], str):
        kernel_log.info("%s", note)
    else:
        context.run(report_rows, *note)
