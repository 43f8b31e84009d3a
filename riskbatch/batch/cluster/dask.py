"""Tasks on a Dask cluster."""

from __future__ import annotations

import contextlib
import contextvars
import logging
import queue
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from functools import partial
from importlib import metadata
from itertools import chain, count, cycle, islice
from typing import Any

import dask
from dask.utils import parse_bytes
from distributed import Client, Future, KilledWorker, Reschedule, get_worker, worker_client

from riskbatch.batch.cluster.executor import TASKS_A_THREAD, Result, Task, TaskContext, until_none
from riskbatch.batch.cluster.pickling import PickledCall, other_version
from riskbatch.job.identity import build, versions
from riskbatch.reading.formats.progress import report_rows, reporting

KERNEL_LOG = logging.getLogger("riskbatch.kernels.jit.cache")
_FILTERS_LOCK = threading.Lock()
_BLOCKS_A_THREAD = 3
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
        self._threads = 0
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
        name = getattr(task.work, "func", task.work).__name__.strip("_")
        work = partial(_perform, task.work, self._topic, self._needed_build, list(task.needs))
        call = PickledCall(work, self._needed_build)
        try:
            return _submit(self._client, name, call, *task.needs.values())
        except Exception:
            if self._client.status == "running":
                raise
            raise ConnectionError(_LOST) from None

    def run(self, tasks: Iterable[Task[Result] | None]) -> Generator[tuple[int, Result], None, None]:
        """Each task's position and result, as they finish. Only `TASKS_A_THREAD` a worker thread are drawn ahead."""
        waiting, positions = iter(tasks), count()
        flying: dict[Future[Any], int] = {}
        finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        try:
            while True:
                room = TASKS_A_THREAD * max(1, self.thread_count()) - len(flying)
                for task in until_none(islice(waiting, max(0, room))):
                    future = self.hold(task)
                    flying[future] = next(positions)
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
                yield flying.pop(future), answer[0]
        finally:
            self._settle(list(flying))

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
            paused = [worker for worker in workers if worker["status"] == "paused"]
            self._threads = sum(worker["nthreads"] for worker in workers if worker["status"] != "paused")
            now = self._last_asked = time.monotonic()
            if workers:
                self._last_had_workers = now
            elif now - self._last_had_workers > self._wait:
                mend = "start some with `dask worker`, or allow more time with --wait"
                raise ConnectionError(f"the cluster has had no workers for {self._wait:g} s; {mend}")
            # One paused worker is enough for a halt, since Dask may leave it the tasks that it has.
            if not paused or any(map(_is_computing, workers)):
                self._last_moved = now
            elif now - self._last_moved > self._wait:
                raise OSError(
                    f"Dask has paused {len(paused)} of {len(workers)} workers for lack of memory, and nothing has been "
                    f"computed for {self._wait:g} s; restart them with a higher --memory-limit; {_RESUMES}"
                )
        return self._threads

    def _workers(self) -> list[dict[str, Any]]:
        """`Client.scheduler_info` would wait for ever on a scheduler that has fallen silent."""
        try:
            scheduler: Any = self._client.scheduler  # None once the client has closed
            ask, timeout = scheduler.identity, max(self._wait, _SILENT_SECONDS)
            return list(self._client.sync(ask, n_workers=-1, callback_timeout=timeout)["workers"].values())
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


def _submit(client: Client, name: str, call: PickledCall, *needs: Future[Any], **options: Any) -> Future[Any]:
    key = f"{name}-{uuid.uuid4().hex}"
    with _large_tasks_allowed() if call.size > _large_task_bytes() / 2 else contextlib.nullcontext():
        return client.submit(call, *needs, key=key, **options)


def _large_task_bytes() -> int:
    return parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold"))


@contextlib.contextmanager
def _large_tasks_allowed() -> Iterator[None]:
    """Tables in memory have no other way to the workers; scattered data would not survive a worker's death."""
    # The filters are the whole process's, and blocks that overlap would restore each other's.
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        yield


def _hear(context: contextvars.Context, event: tuple[float, Any]) -> None:
    """Passes on a worker's note: text on a kernel, or a file's name and the rows read, for the run's listener."""
    if isinstance(note := event[1], str):
        KERNEL_LOG.info("%s", note)
    else:
        context.run(report_rows, *note)


class _Forward(logging.Handler):
    def __init__(self, topic: str) -> None:
        super().__init__()
        self._send = partial(get_worker().log_event, topic)

    def emit(self, record: logging.LogRecord) -> None:
        """Sends a worker's log message to the client."""
        self._send(record.getMessage())


def _perform(
    work: Callable[[TaskContext], Result], topic: str, needed_build: str | None, numbers: list[int], *held: Any
) -> Result:
    with contextlib.ExitStack() as stack:
        KERNEL_LOG.setLevel(logging.INFO)
        KERNEL_LOG.addHandler(handler := _Forward(topic))
        stack.callback(KERNEL_LOG.removeHandler, handler)
        stack.enter_context(reporting(lambda *note: get_worker().log_event(topic, note)))
        return work(TaskContext(dict(zip(numbers, held, strict=True)), _BlocksOnCluster(stack, needed_build)))


class _BlocksOnCluster:
    """The `BlockMap` of a task on a worker: it sends the task's blocks to all the workers."""

    def __init__(self, task_scope: contextlib.ExitStack, needed_build: str | None) -> None:
        self._needed_build = needed_build
        self._task_scope = task_scope
        self._client: Client | None = None

    def __call__(self, function: Callable[[Any], Result], blocks: Iterable[Any], /) -> Iterator[Result]:
        blocks = _while_wanted(blocks)
        first = list(islice(blocks, 2))
        if len(first) < 2:
            return map(function, first)
        # The task gives up its thread while it waits, so one thread in all is enough.
        self._client = self._client or self._task_scope.enter_context(worker_client())
        threads = [worker for worker, own in self._client.nthreads().items() for _ in range(own)]
        if len(threads) < 2:
            return map(function, chain(first, blocks))
        return _fan_out(self._client, threads, function, chain(first, blocks), self._needed_build)


def _while_wanted(blocks: Iterable[Any]) -> Iterator[Any]:
    """Dask cannot stop a task. That of a run which has ended would keep the whole cluster busy, ahead of the next."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    for block in blocks:
        # Not an error, since the scheduler may come to want the task again.
        if task.state == "cancelled":
            raise Reschedule
        yield block


def _fan_out(
    client: Client,
    threads: list[str],
    function: Callable[[Any], Result],
    blocks: Iterable[Any],
    needed_build: str | None,
) -> Iterator[Result]:
    # The function may hold large arrays, so it travels once to each worker. Blocks go ahead of new shards.
    shared = _submit(client, "share", PickledCall(partial(_same, function), needed_build), priority=1)
    flying: deque[Future[Any]] = deque()
    for block, worker in zip(blocks, cycle(threads)):
        work = PickledCall(partial(_apply, block), needed_build)
        flying.append(_submit(client, "block", work, shared, workers=[worker], allow_other_workers=True, priority=1))
        if len(flying) >= _BLOCKS_A_THREAD * len(threads):
            yield flying.popleft().result()
    while flying:
        yield flying.popleft().result()


def _same(value: Result) -> Result:
    return value


def _apply(block: Any, function: Callable[[Any], Result]) -> Result:
    return function(block)
