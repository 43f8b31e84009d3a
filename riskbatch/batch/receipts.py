"""What comes back from a shard, and the copy of it from which an interrupted run resumes."""

import hashlib
import json
import posixpath
import re
import uuid
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from riskbatch.arrays import Floats
from riskbatch.batch.plan import Portion
from riskbatch.batch.stopwatch import Timing
from riskbatch.batch.update.records import RecordPlace, TaskRecord
from riskbatch.errors import Problem
from riskbatch.job.problems import WarningCounts
from riskbatch.scenarios.shock import Reach
from riskbatch.storage.files import locate, read_whole
from riskbatch.storage.staging import RunFolders
from riskbatch.storage.write import REJECTED, as_parquet, conform, plain, rejected_table
from riskbatch.tables.schema import TableSchema

_RECEIPTS = ".receipts"
_RECEIPT_NAME = re.compile(r"(\d+)-([1-9]\d*)-\w+\.json")


@dataclass
class Receipt:
    """What a task tells the client of one shard: its problems, and its results or where they were written."""

    group_errors: list[Problem] = field(default_factory=list)
    other_errors: list[Problem] = field(default_factory=list)
    group_warnings: WarningCounts = field(default_factory=WarningCounts)
    other_warnings: list[Problem] = field(default_factory=list)
    rows: dict[str, int] = field(default_factory=dict)
    """By result table."""
    sizes: dict[str, dict[str, int]] = field(default_factory=dict)
    """By table, the bytes of each part that the task wrote."""
    tables: dict[str, pa.Table] = field(default_factory=dict)
    """The results themselves, if the run has no folder."""
    reach: Reach = field(default_factory=Reach)
    is_reused: bool = False
    seconds: Floats | None = None
    """A check's estimates of the computing time, [group]."""
    done: int = 0
    """How many of its groups a computing task has dealt with. It hands the others back."""
    timing: Timing | None = None
    computed: int = 0
    kept: int = 0
    """How many of those done have new results, and how many have kept their earlier ones."""
    record: RecordPlace | None = None


def _new_mark() -> str:
    return uuid.uuid4().hex[:12]


def _part_name(position: int, sequel: int, mark: str) -> str:
    """Parts sort by name into the order of their scenarios and groups. A task with large results has sequels.

    Each attempt at a task has its own mark. So no name ever stands for other rows: a reader who has listed one run's
    parts cannot be given another's, and a task that runs twice and stops at different groups does no harm.
    """
    return f"part-{position:012d}-{sequel:06d}-{mark}.parquet"


def write_rejected(folders: RunFolders, number: int, problems: list[Problem]) -> Receipt:
    """Writes one part of the table `rejected`, and returns a receipt with its rows and bytes."""
    part, data = _part_name(number, 0, _new_mark()), as_parquet(rejected_table(problems))
    folders.write(f"{REJECTED.name}/{part}", data)
    return Receipt(rows={REJECTED.name: len(problems)}, sizes={REJECTED.name: {part: len(data)}})


