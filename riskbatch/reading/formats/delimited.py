"""CSV and its kin. Python looks at the first lines, and pyarrow reads the rest."""

import contextlib
import csv
import io
import re
from collections import Counter
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from riskbatch.arrays import Flags, Integers
from riskbatch.errors import InputError, Problem
from riskbatch.reading.formats.cells import (
    Cells,
    ColumnChoice,
    FilePiece,
    is_filled,
    on_one_line,
    refusal,
    stated_headers,
    texts_above,
)
from riskbatch.reading.formats.encoding import read_text
from riskbatch.reading.formats.quotes import swallowing_row
from riskbatch.reading.headers import find_header
from riskbatch.storage.files import File
from riskbatch.tables.limits import HEADER_ROWS, MOST_COLUMNS, MOST_LINE_BYTES

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_EXCEL_HINT = re.compile(rb'"?sep=([,;\t|])"?[,;\t|]*[\r\n]', re.IGNORECASE)
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)")
_MOST_RAGGED = 1000
_MOST_EMPTY_CELLS = 50_000_000
_TOO_LONG = f"has a line longer than the limit of {MOST_LINE_BYTES:,} bytes; is it a table, with every quote closed?"


class _Head(NamedTuple):
    separator: str
    headers: list[str]
    above: list[list[str]]
    lines: int
    """Up to the end of the header."""
    width: int
    """Of the data, which may have empty cells at the end that the header lacks, or lack the header's."""
    merit: tuple[int, float, int]
    """Ranks the separators: by known headers, then the share of rows of the usual width, then named columns."""


def decode_text(piece: FilePiece, choice: ColumnChoice) -> Cells:
    """The chosen columns of a delimited file, as text. Its encoding, separator and header row are detected."""
    text = read_text(piece.file, choice.matcher.layout.encoding)
    if not text.data:
        # Spark leaves such parts, but so does an export that failed.
        warning = Problem("is empty; if it should have rows, export it again", piece.file.name)
        return Cells(pa.table({}), np.empty(0, dtype=np.int64), "an empty file", warnings=[warning])
    data = text.data if text.data.endswith(b"\n") else text.data.rstrip(b"\x1a").removesuffix(b"\n") + b"\n"
    first_lines = _first_lines(data, HEADER_ROWS + (choice.matcher.layout.header_row or 0), piece.file)
    head = _find_head(first_lines, choice, piece.file)
    table, lines, faults = _records(data, sum(map(len, first_lines[: head.lines])), head, piece.file)
    _check_quotes(table, lines, faults, head, choice, piece.file)
    is_data = _is_data(table)
    skipped = Counter({"above the header": len(head.above), "empty": int((~is_data).sum())})
    indent = _indent(table, head.headers)
    chosen = choice.choose(head.headers[indent:])
    places = {header: head.headers.index(header, indent) for header in chosen}
    first_column = table[indent]
    table = pa.table([table[place] for place in places.values()], names=list(places))
    if not is_data.all():
        table, first_column, lines = table.filter(is_data), first_column.filter(is_data), lines[is_data]
    where = "header from the job" if choice.matcher.layout.header else f"header in row {head.lines}"
    form = f"text in {text.encoding} with {_SEPARATORS[head.separator]}, {where}"
    title = " ".join(cell for row in head.above for cell in row)
    cells = Cells(table, lines, form, first_column, title, faults=faults, skipped=skipped)
    cells.above, cells.assumes_point = texts_above(head.above, places), head.separator == ","
    if text.doubt and not (all(map(str.isascii, chosen)) and all(map(_is_ascii, table.columns))):
        cells.warnings.append(text.doubt)
    return cells


def _indent(table: pa.Table, headers: list[str]) -> int:
    """The empty columns left of the table, as in a sheet that was saved as text."""
    return next((at for at, header in enumerate(headers) if header.strip() or is_filled(table[at]).any()), 0)


def _is_ascii(cells: pa.ChunkedArray) -> bool:
    return pc.all(pc.string_is_ascii(cells)).as_py() is not False


def _first_lines(data: bytes, count: int, file: File) -> list[bytes]:
    lines: list[bytes] = []
    start = 0
    while start < len(data) and len(lines) < count:
        line = _LINE.match(data, start, start + MOST_LINE_BYTES)
        if line is None:
            raise refusal(_TOO_LONG, file, len(lines) + 1)
        lines.append(line[0])
        start = line.end()
    return lines


