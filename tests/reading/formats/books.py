"""Writes one sheet in each format of workbook, and decodes files without casting their cells."""

import datetime
import zipfile
from typing import NamedTuple
from xml.sax.saxutils import escape

import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.cells import ColumnChoice
from riskbatch.reading.formats.decode import decode, split_file
from riskbatch.reading.headers import Matcher
from riskbatch.reading.source import Layout
from riskbatch.storage.files import find_files
from tests.reading.tapes import workbook

FORMATS = ("xlsx", "xls", "ods")
DIVISION_BY_ZERO = "#DIV/0!"
_SPACES = {name: name for name in ("office", "table", "text", "style")} | {"number": "datastyle"}


class Shown(NamedTuple):
    """A number with its format in Excel's notation, and the type and text that an ods file gives it."""

    value: float
    number_format: str
    text: str
    ods_type: str = "float"


def decoded(path, only=None, **layout):
    (piece,) = split_file(find_files(path.name, path.parent)[0])
    matcher = Matcher(obligors_schema(), Layout(**layout))
    return decode(piece, ColumnChoice(matcher, lambda headers: only or [header for header in headers if header]))


def save(folder, form, rows, merged=None, hidden_row=None, from_1904=False):
    """`merged` is the first row, last row and column of merged cells, each from 0."""
    path = folder / f"a.{form}"
    {"xlsx": _save_xlsx, "xls": _save_xls, "ods": _save_ods}[form](path, rows, merged, hidden_row, from_1904)
    return path


def _cells(rows):
    return ((row, place, cell) for row, own in enumerate(rows) for place, cell in enumerate(own) if cell is not None)


def _save_xlsx(path, rows, merged, hidden_row, from_1904):
    book = workbook(Tape=[])
    if from_1904:
        book.epoch = MAC_EPOCH
    sheet = book["Tape"]
    for row, place, cell in _cells(rows):
        written = sheet.cell(row + 1, place + 1, cell.value if isinstance(cell, Shown) else cell)
        if isinstance(cell, Shown):
            written.number_format = cell.number_format
    if merged:
        sheet.merge_cells(None, merged[0] + 1, merged[2] + 1, merged[1] + 1, merged[2] + 1)
    if hidden_row:
        sheet.row_dimensions[hidden_row + 1].hidden = True
    book.save(path)


def _save_xls(path, rows, merged, hidden_row, from_1904):
    pytest.importorskip("xlrd")
    xlwt = pytest.importorskip("xlwt")
    book = xlwt.Workbook()
    book.dates_1904 = from_1904
    sheet = book.add_sheet("Tape", cell_overwrite_ok=True)
    if merged:
        sheet.merge(merged[0], merged[1], merged[2], merged[2])
    for row, place, cell in _cells(rows):
        if cell == DIVISION_BY_ZERO:
            sheet.row(row).set_cell_error(place, cell)
        elif isinstance(cell, Shown):
            sheet.write(row, place, cell.value, xlwt.easyxf(num_format_str=cell.number_format))
        else:
            number_format = "dd/mm/yy" if isinstance(cell, datetime.date) else "General"
            sheet.write(row, place, cell, xlwt.easyxf(num_format_str=number_format))
    if hidden_row:
        sheet.row(hidden_row).hidden = True
    book.save(path)


def _ods_cell(cell, span):
    if cell is None:
        return "<table:table-cell/>"
    if cell == DIVISION_BY_ZERO:
        value, text = 'table:formula="of:=1/0" office:value-type="string" office:string-value=""', cell
    elif isinstance(cell, Shown):
        value, text = f'office:value-type="{cell.ods_type}" office:value="{cell.value}"', cell.text
    elif isinstance(cell, datetime.date):
        value, text = f'office:value-type="date" office:date-value="{cell.isoformat()}"', f"{cell:%d/%m/%y}"
    elif isinstance(cell, str):
        value, text = 'office:value-type="string"', cell
    else:
        value, text = f'office:value-type="float" office:value="{cell}"', f"{cell:.2f}"
    lines = "".join(f"<text:p>{escape(line)}</text:p>" for line in text.split("\n"))
    return f'<table:table-cell {value} table:number-rows-spanned="{span}">{lines}</table:table-cell>'


def ods_row(cells, attributes="", spans=None):
    markup = "".join(_ods_cell(cell, (spans or {}).get(place, 1)) for place, cell in enumerate(cells))
    rest = '<table:table-cell table:number-columns-repeated="16000"/>'
    return f"<table:table-row {attributes}>{markup}{rest}</table:table-row>"


def save_ods_markup(path, rows, styles="", more_sheets=""):
    spaces = " ".join(f'xmlns:{a}="urn:oasis:names:tc:opendocument:xmlns:{b}:1.0"' for a, b in _SPACES.items())
    rest = ods_row([], 'table:number-rows-repeated="1048000"')
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:automatic-styles>{styles}</office:automatic-styles>"
            f'<office:body><office:spreadsheet><table:table table:name="Tape">{rows}{rest}</table:table>'
            f"{more_sheets}</office:spreadsheet></office:body></office:document-content>",
        )
    return path


def _save_ods(path, rows, merged, hidden_row, from_1904):
    spans = {merged[0]: {merged[2]: merged[1] - merged[0] + 1}} if merged else {}
    hidden = {hidden_row: 'table:visibility="filter"'}
    save_ods_markup(path, "".join(ods_row(row, hidden.get(at, ""), spans.get(at)) for at, row in enumerate(rows)))