class ResultWriter:
    """Takes a shard's results, all at once or in instalments, and writes them if the run has a folder."""

    def __init__(
        self, folders: RunFolders | None, position: int, schemas: Iterable[TableSchema], scenario: str
    ) -> None:
        self._folders, self._position, self._scenario = folders, position, scenario
        self._mark = _new_mark()
        self._schemas = {schema.name: schema for schema in schemas}
        self._rows: Counter[str] = Counter()
        self._sizes: dict[str, dict[str, int]] = {}
        self._tables: dict[str, list[pa.Table]] = {}
        self._checksums: dict[str, str] = {}

    def add(self, tables: Mapping[str, pa.Table]) -> None:
        """Gives each table its declared columns and the scenario, and writes or keeps it as a further part."""
        if self._folders:
            self._folders.require_run()
        for name, computed in tables.items():
            table = conform(computed, self._schemas[name], self._scenario)
            if self._folders is None:
                self._rows[name] += table.num_rows
                self._tables.setdefault(name, []).append(plain(table))
            else:
                self._write(name, table.num_rows, as_parquet(table))

    def add_last(self, tables: Mapping[str, pa.Table], record: TaskRecord) -> str:
        """As `add`, with the task's record in the smallest table's part. Returns that part as TABLE/PART."""
        name = min(tables, key=lambda name: tables[name].num_rows)
        self.add({other: table for other, table in tables.items() if other != name})
        part = self._next_part(name)
        for table, parts in self._sizes.items():
            record.parts[table] = {own: self._checksums[f"{table}/{own}"] for own in parts}
        record.parts.setdefault(name, {})[part] = ""
        table = conform(tables[name], self._schemas[name], self._scenario)
        self._write(name, table.num_rows, as_parquet(table, record.footer()))
        return f"{name}/{part}"

    def copy(self, name: str, data: bytes, checksum: str) -> None:
        """Writes an earlier run's part, whose SHA-256 is known, as a further part of this table."""
        assert self._folders is not None
        self._folders.require_run()
        self._write(name, pq.read_metadata(pa.BufferReader(data)).num_rows, data, checksum)

    def _next_part(self, name: str) -> str:
        return _part_name(self._position, len(self._sizes.get(name, ())), self._mark)

    def _write(self, name: str, rows: int, data: bytes | memoryview, checksum: str | None = None) -> None:
        assert self._folders is not None
        part = self._next_part(name)
        self._folders.write(f"{name}/{part}", data)
        self._rows[name] += rows
        self._sizes.setdefault(name, {})[part] = len(data)
        self._checksums[f"{name}/{part}"] = checksum or hashlib.sha256(data).hexdigest()

    def close(self, receipt: Receipt, left_out: list[str]) -> None:
        """Completes the receipt, and writes the copy that vouches for the parts.

        It is JSON and not a pickle, so that whoever can write to the results folder cannot run code by it.
        """
        receipt.rows, receipt.sizes = dict(self._rows), self._sizes
        receipt.tables = {name: pa.concat_tables(parts) for name, parts in self._tables.items()}
        if self._folders is None:
            return
        tally = receipt.group_warnings
        record = {
            "left_out": left_out,
            "done": receipt.done,
            "computed": receipt.computed,
            "kept": receipt.kept,
            "record": receipt.record,
            "checksums": self._checksums,
            "rows": receipt.rows,
            "sizes": receipt.sizes,
            "problems": [receipt.group_errors, receipt.other_errors, receipt.other_warnings],
            "tally": [(kind, count, tally.examples[kind]) for kind, count in tally.counts.items()],
        }
        name = f"{self._position}-{receipt.done}-{self._mark}.json"
        # A receipt that a power failure damages is no JSON, and its task is computed again.
        self._folders.write(f"{_RECEIPTS}/{name}", json.dumps(record, default=asdict).encode(), is_synced=False)


def with_earlier_receipts(portions: Sequence[Portion], folders: RunFolders) -> Iterator[Portion]:
    """The portions, cut where an interrupted run's tasks began and ended. Those that it finished name their receipt."""
    system, path = locate(f"{folders.folder}/{_RECEIPTS}")
    files = system.ls(path, detail=False) if system.exists(path) else []
    matches = filter(None, (_RECEIPT_NAME.fullmatch(posixpath.basename(file)) for file in files))
    starts = [portion.position for portion in portions]
    finished: list[dict[int, tuple[int, str]]] = [{} for _ in portions]
    covered = 0
    # A task that ran twice may have left receipts that overlap.
    for match in sorted(matches, key=lambda match: (int(match[1]), -int(match[2]))):
        position, count = int(match[1]), int(match[2])
        at = bisect_right(starts, position) - 1
        if position >= covered and position + count <= starts[at] + len(portions[at]):
            finished[at][position] = count, match[0]
            covered = position + count
    for portion, own in zip(portions, finished, strict=True):
        edges = [edge for position, (count, _) in own.items() for edge in (position, position + count)]
        for part in portion.split(edge - portion.position for edge in edges):
            yield replace(part, earlier=own[part.position][1]) if part.position in own else part


def earlier_receipt(folders: RunFolders, file_name: str, left_out: list[str]) -> Receipt | None:
    """An interrupted run's receipt if it and every part are whole and it left out the same groups, else None."""
    try:
        record = json.loads(read_whole(f"{folders.folder}/{_RECEIPTS}/{file_name}"))
        files = [f"{name}/{part}" for name in record["rows"] for part in record["sizes"][name]]
        checksums = {file: hashlib.sha256(read_whole(f"{folders.folder}/{file}")).hexdigest() for file in files}
        if (record["left_out"], record["checksums"]) != (left_out, checksums):
            return None
        group_errors, other_errors, other_warnings = map(_problems, record["problems"])
        counts = Counter({tuple(kind): count for kind, count, _ in record["tally"]})
        tally = WarningCounts(counts, {tuple(kind): _problems(examples) for kind, _, examples in record["tally"]})
        receipt = Receipt(group_errors, other_errors, tally, other_warnings, record["rows"], record["sizes"])
        place = record["record"] and RecordPlace(*record["record"])
        counted = {key: record[key] for key in ("done", "computed", "kept")}
        return replace(receipt, record=place, is_reused=True, **counted)
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _problems(records: list[dict[str, Any]]) -> list[Problem]:
    return [Problem(**record) for record in records]