def _find_head(lines: list[bytes], choice: ColumnChoice, file: File) -> _Head:
    hint = _EXCEL_HINT.match(lines[0]) if lines else None
    texts = ["\n" if hint and at == 0 else line.decode() for at, line in enumerate(lines)]
    present = [hint[1].decode()] if hint else [mark for mark in _SEPARATORS if any(mark in text for text in texts)]
    # One that is absent stands for a single column, whose numbers may hold commas.
    absent = [] if hint else [mark for mark in _SEPARATORS if mark not in present][:1]
    if choice.matcher.layout.header:
        skipped = choice.matcher.layout.header_row or int(hint is not None)
        return _given_head([*present, *absent], texts, skipped, choice, file)
    heads = [head for mark in (*present, *absent) if (head := _head_with(mark, texts, choice))]
    if not heads:
        row = choice.matcher.layout.header_row
        raise refusal("is empty where the header should be; a row must name the columns", file, row or 1)
    head = max(heads, key=lambda head: head.merit)
    if head.width > MOST_COLUMNS:
        raise refusal(f"has {head.width:,} columns, and the limit is {MOST_COLUMNS:,}; remove the unused ones", file)
    return head


def _given_head(separators: list[str], texts: list[str], skipped: int, choice: ColumnChoice, file: File) -> _Head:
    """For a file whose columns the job names: the separator is the one that gives most rows as many cells."""
    count, shapes = len(choice.matcher.layout.header), []
    for separator in separators:
        records: list[list[str]] = []
        with contextlib.suppress(csv.Error):
            records += (record for record in csv.reader(texts[skipped:], delimiter=separator) if any(record))
        usual = Counter(map(len, records)).most_common(1)
        width = _usual_width(records, count)
        shapes.append((width is not None, width or (usual[0][0] if usual else count), separator))
    fits, width, separator = max(shapes, key=lambda shape: shape[:2])
    headers = stated_headers(choice.matcher.layout.header, count if fits else width, file)
    return _Head(separator, headers, [], skipped, width, (0, 0, 0))


def _head_with(separator: str, texts: list[str], choice: ColumnChoice) -> _Head | None:
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    records, ends = [], []
    with contextlib.suppress(csv.Error):
        for record in reader:
            records.append(list(map(on_one_line, record)))
            ends.append(reader.line_num)
    if row := choice.matcher.layout.header_row:
        at = next((at for at, end in enumerate(ends) if end >= row), None)
    else:
        at = find_header(records, choice.matcher)
    if at is None or not any(records[at]):
        return None
    named = max(position for position, header in enumerate(records[at]) if header) + 1
    below = [record for record in records[at + 1 :] if "".join(record).strip()]
    width = _usual_width(below, named) or len(records[at])
    regular = sum(len(record) == width for record in below) / max(len(below), 1)
    score = choice.matcher.score(records[at])
    merit = (score, regular if named > 1 or score else 0, named)
    return _Head(separator, records[at][:width], records[:at], ends[at], width, merit)


def _usual_width(records: list[list[str]], named: int) -> int | None:
    """The length that most records share, if it covers the `named` columns and adds only empty cells."""
    lengths = Counter(len(record) for record in records if not "".join(record[named:]).strip())
    return next((width for width, count in lengths.items() if width >= named and count > len(records) / 2), None)


def _records(data: bytes, start: int, head: _Head, file: File) -> tuple[pa.Table, Integers, list[Problem]]:
    """Every record below the header as text, the line that each starts on, and those with the wrong length."""
    table, ragged = _parse(data, start, head, file)
    counts: dict[int, int] = {}
    if ragged:
        table, counts = _with_ragged(table, ragged, head)
    lines = head.lines + np.arange(1, table.num_rows + 1)
    if data.find(b'"', start) >= 0 and table.num_rows:
        breaks = sum(pc.count_substring(cells, "\n").to_numpy() for cells in table.columns)
        lines[1:] += np.cumsum(breaks)[:-1]
        # An unclosed quote in the last column swallows the rest of the file without upsetting the count of cells.
        if table[-1][-1].as_py().endswith("\n") and data.count(b'"', start) % 2:
            raise refusal("a double quote is never closed; close or remove it", file, int(lines[-1]))
    for cells in table.columns[len(head.headers) :]:
        counts |= dict.fromkeys(np.flatnonzero(is_filled(cells))[:_MOST_RAGGED].tolist(), head.width)
    return table, lines, [_ragged(count, head, file, int(lines[at])) for at, count in counts.items()]


