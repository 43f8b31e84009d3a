"""Compiled kernels on disk, for the tried versions of numba.

numba's own cache misses edits to callees in other files, and its shared index is not safe for workers that
compile at the same time. Here each signature has one checksummed file, named by everything that its code
depends on and put in place by a rename. A damaged or unwritable cache costs a compilation and nothing else.
"""

import contextlib
import hashlib
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from riskbatch.kernels.jit.cache import cache_folders, kernel_name, log, source_digest

_CHECKSUM_BYTES = 32
_PATIENCE_SECONDS = 30


def _load(name: str, context: Any) -> Any:
    for folder in cache_folders():
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return CompileResult._rebuild(context, *pickle.loads(payload))
    return None


@contextlib.contextmanager
def _turn(lock: Path) -> Iterator[None]:
    """Waits for a process that is compiling the same kernel. This only saves work, so it may fail or give up."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            lock.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            file = stack.enter_context(lock.open("ab"))
            deadline = time.monotonic() + _PATIENCE_SECONDS
            while time.monotonic() < deadline:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.02)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                lock.unlink()


def keep_on_disk(dispatcher: Any) -> None:
    """Makes a numba dispatcher load from the cache, and compile into it one process at a time."""
    dispatcher._cache = cache = _KernelCache(dispatcher.py_func)
    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with global_compiler_lock, cache.turn:
            return load_or_compile(signature)

    dispatcher.compile = in_turn


class _KernelCache(NullCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = kernel_name(function)
        # Taken at import, so that it describes the code that this process runs.
        self._source = source_digest()
        self.turn = contextlib.ExitStack()
        """Other processes wait from a miss until this is closed."""

    def _file_name(self, signature: Any, codegen: Any) -> str:
        versions = (sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
        key = repr((self._source, str(signature), codegen.magic_tuple(), versions))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The stored kernel for these argument types, or None once it is this process's turn to compile it."""
        # All that compiled code needs. numba's `context.refresh()` would also import everything that compiling does.
        rtsys.initialize(context)
        name = self._file_name(signature, context.codegen())
        if (compiled := _load(name, context)) is not None:
            return compiled
        log.info("compiling kernel %s; later runs reuse it", self._name)
        self.turn.enter_context(_turn(cache_folders()[0] / f"{name}.lock"))
        return _load(name, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Stores the kernel in the first folder, or logs why it cannot."""
        if compiled.library.has_dynamic_globals:
            log.warning("kernel %s holds addresses of this process and cannot be cached", self._name)
            return
        payload = dumps(compiled._reduce())
        file = cache_folders()[0] / self._file_name(signature, compiled.codegen)
        draft = file.with_suffix(f".{uuid.uuid4().hex}.draft")
        try:
            file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(file)
        except OSError as error:
            log.info("kernel %s is not cached (%s); set RISKBATCH_CACHE_DIR to a writable folder", self._name, error)
            with contextlib.suppress(OSError):
                draft.unlink()
