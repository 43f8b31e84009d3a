"""The child process that holds a local cluster. This module imports nothing heavy, so that it can be used first."""

import contextlib
import gc
import multiprocessing
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, Self

WAIT_SECONDS = 20.0
ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_SUPERVISOR = "riskbatch.batch.cluster.supervisor"


class ClusterAccess(NamedTuple):
    """What a client needs to join a local cluster. It travels only through pipes between parent and child."""

    address: str
    security: Any
    """A `distributed.Security`, the one that the scheduler and the workers have."""


class ClusterProcess:
    """A child that runs `supervisor.py`, so that a cluster's settings and environment are never the caller's.

    It begins its imports at once, and serves one `start`. It ends with the `with` block, or with its parent.
    """

    _terminate: Callable[[], None]
    _wait: Callable[[], object]

    def __init__(self, *, is_forked: bool = False) -> None:
        """One that `is_forked` starts with this process's imports and settings. That is safe only without threads."""
        self._pipe, far_end = multiprocessing.Pipe()
        with far_end:
            if is_forked:
                arguments = (self._pipe, far_end, os.getpid())
                (fork := multiprocessing.get_context("fork").Process(target=_supervise, args=arguments)).start()
                self._terminate, self._wait = fork.terminate, fork.join
            else:
                program = _spawned(far_end)
                self._terminate, self._wait = program.terminate, program.wait

    def start(self, workers: int, status_port: int | None = None) -> None:
        """Asks for a scheduler and this many workers, and does not wait for them."""
        with contextlib.suppress(OSError):  # `access` tells of a child that has died
            self._pipe.send((workers, status_port))

    def access(self) -> ClusterAccess:
        """The way into the cluster that was started, once all its workers have joined."""
        try:
            return self._pipe.recv()
        except (EOFError, OSError):
            mend = "see any message above, try fewer workers, or compute in this process with --workers 0 (workers=0)"
            raise OSError(f"the local cluster did not start; {mend}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        """Waits until no worker is left, so that none writes after its run has cleared up."""
        self._pipe.close()
        # A child that is still importing does not look at the pipe.
        self._terminate()
        self._wait()


def _spawned(pipe: Connection) -> "subprocess.Popen[bytes]":
    # The child must find the modules that this process finds, and (-P) no others from the working directory.
    variables = ONE_THREAD | {"PYTHONHASHSEED": "1", "PYTHONPATH": os.pathsep.join(map(str, sys.path))}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", _SUPERVISOR, str(pipe.fileno()), str(os.getpid())],
        env=os.environ | variables,
        stdin=subprocess.DEVNULL,
        pass_fds=[pipe.fileno()],
    )


def _supervise(parents_end: Connection, pipe: Connection, parent_id: int) -> None:
    # While it is open here too, the parent's closing it would go unseen.
    parents_end.close()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    import_module(_SUPERVISOR).main(pipe, parent_id)


class _WithoutPandas:
    """Arrow looks for pandas once, and imports it if it is installed. Neither a command nor a worker has use for it."""

    def find_spec(self, name: str, *_: object) -> None:
        """Refuses pandas, and leaves every other module to the next finder."""
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)


@contextlib.contextmanager
def lasting_imports() -> Iterator[None]:
    """Makes the imports in its block quick: no pandas, and no search of them for garbage, now or later.

    It changes the whole process, so it is for the command and the supervisor, never for a caller of the library.
    """
    sys.meta_path.insert(0, without_pandas := _WithoutPandas())
    gc.disable()
    try:
        yield
    finally:
        sys.meta_path.remove(without_pandas)
        gc.freeze()
        gc.enable()
