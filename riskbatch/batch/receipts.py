"""What comes back from a shard, and the copy of it from which an interrupted run resumes."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import pyarrow as pa

from riskbatch.errors import Problem
from riskbatch.job.problems import WarningCounts
from riskbatch.scenarios.shock import Reach
from riskbatch.storage.files import read_whole
from riskbatch.storage.staging import RunFolders
from riskbatch.storage.write import REJECTED, as_parquet, conform, plain, rejected_table
from riskbatch.tables.schema import TableSchema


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


def part_name(number: int, sequel: int = 0) -> str:
    """The file name of a task's part of a table. A shard with large results has sequels.

    Parts sort by name into the order of their scenarios and groups.
    """
    return f"part-{number:06d}x{sequel:06d}.parquet" if sequel else f"part-{number:06d}.parquet"


def write_rejected(folders: RunFolders, number: int, problems: list[Problem]) -> Receipt:
    """Writes one part of the table `rejected`, and returns a receipt with its rows and bytes."""
    part, data = part_name(number), as_parquet(rejected_table(problems))
    folders.write(f"{REJECTED.name}/{part}", data)
    return Receipt(rows={REJECTED.name: len(problems)}, sizes={REJECTED.name: {part: len(data)}})


def _file(number: int) -> str:
    return f".receipts/{number}.json"


class ResultWriter:
    """Takes a shard's results, all at once or in instalments, and writes them if the run has a folder."""

    def __init__(self, folders: RunFolders | None, number: int, schemas: Iterable[TableSchema], scenario: str) -> None:
        self._folders, self._number, self._scenario = folders, number, scenario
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
            self._rows[name] += table.num_rows
            if self._folders is None:
                self._tables.setdefault(name, []).append(plain(table))
                continue
            sizes = self._sizes.setdefault(name, {})
            part, data = part_name(self._number, len(sizes)), as_parquet(table)
            self._folders.write(f"{name}/{part}", data)
            sizes[part] = len(data)
            self._checksums[f"{name}/{part}"] = hashlib.sha256(data).hexdigest()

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
            "checksums": self._checksums,
            "rows": receipt.rows,
            "sizes": receipt.sizes,
            "problems": [receipt.group_errors, receipt.other_errors, receipt.other_warnings],
            "tally": [(kind, count, tally.examples[kind]) for kind, count in tally.counts.items()],
        }
        self._folders.write(_file(self._number), json.dumps(record, default=asdict).encode())


def earlier_receipt(folders: RunFolders, number: int, left_out: list[str]) -> Receipt | None:
    """An interrupted run's receipt for the shard if it and every part are whole, else None."""
    try:
        record = json.loads(read_whole(f"{folders.folder}/{_file(number)}"))
        files = [f"{name}/{part}" for name in record["rows"] for part in record["sizes"][name]]
        checksums = {file: hashlib.sha256(read_whole(f"{folders.folder}/{file}")).hexdigest() for file in files}
        if (record["left_out"], record["checksums"]) != (left_out, checksums):
            return None
        group_errors, other_errors, other_warnings = map(_problems, record["problems"])
        counts = Counter({tuple(kind): count for kind, count, _ in record["tally"]})
        tally = WarningCounts(counts, {tuple(kind): _problems(examples) for kind, _, examples in record["tally"]})
        return Receipt(
            group_errors, other_errors, tally, other_warnings, record["rows"], record["sizes"], is_reused=True
        )
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _problems(records: list[dict[str, Any]]) -> list[Problem]:
    return [Problem(**record) for record in records]
