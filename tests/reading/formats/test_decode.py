import bz2
import gzip
import json
import pickle
import uuid
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from riskbatch.models.market.transitions import TRANSITIONS
from riskbatch.tables import limits
from tests.reading.tapes import BOOK, CSV, ROWS, errors, read, read_text, sound, warned

HEADER, *LINES = CSV.splitlines(keepends=True)
HTML = "<html><body><table>\n<tr><th>obligor_id</th></tr>\n</table></body></html>"


def zipped(folder, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(folder / "a.zip", "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return read(folder / "a.zip")


def test_a_zip_of_csv_files_is_read_as_a_folder(tmp_path):
    parts = {"t/sector=x/1.csv": HEADER + "".join(LINES[:2]), "t/sector=y/2.CSV": HEADER + "".join(LINES[2:])}
    result = zipped(tmp_path, parts | {"__MACOSX/t/._1.csv": "\0", "t/": ""})
    assert sound(result) == BOOK | {"sector": list("xxyy")} and not warned(result)
    result = zipped(tmp_path, {"a.txt": CSV, "README.txt": "About the tape"})
    assert sound(result) == BOOK and "but not 'README.txt'" in warned(result)
    assert "a.zip/b.csv, row 4" in errors(zipped(tmp_path, {"a.csv": CSV, "b.csv": CSV.replace("0.333", "x")}))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({}, "it is empty"),
        ({"a.pdf": ""}, "without a CSV file (it holds 'a.pdf')"),
        ({"a.csv": CSV, "b.xlsx": ""}, "with 'b.xlsx', and only text files are read in one"),
        ({"a.csv": CSV, "_temporary/b.csv": CSV}, "unfinished write"),
        ({"word/document.xml": ""}, "is a Word document"),
        ({"xl/workbook.bin": ""}, "binary workbook (xlsb)"),
        ({f"{number}.csv": "\n" * 10**5 for number in range(30)}, "200 times its size"),
    ],
    ids=range(7),
)
def test_zip_files_that_are_refused(tmp_path, monkeypatch, members, message):
    monkeypatch.setattr(limits, "PACKING_FREE_BYTES", 10**6)
    assert message in errors(zipped(tmp_path, members))


def test_a_zip_that_cannot_be_unpacked_in_steps(tmp_path):
    assert "another method" in errors(zipped(tmp_path, {"a.csv": CSV}, zipfile.ZIP_BZIP2))


@pytest.mark.parametrize("name", ["a.xls", "a.csv", "a"])
@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (HTML, "an HTML page"),
        (f"\n<!DOCTYPE html>{HTML}".encode("utf-16"), "an HTML page"),
        (gzip.compress(b'{"a": 1}\n{"a": 2}\n'), "JSON lines"),
        (json.dumps([BOOK], indent=1), "JSON,"),
        ('<?xml version="1.0"?><Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet">', "an Excel 2003"),
        ("<loans>\n<loan/></loans>", "an XML document"),
        (b"%PDF-1.7\n%\xe2\xe3", "a PDF document"),
        (b"SQLite format 3\0", "an SQLite database"),
        (pickle.dumps(BOOK), "a Python pickle"),
        (bz2.compress(CSV.encode(), 1), "packed with bzip2"),
    ],
    ids=range(10),
)
def test_other_formats_are_named(tmp_path, name, content, kind):
    message = errors(read_text(tmp_path, content, name))
    assert f"{name}: is {kind}" in message and "which is not read; " in message


def test_an_error_page_in_place_of_parquet(tmp_path):
    assert "is an HTML page" in errors(read_text(tmp_path, HTML, "a.parquet"))


@pytest.mark.parametrize("first", ["<id>", "[id]", "ORC", "{id}", "PARENT", "BZh9"])
def test_headers_that_start_like_another_format(tmp_path, first):
    text = CSV.replace("obligor_id", first)
    assert sound(read_text(tmp_path, text, "a.txt", columns={"obligor_id": first})) == BOOK


def test_uuid_ids_are_text(tmp_path):
    ids = [uuid.UUID(int=7**40 + number) for number in range(4)]
    stored = pa.array([own.bytes for own in ids], pa.uuid())
    pq.write_table(pa.table(BOOK | {"obligor_id": stored}), tmp_path / "a.parquet", store_schema=False)
    assert sound(read(tmp_path / "a.parquet")) == BOOK | {"obligor_id": list(map(str, ids))}


@pytest.mark.parametrize("place", range(5))
@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("note", ["Cut from 1,250,000\nto 1,000,000 in May", "Seen by:\nAB,CD,EF,GH,IJ\n\nin May"])
def test_a_quoted_note_of_several_lines(tmp_path, place, end, note):
    notes = ['"Credit\nnote"', f'"{note}"', "", "", f'"{note}"']
    rows = [[*row[:place], own, *row[place:]] for row, own in zip(ROWS, notes, strict=True)]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    assert sound(read_text(tmp_path, text.replace("\n", end))) == BOOK


@pytest.mark.parametrize("place", range(5))
@pytest.mark.parametrize(("first", "last"), [(1, 2), (1, 4), (3, 4)])
def test_two_stray_quotes_that_swallow_rows(tmp_path, place, first, last):
    notes = {0: "note", first: '"big', last: 'small"'}
    rows = [[*row[:place], notes.get(at, ""), *row[place:]] for at, row in enumerate(ROWS)]
    text = "".join(",".join(map(str, row)) + "\n" for row in rows)
    assert f"row {first + 1}: a double quote is never closed" in errors(read_text(tmp_path, text))


def test_a_note_that_looks_like_rows_can_be_confirmed(tmp_path):
    text = 'obligor_id,exposure,note\na,1,"Limit cut\nto 1,000,000"\nb,2,\n'
    assert "keep_rows = [2]" in errors(read_text(tmp_path, text))
    assert sound(read_text(tmp_path, text, keep_rows=[2]))["exposure"] == [1, 2]


@pytest.mark.parametrize("separator", ",|\t")
def test_text_without_a_header(tmp_path, separator):
    text = "".join(LINES).replace(",", separator)
    assert sound(read_text(tmp_path, text, header=ROWS[0])) == BOOK
    assert "has 4 columns, but `header` names 3" in errors(read_text(tmp_path, text, header=ROWS[0][:3]))
    assert "has 4 columns, but `header` names 5" in errors(read_text(tmp_path, text, header=[*ROWS[0], "x"]))


@pytest.mark.parametrize("corner", ["", "from"])
def test_a_matrix_saved_from_the_second_column(tmp_path, corner):
    result = read_text(tmp_path, f",{corner},A,D\n,A,0.9,0.1\n,D,0,1\n", schema=TRANSITIONS)
    assert sound(result) == {"label": ["A", "D"], "A": [0.9, 0], "D": [0.1, 1]}
