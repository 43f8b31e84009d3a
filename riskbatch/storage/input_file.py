"""What is known of an input file before it is opened."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from urllib.parse import unquote

Keys = tuple[tuple[str, str | None], ...]
"""Columns with one value for a whole file; None is an empty cell."""
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class DeltaEntry:
    """What a Delta table's log says about one of its files."""

    names: tuple[tuple[str, str], ...]
    """Each column's name in the files, and in the table."""
    deleted: bytes = field(default=b"", repr=False)
    """A bit for each row, as `numpy.packbits` gives them. Rows past the end are live."""
    table_version: int | None = field(default=None, compare=False)
    """The version that was read. A commit that leaves the live rows as they are changes no file."""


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
    keys: Keys = ()
    """From the `key=value` folders that belong to the input, or from a Delta table's partitions."""
    outer_keys: Keys = ()
    """From the `key=value` folders in the input's own path."""
    member: str | None = None
    """Its name within the zip archive at `url`."""
    delta: DeltaEntry | None = None

    def hive_keys(self, named: Iterable[str] = ()) -> dict[str, str | None]:
        """The columns that folders give to all its rows. One above the input counts if it is among the `named`."""
        wanted = {name.casefold() for name in named}
        return {key: value for key, value in self.outer_keys if key.casefold() in wanted} | dict(self.keys)

    @property
    def logged(self) -> tuple[str, ...]:
        """What decides its rows besides its name and bytes, for a fingerprint. Empty outside a Delta table."""
        return () if self.delta is None else (repr(self.keys), repr(self.delta.names), self.delta.deleted.hex())


def folder_keys(folders: Iterable[str]) -> Keys:
    """The key and value of each folder that is named `key=value`."""
    pairs = (folder.split("=", 1) for folder in folders if "=" in folder)
    return tuple((unquote(key), None if value == _HIVE_NULL else unquote(value)) for key, value in pairs)
