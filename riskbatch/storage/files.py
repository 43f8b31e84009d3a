"""The files behind a path, folder, glob or URL, on any file system that fsspec knows."""

import contextlib
import errno
import glob
import os
import posixpath
import re
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import takewhile
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from riskbatch.errors import InputError, Problem
from riskbatch.storage.delta import DeltaTableError, live_files
from riskbatch.storage.input_file import File as File
from riskbatch.storage.input_file import folder_keys
from riskbatch.storage.table_folders import DELTA_LOG, FolderChecks
from riskbatch.tables.checks import suggestion

_LOCAL = LocalFileSystem()
_OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
_STORE_CLIENTS = ("botocore", "aiobotocore", "aiohttp")
_OUTAGES = (errno.EIO, errno.EBUSY, errno.EAGAIN, errno.ETIMEDOUT, getattr(errno, "EREMOTEIO", errno.EIO))
_CHANGE_MARKS = ("ETag", "etag", "md5Hash", "mtime", "LastModified", "created")


def is_url(path: str) -> bool:
    """Whether the path names its file system, as `s3://bucket/key` does."""
    return "://" in path


def is_object_store(url: str) -> bool:
    """Whether the URL is on a store without folders, locks or renames, which writes a file whole or not at all."""
    return is_url(url) and url.partition("://")[0] in _OBJECT_STORES


def absolute(path: str, folder: Path) -> str:
    """A URL as it is, or a local path made absolute from `folder`, with `~` and links resolved."""
    return path if is_url(path) else (folder / Path(path).expanduser()).resolve().as_posix()


def without_secrets(path: str) -> str:
    """A URL without its user, password and query."""
    query = r"\?.*" if _is_web(path) else r"\?[^/]*=.*"
    return re.sub(rf"(?<=://)([^/:]*:(?!\d+/).*@|[^/]*@)|{query}", "", path) if is_url(path) else path


def _is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def _is_pattern(path: str) -> bool:
    """On the web a question mark starts a query, and elsewhere it is a wildcard."""
    return glob.has_magic(without_secrets(path) if _is_web(path) else path)


def locate(url: str) -> tuple[Any, str]:
    """The file system of an absolute path or URL, and the path within it."""
    if not is_url(url):
        return _LOCAL, url
    if is_object_store(url) and url.startswith("s3") and without_secrets(url) != url:
        reason = (
            "holds credentials or a query; give them as AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL"
        )
        raise InputError([Problem(reason, file=without_secrets(url))])
    try:
        # Workers outlive runs, and must not remember what a folder held last night.
        return fsspec.url_to_fs(url, **({"use_listings_cache": False} if is_object_store(url) else {}))
    except (ImportError, ValueError) as error:
        cause = "install riskbatch[s3]" if url.startswith("s3") and isinstance(error, ImportError) else error
        raise InputError([Problem(f"cannot be opened: {cause}", file=without_secrets(url))]) from None


@contextlib.contextmanager
def store_errors_explained() -> Iterator[None]:
    """Turns the errors of object stores' clients, which are no bugs, into a `ConnectionError` with a mend."""
    try:
        yield
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in _STORE_CLIENTS:
            raise
        mend = "check its endpoint and credentials, on the workers too"
        raise ConnectionError(f"the object store cannot be used ({error}); {mend}") from None


def is_outage(error: Exception, url: str) -> bool:
    """Whether the error is a remote store's failure, which may pass, and not a fault of the path or the file."""
    is_remote = is_url(url) and not url.startswith("file://")
    return is_remote and (isinstance(error, ConnectionError | TimeoutError) or getattr(error, "errno", 0) in _OUTAGES)


def open_file(url: str, mode: str = "rb") -> Any:
    """An open binary stream of the file at an absolute path or URL."""
    system, path = locate(url)
    # Readers ask for whole column chunks and batches; reading ahead would fetch far more.
    return system.open(path, mode, **({"cache_type": "none"} if is_object_store(url) and mode == "rb" else {}))


def read_whole(url: str) -> bytes:
    """All the bytes of the file at an absolute path or URL."""
    system, path = locate(url)
    return system.cat_file(path)


def make_folder(url: str) -> None:
    """Makes the folder and its parents. An object store needs none, and asking it for one would create the bucket."""
    if not is_object_store(url):
        system, path = locate(url)
        system.makedirs(path, exist_ok=True)


def find_files(path: str, folder: Path, version: int | None = None) -> list[File]:
    """Every data file that `path` stands for, in order of name. `folder` anchors a relative path.

    Of a Delta table these are the live files at `version`, or at its latest.
    """
    shown = without_secrets(path)
    system, target = locate(path if is_url(path) else (folder / Path(path).expanduser()).as_posix())
    try:
        search = _Search(system, path, folder, version, is_pattern=_is_pattern(path) and not system.exists(target))
        matches = _matches(system, target, path, folder)
        files = {file.url: file for entry in matches for file in search.files_at(entry)}
    except OSError as error:
        if is_outage(error, path):
            raise
        raise InputError([Problem(f"cannot be listed: {error.strerror or error}", file=shown)]) from None
    if not files:
        reason = "the Delta table has no rows" if search.has_delta else _why_nothing(system, target, path)
        raise InputError([Problem(reason, file=shown)])
    if version is not None and not search.has_delta:
        raise InputError([Problem("is no Delta table, and so has no versions; remove `version` for this input", shown)])
    return [files[url] for url in sorted(files)]


