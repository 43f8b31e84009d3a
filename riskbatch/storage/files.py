"""The files behind a path, folder, glob or URL, on any file system that fsspec knows."""

import contextlib
import glob
import os
import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import LocalFileSystem

from riskbatch.errors import InputError, Problem
from riskbatch.tables.checks import suggestion

_LOCAL = LocalFileSystem()
_OBJECT_STORES = ("s3", "s3a", "gs", "gcs", "az", "abfs", "abfss")
_STORE_CLIENTS = ("botocore", "aiobotocore", "aiohttp")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_CHANGE_MARKS = ("ETag", "etag", "md5Hash", "mtime", "LastModified", "created")


@dataclass(frozen=True)
class File:
    """One input file, with what is needed to open it, name it and notice a change. `size` is in bytes."""

    url: str
    """Absolute, so that any worker can open it."""
    name: str
    """As messages show it."""
    size: int
    version: str
    """Its ETag or the time of its last change."""

    def hive_keys(self) -> dict[str, str | None]:
        """The columns that folders named `key=value` give to all its rows; None is an empty cell."""
        pairs = (folder.split("=", 1) for folder in self.name.split("/")[:-1] if "=" in folder)
        return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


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


def find_files(path: str, folder: Path) -> list[File]:
    """Every data file that `path` stands for, in order of name. `folder` anchors a relative path."""
    shown = without_secrets(path)
    system, target = locate(path if is_url(path) else (folder / Path(path).expanduser()).as_posix())
    try:
        entries = [found for entry in _matches(system, target, path, folder) for found in _walk(system, entry)]
    except OSError as error:
        raise InputError([Problem(f"cannot be listed: {error.strerror or error}", file=shown)]) from None
    if not entries:
        raise InputError([Problem(_why_nothing(system, target, path), file=shown)])
    files = {entry["name"]: _file(system, entry, path, folder) for entry in entries}
    return [files[name] for name in sorted(files)]


def _matches(system: Any, target: str, path: str, folder: Path) -> list[dict[str, Any]]:
    if system.exists(target):
        return [system.info(target)]
    if not _is_pattern(path):
        return []
    if not is_url(path):
        target = os.path.normpath(Path(glob.escape(folder.as_posix())) / Path(path).expanduser())
    # As in a shell, a wildcard passes over hidden names unless it starts like one.
    named = [part for part in target.split("/") if _is_hidden(part)]

    def is_passed_over(part: str) -> bool:
        return _is_hidden(part) and not any(fnmatchcase(part, pattern) for pattern in named)

    entries = system.glob(target, detail=True)
    return [entry for name, entry in entries.items() if not any(map(is_passed_over, name.split("/")))]


def _is_hidden(name: str) -> bool:
    """Markers, checksums and unfinished parts, as Spark and Hive name them."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _walk(system: Any, entry: dict[str, Any]) -> Iterator[dict[str, Any]]:
    if entry["type"] == "file" or not system.isdir(entry["name"]):
        yield entry
        return
    for child in system.ls(entry["name"], detail=True):
        name = posixpath.basename(child["name"].rstrip("/"))
        if name == "_delta_log":
            raise OSError("it is a Delta table, whose folder also holds deleted rows; export it as plain Parquet")
        if not _is_hidden(name) and child["name"].rstrip("/") != entry["name"].rstrip("/"):
            yield from _walk(system, child)


def change_mark(entry: dict[str, Any]) -> str:
    """The ETag, hash or time of last change in an entry of fsspec's listing; "" if it has none."""
    return next((str(entry[mark]) for mark in _CHANGE_MARKS if mark in entry), "")


def _file(system: Any, entry: dict[str, Any], path: str, folder: Path) -> File:
    version = change_mark(entry)
    if is_url(path):
        url = system.unstrip_protocol(entry["name"])
        return File(url, without_secrets(url), entry["size"] or 0, version)
    name = entry["name"] if Path(path).expanduser().is_absolute() else os.path.relpath(entry["name"], folder)
    return File(entry["name"], Path(name).as_posix(), entry["size"], version)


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
