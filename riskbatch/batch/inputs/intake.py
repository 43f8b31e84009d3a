"""The first stage: workers decode every input, and the client learns its groups and their sizes."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import attrgetter
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.batch.cluster.executor import Executor, Progress, Task, TaskContext
from riskbatch.batch.inputs.bundles import Contents, held_contents, read_bundle, store_bundle
from riskbatch.batch.inputs.reconcile import doubts_of_whole, missed_total
from riskbatch.errors import InputError, Problem
from riskbatch.job.job import Job
from riskbatch.job.problems import Findings
from riskbatch.job.views import view_of
from riskbatch.reading.formats.decode import PIECE_ROWS, FilePiece, split_file, split_table
from riskbatch.reading.memory import as_arrow
from riskbatch.reading.read import Remarks
from riskbatch.reading.read_log import ReadLog
from riskbatch.reading.source import View
from riskbatch.storage.files import File, find_files, without_secrets
from riskbatch.tables.checks import suggestion
from riskbatch.tables.limits import MOST_GROUP_ROWS, MOST_ROWS
from riskbatch.tables.rows import FILE, ROW
from riskbatch.tables.schema import WHOLE_TABLE, TableSchema

Item = TypeVar("Item")

_FILES_A_TASK = 128
HELD_ROWS = 300_000
"""Inputs up to this size stay in memory even if there is a scratch folder."""


@dataclass
class Bundle:
    """The rows that one task decoded, sorted by group: where they are, and what the client knows of them."""

    place: str | int
    """The URL of its file or, if it is in a worker's memory, its number in the run."""
    contents: Contents
    handle: Any = None
    """The executor's handle on it, if it is in memory."""


@dataclass
class _PlannedBundle:
    found: "DecodedInput"
    pieces: list[FilePiece]
    place: str | int
    handle: Any = None


@dataclass(eq=False)
class DecodedInput:
    """One of the job's inputs, read as one declared table."""

    schema: TableSchema
    """As declared."""
    view: View
    name: str
    """As messages show it."""
    files: list[File] = field(default_factory=list)
    pieces: list[FilePiece] = field(default_factory=list)
    bundles: list[Bundle] = field(default_factory=list)
    fingerprint: str | None = None
    contents_fingerprint: str | None = None
    """Without the files' names, which may hold a date."""
    account: ReadLog = field(default_factory=ReadLog)
    is_whole: bool = True
    """Whether every file and column could be read."""
    is_shared: bool = False
    """Whether some workload gives all of it to every group, so that no rejection can mend a bad cell."""

    @property
    def rows(self) -> int:
        """The number of rows read."""
        return sum(bundle.contents.rows for bundle in self.bundles)

    @cached_property
    def columns(self) -> pa.Schema:
        """The columns that any of its files has."""
        return pa.unify_schemas([pa.schema([]), *(bundle.contents.columns for bundle in self.bundles)])

    @cached_property
    def groups(self) -> pa.Array:
        """The distinct ids in its group column, sorted."""
        own = [bundle.contents.groups for bundle in self.bundles]
        return own[0] if len(own) == 1 else pc.unique(pa.chunked_array(own, pa.string())).sort()

    def record(self) -> dict[str, Any]:
        """What the manifest says of the input."""
        versions = {file.delta.table_version for file in self.files if file.delta}
        return {
            "rows": self.rows,
            "files": len(self.files),
            "bytes": sum(file.size for file in self.files),
            "fingerprint": self.fingerprint,
            "contents_fingerprint": self.contents_fingerprint,
            **({"delta_version": versions.pop()} if len(versions) == 1 else {}),
            **self.account.record(),
        }


