"""One small made-up book, and the means to save and read it in many forms."""

import openpyxl

from riskbatch import InputError
from riskbatch.batch.inputs.reconcile import doubts_of_whole
from riskbatch.job.settings import Settings
from riskbatch.job.views import switched
from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.decode import split_file
from riskbatch.reading.read import Reader, Remarks
from riskbatch.reading.source import JobFacts, Layout
from riskbatch.storage.files import find_files

BOOK = {
    "obligor_id": ["007", "Müller AG", "c3", "d4"],
    "exposure": [1250000.5, 830000.0, 4100.25, 2750.0],
    "lgd": [0.45, 0.6, 0.333, 0.4],
    "pd": [0.015, 0.007, 0.0325, 0.011],
}
TOTAL = 2086850.75
ROWS = [list(BOOK), *map(list, zip(*BOOK.values(), strict=True))]
CSV = "".join(",".join(map(str, row)) + "\n" for row in ROWS)


def read(path, schema=None, on=None, **layout):
    """The columns without each row's place, and the remarks."""
    reader = Reader(schema or switched(obligors_schema(), Settings()), Layout(**layout), JobFacts(on))
    try:
        table = reader.read([piece for file in find_files(path.name, path.parent) for piece in split_file(file)])
    except InputError as error:
        return {}, Remarks(file_errors=list(error.problems))
    reader.remarks.warnings += doubts_of_whole(reader.view, reader.remarks.log, [reader.remarks], path.name)
    return {name: cells for name, cells in table.to_pydict().items() if name[0] != "_"}, reader.remarks


def read_text(folder, text, name="a.csv", **layout):
    (folder / name).write_bytes(text.encode() if isinstance(text, str) else text)
    return read(folder / name, **layout)


def errors(result):
    return "\n".join(map(str, result[1].file_errors + result[1].cell_errors))


def warned(result):
    return "\n".join(map(str, result[1].warnings))


def sound(result):
    assert not errors(result)
    return result[0]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return book


def read_workbook(folder, book, **layout):
    book.save(folder / "a.xlsx")
    return read(folder / "a.xlsx", **layout)
