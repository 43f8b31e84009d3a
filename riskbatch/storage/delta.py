"""The live files of a Delta table. `deltalake` replays the log, and the files are then read as any Parquet."""

import contextlib
import json
import posixpath
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlparse

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from fsspec.implementations.local import LocalFileSystem

from riskbatch.storage.input_file import DeltaEntry, Keys
from riskbatch.storage.table_folders import DELTA_LOG

_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
_EXPORT_IT = "export its current rows as plain Parquet"
_VERSION_DIGITS = 20


class DeltaTableError(Exception):
    """The table cannot be read. The text says why, and how to mend that."""


class LiveFile(NamedTuple):
    """A file with rows of the wanted version. `path` is relative to the table's folder."""

    path: str
    partition: Keys
    entry: DeltaEntry


def live_files(system: Any, folder: str, version: int | None) -> list[LiveFile]:
    """The files of the table in `folder` at a version, or at the latest. Raises `DeltaTableError`."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise DeltaTableError(f"is a Delta table; install riskbatch[delta] to read it, or {_EXPORT_IT}") from None
    log = system.find(f"{folder}/{DELTA_LOG}")
    versions = [number for name in log if name.endswith(".json") and (number := _version_of(name)) is not None]
    if version is not None and versions and not min(versions) <= version <= max(versions):
        held = f"its log has {min(versions)} to {max(versions)}"
        raise DeltaTableError(f"has no version {version}; {held}, so correct or remove `version` for this input")
    with _local_log(system, folder, log, version) as local:
        try:
            table = DeltaTable(local, version=version)
            features = _supported_features(table)
            actions = pa.table(table.get_add_actions(flatten=False))
            paths = [_relative(path) for path in actions["path"].to_pylist()]
            deleted = _deleted_rows(table, system, folder, local) if "deletionVectors" in features else {}
        except (DeltaError, OSError) as error:
            cause = str(error).strip().partition("\n")[0].replace(local, folder)
            raise DeltaTableError(f"cannot be read as a Delta table ({cause}); {_EXPORT_IT}") from None
        if deleted.keys() - set(paths):
            raise DeltaTableError(f"marks rows as deleted in files that it does not list; {_EXPORT_IT}")
        names = _column_names(table)
        return [
            LiveFile(path, partition, DeltaEntry(names, deleted.get(path, b""), table.version()))
            for path, partition in zip(paths, _partitions(actions, dict(names)), strict=True)
        ]


def _version_of(path: str) -> int | None:
    folder, name = posixpath.split(path)
    digits = name[:_VERSION_DIGITS]
    return int(digits) if folder.endswith(DELTA_LOG) and digits.isdecimal() else None


@contextlib.contextmanager
def _local_log(system: Any, folder: str, log: list[str], version: int | None) -> Iterator[str]:
    """A local folder with the table's log.

    Given a URL, `deltalake` would use a cloud client of its own, which has other settings than fsspec's and looks
    for credentials at the machine's metadata address.
    """
    if isinstance(system, LocalFileSystem):
        yield str(Path(folder).resolve())
        return
    first = 0
    with contextlib.suppress(FileNotFoundError, ValueError, KeyError):
        checkpoint = json.loads(system.cat_file(f"{folder}/{DELTA_LOG}/_last_checkpoint"))["version"]
        first = checkpoint if version is None or checkpoint <= version else 0
    with tempfile.TemporaryDirectory() as scratch:
        local = str(Path(scratch).resolve())
        _copy(system, [name for name in log if (at := _version_of(name)) is None or at >= first], folder, local)
        yield local


def _copy(system: Any, paths: list[str], folder: str, local: str) -> None:
    paths = [path for path in paths if not path.endswith("/") and ".." not in path.split("/")]
    for path, content in zip(paths, system.cat_ranges(paths, None, None) if paths else [], strict=True):
        if isinstance(content, Exception):
            raise content
        copy = Path(local, posixpath.relpath(path, folder))
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)


def _supported_features(table: Any) -> set[str]:
    features = set(table.protocol().reader_features or ())
    unknown = sorted(features - _KNOWN_FEATURES)
    if table.metadata().configuration.get("delta.columnMapping.mode") == "id":
        unknown.append("column mapping by id")
    if unknown:
        raise DeltaTableError(f"is a Delta table that uses {', '.join(unknown)}, which is not read; {_EXPORT_IT}")
    return features


def _relative(logged_path: str) -> str:
    path = unquote(logged_path)
    if urlparse(logged_path).scheme or path.startswith("/") or ".." in path.split("/"):
        raise DeltaTableError(f"is a Delta table with files outside its folder, as a shallow clone is; {_EXPORT_IT}")
    return path


def _deleted_rows(table: Any, system: Any, folder: str, local: str) -> dict[str, bytes]:
    """By file, the packed flags of the rows that deletion vectors remove."""
    if not isinstance(system, LocalFileSystem):
        vectors = [path for path in system.find(folder) if posixpath.basename(path).startswith("deletion_vector_")]
        _copy(system, vectors, folder, local)
    deleted = {}
    for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
        for url, is_live in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
            path = posixpath.relpath(unquote(urlparse(url).path), local)
            deleted[path] = np.packbits(~is_live.values.to_numpy(zero_copy_only=False)).tobytes()
    return deleted


def _column_names(table: Any) -> tuple[tuple[str, str], ...]:
    """A table that maps its columns keeps their old names, and dropped columns, in its files."""
    is_mapped = table.metadata().configuration.get("delta.columnMapping.mode") == "name"
    return tuple(
        (column.metadata["delta.columnMapping.physicalName"] if is_mapped else column.name, column.name)
        for column in table.schema().fields
    )


def _partitions(actions: pa.Table, names: dict[str, str]) -> list[Keys]:
    """Each file's partition values as text. They come from the log, as folders need not be named after them."""
    if "partition" not in actions.column_names:
        return [()] * actions.num_rows
    values = actions["partition"]
    columns = {
        names.get(column.name, column.name): pc.struct_field(values, [place]).cast(pa.string()).to_pylist()
        for place, column in enumerate(values.type)
    }
    return [tuple((name, cells[row]) for name, cells in columns.items()) for row in range(actions.num_rows)]
