"""One run at a time in a results folder. The claim of a run that has died is void."""

import contextlib
import errno
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from riskbatch.errors import FolderBusyError
from riskbatch.storage.files import is_url
from riskbatch.storage.leases import Lease

LOCK = ".lock"
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def claim(folder: str, run_id: str, tell: Callable[[str], None]) -> Iterator[Callable[[], None]]:
    """Holds the folder, or raises `FolderBusyError`. Gives a function that raises if the claim has been lost.

    `tell` hears of a wait for a dead run's claim to lapse.
    """
    descriptor = None if is_url(folder) or sys.platform == "win32" else _lock(Path(folder) / LOCK)
    if descriptor is None:
        with Lease(folder, run_id, tell) as lease:
            yield lease.confirm
        return
    try:
        yield lambda: None
    finally:
        with contextlib.suppress(OSError):
            (Path(folder) / LOCK).unlink()
        os.close(descriptor)


def _lock(file: Path) -> int | None:
    """The system releases this lock when its process dies. None if the file system has no locks."""
    import fcntl

    while True:
        descriptor = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if error.errno not in _UNSUPPORTED:
                raise FolderBusyError.of(str(file.parent)) from None
            file.unlink(missing_ok=True)
            return None
        # The last holder may have removed the file between our opening and our locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)
