"""Where compiled kernels are kept, and the digest that tells when they are stale."""

import functools
import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

# The terminal and the workers listen to this logger for news of compilation.
log = logging.getLogger(__name__)

_KERNELS = Path(__file__).parents[1]


def cache_folders() -> list[Path]:
    """The cache's folders. New kernels go to the first; the others are only read, as in a read-only image."""
    if chosen := [Path(name) for name in os.environ.get("RISKBATCH_CACHE_DIR", "").split(os.pathsep) if name]:
        return chosen
    return [Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "riskbatch"]  # noqa: PTH111


def require_writable_cache() -> None:
    """Makes the first folder, and raises OSError with the mend if no file can be written there."""
    folder = cache_folders()[0]
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"kernels cannot be kept in {folder} ({error.strerror}); set RISKBATCH_CACHE_DIR") from None


@functools.cache
def source_digest() -> str:
    """A digest of all of `kernels`, since any file there may hold a kernel's callees or constants."""
    sources = [file.read_text(encoding="utf-8") for file in sorted(_KERNELS.rglob("*.py"))]
    return hashlib.sha256("".join(sources).encode()).hexdigest()


def cached_kernel_count() -> int:
    """How many compiled kernels the first folder holds, in either form of storage."""
    return sum(1 for pattern in ("*.kernel", "*.numba/checksum") for _ in cache_folders()[0].glob(pattern))


def kernel_name(function: Callable[..., Any]) -> str:
    """The kernel's name in messages and in the cache: its module below `kernels`, and its own name."""
    return f"{function.__module__.removeprefix('riskbatch.kernels.')}.{function.__name__}"