def find_inputs(job: Job, schemas: Iterable[TableSchema], findings: Findings) -> list[DecodedInput]:
    """An input for each schema, with its files listed but not yet read. Files that are missing go to `findings`."""
    inputs = []
    for schema in schemas:
        source, view = job.inputs[schema.name], view_of(job, schema)
        if isinstance(source.data, str):
            found = DecodedInput(schema, view, without_secrets(source.data))
            try:
                found.files = find_files(source.data, job.folder, view.layout.version)
            except InputError as error:
                _mark_unreadable(found, error.problems, findings)
        else:
            pieces = split_table(schema.name, as_arrow(source.data, view.schema, view.layout))
            found = DecodedInput(schema, view, pieces[0].file.name, pieces=pieces)
        if view.layout.join:
            _find_joined(found, job, findings)
        inputs.append(found)
    return inputs


def _find_joined(found: DecodedInput, job: Job, findings: Findings) -> None:
    try:
        files = find_files(found.view.layout.join["path"], job.folder)
        found.view = found.view._replace(job=replace(found.view.job, joined_files=files))
    except InputError as error:
        _mark_unreadable(found, error.problems, findings)
        found.files, found.pieces = [], []


@dataclass(frozen=True)
class InputReader:
    """Has the executor decode a job's inputs into bundles."""

    job: Job
    executor: Executor
    findings: Findings
    progress: Progress
    scratch: str | None
    """A folder for the bundles that every worker can reach; without one they stay in memory."""

    def read(self, inputs: Sequence[DecodedInput]) -> None:
        """Fills in each input's pieces and bundles, and adds what is wrong with them to the findings."""
        self._split(inputs)
        planned = self._plan(inputs)
        self.progress.start("Reading", len(planned))
        read = {}
        for position, contents in self.executor.run(map(self._decoding_task, planned)):
            read[position] = contents
            self._note(planned[position].found, contents)
            self.progress.advance(1)
            if self.findings.has_enough:
                self.findings.raise_errors()
        for position, bundle in enumerate(planned):
            if read[position].rows:
                bundle.found.bundles.append(Bundle(bundle.place, read[position], bundle.handle))
        remarks: dict[DecodedInput, list[Remarks]] = {found: [] for found in inputs}
        for position, bundle in enumerate(planned):
            remarks[bundle.found].append(read[position].remarks)
        self._check_whole(remarks)

    def _check_whole(self, remarks: dict[DecodedInput, list[Remarks]]) -> None:
        """What only all the pieces of an input can tell."""
        fx_rates = {code: rate for parts in remarks.values() for own in parts for code, rate in own.fx_rates.items()}
        for found, parts in remarks.items():
            if found.is_whole:
                _mark_unreadable(found, self._missing_data(found) + _over_limits(found), self.findings)
                self.findings.input_warnings += doubts_of_whole(found.view, found.account, parts, found.name)
                self.findings.fatal += missed_total(found.view, found.account, fx_rates, found.name)

    def _missing_data(self, found: DecodedInput) -> list[Problem]:
        if not found.rows:
            rules = " and ".join(sorted({step.rule for step in found.account.steps}))
            return [
                Problem(f"the table {found.schema.name} has no rows" + f" left after {rules}" * bool(rules), found.name)
            ]
        # The unit was meant for some other column, which would be misread.
        absent = sorted(found.view.layout.units.keys() - set(found.columns.names))
        reason = "the job gives it a unit, but the input has no such column; correct `units`"
        return [Problem(reason, found.name, column=name) for name in absent] + list(_absent_labels(found))

    def _split(self, inputs: Sequence[DecodedInput]) -> None:
        batches = [
            (found, found.files[start : start + _FILES_A_TASK])
            for found in inputs
            for start in range(0, len(found.files), _FILES_A_TASK)
        ]
        answers = dict(self.executor.run(Task(partial(_split_files, files)) for _, files in batches))
        for position, (found, _) in enumerate(batches):
            pieces, problems = answers[position]
            found.pieces += pieces
            _mark_unreadable(found, problems, self.findings)

    def _plan(self, inputs: Sequence[DecodedInput]) -> list[_PlannedBundle]:
        batches = [(found, pieces) for found in inputs for pieces in _batches_of(found)]
        in_files = self.scratch and sum(piece.rows for found in inputs for piece in found.pieces) > HELD_ROWS
        return [
            _PlannedBundle(found, pieces, f"{self.scratch}/{number}.arrow" if in_files else number)
            for number, (found, pieces) in enumerate(batches)
        ]

    def _decoding_task(self, bundle: _PlannedBundle) -> Task[Contents]:
        """A bundle that stays in memory is begun here, and gets its handle."""
        source = (bundle.found.view, bundle.pieces)
        if isinstance(bundle.place, str):
            return Task(partial(store_bundle, *source, bundle.place))
        bundle.handle = self.executor.hold(Task(partial(read_bundle, *source)))
        return Task(held_contents, {bundle.place: bundle.handle})

    def _note(self, found: DecodedInput, contents: Contents) -> None:
        remarks = contents.remarks
        found.account.add(remarks.log)
        _mark_unreadable(found, remarks.file_errors, self.findings)
        if found.is_shared:
            self.findings.fatal += remarks.cell_errors
        else:
            self.findings.add_errors(found.schema.group_column, remarks.cell_errors)
        self.findings.uncast_rows.update((error.file, error.row) for error in remarks.cell_errors)
        self.findings.input_warnings += remarks.warnings
        self.findings.columns.update(contents.columns.names)


