"""Pieces of input as rows of a declared table: our names, types and units, and each row's place."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Flags
from riskbatch.errors import InputError, Problem
from riskbatch.reading.cast import cast_value, overfull_columns
from riskbatch.reading.convert import Conversion, column_of
from riskbatch.reading.currencies import currency_header, mixed_currencies
from riskbatch.reading.formats.cells import Cells, ColumnChoice, FilePiece
from riskbatch.reading.formats.decode import decode
from riskbatch.reading.headers import Match, Matcher, folded, switched_off
from riskbatch.reading.maturities import settle_overdue, with_dated_maturity
from riskbatch.reading.read_log import ReadLog
from riskbatch.reading.running_sums import PieceSum, total_of_all, unmarked_totals
from riskbatch.reading.source import JobFacts, Layout, View
from riskbatch.reading.totals import amount_column, find_totals, may_hold_totals
from riskbatch.tables.rows import FILE, ROW, Finding
from riskbatch.tables.schema import TableSchema

_LONGEST_VALUE = 200
_NOTE = "cannot be read, and the row has no id; if it holds units or a note, set skip_rows = [{row}] for this input"
_SUMS = (
    "is counted, but equals the sum of the rows next to it, as a total would; "
    "set skip_rows = {rows} for this input to leave out such rows, or keep_rows if they count"
)
_SUM_OF_ALL = (
    "is counted, but equals the sum of all the input's other rows, as a total would; "
    "remove it, or set keep_rows = [{row}] for this input if it counts"
)
_TOTALS = {
    "total": "is a totals row, and is left out",
    "stale total": "is a totals row, and is left out, but the rows above do not add up to it; check that none is lost",
    "unclear": "may be a total or a row to count; set skip_rows = [{row}] or keep_rows = [{row}] for this input",
}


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


def doubt_total_of_all(remarks: Iterable[Remarks], layout: Layout) -> list[Problem]:
    """A warning if one row equals the sum of all the input's others. `remarks` cover all its pieces."""
    found = total_of_all([piece for own in remarks for piece in own.sums])
    if found is None or found.row in layout.keep_rows:
        return []
    return [Problem(_SUM_OF_ALL.format(row=found.row), found.file, found.row)]


