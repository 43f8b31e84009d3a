"""One BLAS thread while any run computes in the calling process, as a worker has: more change the last digits."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from functools import lru_cache

from threadpoolctl import ThreadpoolController


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS to one thread for its block. The last of overlapping blocks gives the threads back."""
    libraries = _blas_libraries(len(sys.modules))
    # Most libraries have one limit for the whole process; MKL and those on OpenMP have one for each thread.
    with _PROCESS_LIMIT.shared(libraries), libraries.limit(limits=1):
        yield


class _ProcessLimit:
    """Held by a thread of its own, since threadpoolctl lets only the thread that set a limit lift it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._release = contextlib.ExitStack()

    @contextlib.contextmanager
    def shared(self, libraries: ThreadpoolController) -> Iterator[None]:
        """The first user sets the limit, and the last one lifts it."""
        try:
            with self._lock:
                self._users += 1
                if self._users == 1 and any(library["num_threads"] != 1 for library in libraries.info()):
                    self._set(libraries)
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._release.close()

    def _set(self, libraries: ThreadpoolController) -> None:
        is_held, is_released = threading.Event(), threading.Event()
        holder = threading.Thread(target=_hold_limit, args=(libraries, is_held, is_released), daemon=True)
        holder.start()
        self._release.callback(holder.join)
        self._release.callback(is_released.set)
        is_held.wait()


_PROCESS_LIMIT = _ProcessLimit()


def _hold_limit(libraries: ThreadpoolController, is_held: threading.Event, is_released: threading.Event) -> None:
    try:
        with libraries.limit(limits=1):
            is_held.set()
            is_released.wait()
    finally:
        # A failure must not leave the run waiting; its own limit then fails too, and says why.
        is_held.set()


@lru_cache(maxsize=1)
def _blas_libraries(modules: int) -> ThreadpoolController:
    """The search takes milliseconds, and is made again only when a new module may have brought a library."""
    return ThreadpoolController().select(user_api="blas")
