"""A run's unfinished files, and their move into the results folder.

Inside that folder, `.scratch-<run>` holds what only one run needs, and `.staging-<key>` the finished shards of one
job on one set of inputs, which outlive an interrupted run. `.publishing` lists the moves that replace the earlier
results while they are under way, so that the next run can finish them.
"""

import contextlib
import errno
import glob
import json
import posixpath
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from riskbatch.errors import InputError, Problem
from riskbatch.storage.files import is_object_store, is_url, locate, make_folder, without_secrets
from riskbatch.storage.leases import is_ours
from riskbatch.storage.load import JOURNAL, MANIFEST, STAGING, Journal, Manifest, read_journal, read_manifest
from riskbatch.storage.locks import claim
from riskbatch.storage.saving import write_whole

_SCRATCH = ".scratch-"
_RUNNING = "running"
_UNFINISHED = "part--unfinished.parquet"
"""No Parquet file, and the first in a listing: whoever reads the folder of a table while it is there gets an error."""
_UNFINISHED_TEXT = b"riskbatch is replacing this table, or was stopped while it did. Running the job again ends that.\n"
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@dataclass(frozen=True)
class RunFolders:
    """What a task needs to write into a run's folders."""

    scratch: str
    folder: str = ""
    is_resumed: bool = False

    def require_run(self) -> None:
        """Raises `OSError` unless this process sees the folder of the live run.

        That also stops the tasks that a killed run has left on a cluster, once another run has the folder.
        """
        system, path = locate(self.scratch)
        if not system.exists(f"{path}/{_RUNNING}"):
            folder = without_secrets(posixpath.dirname(self.scratch))
            raise OSError(f"a worker cannot see the results folder {folder}; put it on storage that all workers share")

    def write(self, name: str, data: bytes | memoryview, *, is_synced: bool = True) -> None:
        """Writes the file `name`, whole or not at all, into the staging folder."""
        write_whole(f"{self.folder}/{name}", data, drafts=self.scratch, is_synced=is_synced)