def _ragged(count: int, head: _Head, file: File, row: int) -> Problem:
    if count >= head.width:
        mend = f"put text and numbers that hold {_SEPARATORS[head.separator]} in double quotes"
    else:
        mend = f"complete it or, if it is a note, set skip_rows = [{row}] for this input"
    return Problem(
        f"has {count} cell{'s' * (count != 1)} where the header has {len(head.headers)}; {mend}", file.name, row
    )


def _parse(data: bytes, start: int, head: _Head, file: File) -> tuple[pa.Table, dict[int, str]]:
    """The records of the right length, and the text of the others by their position."""
    names = [str(position) for position in range(head.width)]
    ragged: dict[int, str] = {}
    if start >= len(data):
        return pa.table({name: pa.array([], pa.string()) for name in names}), ragged
    if _line_count(data) * head.width > len(data) + _MOST_EMPTY_CELLS:
        raise refusal("consists mostly of empty or short lines; remove them", file)

    def note(record: arrow_csv.InvalidRow) -> str:
        ragged[record.number - 1] = record.text
        return "skip" if len(ragged) < _MOST_RAGGED else "error"

    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(start)),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=MOST_LINE_BYTES),
            arrow_csv.ParseOptions(
                delimiter=head.separator, newlines_in_values=True, ignore_empty_lines=False, invalid_row_handler=note
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid as error:
        if len(ragged) >= _MOST_RAGGED:
            counts = {head.lines + at + 1: len(_split(text, head)) for at, text in ragged.items()}
            raise InputError(_ragged(count, head, file, row) for row, count in counts.items()) from None
        if "straddl" in str(error):
            raise refusal(_TOO_LONG, file) from None
        raise
    return table, ragged


def _line_count(data: bytes) -> int:
    """Counts in chunks that stay in the cache. The last byte is always a line feed, so it tells nothing."""
    end = ord("\n" if data.find(b"\n", 0, -1) >= 0 else "\r")
    codes = np.frombuffer(data, np.uint8)
    return sum(int(np.count_nonzero(codes[at : at + 2**18] == end)) for at in range(0, len(codes), 2**18))


def _split(text: str, head: _Head) -> list[str]:
    return next(csv.reader(io.StringIO(text, newline=""), delimiter=head.separator, skipinitialspace=True), [])


def _with_ragged(table: pa.Table, ragged: dict[int, str], head: _Head) -> tuple[pa.Table, dict[int, int]]:
    """Puts them back, cut or padded, as one may yet prove a totals row. Gives the lengths that are wrong."""
    records = {at: _split(text, head) for at, text in ragged.items()}
    padded = [(record + [""] * head.width)[: head.width] for record in records.values()]
    extra = pa.table([pa.array(cells, pa.string()) for cells in zip(*padded, strict=True)], names=table.column_names)
    regular_places = np.delete(np.arange(table.num_rows + len(records)), list(records))
    places = np.concatenate([regular_places, list(records)])
    right = (head.width, len(head.headers))
    wrong = {at: len(record) for at, record in records.items() if len(record) not in right and "".join(record).strip()}
    return pa.concat_tables([table, extra]).take(np.argsort(places)), wrong


def _check_quotes(
    table: pa.Table, lines: Integers, faults: list[Problem], head: _Head, choice: ColumnChoice, file: File
) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    spans = np.append(np.diff(lines) > 1, True)[: len(lines)]
    doubted = np.flatnonzero(spans & ~np.isin(lines, choice.matcher.layout.keep_rows))
    is_ragged = np.isin(lines[doubted], [fault.row or 0 for fault in faults])
    if len(doubted) and (at := swallowing_row(table.take(doubted), is_ragged, head.separator)) is not None:
        row = int(lines[doubted[at]])
        reason = "a double quote is never closed in this row, and takes in the next; close or remove it"
        mend = f", or set keep_rows = [{row}] for this input if it is one cell of several lines"
        raise refusal(reason + mend * (not is_ragged[at]), file, row)


def _is_data(table: pa.Table) -> Flags:
    is_data = np.zeros(table.num_rows, dtype=np.bool_)
    for cells in table.columns:
        if is_data.all():
            break
        is_data |= is_filled(cells)
    return is_data
