"""The program in a `ClusterProcess`: it starts a scheduler and workers, replaces workers that die, and ends them all.

It imports once what workers need, and forks them. It has no threads of its own, which makes forking safe at any time.
"""

import logging
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from importlib import import_module
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, NoReturn

from riskbatch.batch.cluster.processes import lasting_imports

_PRELOADED = ("riskbatch.batch.cluster.dask", "riskbatch.batch.runner")
"""What tasks would otherwise import in every worker."""
_LOOK_SECONDS = 1.0


def main(pipe: Connection, parent_id: int) -> NoReturn:
    """Reads the arguments of `start` from the pipe, answers with a `ClusterAccess`, and stays while the parent does."""
    try:
        _supervise(pipe, parent_id)
    except (EOFError, ConnectionError):
        os._exit(1)
    # The parent is waiting, and unloading the libraries would take longer than a small job does.
    os._exit(0)


def _supervise(pipe: Connection, parent_id: int) -> None:
    # Ctrl-C reaches the whole process group, and the parent decides what comes of it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # With a handler at the root, Dask adds none of its own. Failures reach the client as exceptions.
    logging.root.addHandler(logging.NullHandler())
    with lasting_imports():
        from riskbatch.batch.cluster import servers

        for module in _PRELOADED:
            import_module(module)
    count, status_port = pipe.recv()
    # From here on there is clearing up to do, which a signal must not cut short: it only wakes the wait below.
    stop, stop_sender = multiprocessing.Pipe(duplex=False)
    signal.signal(signal.SIGTERM, lambda number, frame: stop_sender.send(None))
    ready, ready_sender = multiprocessing.Pipe(duplex=False)
    with tempfile.TemporaryDirectory(prefix="riskbatch-", ignore_cleanup_errors=True) as scratch:
        try:
            scheduler = _started(servers.run_scheduler, status_port, scratch, ready_sender)
            _start_numba()
            endings: list[Any] = [pipe, stop, scheduler.sentinel]
            access = _next_message(ready, endings)
            arguments = (servers.run_worker, access, scratch, ready_sender)
            workers = [_started(*arguments) for _ in range(count)]
            for _ in workers:
                _next_message(ready, [*endings, *(worker.sentinel for worker in workers)])
            pipe.send(access)
            # A process that the parent has forked keeps the pipe open after the parent's death.
            while os.getppid() == parent_id and not wait(endings, timeout=0):
                workers = [worker if worker.is_alive() else _started(*arguments) for worker in workers]
                wait([*endings, *(worker.sentinel for worker in workers)], timeout=_LOOK_SECONDS)
        finally:
            _kill_children()


def _start_numba() -> None:
    """The first kernel that a process loads costs 0.1 s more. Here that is paid once, while the scheduler starts."""
    import pyarrow as pa

    from riskbatch.tables.hashing import row_hashes

    row_hashes(pa.table({"id": ["any"]}), ["id"])


def _next_message(source: Connection, endings: list[Any]) -> Any:
    """Raises EOFError if one of the `endings` comes first."""
    if wait([source, *endings]) != [source]:
        raise EOFError
    return source.recv()


def _started(serve: Callable[..., None], *arguments: Any) -> BaseProcess:
    # The system libraries of macOS do not survive a fork.
    context = multiprocessing.get_context("fork") if sys.platform == "linux" else multiprocessing.get_context("spawn")
    process = context.Process(target=_serve_while_supervised, args=(serve, *arguments))
    process.start()
    return process


def _serve_while_supervised(serve: Callable[..., None], *arguments: Any) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_exit_with_supervisor, daemon=True).start()
    serve(*arguments)
    # Threads that are still in a task would keep the process, and so its replacement, waiting.
    os._exit(0)


def _exit_with_supervisor() -> None:
    if supervisor := multiprocessing.parent_process():
        supervisor.join()
        os._exit(1)


def _kill_children() -> None:
    """They hold nothing that outlives the run, and Dask cannot stop a running task more gently."""
    children = multiprocessing.active_children()
    for child in children:
        child.kill()
    for child in children:
        child.join()


if __name__ == "__main__":
    main(Connection(int(sys.argv[1])), int(sys.argv[2]))
