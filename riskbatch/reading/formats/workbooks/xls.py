"""The sheets of an Excel 97-2003 workbook, read by xlrd."""

import io
from collections.abc import Collection, Iterator
from typing import Any

from riskbatch.reading.formats.cells import refusal
from riskbatch.reading.formats.workbooks.number_formats import built_in_format, display_of
from riskbatch.reading.formats.workbooks.sheets import Contents, Merged, Sheet, Stored, stored_table
from riskbatch.storage.files import File
from riskbatch.tables.limits import oversize

_LOCKED = "is a password-protected workbook, which is not read; save a copy without the password"
_ENCRYPTED_PART = "EncryptedPackage".encode("utf-16-le")


def xls_sheets(data: bytes, file: File) -> list[Sheet]:
    """The workbook's sheets, in order. Raises `InputError` if it has a password, or if xlrd is not installed."""
    if _ENCRYPTED_PART in data:
        raise refusal(_LOCKED, file)
    try:
        import xlrd
    except ImportError:
        reason = "is an old (xls) workbook; install riskbatch[xls] to read it, on the workers too, or save it as xlsx"
        raise refusal(reason, file) from None
    try:
        book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
    except MemoryError:
        raise
    except Exception as error:  # xlrd meets damage with whatever its next line raises.
        if "encrypted" in str(error):
            raise refusal(_LOCKED, file) from None
        raise OSError("it is damaged, or another kind of Office document") from error
    return [_Sheet(book, sheet, file) for sheet in book.sheets()]


class _Sheet:
    def __init__(self, book: Any, sheet: Any, file: File) -> None:
        self.book, self.sheet, self.file = book, sheet, file
        self.title: str = sheet.name
        self.is_visible: bool = sheet.visibility == 0

    def top(self, rows: int) -> Contents:
        """The cells of the first `rows` rows."""
        return self._contents(min(rows, self.sheet.nrows), None)

    def columns(self, places: Collection[int]) -> Contents:
        """The cells of these columns, and the first filled cell of every row."""
        return self._contents(self.sheet.nrows, set(places))

    def _contents(self, rows: int, places: set[int] | None) -> Contents:
        cells = [cell for row in range(rows) for cell in self._cells(row, places)]
        if reason := oversize(sum(len(cell[3]) for cell in cells), self.file.size):
            raise refusal(reason, self.file)
        codes = {key: known.format_str for key, known in self.book.format_map.items()}
        return Contents(
            stored_table(cells),
            [display_of(codes.get(own.format_key) or built_in_format(own.format_key)) for own in self.book.xf_list],
            counts_from_1904=self.book.datemode == 1,
            merged=[Merged(top + 1, bottom, left, stop - 1) for top, bottom, left, stop in self.sheet.merged_cells],
            hides_rows=any(row.hidden for row in self.sheet.rowinfo_map.values()),
        )

    def _cells(self, row: int, places: set[int] | None) -> Iterator[tuple[int, int, int, str, int]]:
        import xlrd

        is_filled = False
        for place, (kind, value) in enumerate(zip(self.sheet.row_types(row), self.sheet.row_values(row), strict=True)):
            if value == "" or (is_filled and places is not None and place not in places):
                continue
            is_filled = is_filled or bool(str(value).strip())
            if kind in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
                yield row + 1, place, Stored.NUMBER, repr(value), self.sheet.cell_xf_index(row, place)
            elif kind == xlrd.XL_CELL_ERROR:
                yield row + 1, place, Stored.ERROR, xlrd.error_text_from_code.get(value, "#N/A"), 0
            else:
                yield row + 1, place, Stored.TEXT, str(bool(value)) if kind == xlrd.XL_CELL_BOOLEAN else value, 0