class Staging:
    """Holds a results folder for one run."""

    def __init__(self, out: str, run_id: str, *, overwrite: bool, tell: Callable[[str], None]) -> None:
        """`tell` hears of a wait for the folder."""
        self._tell = tell
        self._out = out.rstrip("/") or "/"
        self._run_id = run_id
        self._overwrite = overwrite
        self._system, self._root = locate(self._out)
        # Removing from run[1] would empty run1.
        if is_object_store(self._out) and glob.has_magic(self._root):
            raise self._refusal("holds *, ? or [, which an object store's client takes as a wildcard; rename it")
        self._scratch = f"{self._root}/{_SCRATCH}{run_id}"
        self._name: str | None = None
        self._held = contextlib.ExitStack()
        self.folders = RunFolders(f"{self._out}/{_SCRATCH}{run_id}")

    def __enter__(self) -> "Staging":
        with contextlib.ExitStack() as held:
            try:
                held.enter_context(self._folder_made())
                self._confirm_claim = held.enter_context(claim(self._out, self._run_id, self._tell))
                self._remove_all(_SCRATCH)
                held.callback(self._remove, self._scratch)
                make_folder(self.folders.scratch)
                self._system.pipe_file(f"{self._scratch}/{_RUNNING}", b"")
            except OSError as error:
                is_outage = is_url(self._out) and not isinstance(error, PermissionError | FileNotFoundError)
                if error.errno in _FULL or is_outage:
                    raise
                cause = error.strerror or error
                raise self._refusal(f"results cannot be written here ({cause}); choose another folder") from None
            if journal := read_journal(self._out):
                self._finish(journal)
            self._held = held.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._held:
            if self._name and error is not None and self._spoils_shards(error) and not self._exists(JOURNAL):
                self._remove(f"{self._root}/{self._name}")

    def _spoils_shards(self, error: BaseException) -> bool:
        """Whether the finished shards are not worth their room, since the same job would fail again."""
        if isinstance(error, OSError):
            return error.errno in _FULL
        # These inputs passed the checks of the run that left the shards, so what looks like bad input is an outage.
        return isinstance(error, Exception) and not isinstance(error, MemoryError) and not self.folders.is_resumed

    @contextlib.contextmanager
    def _folder_made(self) -> Iterator[None]:
        """A run that leaves nothing in the folders that it made removes them too."""
        made, folder = [], self._root
        while not is_object_store(self._out) and folder.strip("/") and not self._system.exists(folder):
            made.append(folder)
            folder = posixpath.dirname(folder)
        make_folder(self._out)
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                for folder in made:
                    if not self._system.ls(folder):
                        self._system.rmdir(folder)

    def open(self, key: str) -> RunFolders:
        """The folders for tasks to write in. Keeps the shards staged under this key, and drops those of any other."""
        self._name = f"{STAGING}{key}"
        self._remove_all(STAGING, but=self._name)
        self.folders = RunFolders(self.folders.scratch, f"{self._out}/{self._name}", self._exists(self._name))
        return self.folders

    def is_whole(self, manifest: Manifest) -> bool:
        """Whether the published tables have the parts and the bytes that their manifest lists."""
        for name, table in manifest["tables"].items():
            sizes = self._sizes(name)
            if sorted(sizes) != sorted(table["parts"]) or sum(sizes.values()) != table["bytes"]:
                return False
        return True

    def replaceable(self, tables: Iterable[str]) -> list[str]:
        """The earlier run's entries, manifest first. Refuses if writing `tables` would touch anything else."""
        earlier = read_manifest(self._out)
        if earlier and not self._overwrite:
            raise self._refusal(
                "holds earlier results; pass --overwrite (overwrite=True) or --update, or choose another folder"
            )
        listed = earlier["tables"] if earlier else {}
        present = list(filter(self._exists, {**listed, **dict.fromkeys(tables)}))
        for name in present:
            if foreign := next(self._foreign_entries(name, listed.get(name)), None):
                raise self._refusal(f"{foreign} is not a riskbatch result; move it away, or choose another folder")
        return [MANIFEST, *present] if earlier else present

    def _foreign_entries(self, name: str, table: Manifest | None) -> Iterator[str]:
        if not self._system.isdir(f"{self._root}/{name}"):
            yield name
        listed = (table or {}).get("parts", ())
        for part in sorted(self._sizes(name).keys() - listed):
            yield f"{name}/{part}"

    def sizes(self, table: str) -> dict[str, int]:
        """The bytes of each staged part of a table."""
        return self._sizes(f"{self._name}/{table}")

    def _sizes(self, folder: str) -> dict[str, int]:
        entries = self._system.ls(f"{self._root}/{folder}", detail=True) if self._exists(folder) else []
        sizes = {posixpath.basename(entry["name"]): entry["size"] for entry in entries}
        return {name: size for name, size in sizes.items() if name not in ("", ".DS_Store")}

    def discard(self, table: str, part: str) -> None:
        """Removes one staged part of a table."""
        self._system.rm_file(f"{self._root}/{self._name}/{table}/{part}")

    def publish(self, manifest: Manifest, outdated: Iterable[str] = ()) -> None:
        """Replaces the earlier results by the staged ones. `outdated` are further files that go with the earlier."""
        self.folders.write(MANIFEST, json.dumps(manifest, indent=2).encode() + b"\n")
        earlier = [*self.replaceable(manifest["tables"]), *outdated]
        journal = Journal(str(self._name), earlier, [*manifest["tables"], MANIFEST])
        self._confirm_claim()
        self.folders.require_run()
        write_whole(f"{self._out}/{JOURNAL}", json.dumps(journal._asdict()).encode(), drafts=self.folders.scratch)
        self._finish(journal, may_undo=True)

    def _finish(self, journal: Journal, *, may_undo: bool = False) -> None:
        """The earlier manifest goes first and the new one comes last, so a mixture is never marked complete.

        After a kill at any point, doing it again does what is left.
        """
        staged = [name for name in journal.later if self._exists(f"{journal.folder}/{name}")]
        if MANIFEST in staged:
            names = dict.fromkeys([*journal.earlier, MANIFEST, *staged])
            in_place = set(journal.later) - set(staged)  # moved there before a kill
            going = [name for name in names if name not in in_place and self._exists(name)]
            if is_object_store(self._out):
                self._copy_in(journal.folder, going)
            else:
                self._move_in(journal.folder, going, staged, may_undo=may_undo)
        self._system.rm_file(f"{self._root}/{JOURNAL}")
        self._remove(f"{self._root}/{journal.folder}")

    def _move_in(self, folder: str, going: list[str], staged: list[str], *, may_undo: bool) -> None:
        moves = [(f"{self._root}/{name}", f"{self._scratch}/earlier-{name}") for name in going]
        moves += [(f"{self._root}/{folder}/{name}", f"{self._root}/{name}") for name in staged]
        done = 0
        try:
            for source, target in moves:
                self._system.mv(source, target, recursive=True)
                done += 1
        except OSError:
            if may_undo:
                for source, target in reversed(moves[:done]):
                    self._system.mv(target, source, recursive=True)
                self._system.rm_file(f"{self._root}/{JOURNAL}")
            raise

    def _copy_in(self, folder: str, going: list[str]) -> None:
        """Without renames, the staged results stay whole until their copy is, and `load` uses them meanwhile."""
        tables = (read_manifest(f"{self._out}/{folder}") or {})["tables"]
        files = [name for name in going if name not in tables and not self._system.isdir(f"{self._root}/{name}")]
        folders = [name for name in dict.fromkeys([*going, *tables]) if name not in files]
        for name in sorted(files, key=lambda name: name != MANIFEST):
            self._system.rm_file(f"{self._root}/{name}")
        markers = [f"{self._root}/{name}/{_UNFINISHED}" for name in folders]
        self._system.pipe(dict.fromkeys(markers, _UNFINISHED_TEXT))
        for name in folders:
            self._remove_parts(name)
        parts = [f"{name}/{part}" for name, table in tables.items() for part in table["parts"]]
        self._copy(folder, parts)
        for marker in markers:
            self._system.rm_file(marker)
        self._copy(folder, [MANIFEST])

    def _remove_parts(self, table: str) -> None:
        if parts := self._sizes(table).keys() - {_UNFINISHED}:
            self._system.rm([f"{self._root}/{table}/{part}" for part in parts])
            # S3 refuses single keys within a request that succeeds, and s3fs passes over that.
            if self._sizes(table).keys() - {_UNFINISHED}:
                place = without_secrets(f"{self._out}/{table}")
                raise OSError(f"the store did not delete the earlier {place}; check the right to delete, and run again")

    def _copy(self, folder: str, names: list[str]) -> None:
        sources = [f"{self._root}/{folder}/{name}" for name in names]
        self._system.copy(sources, [f"{self._root}/{name}" for name in names], on_error="raise")

    def _exists(self, name: str) -> bool:
        return self._system.exists(f"{self._root}/{name}")

    def _remove(self, folder: str) -> None:
        # What cannot be removed now, the next run removes; and a store's failure must not hide the run's own.
        with contextlib.suppress(Exception):
            self._system.rm(folder, recursive=True)

    def _remove_all(self, prefix: str, but: str = "") -> None:
        for entry in self._system.ls(self._root, detail=False):
            name = posixpath.basename(entry.rstrip("/"))
            if is_ours(name, prefix) and name != but:
                self._remove(entry)

    def _refusal(self, reason: str) -> InputError:
        return InputError([Problem(reason, file=without_secrets(self._out))])
