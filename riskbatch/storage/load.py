"""The result tables of a run, in memory or in the folder that its manifest marks as complete."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from riskbatch.errors import InputError, Problem
from riskbatch.storage.files import absolute, locate, store_errors_explained, without_secrets

MANIFEST = "manifest.json"
JOURNAL = ".publishing"
STAGING = ".staging-"
FORMAT = "riskbatch-results"
FORMAT_VERSION = 1
COMPARISON = "comparison"
"""The key that only the manifest of a comparison has."""
_KEPT_BYTES = 16_000_000

Manifest = dict[str, Any]


class Journal(NamedTuple):
    """The replacement of one run's results by another's, while it is under way."""

    folder: str
    """Where the later results were staged, complete."""
    earlier: list[str]
    later: list[str]


class Wanted(NamedTuple):
    """What a reader needs of a table. It may be given more."""

    columns: Sequence[str] | None = None
    portfolios: Sequence[str] | None = None

    def concerns(self, part: pq.ParquetFile) -> bool:
        """Whether the part may hold a wanted portfolio, going by the statistics of its row groups."""
        if self.portfolios is None:
            return True
        column = part.schema.names.index("portfolio_id")
        for group in range(part.num_row_groups):
            ids = part.metadata.row_group(group).column(column).statistics
            if not (ids and ids.has_min_max) or any(ids.min <= name <= ids.max for name in self.portfolios):
                return True
        return False


EVERYTHING = Wanted()


class Results(Mapping[str, pa.Table]):
    """Maps the names of result tables to Arrow tables. `manifest` says what was run, on which inputs."""

    def __init__(self, manifest: Manifest, tables: Mapping[str, pa.Table]) -> None:
        self.manifest = manifest
        self._tables = dict(tables)

    def __getitem__(self, name: str) -> pa.Table:
        if name not in self:
            raise KeyError(f"this run has no table {name!r}; it has {', '.join(self)}")
        if name not in self._tables:
            self._tables[name] = pa.concat_tables(self._parts(name))
        return self._tables[name]

    def _parts(self, name: str, wanted: Wanted = EVERYTHING) -> Iterator[pa.Table]:
        yield self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self.manifest["tables"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.manifest["tables"])

    def __len__(self) -> int:
        return len(self.manifest["tables"])

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}: {table['rows']:,} rows" for name, table in self.manifest["tables"].items())
        return f"<Results {sizes}>"


def parts_of(results: Results, name: str, wanted: Wanted = EVERYTHING) -> Iterator[pa.Table]:
    """A table in parts of whole groups, for readers that must not hold all of it."""
    return results._parts(name, wanted)


class StoredResults(Results):
    """The results in a folder. A table is decoded when it is first asked for."""

    def __init__(self, manifest: Manifest, url: str, staged: str | None = None) -> None:
        """`staged` is the folder that holds whatever a stopped run did not move into place."""
        super().__init__(manifest, {})
        self._url = url
        self._staged = staged
        # Small tables are fetched now, so that they outlive the folder or a later run into it.
        self._kept: dict[str, list[bytes]] = {}
        room = _KEPT_BYTES
        for name, table in sorted(manifest["tables"].items(), key=lambda entry: entry[1]["bytes"]):
            room -= table["bytes"]
            if room >= 0:
                self._kept[name] = list(self._fetch(name))
        self._require_latest()

    def _fetch(self, name: str) -> Iterator[bytes]:
        system, path = locate(self._url)
        if self._staged and system.exists(f"{path}/{self._staged}/{name}"):
            path = f"{path}/{self._staged}"
        for part in self.manifest["tables"][name]["parts"]:
            try:
                yield system.cat_file(f"{path}/{name}/{part}")
            except FileNotFoundError:
                self._require_latest()
                mend = "load the folder again, or rerun with --overwrite"
                raise self._refusal(f"{name}/{part} is missing; {mend}") from None

    def _require_latest(self) -> None:
        if (_latest(self._url)[0] or {}).get("run_id") != self.manifest["run_id"]:
            raise self._refusal("another run has replaced these results; load the folder again") from None

    def _parts(self, name: str, wanted: Wanted = EVERYTHING) -> Iterator[pa.Table]:
        rows = 0
        for data in self._kept.get(name) or self._fetch(name):
            try:
                # A thread of Arrow's that still holds Python's bytes when the interpreter exits aborts the process.
                part = pq.ParquetFile(pa.BufferReader(data), pre_buffer=False, page_checksum_verification=True)
                rows += part.metadata.num_rows
                if wanted.concerns(part):
                    yield part.read(wanted.columns, use_threads=False).replace_schema_metadata()
            except (pa.ArrowInvalid, OSError) as error:
                raise self._refusal(f"a part of {name} is damaged ({error}); rerun with --overwrite") from None
        if name not in self._kept:
            self._require_latest()
        if rows != self.manifest["tables"][name]["rows"]:
            raise self._refusal(f"{name} does not have the rows that the manifest lists; rerun with --overwrite")

    def _refusal(self, reason: str) -> InputError:
        return InputError([Problem(reason, file=without_secrets(self._url))])


def read_manifest(url: str) -> Manifest | None:
    """The manifest of a results folder, or None if it has none."""
    system, path = locate(url)
    if not system.isfile(f"{path}/{MANIFEST}"):
        return None
    try:
        manifest = json.loads(system.cat_file(f"{path}/{MANIFEST}"))
        ours, version = manifest["format"] == FORMAT, manifest["format_version"]
        if ours and version > FORMAT_VERSION:
            reason = f"has results in format {version}, and this riskbatch reads up to {FORMAT_VERSION}; upgrade it"
        elif ours and all(are_plain([name, *table["parts"]]) for name, table in manifest["tables"].items()):
            return manifest
        else:
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError):
        reason = f"its {MANIFEST} is damaged or was not written by riskbatch; move it away or use another folder"
    raise InputError([Problem(reason, file=without_secrets(url))])


def read_journal(url: str) -> Journal | None:
    """The journal of a replacement that is under way or was stopped in the folder, or None."""
    system, path = locate(url)
    try:
        journal = Journal(**json.loads(system.cat_file(f"{path}/{JOURNAL}")))
        if journal.folder.startswith(STAGING) and are_plain([journal.folder[1:], *journal.earlier, *journal.later]):
            return journal
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, TypeError, AttributeError):
        pass
    raise InputError([Problem(f"its {JOURNAL} is damaged; use another folder", file=without_secrets(url))])


def _latest(url: str) -> tuple[Manifest | None, str | None]:
    """The newest complete results, and their hidden folder if a run was stopped while it moved them into place."""
    if (journal := read_journal(url)) and (manifest := read_manifest(f"{url}/{journal.folder}")):
        return manifest, journal.folder
    return read_manifest(url), None


def are_plain(names: Sequence[str]) -> bool:
    """Whether these names from a manifest, which become paths, stay inside the folder."""
    return all(re.fullmatch(r"\w[\w.-]*", name) for name in names)


def load(out: str | Path) -> Results:
    """The result tables of the finished run in the folder `out`."""
    url = absolute(str(out), Path.cwd())
    with store_errors_explained():
        manifest, staged = _latest(url)
        if manifest is None:
            reason = f"holds no finished run (there is no {MANIFEST}); give the folder that `riskbatch run` wrote"
            raise InputError([Problem(reason, file=without_secrets(str(out)))])
        return StoredResults(manifest, url, staged)


def group_noun(table: str, manifest: Mapping[str, Any]) -> str:
    """The singular noun, such as "portfolio", for what the manifest's `groups` count for this input."""
    if table == "contracts" and "quotes" in manifest["inputs"]:
        return "underlying"
    if table == "default_history":
        return "segment"
    if table == "reserves" and manifest["job"]["measures"].get("companies"):
        return "company"
    return "portfolio" if table in ("obligors", "pairs") else table.removesuffix("s")
