"""The table on a sheet of an xlsx, xls or ods workbook. A cell becomes text that says exactly what the sheet holds."""

import contextlib
import io
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from riskbatch.arrays import Integers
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
from riskbatch.reading.formats.workbooks.ods import ods_sheets
from riskbatch.reading.formats.workbooks.sheets import Merged, Sheet, Stored, as_shown
from riskbatch.reading.formats.workbooks.xls import xls_sheets
from riskbatch.reading.formats.workbooks.xlsx import xlsx_sheets
from riskbatch.reading.headers import find_header, folded
from riskbatch.storage.files import File, open_file
from riskbatch.tables.checks import suggestion
from riskbatch.tables.limits import HEADER_ROWS, MOST_COLUMNS, oversize

_NO_VALUE = "is a formula that was never calculated; open the workbook in a spreadsheet program and save it"
_HIDDEN_ROWS = "has hidden or filtered rows, and they are read too; delete any that must not count"
_NUMBER_KINDS = ("number", "integer")


class SheetError(InputError):
    """It is unclear which sheet to read. `sheets` are the candidates, the likeliest first."""

    def __init__(self, problems: Sequence[Problem], sheets: Sequence[str] = ()) -> None:
        super().__init__(problems)
        self.sheets = sheets


class _Head(NamedTuple):
    sheet: Sheet
    headers: list[str]
    above: list[list[str]]
    row: int
    """The header's row, or 0 if the job gives the names."""
    indent: int
    """The empty columns left of the table."""


def decode_workbook(piece: FilePiece, choice: ColumnChoice) -> Cells:
    """The chosen columns of one sheet, as text. Raises `SheetError` if it is unclear which sheet to read."""
    with _opened(piece) as sheets:
        head, remarks = _choose_sheet(sheets, choice, piece.file)
        places = {header: head.indent + head.headers.index(header) for header in choice.choose(head.headers)}
        contents = head.sheet.columns({head.indent, *places.values()})
        body = _Body(as_shown(contents), head, piece.file)
    cells = body.cells(places, _kinds(head.headers, choice), contents.merged)
    cells.above = texts_above(_spread_across(head.above, contents.merged), places)
    where = f"header in row {head.row}" if head.row else "header from the job"
    cells.form = f"{piece.format}, sheet {head.sheet.title!r}, {where}"
    cells.warnings += [Problem(remark, piece.file.name) for remark in remarks + [_HIDDEN_ROWS] * contents.hides_rows]
    return cells


@contextlib.contextmanager
def _opened(piece: FilePiece) -> Iterator[list[Sheet]]:
    file = piece.file
    if reason := oversize(file.size, file.size):
        raise refusal(reason, file)
    with open_file(file.url) as stream:
        data = stream.read()
    try:
        if piece.format == "xls":
            yield xls_sheets(data, file)
            return
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if reason := oversize(sum(member.file_size for member in archive.infolist()), len(data)):
                raise refusal(reason, file)
            yield (ods_sheets if piece.format == "ods" else xlsx_sheets)(archive, file)
    except InputError:
        raise
    except (LookupError, ValueError, SyntaxError, OverflowError, RuntimeError) as error:  # All mean a damaged file.
        raise OSError(str(error)) from error


def _spread_across(rows: list[list[str]], areas: list[Merged]) -> list[list[str]]:
    """The first rows of a sheet, with a cell that is merged across columns in each of them."""
    rows = [list(row) for row in rows]
    for area in (area for area in areas if area.top <= len(rows) and area.left < len(rows[area.top - 1])):
        row, stop = rows[area.top - 1], min(area.right + 1, MOST_COLUMNS)
        row[area.left : stop] = [row[area.left]] * (stop - area.left)
    return rows


def _kinds(headers: list[str], choice: ColumnChoice) -> dict[str, str]:
    """By header, the kind of the column of ours that it stands for."""
    schema, named = choice.matcher.schema, choice.matcher.match(headers).headers
    if schema.matrix:
        return dict.fromkeys(headers[1:], "number") | dict.fromkeys(headers[:1], "text")
    return {header: column.kind for name, header in named.items() if (column := schema.column(name))}