def _matches(system: Any, target: str, path: str, folder: Path) -> list[dict[str, Any]]:
    if system.exists(target):
        return [system.info(target)]
    if not _is_pattern(path):
        return []
    if not is_url(path):
        target = os.path.normpath(Path(glob.escape(folder.as_posix())) / Path(path).expanduser())
    # As in a shell, a wildcard passes over hidden names unless it starts like one.
    named = [part for part in target.split("/") if is_hidden(part)]

    def is_passed_over(part: str) -> bool:
        return is_hidden(part) and not any(fnmatchcase(part, pattern) for pattern in named)

    entries = system.glob(target, detail=True)
    return [entry for name, entry in entries.items() if not any(map(is_passed_over, name.split("/")))]


def is_hidden(name: str) -> bool:
    """Whether a name is passed over: markers, checksums and unfinished parts, as Spark and Hive name them."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


class _Search:
    """Finds the files below what one input's path matches."""

    def __init__(self, system: Any, path: str, folder: Path, version: int | None, *, is_pattern: bool) -> None:
        self.system, self.path, self.folder, self.version = system, path, folder, version
        self.is_pattern = is_pattern
        self.checks = FolderChecks(system)
        self.has_delta = False

    def files_at(self, entry: dict[str, Any]) -> Iterator[File]:
        """The data files at or below an entry of fsspec's listing that the path matches."""
        is_folder = self._is_folder(entry)
        folders = self._file(entry).name.rstrip("/").split("/")[: None if is_folder else -1]
        outer = folders
        if self.is_pattern:
            fixed = list(takewhile(lambda part: not glob.has_magic(part), self.path.split("/")))
            outer = list(takewhile(lambda name: name in fixed or "=" not in name, folders))
            while outer and outer[-1] not in fixed:
                outer.pop()
        is_alone = not is_folder and not self.is_pattern
        # An input that is itself a partition, as book/desk=a is, keeps the columns that select it.
        selecting = [] if is_alone else list(takewhile(lambda name: "=" in name, reversed(outer)))
        keys = folder_keys(folders[len(outer) - len(selecting) :])
        for file in self._walk(entry, is_alone=is_alone):
            yield replace(file, keys=keys + file.keys, outer_keys=folder_keys(outer))

    def _is_folder(self, entry: dict[str, Any]) -> bool:
        return entry["type"] != "file" and self.system.isdir(entry["name"])

    def _walk(self, entry: dict[str, Any], *, is_alone: bool = False) -> Iterator[File]:
        place = entry["name"].rstrip("/")
        if not self._is_folder(entry):
            if not _is_web(self.path):  # A web server cannot be asked what lies around a file.
                real = place if is_url(self.path) else os.path.realpath(place)
                self._refuse(entry, self.checks.file_fault(real, is_alone=is_alone))
            yield self._file(entry)
            return
        children = [child for child in self.system.ls(entry["name"], detail=True) if child["name"].rstrip("/") != place]
        names = [posixpath.basename(child["name"].rstrip("/")) for child in children]
        if DELTA_LOG in names:
            yield from self._delta_files(entry)
            return
        self.checks.note_listing(place, names)
        self._refuse(entry, self.checks.folder_fault(place))
        for name, child in zip(names, children, strict=True):
            if not is_hidden(name):
                keys = folder_keys([name]) if "=" in name and self._is_folder(child) else ()
                yield from (replace(file, keys=keys + file.keys) if keys else file for file in self._walk(child))

    def _delta_files(self, table: dict[str, Any]) -> Iterator[File]:
        self.has_delta = True
        place = table["name"].rstrip("/")
        try:
            live = live_files(self.system, place, self.version)
        except DeltaTableError as error:
            raise InputError([Problem(str(error), self._file(table).name)]) from None
        stored = self.system.find(place, detail=True)
        for path, partition, logged in live:
            if (entry := stored.get(f"{place}/{path}")) is None:
                mend = "if it was vacuumed, choose a later `version`; otherwise copy the whole table"
                raise InputError(
                    [Problem(f"lacks the file {path}, which its log lists; {mend}", self._file(table).name)]
                )
            yield replace(self._file(entry), keys=partition, delta=logged)

    def _refuse(self, entry: dict[str, Any], reason: str | None) -> None:
        if reason:
            raise InputError([Problem(reason, self._file(entry).name)])

    def _file(self, entry: dict[str, Any]) -> File:
        version, size = change_mark(entry), entry["size"] or 0
        if is_url(self.path):
            url = self.system.unstrip_protocol(entry["name"])
            return File(url, without_secrets(url), size, version)
        is_absolute = Path(self.path).expanduser().is_absolute()
        name = entry["name"] if is_absolute else os.path.relpath(entry["name"], self.folder)
        return File(entry["name"], Path(name).as_posix(), size, version)


def change_mark(entry: dict[str, Any]) -> str:
    """The ETag, hash or time of last change in an entry of fsspec's listing; "" if it has none."""
    return next((str(entry[mark]) for mark in _CHANGE_MARKS if mark in entry), "")


def _why_nothing(system: Any, target: str, path: str) -> str:
    if system.exists(target):
        return "the folder holds no data files"
    if _is_pattern(path):
        return "no file matches this pattern"
    if _is_web(path):
        return "does not exist, or the server refuses it; a signed URL may have expired"
    if is_url(path):
        return "does not exist"
    parent, name = posixpath.split(target)
    near = [posixpath.basename(other) for other in system.ls(parent)] if system.isdir(parent) else []
    mend = suggestion(name, near)
    return f"does not exist (looked for {target})" + (f"; {mend}" if mend.endswith("?") else "")