class Reader:
    """Reads pieces of one input, and gathers its remarks on them."""

    def __init__(self, schema: TableSchema, layout: Layout, job: JobFacts | None = None) -> None:
        self.schema, self.layout = schema, layout
        self.view = View(schema, layout, job or JobFacts())
        self.remarks = Remarks()
        self._matcher = Matcher(schema, layout)
        self._matches: dict[tuple[str, ...], Match] = {}

    def read(self, pieces: Iterable[FilePiece]) -> pa.Table:
        """The rows that could be read, with the columns that any piece has."""
        tables = []
        for piece in pieces:
            try:
                tables.append(self._read_piece(piece))
            except InputError as error:
                self.remarks.file_errors += _of(piece.file.name, error.problems)
        table = pa.concat_tables(tables, promote_options="default") if tables else pa.table({})
        if overfull := overfull_columns(table, "with the files that are read with it; shorten the cells"):
            self.remarks.file_errors += _of(piece.file.name, overfull)
            return table[:0]
        return table.combine_chunks()

    def _read_piece(self, piece: FilePiece) -> pa.Table:
        file = piece.file.name
        cells, headers = self._decode(piece)
        headers = with_dated_maturity(self.view, cells, headers)
        conversion = Conversion(self.schema, self.layout, cells, headers)
        conversion.run()
        self.remarks.file_errors += _of(file, conversion.errors)
        self.remarks.warnings += _of(file, [*cells.warnings, *conversion.warnings])
        keep = self._without_totals(conversion, piece)
        self._doubt_sums(conversion, keep, file)
        self._fill(conversion, keep, file)
        keep &= ~settle_overdue(self.view, conversion, keep)
        self._doubt_currency(conversion, file)
        self._report(conversion, keep, file)
        files = pa.DictionaryArray.from_arrays(np.zeros(len(cells.rows), dtype=np.int32), [file])
        table = pa.table(conversion.columns | {FILE: files, ROW: cells.rows})
        table = table if keep.all() else table.filter(keep)
        self._log(conversion, table)
        return table

    def _decode(self, piece: FilePiece) -> tuple[Cells, dict[str, str]]:
        """The cells of the rows that the job does not skip, and the header of each of our columns."""
        keys = piece.file.hive_keys()
        chosen: dict[str, str] = {}

        def choose(headers: Sequence[str]) -> list[str]:
            known = set(map(folded, headers)) if keys else set()
            chosen.update(self._choose((*headers, *(k for k in keys if folded(k) not in known)), piece.file.name))
            currency = currency_header(headers, chosen, amount_column(self.schema), self.layout)
            return [
                header
                for header in dict.fromkeys([*chosen.values(), currency])
                if header is not None and header in headers
            ]

        cells = decode(piece, ColumnChoice(self._matcher, choose))
        if overfull := overfull_columns(cells.table, "in one file or row group; write smaller ones"):
            raise InputError(overfull)
        cells.faults = [fault for fault in cells.faults if fault.column in (None, *chosen.values())]
        stored = dict(zip(cells.table.column_names, cells.table.columns, strict=True))
        if folders := [header for header in chosen.values() if header not in stored]:
            stored |= {key: _repeated(pa.scalar(keys[key], pa.string()), len(cells.rows)) for key in folders}
            cells.table = pa.table(stored)
        if self.layout.skip_rows:
            amount_header = chosen.get(amount_column(self.schema) or "", "")
            self._skip(cells, stored.get(amount_header), piece.file.name)
        return cells, chosen

    def _choose(self, headers: tuple[str, ...], file: str) -> dict[str, str]:
        """Parts mostly share their headers, and a remark on them is made for the first part only."""
        if headers not in self._matches:
            match = self._matches[headers] = self._matcher.review(headers)
            self.remarks.file_errors += _of(file, match.errors)
            self.remarks.warnings += _of(file, match.warnings)
            unread = [header for header in headers if header and header not in match.headers.values()]
            self.remarks.warnings += _of(file, switched_off(self.view, unread))
            self.remarks.log.unread.update(unread)
        chosen = self._matches[headers].headers
        if len(set(headers)) < len(headers) and any(headers.count(header) > 1 for header in chosen.values() if header):
            raise InputError([])  # The match has said so.
        return chosen

    def _skip(self, cells: Cells, amounts: pa.ChunkedArray | None, file: str) -> None:
        keep = ~np.isin(cells.rows, self.layout.skip_rows)
        if amounts is not None:
            # Next month's file may have an obligor in that row.
            self.remarks.warnings += [
                Problem("holds an amount, and is left out by skip_rows", file, row, value=repr(amount))
                for row, amount in zip(cells.rows[~keep].tolist(), amounts.filter(~keep).to_pylist(), strict=True)
                if any(map(str.isdigit, str(amount)))
            ]
        cells.skipped["in skip_rows"] += int((~keep).sum())
        if cells.table.num_columns:
            cells.table = cells.table.filter(keep)
        cells.rows = cells.rows[keep]
        cells.first_column = None if cells.first_column is None else cells.first_column.filter(keep)
        cells.numeric = {header: flags[keep] for header, flags in cells.numeric.items()}
        cells.faults = [fault for fault in cells.faults if fault.row not in self.layout.skip_rows]

    def _without_totals(self, conversion: Conversion, piece: FilePiece) -> Flags:
        cells, columns, file = conversion.cells, conversion.columns, piece.file.name
        keep = np.ones(len(cells.rows), dtype=np.bool_)
        if cells.first_column is None and not may_hold_totals(self.schema, columns):
            return keep
        for at, verdict in find_totals(self.schema, columns, cells.first_column, len(keep)).items():
            if (row := int(cells.rows[at])) not in self.layout.keep_rows:
                keep[at] = False
                row_id = columns[self.schema.id_column][at].as_py() if self.schema.id_column in columns else None
                remarks = self.remarks.file_errors if verdict == "unclear" else self.remarks.warnings
                # A later piece cannot tell whether the rows above add up.
                reason = _TOTALS["total" if verdict == "stale total" and piece.first_row > 1 else verdict]
                remarks.append(Problem(reason.format(row=row), file, row, row_id))
                cells.skipped["totals"] += 1
        return keep

    def _doubt_sums(self, conversion: Conversion, keep: Flags, file: str) -> None:
        cells, name = conversion.cells, amount_column(self.schema)
        if name not in conversion.columns or not keep.any():
            return
        amounts = conversion.columns[name].to_numpy()
        kept = amounts if keep.all() else np.where(keep, amounts, 0.0)
        at, total = int(kept.argmax()), float(kept.sum())
        self.remarks.sums.append(PieceSum(float(kept[at]), file, int(cells.rows[at]), total, len(kept)))
        # In a columnar file only a first or last row that is half of the sum is worth the search.
        if cells.first_column is None and not np.isclose(2 * amounts[[0, -1]], total, rtol=1e-4).any():
            return
        counted = keep & np.isfinite(amounts)
        rows = cells.rows[counted][unmarked_totals(amounts[counted])].tolist()
        if rows := [row for row in rows if row not in self.layout.keep_rows]:
            self.remarks.warnings.append(Problem(_SUMS.format(rows=rows), file, rows[0], column=name))

    def _doubt_currency(self, conversion: Conversion, file: str) -> None:
        table, groups = conversion.cells.table, conversion.columns.get(self.schema.group_column or "")
        if header := currency_header(table.column_names, conversion.headers, amount_column(self.schema), self.layout):
            self.remarks.warnings += _of(file, mixed_currencies(header, table[header], groups))

    def _fill(self, conversion: Conversion, keep: Flags, file: str) -> None:
        columns, count = conversion.columns, len(keep)
        if self.layout.row_ids and self.schema.id_column:
            numbers = pa.chunked_array([conversion.cells.rows]).cast(pa.string())
            columns[self.schema.id_column] = pc.binary_join_element_wise(file, numbers, ":")
            conversion.notes[self.schema.id_column].append("file and row number")
        for name, value in self.layout.defaults.items():
            default = cast_value(value, column_of(self.schema, name).kind)
            is_empty = keep & columns[name].is_null().to_numpy() if name in columns else keep
            self.remarks.log.defaulted[name] += int(is_empty.sum())
            columns[name] = columns[name].fill_null(default) if name in columns else _repeated(default, count)

    def _report(self, conversion: Conversion, keep: Flags, file: str) -> None:
        """The errors of the rows that are kept."""
        cells, findings = conversion.cells, []
        names = {header: name for name, header in conversion.headers.items()}
        dated = [header for header, name in names.items() if column_of(self.schema, name).kind == "date"]
        cells.faults = [f for f in cells.faults if not (f.column in dated and f.reason.startswith("is a date"))]
        for fault in cells.faults:
            at = np.searchsorted(cells.rows, fault.row or 0)
            is_read = at < len(keep) and cells.rows[at] == fault.row
            if is_read and fault.column is not None:
                findings.append(Finding(np.array([at]), names[fault.column], fault.reason))
            elif not is_read or keep[at]:
                self.remarks.file_errors.append(fault)
        is_sound = ~np.isin(cells.rows, [fault.row or 0 for fault in cells.faults]) if cells.faults else keep
        for failure in conversion.failures:  # A row with a fault needs no second error.
            failed = failure.positions()
            findings.append(failure._replace(rows=failed[is_sound[failed]]))
        for finding in findings:
            kept = finding._replace(rows=finding.rows[keep[finding.rows]])
            self.remarks.cell_errors += self._problems(conversion, kept, file)

    def _problems(self, conversion: Conversion, finding: Finding, file: str) -> Iterator[Problem]:
        failed, name, columns, cells = finding.rows, finding.column or "", conversion.columns, conversion.cells
        # A row whose group is the bad cell might belong to any group, so no rejection can mend it.
        labels = [
            columns[label].take(failed).to_pylist() if label in columns and label != name else [None] * len(failed)
            for label in (self.schema.id_column, self.schema.group_column)
        ]
        values = cells.table[conversion.headers[name]].take(failed).to_pylist()
        has_ids = cells.first_column is not None and self.schema.id_column in columns.keys() - {name}
        for row, value, row_id, group in zip(cells.rows[failed].tolist(), values, *labels, strict=True):
            reason = _NOTE.format(row=row) if has_ids and row_id is None else finding.reason
            yield Problem(
                reason,
                file,
                row,
                row_id,
                name,
                repr(str(value) if isinstance(value, date) else value)[:_LONGEST_VALUE],
                group,
            )

    def _log(self, conversion: Conversion, table: pa.Table) -> None:
        log = self.remarks.log
        log.forms.add(conversion.cells.form + ", decimal comma" * (conversion.mark == ","))
        log.skipped.update(conversion.cells.skipped)
        if self.schema.matrix:
            return
        for name, header in conversion.headers.items():
            log.headers.setdefault(name, set()).add(header)
        for name, notes in conversion.notes.items():
            log.notes.setdefault(name, set()).update(notes)
        for name in conversion.columns:
            log.empty[name] += table[name].null_count
        if (name := amount_column(self.schema) or "") in conversion.columns:
            amounts = table[name]
            if "count" in conversion.columns:
                amounts = pc.multiply(amounts, table["count"].fill_null(1))
                log.notes.setdefault(name, set()).add("its total is weighted by count")
            log.sums.setdefault(name, []).append(pc.sum(amounts).as_py() or 0.0)


def _of(file: str, problems: Iterable[Problem]) -> list[Problem]:
    return [replace(problem, file=file) for problem in problems]


def _repeated(value: pa.Scalar, count: int) -> pa.ChunkedArray:
    return pa.chunked_array([pa.repeat(value, count)])