def _top_rows(sheet: Sheet, count: int, file: File) -> list[list[str]]:
    contents = sheet.top(count)
    cells = contents.cells.filter((pc.field("row") <= count) & (pc.field("kind") != int(Stored.UNCALCULATED)))
    cells = as_shown(replace(contents, cells=cells))
    if (width := (pc.max(cells["place"]).as_py() or 0) + 1) > MOST_COLUMNS:
        raise refusal(f"has {width:,} columns, and the limit is {MOST_COLUMNS:,}; remove the unused ones", file)
    rows: list[list[str]] = [[] for _ in range(pc.max(cells["row"]).as_py() or 0)]
    for number, place, text in zip(*(cells[name].to_pylist() for name in ("row", "place", "text")), strict=True):
        row = rows[number - 1]
        row += [""] * (place + 1 - len(row))
        row[place] = on_one_line(text)
    return rows


def _head(sheet: Sheet, choice: ColumnChoice, file: File) -> _Head | None:
    layout = choice.matcher.layout
    rows = _top_rows(sheet, (layout.header_row or 0) + HEADER_ROWS, file)
    if not any(map(any, rows)):
        return None
    if choice.matcher.layout.header and not layout.header_row:
        width = max(map(len, rows))
        # An empty first column is the table's own if the job has a name for it.
        indent = 0 if width == len(choice.matcher.layout.header) else _indent(rows)
        return _Head(sheet, [""] * (width - indent), [], 0, indent)
    at = layout.header_row - 1 if layout.header_row else find_header(rows, choice.matcher)
    if at is None or at >= len(rows) or not any(rows[at]):
        return None
    indent = _indent(rows[at:])
    return _Head(sheet, rows[at][indent:], rows[:at], at + 1, indent)


def _indent(rows: list[list[str]]) -> int:
    return min(next(place for place, cell in enumerate(row) if cell) for row in rows if any(row))


def _choose_sheet(book: list[Sheet], choice: ColumnChoice, file: File) -> tuple[_Head, list[str]]:
    """The head of the sheet to read, and warnings about the choice."""
    sheets = {sheet.title: sheet for sheet in book}
    wanted, names = choice.matcher.layout.sheet, choice.matcher.layout.header
    if wanted is None:
        titles = [title for title, sheet in sheets.items() if sheet.is_visible]
    elif not (titles := [title for title in sheets if folded(title) == folded(wanted)]):
        raise refusal(f"has no sheet {wanted!r}; {suggestion(wanted, sheets)}", file)
    heads = [head for title in titles if (head := _head(sheets[title], choice, file))]
    fitting = heads if len(heads) == 1 or names else [head for head in heads if choice.matcher.fits(head.headers)]
    listed = ", ".join(repr(title) + " (hidden)" * (not sheet.is_visible) for title, sheet in sheets.items())
    if not heads:
        raise refusal(f"has no header where one should be; its sheets are {listed}", file)
    if len(fitting) != 1:
        ranked = [head.sheet.title for head in sorted(heads, key=lambda head: -choice.matcher.score(head.headers))]
        reason = f"has the sheets {listed}; choose one, as in sheet = {_quoted(ranked[0])}, for this input"
        raise SheetError([Problem(reason, file.name)], ranked)
    head, title = fitting[0], fitting[0].sheet.title
    if names:
        head = head._replace(headers=stated_headers(names, len(head.headers), file))
    if wanted is None and (len(heads) > 1 or len(titles) < len(sheets)):
        mend = f"confirm that with sheet = {_quoted(title)} for this input"
        return head, [f"only {title!r} is read of the sheets {listed}; {mend}"]
    return head, []


def _quoted(title: str) -> str:
    return '"{}"'.format(title.replace("\\", "\\\\").replace('"', '\\"'))