def _absent_labels(found: DecodedInput) -> Iterator[Problem]:
    for name, column in found.view.schema.labels:
        if column not in found.columns.names:
            others = {*found.account.unread, *found.columns.names} - {FILE, ROW}
            mend = f"add it, name its header under `columns` for this input, or {suggestion(name, others)}"
            reason = f"the job names it in factor_columns or segments, but no file has it; {mend}"
            yield Problem(reason, found.name, column=name)


def _batches_of(found: DecodedInput) -> Iterable[list[FilePiece]]:
    """Amounts can be set off only by a task that sees all of an obligor's loans."""
    if found.view.layout.negative == "net" and found.pieces:
        return [found.pieces]
    return batched(found.pieces, attrgetter("rows"), PIECE_ROWS)


def _over_limits(found: DecodedInput) -> list[Problem]:
    if found.rows > (most := MOST_ROWS.get(found.schema.name, found.rows)):
        return [Problem(f"has {found.rows:,} rows, and the limit for {found.schema.name} is {most:,}", found.name)]
    if found.rows <= MOST_GROUP_ROWS:
        return []
    sizes: Counter[str] = Counter()
    for contents in (bundle.contents for bundle in found.bundles):
        sizes[WHOLE_TABLE] += contents.ungrouped
        sizes.update(dict(zip(contents.groups.to_pylist(), contents.counts.tolist(), strict=True)))
    mend = f"and the limit is {MOST_GROUP_ROWS:,}; split it, or give identical rows as one with a count"
    large = {group: size for group, size in sizes.items() if size > MOST_GROUP_ROWS}
    return [Problem(f"{group!r} has {size:,} rows, {mend}", found.name) for group, size in large.items()]


def _mark_unreadable(found: DecodedInput, problems: Sequence[Problem], findings: Findings) -> None:
    """Never a mere rejection: nobody knows which groups an unread file belongs to."""
    findings.fatal += problems
    found.is_whole &= not problems


def _split_files(files: Sequence[File], _: TaskContext) -> tuple[list[FilePiece], list[Problem]]:
    pieces: list[FilePiece] = []
    problems: list[Problem] = []
    for file in files:
        try:
            pieces += split_file(file)
        except InputError as error:
            problems += error.problems
    return pieces, problems


def batched(items: Iterable[Item], size_of: Callable[[Item], int], most: int) -> Iterator[list[Item]]:
    """Files or pieces in order, in lists for one task each, whose sizes add up to `most` unless one alone is larger."""
    batch: list[Item] = []
    size = 0
    for item in items:
        if batch and (size + size_of(item) > most or len(batch) == _FILES_A_TASK):
            yield batch
            batch, size = [], 0
        batch.append(item)
        size += size_of(item)
    if batch:
        yield batch
