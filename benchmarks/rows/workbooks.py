"""A large tape in an xlsx workbook, read to cells by riskbatch, beside python-calamine and openpyxl.

The tape has ten columns, of which riskbatch is asked for all, and for the five that a job would use. The peers always
read all ten, and calamine gives neither number formats nor error cells.
"""

import datetime
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
from openpyxl.cell import WriteOnlyCell

from benchmarks.row import Line, Options, Row
from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.cells import ColumnChoice
from riskbatch.reading.formats.decode import decode, split_file
from riskbatch.reading.headers import Matcher
from riskbatch.reading.source import Layout
from riskbatch.storage.files import find_files

LOANS = 100_000
USED = ["obligor_id", "exposure", "pd", "lgd", "maturity_date"]
HEADERS = [*USED, "Name", "Branch", "Status", "Limit", "Rate"]
FORMATS = {1: "#,##0.00 [$€-407]", 2: "0.00%", 3: "0%"}


def write_tape(path: Path, loans: int) -> None:
    """Writes a seeded tape with dates and number formats as xlsx."""
    draw, book = np.random.default_rng(0), openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Tape")
    sheet.append(HEADERS)
    for loan in range(loans):
        amount = round(draw.lognormal(11, 1.5), 2)
        end = datetime.date(2027, 1, 1) + datetime.timedelta(int(draw.integers(3650)))
        used = [f"L{loan:07}", amount, round(draw.uniform(0, 0.05), 5), 0.45, end]
        row = [*used, f"Firm {loan // 3} & Co", f"B{loan % 40}", "Current", round(1.2 * amount), draw.uniform(0, 0.1)]
        for place, number_format in FORMATS.items():
            row[place] = WriteOnlyCell(sheet, row[place])
            row[place].number_format = number_format
        sheet.append(row)
    book.save(path)


def exposure_by_riskbatch(path: Path, headers: list[str]) -> float:
    """The tape's total exposure, after decoding the columns with these headers."""
    (piece,) = split_file(find_files(path.name, path.parent)[0])
    cells = decode(piece, ColumnChoice(Matcher(obligors_schema(), Layout()), lambda _: headers))
    return math.fsum(cells.table["exposure"].cast("double").to_pylist())


def exposure_by_calamine(path: Path) -> float:
    """The tape's total exposure, as python-calamine reads it."""
    from python_calamine import CalamineWorkbook

    return math.fsum(row[1] for row in CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()[1:])


def exposure_by_openpyxl(path: Path) -> float:
    """The tape's total exposure, as openpyxl reads it."""
    sheet = openpyxl.load_workbook(path, read_only=True, data_only=True).worksheets[0]
    return math.fsum(row[1] for row in sheet.iter_rows(min_row=2, values_only=True))


def measure(options: Options) -> Iterator[Line]:
    """A line for each choice of columns."""

    def timed(read: Callable[[], float], attempts: int = 3) -> tuple[float, float]:
        timings = []
        for _ in range(attempts):
            start = options.clock()
            exposure = read()
            timings.append(options.clock() - start)
        return min(timings), exposure

    path, loans = options.folder / "tape.xlsx", options.scaled(LOANS)
    write_tape(path, loans)
    calamine, expected = timed(partial(exposure_by_calamine, path))
    slow, _ = timed(partial(exposure_by_openpyxl, path), attempts=1)
    for headers in (USED, HEADERS):
        seconds, exposure = timed(partial(exposure_by_riskbatch, path, headers))
        note = f"{loans:,} rows, beside python-calamine; {slow / seconds:.1f}x as fast as openpyxl"
        yield Line(f"workbook: {len(headers)} columns", seconds, calamine, None, note, exposure == expected)


ROWS = [Row("workbook", "a large xlsx tape read to cells, beside python-calamine", measure)]
