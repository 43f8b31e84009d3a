"""One BLAS thread while any run computes in the calling process, as a worker has: more change the last digits."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from functools import lru_cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits = contextlib.ExitStack()
_runs = 0


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limits BLAS for its block. The limit is the whole process's, so the last of overlapping blocks lifts it."""
    global _runs
    with _lock:
        libraries = _blas_libraries(len(sys.modules))
        if any(library["num_threads"] != 1 for library in libraries.info()):
            _limits.enter_context(libraries.limit(limits=1))
        _runs += 1
    try:
        yield
    finally:
        with _lock:
            _runs -= 1
            if not _runs:
                _limits.close()


@lru_cache(maxsize=1)
def _blas_libraries(modules: int) -> ThreadpoolController:
    """The search takes milliseconds, and is made again only when a new module may have brought a library."""
    return ThreadpoolController().select(user_api="blas")
