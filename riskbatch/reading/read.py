"""Pieces of input as rows of a declared table: our names, types and units, and each row's place."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags
from riskbatch.errors import InputError, Problem
from riskbatch.reading.cast import cast_value, overfull_columns
from riskbatch.reading.convert import Conversion, column_of, relabelled
from riskbatch.reading.currency_codes import as_code
from riskbatch.reading.formats.cells import Cells, ColumnChoice, FilePiece
from riskbatch.reading.formats.decode import decode
from riskbatch.reading.header_doubts import doubt_header_row, review
from riskbatch.reading.header_words import folded
from riskbatch.reading.headers import Match, Matcher
from riskbatch.reading.matrices import complete_matrix
from riskbatch.reading.read_log import ReadLog
from riskbatch.reading.rules.currencies import currency_headers, settle_currencies
from riskbatch.reading.rules.join import Lookup
from riskbatch.reading.rules.maturities import settle_overdue, with_dated_maturity
from riskbatch.reading.rules.negatives import set_off, settle_negatives
from riskbatch.reading.rules.running_sums import PieceSum
from riskbatch.reading.rules.selection import header_named, log_skipped, skip_rows, unwanted_rows
from riskbatch.reading.rules.spellings import FEW_ROWS, doubt_obligor_ids
from riskbatch.reading.rules.summary_rows import doubt_sums, leave_out_summaries
from riskbatch.reading.rules.tally import Tally
from riskbatch.reading.rules.turned_quotes import doubt_turned_quotes
from riskbatch.reading.source import JobFacts, Layout, View
from riskbatch.tables.rows import FILE, ROW, Finding, Rows
from riskbatch.tables.schema import TableSchema

_LONGEST_VALUE = 200
_NOTE = "cannot be read, and the row has no id; if it holds units or a note, set skip_rows = [{row}] for this input"


@dataclass
class Remarks:
    """The errors, warnings and sums that reading some pieces of an input gave."""

    file_errors: list[Problem] = field(default_factory=list)
    """Files and columns that could not be read."""
    cell_errors: list[Problem] = field(default_factory=list)
    """Cells that could not be cast; they are empty in the table."""
    warnings: list[Problem] = field(default_factory=list)
    log: ReadLog = field(default_factory=ReadLog)
    sums: list[PieceSum] = field(default_factory=list)
    currencies: list[pa.Table] = field(default_factory=list)
    """Each piece's groups with the currencies that it states for them, if the job does not convert."""
    fx_rates: dict[str, float] = field(default_factory=dict)
    """If this is the input of that name, its rate for each currency."""


@dataclass
class _Headers:
    """The headers that one file is read for."""

    ours: dict[str, str] = field(default_factory=dict)
    """By our column."""
    selecting: dict[str, str] = field(default_factory=dict)
    """By key of `keep` and `drop`."""
    currencies: list[str] = field(default_factory=list)
    key: str | None = None
    """That of `join`."""
    joined: list[str] = field(default_factory=list)
    """Those that the second table adds."""
    from_folders: list[str] = field(default_factory=list)

    @property
    def wanted(self) -> list[str]:
        named = [*self.ours.values(), *self.selecting.values(), *self.currencies]
        return list(dict.fromkeys(named if self.key is None else [*named, self.key]))


