"""A task on a Dask worker: its notes go to the client, and its blocks to the other workers."""

from __future__ import annotations

import contextlib
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, cycle, islice
from typing import Any

from distributed import Client, Future, Reschedule, get_worker, worker_client

from riskbatch.batch.cluster.executor import Result, TaskContext
from riskbatch.batch.cluster.pickling import PickledCall
from riskbatch.batch.cluster.submitting import submit
from riskbatch.kernels.jit.cache import log as kernel_log
from riskbatch.reading.formats.progress import reporting

_BLOCKS_A_THREAD = 3


class _Forward(logging.Handler):
    def __init__(self, topic: str) -> None:
        super().__init__()
        self._send = partial(get_worker().log_event, topic)

    def emit(self, record: logging.LogRecord) -> None:
        """Sends a worker's log message to the client."""
        self._send(record.getMessage())


def perform(
    work: Callable[[TaskContext], Result], topic: str, needed_build: str | None, numbers: list[int], *held: Any
) -> Result:
    """The work's result, given the `held` values that it needs and their `numbers`. Notes go to the `topic`."""
    with contextlib.ExitStack() as stack:
        kernel_log.setLevel(logging.INFO)
        kernel_log.addHandler(handler := _Forward(topic))
        stack.callback(kernel_log.removeHandler, handler)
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
    shared = submit(client, "share", PickledCall(partial(_same, function), needed_build), priority=1)
    flying: deque[Future[Any]] = deque()
    for block, worker in zip(blocks, cycle(threads)):
        work = PickledCall(partial(_apply, block), needed_build)
        flying.append(submit(client, "block", work, shared, workers=[worker], allow_other_workers=True, priority=1))
        if len(flying) >= _BLOCKS_A_THREAD * len(threads):
            yield flying.popleft().result()
    while flying:
        yield flying.popleft().result()


def _same(value: Result) -> Result:
    return value


def _apply(block: Any, function: Callable[[Any], Result]) -> Result:
    return function(block)
