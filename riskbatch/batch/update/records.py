"""What each task leaves with its results, so that a later update can tell which of them still hold.

A record is in the Parquet footer of the task's smallest part, and the manifest's `digests` says which parts those are.
So it is published and replaced with the tables, and no process holds the digests of a whole run.
"""

import contextlib
import json
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from riskbatch.errors import Problem
from riskbatch.job.identity import versions
from riskbatch.storage.files import read_whole
from riskbatch.storage.load import Manifest, are_plain
from riskbatch.tables.hashing import Hashes

FOOTER_KEY = "riskbatch.digests"
NEVER_KEPT = 0
_STORED_DIGEST = "<u8"


class DamagedResultsError(Exception):
    """Earlier results that an update would keep cannot be read."""


@contextlib.contextmanager
def reading_earlier() -> Iterator[None]:
    """A context that raises `DamagedResultsError` for whatever a lost or damaged part causes."""
    try:
        yield
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        raise DamagedResultsError from error


@dataclass
class TaskRecord:
    """The groups that one task has results for."""

    digests: Hashes
    """By group, that of its settings and rows; `NEVER_KEPT` if it must be computed again in any case."""
    groups: list[str]
    """In sorted order."""
    warnings: dict[str, list[Problem]]
    """By group, those that only computing gives."""
    places: dict[str, int]
    """For each group with a warning that quotes a file or row, the digest of where its rows were."""
    parts: dict[str, dict[str, str]] = field(default_factory=dict)
    """By table, each part's SHA-256; "" for the one that holds this record."""

    def footer(self) -> dict[str, str]:
        """The record as a Parquet file's metadata."""
        fields = vars(self) | {"digests": self.digests.astype(_STORED_DIGEST).tobytes().hex()}
        return {FOOTER_KEY: json.dumps(fields, default=asdict, separators=(",", ":"))}


@reading_earlier()
def read_record(url: str) -> TaskRecord:
    """The record in the footer of this part. Raises `DamagedResultsError` if there is none."""
    footer = pq.read_metadata(pa.BufferReader(read_whole(url))).metadata
    record = TaskRecord(**(stored := json.loads(footer[FOOTER_KEY.encode()])))
    if not are_plain([name for table, parts in record.parts.items() for name in (table, *parts)]):
        raise ValueError("a record names a file outside its folder")
    record.digests = np.frombuffer(bytes.fromhex(stored["digests"]), _STORED_DIGEST).reshape(len(record.groups))
    record.warnings = {group: [Problem(**cells) for cells in own] for group, own in stored["warnings"].items()}
    return record


class RecordPlace(NamedTuple):
    """The range of one task's groups, and the part that has its record, as TABLE/PART."""

    input: str
    scenario: str
    first: str
    last: str
    part: str


class EarlierRecords(NamedTuple):
    """A results folder, and in order some of its parts that have a record, as TABLE/PART."""

    url: str
    parts: list[str]


class RecordIndex:
    """Where the records of the results in a folder are."""

    def __init__(self, url: str, manifest: Manifest) -> None:
        self._url = url.rstrip("/")
        listed = {f"{name}/{part}" for name, table in manifest["tables"].items() for part in table["parts"]}
        self._places: dict[tuple[str, str], list[RecordPlace]] = {}
        for place in sorted(RecordPlace(**entry) for entry in manifest["digests"] if entry["part"] in listed):
            self._places.setdefault((place.input, place.scenario), []).append(place)

    def about(self, main: str, scenario: str, groups: pa.Array) -> EarlierRecords:
        """The records that may have some of these sorted groups of the main input."""
        places = self._places.get((main, scenario), [])
        start = bisect_left(places, groups[0].as_py(), key=attrgetter("last"))
        stop = bisect_right(places, groups[-1].as_py(), key=attrgetter("first"))
        return EarlierRecords(self._url, [place.part for place in places[start:stop]])


def why_not_reusable(manifest: Manifest) -> str | None:
    """Why none of these results can be kept, if so."""
    if manifest.get("versions") != versions():
        return "were made with other versions of riskbatch or its libraries"
    return None if manifest.get("digests") else "do not record what they were computed from"
