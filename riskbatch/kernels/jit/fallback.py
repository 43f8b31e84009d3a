"""Kernels by numba's public means alone, for versions that have not been tried. They take longer to compile.

numba's cache misses edits to callees in other files, is not safe for processes that compile at once, and trusts a
damaged file. So each kernel has a folder that is named by the digest of all kernels, locked while in use, and emptied
unless it matches its checksum. Only the first of the cache's folders is used.
"""

import contextlib
import hashlib
import os
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

from riskbatch.kernels.jit.cache import cache_folders, kernel_name, log, source_digest
from riskbatch.kernels.jit.intrinsics import Function

# numba compiles in one thread at a time. Taking turns before any folder is locked keeps the two from deadlocking.
_ONE_THREAD = threading.RLock()


def as_routine(function: Function, options: Mapping[str, Any]) -> Function:
    """The function itself, which kernels can now call."""
    register_jitable(**options)(function)
    return function


def as_kernel(function: Callable[..., Any], options: Mapping[str, Any]) -> Any:
    """A numba dispatcher for the function, whose machine code is kept on disk if the cache can be written."""
    name = kernel_name(function)
    key = repr((source_digest(), numba.__version__, np.__version__, numba.config.BOUNDSCHECK))
    folder = cache_folders()[0].absolute() / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.numba"
    if os.name == "posix" and not numba.config.DISABLE_JIT:
        # numba raises RuntimeError when it finds no folder to write to.
        with contextlib.suppress(OSError, RuntimeError), _numba_caching_in(folder):
            dispatcher = numba.njit(cache=True, **options)(function)
            # It may have chosen a folder of its own, where an edit to a callee would go unnoticed.
            if Path(dispatcher.stats.cache_path).is_relative_to(folder):
                _guard(dispatcher, name, folder)
                return dispatcher
        log.info("kernel %s is not cached; set RISKBATCH_CACHE_DIR to a writable folder", name)
    return numba.njit(**options)(function)


@contextlib.contextmanager
def _numba_caching_in(folder: Path) -> Iterator[None]:
    """numba reads the setting as a function is decorated, so other users of numba keep their own."""
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with _ONE_THREAD:
        before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        try:
            yield
        finally:
            numba.config.CACHE_DIR = before


def _guard(dispatcher: Any, name: str, folder: Path) -> None:
    load_or_compile = dispatcher.compile

    def guarded(signature: Any) -> Any:
        with _ONE_THREAD, _locked(folder):
            checksum = folder / "checksum"
            if not checksum.exists() or checksum.read_bytes() != _checksum(folder):
                log.info("compiling kernel %s; later runs reuse it", name)
                for file in _numba_files(folder):
                    file.unlink()
            compiled = load_or_compile(signature)
            checksum.write_bytes(_checksum(folder))
            return compiled

    dispatcher.compile = guarded


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    import fcntl

    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    with (folder / "lock").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _numba_files(folder: Path) -> list[Path]:
    """numba keeps them in a subfolder."""
    return sorted(file for file in folder.glob("*/**/*") if file.is_file())


def _checksum(folder: Path) -> bytes:
    return hashlib.sha256(b"".join(file.read_bytes() for file in _numba_files(folder))).digest()
