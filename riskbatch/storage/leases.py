"""The claim on a results folder where there are no locks: a file that its run keeps rewriting."""

import contextlib
import errno
import hashlib
import json
import os
import posixpath
import re
import socket
import threading
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, Self

from riskbatch.errors import FolderBusyError
from riskbatch.storage.files import is_object_store, locate, without_secrets
from riskbatch.storage.saving import write_whole

LEASE_SECONDS = 120.0
RENEWAL_SECONDS = 5.0
_PREFIX = ".lock-"
_LOOK_SECONDS = 1.0
_LOOKS_FOR_A_RIVAL = 3


def is_ours(name: str, prefix: str) -> bool:
    """Whether `name` is the prefix and a run's id or a key. Any other entry with that prefix is the user's."""
    return re.fullmatch(re.escape(prefix) + "[0-9a-f]{32}", name) is not None


class _Found(NamedTuple):
    holder: bytes
    renewed: datetime


class Lease:
    """Holds a folder in its `with` block. It waits out a lease that is not renewed, and yields to one that is."""

    def __init__(self, folder: str, run_id: str, tell: Callable[[str], None]) -> None:
        """`tell` hears of a wait."""
        self._folder, self._run_id, self._tell = folder, run_id, tell
        self._system, self._root = locate(folder)
        self._holder = json.dumps({"machine": _machine(), "process": os.getpid(), "run": run_id}).encode()
        self._file = ""
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)

    def __enter__(self) -> Self:
        void = self._wait_until_void()
        # Runs that have found the same void leases, or none, ask for the same name, and one of them gets it.
        key = hashlib.sha256(repr(sorted(void.items())).encode()).hexdigest()[:32]
        self._file = f"{self._root}/{_PREFIX}{key}"
        try:
            self._create()
            # Since we looked, a run may have taken the folder under another name, or a stalled one woken.
            if any(void.get(file) != found for file, found in self._leases().items() if file != self._file):
                raise FolderBusyError.of(without_secrets(self._folder))
            for file in void:
                with contextlib.suppress(FileNotFoundError):
                    self._system.rm_file(file)
        except BaseException:
            self._release()
            raise
        self._renewer.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        self._renewer.join()
        self._release()

    def confirm(self) -> None:
        """Raises `OSError` if another run has taken the folder over."""
        if self._present_holder() != self._holder:
            raise OSError(f"this run stalled, and another has taken over {without_secrets(self._folder)}")

    def _present_holder(self) -> bytes | None:
        try:
            return self._system.cat_file(self._file)
        except FileNotFoundError:
            return None

    def _release(self) -> None:
        # If the store cannot be reached, the lease lapses by itself.
        with contextlib.suppress(Exception):
            self.confirm()
            self._system.rm_file(self._file)

    def _leases(self) -> dict[str, _Found]:
        try:
            names = [posixpath.basename(file) for file in self._system.ls(self._root, detail=False)]
        except FileNotFoundError:
            return {}
        leases = {}
        for file in (f"{self._root}/{name}" for name in names if is_ours(name, _PREFIX)):
            with contextlib.suppress(FileNotFoundError):
                leases[file] = _Found(self._system.cat_file(file), self._system.modified(file))
        return leases

    def _wait_until_void(self) -> dict[str, _Found]:
        """The other leases, once none of them counts. Raises `FolderBusyError` at any sign of a live run."""
        leases = self._leases()
        if not (renewals := [found.renewed for found in leases.values() if not _has_died(found.holder)]):
            return leases
        left = LEASE_SECONDS - max(0.0, (self._time_of_store() - max(renewals)).total_seconds())
        if left > 0:
            self._tell(f"Another run has claimed the results folder; waiting up to {left:.0f} s to see if it has died.")
        deadline = time.monotonic() + left
        while leases and time.monotonic() < deadline:
            time.sleep(_LOOK_SECONDS)
            before, leases = leases, self._leases()
            if any(before.get(file) != found for file, found in leases.items()):
                raise FolderBusyError.of(without_secrets(self._folder))
        return leases

    def _time_of_store(self) -> datetime:
        """A lease's age is judged by the clock that dated it, so no machine's own matters."""
        probe = f"{self._root}/.clock-{self._run_id}"
        self._system.pipe_file(probe, b"")
        try:
            return self._system.modified(probe)
        finally:
            self._system.rm_file(probe)

    def _create(self) -> None:
        try:
            if is_object_store(self._folder):
                self._system.pipe_file(self._file, self._holder, mode="create")
            else:
                with self._system.open(self._file, "xb") as stream:
                    stream.write(self._holder)
        except (PermissionError, FileNotFoundError):
            raise
        except (OSError, NotImplementedError) as error:
            if isinstance(error, NotImplementedError) or error.errno == errno.ENOSYS:
                # Without conditional writes the later of two writers wins, and `confirm` tells the earlier.
                self._system.pipe_file(self._file, self._holder)
                time.sleep(_LOOK_SECONDS)
            # Stores refuse the loser with various errors, some of them before the winner's file can be seen.
            elif not isinstance(error, FileExistsError) and not self._appears():
                raise
        if self._present_holder() != self._holder:
            raise FolderBusyError.of(without_secrets(self._folder))

    def _appears(self) -> bool:
        for _ in range(_LOOKS_FOR_A_RIVAL):
            if self._present_holder() is not None:
                return True
            time.sleep(_LOOK_SECONDS)
        return False

    def _keep_renewing(self) -> None:
        while not self._ended.wait(RENEWAL_SECONDS):
            # A lost lease stays lost; a failure of the store is tried again.
            with contextlib.suppress(Exception):
                self.confirm()
                write_whole(f"{self._folder}/{posixpath.basename(self._file)}", self._holder)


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
