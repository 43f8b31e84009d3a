"""Excel workbooks. A cell becomes text that says exactly what the sheet holds."""

import contextlib
import datetime
import io
import posixpath
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from riskbatch.errors import InputError, Problem
from riskbatch.reading.formats.cells import Cells, ColumnChoice, FilePiece, refusal
from riskbatch.reading.headers import find_header, folded
from riskbatch.storage.files import File, open_file
from riskbatch.tables.checks import suggestion
from riskbatch.tables.limits import HEADER_ROWS, oversize

_SHEET_ROWS = 2**20
_CHUNK_BYTES, _OVERLAP = 2**22, 512
_LINK_ID = "{http://schemas.openxmlformats.org/officeDocument/2006/relationships}id"
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row [^>]*hidden="(?:1|true)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_APPENDED_UNIT = re.compile(r'(?i)["\\] ?(%|b\\?p)')
_NO_VALUE = "is a formula that was never calculated; open the workbook in a spreadsheet program and save it"


class SheetError(InputError):
    """It is unclear which sheet to read. `sheets` are the candidates, the likeliest first."""

    def __init__(self, problems: Sequence[Problem], sheets: Sequence[str] = ()) -> None:
        super().__init__(problems)
        self.sheets = sheets


class _Head(NamedTuple):
    sheet: Any
    headers: list[str]
    above: list[list[str]]
    indent: int
    """The empty columns left of the table."""


class _Markup(NamedTuple):
    """What openpyxl's streaming reader does not tell."""

    merged: set[str]
    hides_rows: bool
    has_formulas: bool


def decode_workbook(piece: FilePiece, choice: ColumnChoice) -> Cells:
    """The chosen columns of one sheet, as text. Raises `SheetError` if it is unclear which sheet to read."""
    if reason := oversize(piece.file.size, piece.file.size):
        raise refusal(reason, piece.file)
    with open_file(piece.file.url) as stream:
        data = stream.read()
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if reason := oversize(sum(member.file_size for member in archive.infolist()), len(data)):
            raise refusal(reason, piece.file)
        if "xl/workbook.xml" not in archive.namelist():
            raise refusal("is a zip archive, but no xlsx workbook; unpack it, or save it as xlsx or CSV", piece.file)
        # Libraries that write formulas store 0 as their value, and ask for a calculation on opening.
        is_uncalculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    with _opened(data, values=True) as book:
        head, remarks = _choose_sheet(book, choice, piece.file)
        sheet = _Sheet(head, choice.choose(head.headers), piece.file)
        markup = _markup(data, head.sheet.title)
        sheet.read(doubts_zero=is_uncalculated)
    if markup.has_formulas and sheet.valueless:
        with _opened(data, values=False) as book:
            sheet.find_formulas(book[head.sheet.title])
    sheet.fill_merged(markup.merged)
    if markup.hides_rows:
        remarks.append(Problem("has hidden or filtered rows, and they are read too; delete any that must not count"))
    cells = sheet.cells()
    cells.warnings += [Problem(remark.reason, piece.file.name) for remark in remarks]
    return cells


@contextlib.contextmanager
def _opened(data: bytes, *, values: bool) -> Iterator[Any]:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values, keep_links=False)
            with contextlib.closing(book):
                yield book
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, SyntaxError) as error:
            raise OSError(str(error)) from error


def _rows(sheet: Any, first: int = 1) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Many programs state a wrong size, at which the reading would stop.
    return islice(sheet.iter_rows(min_row=first), _SHEET_ROWS)


def _head(sheet: Any, choice: ColumnChoice) -> _Head | None:
    stated = choice.matcher.layout.header_row
    rows = [[_text(cell) for cell in row] for row in islice(_rows(sheet), (stated or 0) + HEADER_ROWS)]
    at = stated - 1 if stated else find_header(rows, choice.matcher)
    if at is None or at >= len(rows) or not any(rows[at]):
        return None
    indent = min(next(place for place, cell in enumerate(row) if cell) for row in rows[at:] if any(row))
    return _Head(sheet, rows[at][indent:], rows[:at], indent)


def _choose_sheet(book: Any, choice: ColumnChoice, file: File) -> tuple[_Head, list[Problem]]:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    wanted = choice.matcher.layout.sheet
    if wanted is None:
        titles = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    elif not (titles := [title for title in sheets if folded(title) == folded(wanted)]):
        raise refusal(f"has no sheet {wanted!r}; {suggestion(wanted, sheets)}", file)
    heads = [head for title in titles if (head := _head(sheets[title], choice))]
    fitting = heads if len(heads) == 1 else [head for head in heads if choice.matcher.fits(head.headers)]
    listed = ", ".join(repr(title) + " (hidden)" * (sheets[title].sheet_state != "visible") for title in sheets)
    if not heads:
        raise refusal(f"has no header where one should be; its sheets are {listed}", file)
    if len(fitting) != 1:
        ranked = [head.sheet.title for head in sorted(heads, key=lambda head: -choice.matcher.score(head.headers))]
        reason = f'has the sheets {listed}; choose one, as in sheet = "{ranked[0]}", for this input'
        raise SheetError([Problem(reason, file.name)], ranked)
    title = fitting[0].sheet.title
    if wanted is None and (len(heads) > 1 or len(titles) < len(sheets)):
        reason = f'only {title!r} is read of the sheets {listed}; confirm that with sheet = "{title}" for this input'
        return fitting[0], [Problem(reason)]
    return fitting[0], []


def _sheet_member(archive: zipfile.ZipFile, title: str) -> str:
    """The name in the archive of a sheet's XML, which openpyxl keeps private."""
    listed = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind("{*}sheets/{*}sheet")
    link_ids = {sheet.get("name"): sheet.get(_LINK_ID) for sheet in listed}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    # A target is relative to xl/, unless it starts with a slash.
    return posixpath.normpath(posixpath.join("/xl", targets[link_ids[title]])).lstrip("/")


