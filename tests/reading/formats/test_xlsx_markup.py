"""The quick scan of a sheet against its twins: the XML parser, and openpyxl."""

import datetime
import random
import re
import zipfile

import openpyxl
import pytest

from riskbatch import InputError
from riskbatch.reading.formats.workbooks import xlsx_markup
from riskbatch.tables import limits
from tests.reading.formats.books import decoded, save
from tests.reading.tapes import ROWS
from tests.shared_data import shared_file

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
WORDS = ["P&L <a>", ' "x" ', "Ørsted", "two\nlines", "<c r=", "#N/A", True, datetime.datetime(2031, 5, 15, 1, 2, 3)]


def rewritten(path, change, **added):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    members["xl/worksheets/sheet1.xml"] = change(members["xl/worksheets/sheet1.xml"])
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (members | {f"xl/{name}.xml": text for name, text in added.items()}).items():
            archive.writestr(name, content)
    return path


def with_cells(folder, rows, shared):
    path = save(folder, "xlsx", [["obligor_id"]])
    sheet = f'<worksheet xmlns="{MAIN}"><sheetData>{rows}</sheetData></worksheet>'
    return rewritten(path, lambda _: sheet, sharedStrings=f'<sst xmlns="{MAIN}">{shared}</sst>')


def summary(cells):
    flags = {header: (cells.numeric[header].tolist(), cells.dates[header].tolist()) for header in cells.numeric}
    return cells.table.to_pydict(), cells.rows.tolist(), flags, cells.faults


def refuse(*_):
    raise xlsx_markup.UnusualMarkupError


@pytest.mark.parametrize("seed", range(4))
def test_scan_parser_and_openpyxl_agree(tmp_path, monkeypatch, seed):
    draw = random.Random(seed)

    def cell():
        number = draw.lognormvariate(0, 12) * draw.choice([-1, 1])
        return draw.choice([None, None, draw.choice(WORDS), number, round(number, 2), draw.randrange(10**12)])

    headers = [f"h{place}" for place in range(30)]
    path = save(tmp_path, "xlsx", [headers, *([cell() for _ in range(draw.choice([0, 3, 30]))] for _ in range(300))])
    chosen = draw.sample(headers, 6)
    monkeypatch.setattr(xlsx_markup, "CHUNK_BYTES", 2**14)
    with monkeypatch.context() as patch:
        patch.delattr(xlsx_markup, "parse_cells")
        scanned = decoded(path, chosen, header_row=1)
    monkeypatch.setattr(xlsx_markup, "_Tags", refuse)
    assert summary(scanned) == summary(decoded(path, chosen, header_row=1))
    sheet = openpyxl.load_workbook(path).active
    assert scanned.rows.tolist() == [row[0].row for row in sheet if any(c.value is not None for c in row)][1:]
    for header in chosen:
        for row, text in zip(scanned.rows.tolist(), scanned.table[header].to_pylist(), strict=True):
            value = sheet.cell(row, headers.index(header) + 1).value
            assert float(text) == value if type(value) in (int, float) else text == str(value or "")


@pytest.mark.parametrize(
    "change",
    [
        lambda xml: re.sub(r' r="\w+"', "", xml),
        lambda xml: re.sub(r"<(/?)(?=\w)", r"<\1x:", xml).replace("xmlns=", "xmlns:x="),
        lambda xml: re.sub(r'<c (r="\w+") (t="\w+")', r"<c \2 \1", xml),
        lambda xml: xml.replace('"', "'"),
        lambda xml: xml.replace("><", ">\r\n  <"),
        lambda xml: xml.replace("<v>0.6<", "<v><![CDATA[0.6]]><"),
        lambda xml: xml.replace("</row>", '</row><!-- <c r="A9"><v>1</v></c> -->'),
        lambda xml: xml.replace("<v>0.6<", "<f>IF(1&lt;2,0.6)</f><v>6E-1<"),
    ],
    ids=["no references", "prefixes", "order", "apostrophes", "indented", "CDATA", "comments", "formula"],
)
def test_markup_of_other_programs(tmp_path, change):
    path = save(tmp_path, "xlsx", ROWS)
    expected = summary(decoded(path))
    assert summary(decoded(rewritten(path, change))) == expected


@pytest.mark.parametrize("guide", ["", "<rPh><t>guide</t></rPh>"])
def test_shared_texts(tmp_path, guide):
    shared = (
        '<si><r><rPr><b/></rPr><t>Obligor_x000D_\n</t></r><r><t xml:space="preserve">ID</t></r></si>'
        f"<si><t/></si><si/><si><t>a &amp; b_x005F_x0041_</t>{guide}</si>"
    )
    rows = "".join(f'<row r="{at + 1}"><c r="A{at + 1}" t="s"><v>{at}</v></c></row>' for at in range(4))
    cells = decoded(with_cells(tmp_path, rows, shared))
    assert (cells.table.to_pydict(), cells.rows.tolist()) == ({"Obligor ID": ["a & b_x0041_"]}, [4])


def test_one_long_text_in_many_cells_is_refused(tmp_path, monkeypatch):
    rows = "".join(f'<row r="{at}"><c r="A{at}" t="s"><v>0</v></c></row>' for at in range(1, 200))
    monkeypatch.setattr(limits, "PACKING_FREE_BYTES", 10**6)
    with pytest.raises(InputError, match="200 times its size"):
        decoded(with_cells(tmp_path, rows, f"<si><t>{'x' * 30_000}</t></si>"))


def test_a_published_workbook(monkeypatch):
    path = shared_file("mdb-portfolios.xlsx")
    titles = openpyxl.load_workbook(path, read_only=True).sheetnames[:3]
    scanned = [summary(decoded(path, sheet=title)) for title in titles]
    monkeypatch.setattr(xlsx_markup, "_Tags", refuse)
    assert scanned == [summary(decoded(path, sheet=title)) for title in titles]
