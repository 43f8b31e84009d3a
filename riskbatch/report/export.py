"""The folder export/: result tables as CSV files or a workbook, which go when their results are replaced."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import posixpath
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from riskbatch.errors import InputError, Problem
from riskbatch.storage.files import change_mark, locate, store_errors_explained, without_secrets
from riskbatch.storage.saving import replacing, write_whole
from riskbatch.tables.checks import suggestion

if TYPE_CHECKING:  # Every run imports this module, and should not wait for pyarrow.dataset.
    from riskbatch.storage.stored_run import StoredRun

EXPORT = "export"
_WRITTEN = ".written.json"
"""Lists the files that riskbatch wrote, so that they and no others are removed."""
SHEET_ROWS = 1_048_575
"""Excel's limit, less the header."""
_CELL_LENGTH = 32_767
_FORMULA = r"^(\s*[=+\-@]|['\t\r])"
_NOT_FOR_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


class Exported(NamedTuple):
    """The paths or URLs of the files written, and what the user should know about them."""

    files: list[str]
    remarks: list[str]


def chosen_tables(run: StoredRun, asked: Sequence[str]) -> list[str]:
    """The names asked for, or all if none is, in the manifest's order. Raises `InputError` for an unknown one."""
    present = list(run.manifest["tables"])
    if unknown := [name for name in asked if name not in present]:
        raise run.refusal(f"has no table {unknown[0]!r}; {suggestion(unknown[0], present)}")
    return [name for name in present if name in asked or not asked]


@store_errors_explained()
def export_csv(run: StoredRun, tables: Sequence[str], *, overwrite: bool) -> Exported:
    """Writes export/<table>.csv for each table, and returns the files with remarks on them."""
    exported = Exported(_targets(run, [f"{name}.csv" for name in tables], overwrite=overwrite), [])
    for name, url in zip(tables, exported.files, strict=True):
        with replacing(url) as stream:
            marked = _write_csv(run, name, stream)
            run.require_unchanged()
        _record_export(url)
        if marked:
            exported.remarks.append(f"{name}: {marked:,} cell(s) start with an added ', so as not to run as formulas")
    return exported


@store_errors_explained()
def export_workbook(run: StoredRun, tables: Sequence[str], *, overwrite: bool) -> Exported:
    """Writes export/results.xlsx with one or more sheets for each table, and returns the file with remarks on it."""
    import openpyxl

    exported = Exported(_targets(run, ["results.xlsx"], overwrite=overwrite), [])
    book = openpyxl.Workbook(write_only=True)
    book.properties.creator, book.properties.identifier = "riskbatch", run.manifest["run_id"]
    for name in tables:
        if len(sheets := _write_sheets(run, name, book)) > 1:
            exported.remarks.append(f"{name} has more rows than a sheet holds; it fills the sheets {', '.join(sheets)}")
    with replacing(exported.files[0]) as stream:
        book.save(stream)
        run.require_unchanged()
    _record_export(exported.files[0])
    return exported


def _targets(run: StoredRun, names: Sequence[str], *, overwrite: bool) -> list[str]:
    urls = [run.beside(f"{EXPORT}/{name}") for name in names]
    for url in urls:
        system, path = locate(url)
        if system.exists(path) and not overwrite:
            raise InputError([Problem("exists; pass --overwrite to replace it", file=without_secrets(url))])
    return urls


def _flat(table: pa.Table) -> pa.Table:
    """Lists become JSON, as they are in input files."""
    for place, field in enumerate(table.schema):
        if pa.types.is_nested(field.type):
            texts = [None if cell is None else json.dumps(cell) for cell in table[place].to_pylist()]
            table = table.set_column(place, field.name, pa.array(texts, pa.string()))
    return table


def _write_csv(run: StoredRun, name: str, stream: BinaryIO) -> int:
    """Gives the number of cells that had to be marked as text."""
    marked = 0
    with pyarrow.csv.CSVWriter(stream, _flat(run.schema(name).empty_table()).schema) as writer:
        for part in map(_flat, run.batches(name)):
            for place, field in enumerate(part.schema):
                if field.type == pa.string() and (count := _formulas(part[place])):
                    marked += count
                    part = part.set_column(place, field, pc.replace_substring_regex(part[place], _FORMULA, r"'\1"))
            writer.write_table(part)
    return marked


def _formulas(cells: pa.ChunkedArray) -> int:
    return pc.sum(pc.match_substring_regex(cells, _FORMULA)).as_py() or 0


def _write_sheets(run: StoredRun, name: str, book: Any) -> list[str]:
    """Gives their titles."""
    titles = [name, *(f"{name}_{place + 1}" for place in range(1, math.ceil(run.size(name) / SHEET_ROWS)))]
    headers, rows = run.schema(name).names, _rows(run, name)
    for title in titles:
        with contextlib.closing(_new_sheet(book, title, headers)) as sheet:
            for row in itertools.islice(rows, SHEET_ROWS):
                sheet.append([_cell(sheet, value) for value in row])
    return titles


def _rows(run: StoredRun, name: str) -> Iterator[tuple[Any, ...]]:
    for part in map(_flat, run.batches(name)):
        yield from zip(*(cells.to_pylist() for cells in part.columns), strict=True)


def _new_sheet(book: Any, title: str, headers: Sequence[str]) -> Any:
    from openpyxl.utils import get_column_letter

    sheet = book.create_sheet(title)
    sheet.freeze_panes = "A2"
    for place, header in enumerate(headers, 1):
        sheet.column_dimensions[get_column_letter(place)].width = max(14, len(header) + 2)
    sheet.append([_cell(sheet, header) for header in headers])
    return sheet


def _cell(sheet: Any, value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # Excel has no such numbers, and would show an empty cell
    if not isinstance(value, str):
        return value
    text = _NOT_FOR_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", value)
    if len(text) > _CELL_LENGTH:
        raise InputError(f"{sheet.title} has a text longer than Excel's {_CELL_LENGTH:,} characters; use --format csv")
    if not text.startswith(("=", "#")):
        return text
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, text)
    cell.data_type, cell.quotePrefix = "s", True
    return cell


def _record_export(url: str) -> None:
    """Notes that riskbatch wrote this file, with its size and change mark, so that a later edit is noticed."""
    folder, name = posixpath.split(url)
    written = _written(folder) | {name: _state(url)}
    write_whole(f"{folder}/{_WRITTEN}", json.dumps(written).encode())


def remove_exports(out: str, *, is_read: bool) -> list[str]:
    """Removes the exports of earlier results, and returns the names of those that stay.

    An export stays if someone has changed it, or if its folder `is_read` by the job.
    """
    folder = f"{out.rstrip('/')}/{EXPORT}"
    if not (written := _written(folder)):
        return []
    system, path = locate(folder)
    present = {posixpath.basename(entry) for entry in system.ls(path, detail=False)}
    exports = sorted(present & written.keys())
    staying = [name for name in exports if is_read or _state(f"{folder}/{name}") != written[name]]
    for name in set(exports) - set(staying):
        system.rm_file(f"{path}/{name}")
    if not staying:
        system.rm_file(f"{path}/{_WRITTEN}")
    return staying


def _state(url: str) -> str:
    system, path = locate(url)
    entry = system.info(path)
    return f"{entry['size']} {change_mark(entry)}"


def _written(folder: str) -> dict[str, str]:
    system, path = locate(folder)
    try:
        return dict(json.loads(system.cat_file(f"{path}/{_WRITTEN}")))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return {}
