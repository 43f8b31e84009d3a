"""`join`: further columns from a second table with one row a key."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Integers
from riskbatch.errors import InputError, Problem
from riskbatch.reading.cast import WrongTypeError, cast_cells
from riskbatch.reading.convert import Conversion
from riskbatch.reading.formats.cells import Cells, ColumnChoice
from riskbatch.reading.formats.decode import decode, split_file
from riskbatch.reading.header_words import folded
from riskbatch.reading.headers import Matcher
from riskbatch.reading.rules.selection import header_named
from riskbatch.reading.rules.tally import Tally
from riskbatch.reading.source import Layout, View
from riskbatch.storage.files import without_secrets

_MOST_KEYS_NAMED = 100


class Lookup:
    """The second table, read whole. Its numbers and dates are understood apart from the tape's."""

    def __init__(self, view: View) -> None:
        self.view, self.on = view, str(view.layout.join["on"])
        self.name = without_secrets(view.layout.join["path"]).rpartition("/")[2]
        options = {key: value for key, value in view.layout.join.items() if key not in ("path", "on")}
        matcher = Matcher(view.schema, Layout(columns=view.layout.columns, join=view.layout.join, **options))
        self.parts: list[tuple[str, Cells]] = []
        keys = []
        for piece in (piece for file in view.job.joined_files for piece in split_file(file)):
            try:
                cells = decode(piece, ColumnChoice(matcher, _named_once))
                headers = cells.table.column_names
                self.key = header_named(self.on, headers, matcher.match(headers).headers, "join")
                keys.append(_keys(cells.table[self.key], self.key))
            except InputError as error:
                raise InputError(replace(problem, file=piece.file.name) for problem in error.problems) from None
            self.parts.append((piece.file.name, cells))
        if not self.parts or any(cells.table.column_names != headers for _, cells in self.parts):
            raise InputError([Problem("must have rows, and the same columns in all its files", self.name)])
        self.headers = [header for header in headers if header != self.key]
        self.keys = pa.chunked_array([chunk for own in keys for chunk in own.chunks], pa.string()).combine_chunks()
        self._require_distinct_keys()

    def _require_distinct_keys(self) -> None:
        firsts = pc.index_in(self.keys, self.keys, skip_nulls=True).fill_null(-1).to_numpy()
        if len(repeats := np.flatnonzero((firsts >= 0) & (firsts != np.arange(len(firsts))))):
            reason = "is repeated, but `join` needs one row for each key; remove the others"
            raise InputError(self._problem(at, self.key, reason) for at in repeats[:_MOST_KEYS_NAMED].tolist())

    def _problem(self, at: int, header: str, reason: str) -> Problem:
        for file, cells in self.parts:
            if at < len(cells.rows):
                value = repr(cells.table[header][at].as_py())[:200]
                return Problem(reason, file, int(cells.rows[at]), column=header, value=value)
            at -= len(cells.rows)
        raise IndexError(at)

    def added_to(self, headers: Sequence[str]) -> list[str]:
        """Its headers that a tape with these lacks."""
        own = set(map(folded, headers))
        return [header for header in self.headers if folded(header) not in own]

    def shadowed(self, headers: Sequence[str], read: Mapping[str, str]) -> list[Problem]:
        """A warning for each column in use that both it and a tape with these headers have."""
        both = set(map(folded, self.headers)) & set(map(folded, headers))
        reason = f"is also in {self.name}, whose column is not read; remove or rename the one that is not meant"
        return [Problem(reason, column=header) for header in read.values() if folded(header) in both]

    def places(self, cells: pa.ChunkedArray, header: str) -> pa.ChunkedArray:
        """For each of the tape's keys its row here, or null."""
        return pc.index_in(_keys(cells, header), self.keys, skip_nulls=True)

    def as_text(self, header: str, places: pa.ChunkedArray) -> pa.ChunkedArray:
        """One of its columns, unconverted, for the tape's rows."""
        parts = [cast_cells(cells.table[header], "number or word")[0] for _, cells in self.parts]
        return pa.chunked_array([chunk for part in parts for chunk in part.chunks], pa.string()).take(places)

    def convert(self, headers: Mapping[str, str], places: pa.ChunkedArray, tape: Conversion) -> list[Conversion]:
        """Adds our columns of these headers to the tape's, and returns the conversion of each of its own files."""
        parts = [Conversion(self.view.schema, self.view.layout, cells, headers) for _, cells in self.parts]
        for (file, _), part in zip(self.parts, parts, strict=True):
            try:
                part.run()
            except InputError as error:
                part.errors += error.problems
            if part.errors:
                raise InputError(replace(problem, file=file) for problem in part.errors)
            tape.warnings += [replace(problem, file=file) for problem in (*part.cells.warnings, *part.warnings)]
        for name in headers:
            chunks = [chunk for part in parts for chunk in part.columns[name].chunks]
            tape.columns[name] = pa.chunked_array(chunks, parts[0].columns[name].type).take(places)
            tape.notes[name] += [f"joined from {self.name}", *(note for part in parts for note in part.notes[name])]
        return parts

    def report(self, tally: Tally, header: str, places: pa.ChunkedArray, parts: list[Conversion]) -> None:
        """Adds an error for each counted row whose key it lacks, and for its own bad cells that such rows use."""
        tape, rows = tally.conversion, places.fill_null(-1).to_numpy()
        reason = f"is not in {self.name}, which `join` reads; add it there, or leave out the row with `drop`"
        for at in np.flatnonzero(tally.counts & (rows < 0))[:_MOST_KEYS_NAMED].tolist():
            value = repr(tape.cells.table[header][at].as_py())[:200]
            tape.errors.append(Problem(reason, row=int(tape.cells.rows[at]), column=header, value=value))
        used: Integers = rows[tally.counts]
        start = 0
        for part in parts:
            for failure in part.failures:
                failed = np.intersect1d(start + failure.positions(), used)[:_MOST_KEYS_NAMED].tolist()
                tape.errors += [self._problem(at, part.headers[failure.column or ""], failure.reason) for at in failed]
            faulty = part.cells.rows[used[(used >= start) & (used < start + len(part.cells.rows))] - start]
            tape.errors += [
                fault
                for fault in part.cells.faults
                if fault.row in faulty and fault.column in (None, *part.headers.values())
            ]
            start += len(part.cells.rows)


def _named_once(headers: Sequence[str]) -> list[str]:
    return [header for header in headers if header and headers.count(header) == 1]


def _keys(cells: pa.ChunkedArray, header: str) -> pa.ChunkedArray:
    try:
        texts = pc.utf8_trim_whitespace(cast_cells(cells, "text")[0])
    except WrongTypeError:
        raise InputError([Problem("must be text or whole numbers for `join`", column=header)]) from None
    return cast_cells(texts, "text")[0]