class Reader:
    """Reads pieces of one input, and gathers its remarks on them."""

    def __init__(self, schema: TableSchema, layout: Layout, job: JobFacts | None = None) -> None:
        self.schema, self.layout = schema, layout
        self.view = View(schema, layout, job or JobFacts())
        self.remarks = Remarks()
        self._matcher = Matcher(schema, layout)
        self._matches: dict[tuple[str, ...], Match] = {}
        self._has_text = False

    @cached_property
    def _lookup(self) -> Lookup | None:
        return Lookup(self.view) if self.layout.join else None

    def read(self, pieces: Iterable[FilePiece]) -> pa.Table:
        """The rows that could be read, with the columns that any piece has."""
        tables, remarks = [], self.remarks
        for piece in pieces:
            try:
                tables.append(self._read_piece(piece))
            except InputError as error:
                remarks.file_errors += _of(piece.file.name, error.problems)
        table = pa.concat_tables(tables, promote_options="default") if tables else pa.table({})
        if overfull := overfull_columns(table, "with the files that are read with it; shorten the cells"):
            remarks.file_errors += _of(piece.file.name, overfull)
            return table[:0]
        table = table.combine_chunks()
        if self.schema.name == "obligors" and not self.layout.row_ids and (self._has_text or len(table) <= FEW_ROWS):
            remarks.warnings += doubt_obligor_ids(table)
        if self.layout.negative == "net" and len(table):
            table, errors, warnings = set_off(Rows(self.schema, table), remarks.log)
            remarks.cell_errors += errors
            remarks.warnings += warnings
        if self.schema.name == "fx_rates":
            remarks.fx_rates = {row.get("currency"): row["fx_rate"] for row in table.to_pylist() if row.get("fx_rate")}
        return table

    def _read_piece(self, piece: FilePiece) -> pa.Table:
        file = piece.file.name
        cells, headers = self._decode(piece)
        self.remarks.file_errors += _of(file, doubt_turned_quotes(piece, self._matcher, cells, headers.ours))
        if not headers.ours and not len(cells.rows):  # An empty file has no headers to choose from.
            self.remarks.warnings += _of(file, cells.warnings)
            return pa.table({})
        self._has_text |= cells.first_column is not None
        skipped = skip_rows(cells, self.layout)
        tally = self._converted(cells, headers, skipped, piece)
        conversion = tally.conversion
        self._fill(tally, file)
        settle_overdue(tally)
        settle_negatives(tally)
        self.remarks.currencies += settle_currencies(tally, headers.currencies, file)
        self._fill(tally, file, only_currency=True)
        self.remarks.sums += doubt_sums(tally, file)
        self.remarks.file_errors += _of(file, conversion.errors)
        self.remarks.warnings += _of(file, [*cells.warnings, *conversion.warnings])
        self._report(conversion, tally.counts, file)
        files = pa.DictionaryArray.from_arrays(np.zeros(len(cells.rows), dtype=np.int32), [file])
        table = pa.table(conversion.columns | {FILE: files, ROW: cells.rows})
        table = table if tally.counts.all() else table.filter(tally.counts)
        tally.log_counted(table)
        return table

    def _converted(self, cells: Cells, headers: _Headers, skipped: Cells | None, piece: FilePiece) -> Tally:
        """The piece in our columns, joined, and with the rows known that the job wants and that are no totals."""
        lookup, ours = self._lookup, headers.ours
        if lookup and headers.key is not None:
            places = lookup.places(cells.table[headers.key], headers.key)
            for header in (header for header in headers.wanted if header in headers.joined):
                cells.table = cells.table.append_column(header, lookup.as_text(header, places))
        ours = with_dated_maturity(self.view, cells, ours)
        joined = {name: header for name, header in ours.items() if header in headers.joined}
        conversion = Conversion(self.schema, self.layout, cells, {n: h for n, h in ours.items() if n not in joined})
        if skipped is not None:
            conversion.skipped_texts = {h: list(map(str, own)) for h, own in skipped.table.to_pydict().items()}
        conversion.run()
        conversion.headers = ours
        parts = lookup.convert(joined, places, conversion) if lookup else []
        counts = complete_matrix(conversion) if self.schema.matrix else np.ones(len(cells.rows), dtype=np.bool_)
        tally = Tally(self.view, conversion, self.remarks.log, counts)
        for name in (name for name, header in ours.items() if header in headers.from_folders):
            conversion.notes[name].append("from the names of folders")
        if skipped is not None:
            log_skipped(tally, skipped)
        unwanted = unwanted_rows(tally, headers.selecting)
        leave_out_summaries(tally, piece, ~np.any(list(unwanted.values()), axis=0) if unwanted else counts)
        # A row with too many or too few cells may have its values in the wrong columns, so it stays an error.
        is_ragged = np.isin(cells.rows, [f.row or 0 for f in cells.faults if f.column is None]) if unwanted else counts
        for rule, rows in unwanted.items():
            tally.leave_out(rule, rows & ~is_ragged)
        if lookup and headers.key is not None:
            lookup.report(tally, headers.key, places, parts)
        return tally

    def _decode(self, piece: FilePiece) -> tuple[Cells, _Headers]:
        """The cells that are needed of the piece and of its folders' names, and what each is needed for."""
        layout, headers = self.layout, _Headers()
        keys = piece.file.hive_keys([*layout.columns.values(), *layout.keep, *layout.drop])

        def choose(own: Sequence[str]) -> list[str]:
            known = set(map(folded, own)) if keys else set()
            self._choose((*own, *(key for key in keys if folded(key) not in known)), headers, piece.file.name)
            return [header for header in headers.wanted if header in own]

        cells = decode(piece, ColumnChoice(self._matcher, choose))
        if overfull := overfull_columns(cells.table, "in one file or row group; write smaller ones"):
            raise InputError(overfull)
        cells.faults = [fault for fault in cells.faults if fault.column in (None, *headers.ours.values())]
        stored = dict(zip(cells.table.column_names, cells.table.columns, strict=True))
        if folders := [header for header in headers.wanted if header not in stored and header in keys]:
            stored |= {key: _repeated(pa.scalar(keys[key], pa.string()), len(cells.rows)) for key in folders}
            cells.table = pa.table(stored)
        headers.from_folders = folders
        if cells.first_column is not None and not self.schema.matrix:
            cells.warnings += doubt_header_row(layout, list(headers.ours.values()))
        return cells, headers

    def _choose(self, own: tuple[str, ...], headers: _Headers, file: str) -> None:
        """Parts mostly share their headers, and a remark on them is made for the first part only."""
        headers.joined = self._lookup.added_to(own) if self._lookup else []
        every, is_new = (*own, *headers.joined), own not in self._matches
        if is_new:
            match = self._matches[own] = review(self.view, every)
            self.remarks.file_errors += _of(file, match.errors)
            self.remarks.warnings += _of(file, match.warnings)
        ours = headers.ours = self._matches[own].headers
        if len(set(own)) < len(own) and any(own.count(header) > 1 for header in ours.values() if header):
            raise InputError([])  # The match has said so.
        for rule, listed in (("keep", self.layout.keep), ("drop", self.layout.drop)):
            headers.selecting |= {key: header_named(key, every, ours, rule) for key in listed}
        headers.currencies = currency_headers(self.view, every, ours)
        if self._lookup:
            headers.key = header_named(self._lookup.on, own, ours, "join")
        if is_new:
            used = {*ours.values(), *headers.selecting.values(), headers.key, ""}
            self.remarks.log.unread.update(set(every) - used)
            self.remarks.warnings += _of(file, self._lookup.shadowed(own, ours) if self._lookup else ())

    def _fill(self, tally: Tally, file: str, *, only_currency: bool = False) -> None:
        """The job's ids and defaults. That of the currency waits until the file has said what it does."""
        conversion, counts = tally.conversion, tally.counts
        columns = conversion.columns
        numbered = [self.schema.id_column] * self.layout.row_ids + ["loan_id"] * bool(self.layout.loan_ids)
        for name in filter(None, () if only_currency else numbered):
            numbers = pa.chunked_array([conversion.cells.rows]).cast(pa.string())
            columns[name] = pc.binary_join_element_wise(file, numbers, ":")
            conversion.notes[name].append("file and row number")
        for name, value in self.layout.defaults.items():
            if (name == "currency") == only_currency and (name in columns or not self.schema.matrix):
                default = cast_value(value, column_of(self.schema, name).kind)
                is_empty = counts & columns[name].is_null().to_numpy() if name in columns else counts
                self.remarks.log.defaulted[name] += int(is_empty.sum())
                columns[name] = columns[name].fill_null(default) if name in columns else _repeated(default, len(counts))
                columns[name] = relabelled(columns[name], as_code) if only_currency else columns[name]

    def _report(self, conversion: Conversion, counts: Flags, file: str) -> None:
        """The errors of the rows that count."""
        cells, findings = conversion.cells, []
        names = {header: name for name, header in conversion.headers.items()}
        for fault in cells.faults:
            at = np.searchsorted(cells.rows, fault.row or 0)
            is_read = at < len(counts) and cells.rows[at] == fault.row
            if is_read and fault.column is not None:
                findings.append(Finding(np.array([at]), names[fault.column], fault.reason))
            elif not is_read or counts[at]:
                self.remarks.file_errors.append(fault)
        is_sound = ~np.isin(cells.rows, [fault.row or 0 for fault in cells.faults]) if cells.faults else counts
        for failure in conversion.failures:  # A row with a fault needs no second error.
            failed = failure.positions()
            findings.append(failure._replace(rows=failed[is_sound[failed]]))
        for finding in findings:
            counted = finding._replace(rows=finding.rows[counts[finding.rows]])
            self.remarks.cell_errors += self._problems(conversion, counted, file)

    def _problems(self, conversion: Conversion, finding: Finding, file: str) -> Iterator[Problem]:
        failed, name, columns, cells = finding.rows, finding.column or "", conversion.columns, conversion.cells
        # A row whose group is the bad cell might belong to any group, so no rejection can mend it.
        labels = [
            columns[label].take(failed).to_pylist() if label in columns and label != name else [None] * len(failed)
            for label in (self.schema.id_column, self.schema.group_column)
        ]
        source = cells.table[conversion.headers[name]] if name in conversion.headers else columns[name]
        values = [str(value) if isinstance(value, date) else value for value in source.take(failed).to_pylist()]
        has_ids = cells.first_column is not None and self.schema.id_column in columns.keys() - {name}
        for row, value, row_id, group in zip(cells.rows[failed].tolist(), values, *labels, strict=True):
            reason = _NOTE.format(row=row) if has_ids and row_id is None else finding.reason
            yield Problem(reason, file, row, row_id, name, repr(value)[:_LONGEST_VALUE], group)


def _of(file: str, problems: Iterable[Problem]) -> list[Problem]:
    return [problem if problem.file else replace(problem, file=file) for problem in problems]


def _repeated(cell: pa.Scalar, count: int) -> pa.ChunkedArray:
    return pa.chunked_array([pa.repeat(cell, count)])