def _markup(data: bytes, title: str) -> _Markup:
    merged: set[str] = set()
    hides_rows = has_formulas = False
    text = b""
    with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open(_sheet_member(archive, title)) as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            text = text[-_OVERLAP:] + chunk
            if b"mergeCell " in text:
                merged.update(area.decode() for area in _MERGED.findall(text))
            hides_rows |= b"hidden=" in text and bool(_HIDDEN_ROW.search(text))
            has_formulas = has_formulas or bool(_FORMULA.search(text))
    return _Markup(merged, hides_rows, has_formulas)


@lru_cache(maxsize=256)
def _display(number_format: str) -> tuple[bool, str, int]:
    """Whether a format shows hundredths as percent, the unit that it only appends, and the digits it pads to."""
    is_percent = "%" in _LITERALS.sub("", number_format)
    appended = _APPENDED_UNIT.search(number_format.partition(";")[0])
    unit = appended[1].replace("\\", "").lower() if appended else ""
    return is_percent, unit, len(number_format) if set(number_format) == {"0"} else 0


def _is_number(cell: Any) -> bool:
    return type(cell.value) in (int, float)


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if not _is_number(cell):
        return str(value)
    is_percent, unit, digits = _display(cell.number_format or "")
    if is_percent:
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    return (f"{int(value):0{digits}d}" if float(value).is_integer() else repr(value)) + unit


class _Sheet:
    """The chosen columns of one sheet, gathered row by row."""

    def __init__(self, head: _Head, chosen: list[str], file: File) -> None:
        self.head, self.file = head, file
        self.places = {head.indent + head.headers.index(header): header for header in chosen}
        self.first_place = head.indent
        self.texts: dict[int, list[str]] = {place: [] for place in (self.first_place, *self.places)}
        self.numeric: dict[int, list[bool]] = {place: [] for place in self.texts}
        self.rows: list[int] = []
        self.valueless: set[tuple[int, int]] = set()
        self.faults: list[Problem] = []

    def read(self, *, doubts_zero: bool) -> None:
        """Gathers the rows below the header that are not empty.

        With `doubts_zero`, a 0 may be an uncalculated formula.
        """
        from openpyxl.cell.read_only import EMPTY_CELL

        first = len(self.head.above) + 2
        for number, row in enumerate(_rows(self.head.sheet, first), first):
            cells = {place: row[place] if place < len(row) else EMPTY_CELL for place in self.texts}
            for place, cell in cells.items():
                is_blank = cell.value is None and cell is not EMPTY_CELL and cell.data_type == "n"
                if place in self.places and (is_blank or (doubts_zero and cell.value == 0)):
                    self.valueless.add((number, place))
            if any(cell.value is not None and str(cell.value).strip() for cell in row):
                self.rows.append(number)
                for place, cell in cells.items():
                    self._add(cell, place)

    def _add(self, cell: Any, place: int) -> None:
        self.texts[place].append(_text(cell))
        self.numeric[place].append(_is_number(cell))
        if cell.data_type == "e":
            self._fault("is a spreadsheet error; mend the formula", self.rows[-1], place, cell.value)
        elif isinstance(cell.value, datetime.date | datetime.time):
            mend = f'give times in years and ids as text, or set ignore = ["{self.places.get(place)}"] for this input'
            self._fault(f"is a date; {mend}", self.rows[-1], place, str(cell.value))

    def _fault(self, reason: str, row: int, place: int, value: str | None = None) -> None:
        if place in self.places:
            self.faults.append(Problem(reason, self.file.name, row, None, self.places[place], value and repr(value)))

    def find_formulas(self, sheet: Any) -> None:
        """Notes a fault for each cell without a value that is a formula in `sheet`, opened with its formulas."""
        for number, row in enumerate(_rows(sheet), 1):
            for place in self.places:
                if (number, place) in self.valueless and row[place].data_type == "f":
                    self._fault(_NO_VALUE, number, place, str(getattr(row[place].value, "text", row[place].value)))

    def fill_merged(self, areas: set[str]) -> None:
        """Copies a label that is merged down several rows into each.

        A number so merged is a fault, as it might be each row's or their sum.
        """
        from openpyxl.utils.cell import range_boundaries

        rows = np.array(self.rows)
        for area in sorted(areas):
            column, top, _, bottom = range_boundaries(area)
            place = column - 1
            start, stop = np.searchsorted(rows, [top, bottom + 1])
            if place in self.places and stop - start > 1 and rows[start] == top:
                self.texts[place][start:stop] = [self.texts[place][start]] * (stop - start)
                if self.numeric[place][start]:
                    self._fault(f"is a number merged over {area}; unmerge it and fill each row", top, place)

    def cells(self) -> Cells:
        """What has been gathered, under the sheet's headers."""
        texts = {place: pa.chunked_array([cells], pa.string()) for place, cells in self.texts.items()}
        above = len(self.head.above)
        empty = self.rows[-1] - above - 1 - len(self.rows) if self.rows else 0
        return Cells(
            pa.table({header: texts[place] for place, header in self.places.items()}),
            np.array(self.rows, dtype=np.int64),
            form=f"xlsx, sheet {self.head.sheet.title!r}, header in row {above + 1}",
            first_column=texts[self.first_place],
            title=" ".join(cell for row in self.head.above for cell in row),
            assumes_point=False,
            numeric={header: np.array(self.numeric[place], dtype=np.bool_) for place, header in self.places.items()},
            faults=self.faults,
            skipped=Counter({"above the header": above, "empty": empty}),
        )