class _Body:
    """The rows below a sheet's header that are not empty."""

    def __init__(self, shown: pa.Table, head: _Head, file: File) -> None:
        self.head, self.file = head, file
        self.shown = shown.filter(pc.field("row") > head.row)
        self.cell_rows, self.cell_places, self.kinds = (self.shown[n].to_numpy() for n in ("row", "place", "kind"))
        self.rows = np.unique(self.cell_rows[is_filled(self.shown["text"]) & (self.kinds != Stored.UNCALCULATED)])
        self.faults: list[Problem] = []

    def cells(self, places: dict[str, int], kinds: dict[str, str], merged: list[Merged]) -> Cells:
        """The columns at `places` under their headers. `kinds` says what we read each as."""
        above = len(self.head.above)
        empty = int(self.rows[-1]) - self.head.row - len(self.rows) if len(self.rows) else 0
        cells = Cells(
            pa.table({}),
            self.rows,
            form="",
            first_column=self._take("text", self._sources(self.head.indent)).fill_null(""),
            title=" ".join(cell for row in self.head.above for cell in row),
            assumes_point=False,
            faults=self.faults,
            skipped=Counter({"above the header": above, "empty": empty}),
        )
        columns = {}
        for header, place in places.items():
            sources = self._sources(place)
            self._find_faults(header, place, kinds.get(header))
            self._fill_merged(sources, [area for area in merged if area.left == place], header, kinds.get(header))
            own_kinds = np.append(self.kinds, Stored.TEXT)[sources]
            columns[header] = self._take("text", sources).fill_null("")
            cells.numeric[header], cells.dates[header] = own_kinds == Stored.NUMBER, own_kinds == Stored.DATE
            if (currencies := self._take("currency", sources)).null_count < len(sources):
                cells.currencies[header] = currencies
        cells.table = pa.table(columns)
        return cells

    def _sources(self, place: int) -> Integers:
        """For each row, which of the sheet's cells it has in a column; -1 for none."""
        own = np.flatnonzero((self.cell_places == place) & (self.kinds != Stored.UNCALCULATED))
        own = own[np.isin(self.cell_rows[own], self.rows)]
        sources = np.full(len(self.rows), -1)
        sources[np.searchsorted(self.rows, self.cell_rows[own])] = own
        return sources

    def _take(self, name: str, sources: Integers) -> pa.ChunkedArray:
        return pa.chunked_array([self.shown[name].take(pa.array(sources, mask=sources < 0)).combine_chunks()])

    def _find_faults(self, header: str, place: int, kind: str | None) -> None:
        reasons = {Stored.ERROR: "is a spreadsheet error; mend the formula", Stored.UNCALCULATED: _NO_VALUE}
        if kind == "text":  # A spreadsheet makes a date of an id such as 3-1.
            mend = f"store ids and labels as text, or set ignore = [{_quoted(header)}] for this input"
            reasons[Stored.DATE] = f"is a date; {mend}"
        faulty = self.shown.filter((self.cell_places == place) & np.isin(self.kinds, list(reasons)))
        for row, own, text in zip(*(faulty[name].to_pylist() for name in ("row", "kind", "text")), strict=True):
            self.faults.append(Problem(reasons[own], self.file.name, row, None, header, repr(text)))

    def _fill_merged(self, sources: Integers, areas: list[Merged], header: str, kind: str | None) -> None:
        """Gives a label that is merged down several rows to each.

        A number so merged is a fault, also if stored as text, as it might be each row's or their sum.
        """
        for area in areas:
            start, stop = np.searchsorted(self.rows, [area.top, area.bottom + 1])
            if stop - start < 2 or self.rows[start] != area.top or (source := int(sources[start])) < 0:
                continue
            sources[start:stop] = source
            is_typed_number = kind in _NUMBER_KINDS and any(map(str.isdigit, self.shown["text"][source].as_py()))
            if self.kinds[source] == Stored.NUMBER or (self.kinds[source] == Stored.TEXT and is_typed_number):
                name = f"{_letters(area.left)}{area.top}:{_letters(area.right)}{area.bottom}"
                reason = f"is a number merged over {name}; unmerge it and fill each row"
                self.faults.append(Problem(reason, self.file.name, area.top, None, header))


def _letters(place: int) -> str:
    return (_letters(place // 26 - 1) if place >= 26 else "") + chr(ord("A") + place % 26)
