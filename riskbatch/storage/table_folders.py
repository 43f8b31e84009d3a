"""Folders whose files are not simply their rows: tables with a log, and writes that have not finished."""

import contextlib
import posixpath
from collections.abc import Collection, Iterator
from typing import Any

DELTA_LOG = "_delta_log"
UNFINISHED = "_temporary"
UNFINISHED_WRITE = (
    f"is part of an unfinished write, as the folder {UNFINISHED} shows, so rows may be missing; "
    f"wait until it is complete, or remove {UNFINISHED} if it is left over from another"
)
_MARKERS = (DELTA_LOG, "metadata", ".hoodie")
_TABLE_FILES = (".parquet", ".parq", ".orc", ".avro", ".metadata.json")
_EXPORT_IT = "whose files also hold deleted and replaced rows; export its current rows as plain Parquet"


class FolderChecks:
    """Tells why files must not be read as they stand. It looks at each folder of one file system once."""

    def __init__(self, system: Any) -> None:
        self.system = system
        self._tables: dict[str, str | None] = {}
        self._unfinished: dict[str, bool] = {}

    def note_listing(self, folder: str, names: Collection[str]) -> None:
        """Takes in the names within a folder, which spares asking the store for them."""
        self._tables[folder] = self._table_kind(folder, names)
        self._unfinished[folder] = UNFINISHED in names and self._is_being_written(folder)

    def folder_fault(self, folder: str) -> str | None:
        """Why a listed folder is refused, if it is."""
        if kind := self._tables[folder]:
            return f"is {kind} table, {_EXPORT_IT}"
        return UNFINISHED_WRITE if self._unfinished[folder] else None

    def file_fault(self, path: str, *, is_alone: bool) -> str | None:
        """Why a file is refused for where it lies, if it is. `is_alone` says that the job names just this file."""
        if path.lower().endswith(_TABLE_FILES):
            for folder in _folders_above(path):
                if (kind := self._table_at(folder)) == "a Delta":
                    return (
                        "lies in a Delta table, whose files also hold deleted and replaced rows; "
                        f'give the table\'s folder, path = "{self._shown(folder)}", to read its live rows'
                    )
                if kind:
                    return f"lies in {kind} table, {_EXPORT_IT}"
        if UNFINISHED in path.split("/")[:-1]:
            return UNFINISHED_WRITE
        if is_alone and not posixpath.basename(path).startswith("part"):
            return None
        for folder in _folders_above(path):
            if folder not in self._unfinished:
                self._unfinished[folder] = self._has(folder, UNFINISHED) and self._is_being_written(folder)
            if self._unfinished[folder]:
                return UNFINISHED_WRITE
            if "=" not in posixpath.basename(folder):  # A write's own folder is the first above its partitions.
                break
        return None

    def _shown(self, folder: str) -> str:
        return str(self.system.unstrip_protocol(folder)).removeprefix("file://")

    def _table_at(self, folder: str) -> str | None:
        if folder not in self._tables:
            self._tables[folder] = self._table_kind(folder, [name for name in _MARKERS if self._has(folder, name)])
        return self._tables[folder]

    def _table_kind(self, folder: str, names: Collection[str]) -> str | None:
        if DELTA_LOG in names:
            return "a Delta"
        if ".hoodie" in names:
            return "a Hudi"
        if "metadata" in names:
            with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                if any(".metadata.json" in name for name in self.system.ls(f"{folder}/metadata", detail=False)):
                    return "an Iceberg"
        return None

    def _has(self, folder: str, name: str) -> bool:
        """Rights often end at the input's own folder."""
        try:
            return bool(self.system.exists(f"{folder}/{name}"))
        except PermissionError:
            return False

    def _is_being_written(self, folder: str) -> bool:
        return bool(self.system.find(f"{folder}/{UNFINISHED}")) or not self._has(folder, "_SUCCESS")


def _folders_above(path: str) -> Iterator[str]:
    """The nearest first."""
    while (path := posixpath.dirname(path)).strip("/"):
        yield path
