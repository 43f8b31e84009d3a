"""One run at a time in a results folder. The claim of a run that has died is void."""

import contextlib
import errno
import json
import os
import posixpath
import re
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from riskbatch.errors import InputError, Problem
from riskbatch.storage.files import is_url, locate, without_secrets

LOCK = ".lock"
LEASE_SECONDS = 120.0
_RENEWALS_A_LEASE = 8
_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextlib.contextmanager
def claim(folder: str, run_id: str) -> Iterator[Callable[[], None]]:
    """Holds the folder, or refuses. Gives a function that raises if the claim has been lost."""
    descriptor = None if is_url(folder) or sys.platform == "win32" else _lock(Path(folder) / LOCK)
    if descriptor is None:
        with _Lease(folder, run_id) as lease:
            yield lease.confirm
        return
    try:
        yield lambda: None
    finally:
        with contextlib.suppress(OSError):
            (Path(folder) / LOCK).unlink()
        os.close(descriptor)


def is_ours(name: str, prefix: str) -> bool:
    """Whether `name` is the prefix and a run's id or a job's key. Any other entry with that prefix is the user's."""
    return re.fullmatch(re.escape(prefix) + "[0-9a-f]{32}", name) is not None


def _taken(folder: str, detail: str = "") -> InputError:
    reason = f"another run is writing here{detail}; wait for it to end, or choose another folder"
    return InputError([Problem(reason, file=without_secrets(folder))])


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
                raise _taken(str(file.parent)) from None
            file.unlink(missing_ok=True)
            return None
        # The last holder may have removed the file between our opening and our locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), file.stat()):
                return descriptor
        os.close(descriptor)


class _Lease:
    """A file that its run keeps rewriting. Each writes its own before it looks for others', so two never both win."""

    def __init__(self, folder: str, run_id: str) -> None:
        self._folder = folder
        self._system, self._root = locate(folder)
        self._file = f"{self._root}/{LOCK}-{run_id}"
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> "_Lease":
        self._write()
        try:
            for file in self._system.ls(self._root, detail=False):
                name = posixpath.basename(file)
                if is_ours(name, f"{LOCK}-") and name != posixpath.basename(self._file):
                    with contextlib.suppress(FileNotFoundError):
                        self._displace(file)
        except BaseException:
            self._system.rm_file(self._file)
            raise
        self._renewer.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        self._renewer.join()
        # If the store cannot be reached, the lease lapses by itself.
        with contextlib.suppress(Exception):
            self._system.rm_file(self._file)

    def confirm(self) -> None:
        """Raises `OSError` if another run has taken the folder over."""
        if not self._system.exists(self._file):
            raise OSError(f"this run stalled, and another has taken over {without_secrets(self._folder)}")

    def _write(self) -> None:
        self._system.pipe_file(self._file, json.dumps({"machine": _machine(), "process": os.getpid()}).encode())

    def _keep_renewing(self) -> None:
        while not self._ended.wait(LEASE_SECONDS / _RENEWALS_A_LEASE):
            # A lost lease stays lost; a failure of the store is tried again.
            with contextlib.suppress(Exception):
                self.confirm()
                self._write()

    def _displace(self, file: str) -> None:
        # Both times are the store's, so no machine's clock matters.
        age = (self._system.modified(self._file) - self._system.modified(file)).total_seconds()
        if age < LEASE_SECONDS and not _has_died(self._system.cat_file(file)):
            raise _taken(self._folder, f" (if it has died, its claim lapses in {LEASE_SECONDS - max(age, 0):.0f} s)")
        self._system.rm_file(file)


def _machine() -> list[Any]:
    """Processes with the same answer see each other's process ids; containers may share a host name and not those."""
    marks: list[Any] = [socket.gethostname()]
    with contextlib.suppress(OSError):
        marks += [Path("/proc/sys/kernel/random/boot_id").read_text(), Path("/proc/self/ns/pid").stat().st_ino]
    return marks


def _has_died(lease: bytes) -> bool:
    import psutil

    try:
        holder = json.loads(lease)
        return holder["machine"] == _machine() and psutil.Process(holder["process"]).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except (ValueError, KeyError, TypeError, psutil.Error):
        return False
