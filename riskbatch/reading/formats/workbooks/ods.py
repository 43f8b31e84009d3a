"""The sheets of an OpenDocument spreadsheet.

The XML is streamed, so that a row that is repeated a million times is counted before it is copied.
"""

import re
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from xml.etree.ElementTree import Element, iterparse

import pyarrow as pa

from riskbatch.reading.formats.cells import refusal
from riskbatch.reading.formats.progress import report_rows
from riskbatch.reading.formats.workbooks.number_formats import Display, currency_in
from riskbatch.reading.formats.workbooks.sheets import STORED, Contents, Merged, Sheet, Stored, iso_date, stored_table
from riskbatch.storage.files import File
from riskbatch.tables.limits import MOST_COLUMNS, MOST_LINE_BYTES, oversize

_OFFICE, _TABLE, _TEXT, _STYLE, _NUMBER = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "table", "text", "style", "datastyle")
)
_CALC_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_CELLS = (f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell")
_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|Err:\d+")
_APPENDED_UNIT = re.compile(r"(?i)(%|bp)s?\s*$")
_CELL_BYTES = 64
"""What a repeated cell counts as against the limit on packing: about its length if it were written out."""
_BATCH_CELLS = 100_000
_MOST_ROWS = 2**24


@dataclass
class _Sheet:
    title: str
    is_visible: bool
    contents: Contents

    def top(self, rows: int) -> Contents:
        """All the cells."""
        return self.contents

    def columns(self, places: Collection[int]) -> Contents:
        """All the cells."""
        return self.contents


def ods_sheets(archive: zipfile.ZipFile, file: File) -> list[Sheet]:
    """The document's sheets, in order, all read at once."""
    names = archive.namelist()
    if "META-INF/manifest.xml" in names and b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise refusal("is a password-protected workbook, which is not read; save a copy without the password", file)
    reader = _Reader(file)
    for member in ["styles.xml"] * ("styles.xml" in names) + ["content.xml"]:
        with archive.open(member) as stream:
            for _, element in iterparse(stream):
                if handle := reader.handlers.get(element.tag):
                    handle(element)
                    element.clear()
    return [replace(sheet, contents=replace(sheet.contents, displays=list(reader.displays))) for sheet in reader.sheets]


class _Reader:
    """Takes a document's styles, columns, rows and tables as each one ends."""

    def __init__(self, file: File) -> None:
        self.file = file
        self.sheets: list[_Sheet] = []
        self.displays = {Display(): 0}
        self.handlers = {
            f"{_NUMBER}number-style": self._number_style,
            f"{_NUMBER}currency-style": self._number_style,
            f"{_STYLE}style": self._style,
            f"{_TABLE}table-column": self._column,
            f"{_TABLE}table-row": self._row,
            f"{_TABLE}table": self._table,
        }
        self._by_style: dict[str | None, Display] = {}
        self._hidden_styles: set[str | None] = set()
        self._data_styles: dict[str | None, str | None] = {}
        self._unpacked = 0
        self._begin_sheet()

    def _begin_sheet(self) -> None:
        self._contents = Contents(STORED.empty_table(), [])
        self._cells: list[tuple[int, int, int, str, int]] = []
        self._column_styles: list[str | None] = []
        self._rows = 0

    def _number_style(self, style: Element) -> None:
        number, shown = style.find(f"{_NUMBER}number"), " ".join(style.itertext())
        is_plain = number is not None and len(style) == 1 and number.get(f"{_NUMBER}grouping") != "true"
        digits = int(number.get(f"{_NUMBER}min-integer-digits", 0)) if number is not None and is_plain else 0
        unit = _APPENDED_UNIT.search(shown)
        display = Display(unit=unit[1].lower() if unit else "", digits=min(digits, 99), currency=currency_in(shown))
        self._by_style[style.get(f"{_STYLE}name")] = display

    def _style(self, style: Element) -> None:
        name = style.get(f"{_STYLE}name")
        inherited = self._data_styles.get(style.get(f"{_STYLE}parent-style-name", ""))
        self._data_styles[name] = style.get(f"{_STYLE}data-style-name", inherited)
        if any(own.get(f"{_TABLE}display") == "false" for own in style):
            self._hidden_styles.add(name)

    def _column(self, column: Element) -> None:
        count = min(_repeats(column, "columns-repeated"), MOST_COLUMNS - len(self._column_styles))
        self._column_styles += [column.get(f"{_TABLE}default-cell-style-name")] * count

    def _row(self, row: Element) -> None:
        first, count = self._rows + 1, _repeats(row, "rows-repeated")
        self._rows += count
        cells = list(self._filled_cells(row, first))
        if not cells:
            return
        self._count(count * sum(_CELL_BYTES + len(cell[2]) for cell in cells))
        if self._rows > _MOST_ROWS:
            raise refusal(f"has cells below row {_MOST_ROWS:,}, where a sheet ends; save it as CSV", self.file)
        self._contents.hides_rows |= row.get(f"{_TABLE}visibility") in ("collapse", "filter")
        self._cells += [(number, *cell) for number in range(first, first + count) for cell in cells]
        if len(self._cells) >= _BATCH_CELLS:
            self._store()
            report_rows(self.file.name, self._rows)

    def _count(self, size: int) -> None:
        self._unpacked += size
        if reason := oversize(self._unpacked, self.file.size):
            raise refusal(reason, self.file)

    def _filled_cells(self, row: Element, number: int) -> Iterator[tuple[int, int, str, int]]:
        place = 0
        for cell in (cell for cell in row if cell.tag in _CELLS):
            first, place = place, place + _repeats(cell, "columns-repeated")
            # What a merge covers is not shown, and Excel would have dropped it.
            if cell.tag != _CELLS[0] or (value := self._value(cell)) is None:
                continue
            if place > MOST_COLUMNS:
                reason = f"has {place:,} columns, and the limit is {MOST_COLUMNS:,}; remove the unused ones"
                raise refusal(reason, self.file, number)
            height, width = _repeats(cell, "rows-spanned"), _repeats(cell, "columns-spanned")
            if height * width > 1:
                self._contents.merged.append(Merged(number, number + height - 1, first, first + width - 1))
            kind, text = value
            for own in range(first, place):  # Repeated cells may each have their column's style.
                display = self._display(cell, own) if kind == Stored.NUMBER else Display()
                yield own, kind, text, self.displays.setdefault(display, len(self.displays))

    def _value(self, cell: Element) -> tuple[Stored, str] | None:
        kind, formula = cell.get(f"{_OFFICE}value-type"), cell.get(f"{_TABLE}formula")
        shown = self._shown(cell)
        if cell.get(_CALC_TYPE) == "error" or (formula and _ERROR.fullmatch(shown)):
            return Stored.ERROR, shown or "#N/A"
        if kind in ("float", "percentage", "currency") and (number := cell.get(f"{_OFFICE}value")):
            return Stored.NUMBER, number
        if kind == "date":
            return Stored.DATE, iso_date(cell.get(f"{_OFFICE}date-value", shown))
        if kind == "time":
            return Stored.TEXT, cell.get(f"{_OFFICE}time-value", shown)
        if kind == "boolean":
            return Stored.TEXT, str(cell.get(f"{_OFFICE}boolean-value") in ("true", "1"))
        if formula and kind != "string" and not len(cell):
            return Stored.UNCALCULATED, formula.removeprefix("of:")
        text = cell.get(f"{_OFFICE}string-value") or shown
        return (Stored.TEXT, text) if text else None

    def _display(self, cell: Element, place: int) -> Display:
        """From the cell's style or, where it has none that is known, from the text that it shows."""
        if cell.get(f"{_OFFICE}value-type") == "percentage":
            return Display(is_percent=True)
        by_column = self._column_styles[place] if place < len(self._column_styles) else None
        style = self._data_styles.get(cell.get(f"{_TABLE}style-name", by_column))
        if (display := self._by_style.get(style)) is None:
            shown = self._shown(cell)
            is_padded = shown.startswith("0") and shown.isdecimal()
            # A percent sign of unknown origin may have scaled the number, unless the digits are the number's own.
            unit = _APPENDED_UNIT.search(shown)
            if unit and unit[1] == "%" and not _shows(shown, float(cell.attrib[f"{_OFFICE}value"])):
                return Display(is_percent=True)
            currency = None if shown[-1:].isdecimal() and shown[:1].isdecimal() else currency_in(shown)
            display = Display(unit=unit[1].lower() if unit else "", digits=len(shown) * is_padded, currency=currency)
        code = cell.get(f"{_OFFICE}currency")
        return display._replace(currency=code) if code else display

    def _shown(self, cell: Element) -> str:
        return "\n".join(self._text(part) for part in cell if part.tag == f"{_TEXT}p")

    def _text(self, element: Element) -> str:
        if element.tag == f"{_TEXT}s":
            spaces = min(int(element.get(f"{_TEXT}c", 1)), MOST_LINE_BYTES)
            self._count(spaces)
            return " " * spaces
        if element.tag in (f"{_TEXT}tab", f"{_TEXT}line-break"):
            return "\t" if element.tag == f"{_TEXT}tab" else "\n"
        return (element.text or "") + "".join(self._text(part) + (part.tail or "") for part in element)

    def _store(self) -> None:
        self._contents.cells = pa.concat_tables([self._contents.cells, stored_table(self._cells)])
        self._cells = []

    def _table(self, table: Element) -> None:
        self._store()
        is_visible = table.get(f"{_TABLE}style-name", "") not in self._hidden_styles
        self.sheets.append(_Sheet(table.get(f"{_TABLE}name", ""), is_visible, self._contents))
        self._begin_sheet()


def _repeats(element: Element, attribute: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{attribute}", 1)), 1)


def _shows(shown: str, value: float) -> bool:
    """Whether the digits shown are nearer to the value than to a hundred times it."""
    digits = re.search(r"\d+(?:[.,]\d+)?", shown)
    number = float(digits[0].replace(",", ".")) if digits else abs(value)
    return abs(number - abs(value)) <= abs(number - 100 * abs(value))
