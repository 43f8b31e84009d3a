import datetime
import zipfile

import pytest

from riskbatch.models.market.transitions import TRANSITIONS
from tests.reading.tapes import BOOK, ROWS, TOTAL, errors, read, read_text, read_workbook, sound, warned, workbook

LOCKED = b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le")
NOTES = [["Prepared by the risk team"]]


def edited(folder, book, old, new):
    """The workbook with its sheet's XML changed, as other programs write it."""
    book.save(folder / "before.xlsx")
    with zipfile.ZipFile(folder / "before.xlsx") as before, zipfile.ZipFile(folder / "a.xlsx", "w") as after:
        assert old in before.read("xl/worksheets/sheet1.xml")
        for name in before.namelist():
            after.writestr(name, before.read(name).replace(old, new))
    return folder / "a.xlsx"


def test_a_title_an_indent_empty_rows_and_a_total(tmp_path):
    rows = [["Loan book"], [], *ROWS[:3], [], *ROWS[3:], ["Total", TOTAL]]
    result = read_workbook(tmp_path, workbook(Tape=[[None, *row] for row in rows]))
    assert sound(result) == BOOK
    assert result[1].log.record()["skipped"] == {"above the header": 2, "empty": 1, "totals": 1}


@pytest.mark.parametrize("units", [{}, {"pd": "percent"}])
def test_percent_cells_are_not_divided_twice(tmp_path, units):
    book = workbook(Tape=ROWS)
    for cell in book["Tape"]["D"][1:]:
        cell.number_format = "0.00%"
    assert sound(read_workbook(tmp_path, book, units=units)) == BOOK


def test_a_percent_sign_that_is_only_shown_does_not_scale(tmp_path):
    book = workbook(Tape=[ROWS[0], ["a", 1, 1, 1.5]])
    book["Tape"]["D2"].number_format = '0.0"%"'
    assert sound(read_workbook(tmp_path, book, units={"pd": "percent"}))["pd"] == [0.015]


def test_numbers_typed_as_text_do_not_change_the_real_ones(tmp_path):
    book = workbook(Tape=[ROWS[0], ["a", 1.234, "0,45", 1e-7], ["b", "1.234", 0.5, "n/a"]])
    table = sound(read_workbook(tmp_path, book))
    assert (table["exposure"], table["lgd"], table["pd"]) == ([1.234, 1234], [0.45, 0.5], [1e-7, None])
    assert "decimal or thousands" in errors(read_workbook(tmp_path, workbook(Tape=[ROWS[0], ["a", "1.234", 0.5, 0]])))


def test_ids_that_became_numbers(tmp_path):
    book = workbook(Tape=[ROWS[0][:2], [7, 1], [12.0, 1], [123456789012345, 1]])
    book["Tape"]["A2"].number_format = "000"
    assert sound(read_workbook(tmp_path, book))["obligor_id"] == ["007", "12", "123456789012345"]


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("A2", 1.23456789012346e17, "has lost digits"),
        ("A2", datetime.date(2025, 3, 1), "row 2, column obligor_id, value '2025-03-01': is a date"),
        ("A2", "#N/A", "is a spreadsheet error"),
        ("C3", "=1-0.4", "row 3, id 'Müller AG', column lgd, value '': is a formula that was never calculated"),
        ("B9", "=B2", "row 9, column exposure, value '=B2': is a formula that was never calculated"),
    ],
)
def test_cells_that_cannot_be_trusted(tmp_path, place, value, message):
    book = workbook(Tape=ROWS)
    book["Tape"][place] = value
    assert message in errors(read_workbook(tmp_path, book, defaults={"lgd": 0.5}))


def test_formulas_give_their_stored_value_unless_it_is_a_placeholder(tmp_path):
    book = workbook(Tape=[*ROWS, ["Total", "=SUM(B2:B5)"]])
    assert sound(read_workbook(tmp_path, book)) == BOOK
    book["Tape"]["C3"] = "=1-0.4"
    assert sound(read(edited(tmp_path, book, b"0.4</f><v />", b"0.4</f><v>0.6</v>"))) == BOOK
    assert "never calculated" in errors(read(edited(tmp_path, book, b"0.4</f><v />", b"0.4</f><v>0</v>")))


def test_a_wrong_stated_size_cuts_no_rows(tmp_path):
    assert sound(read(edited(tmp_path, workbook(Tape=ROWS), b'ref="A1:D5"', b'ref="A1:B2"'))) == BOOK


def test_sheets(tmp_path):
    result = read_workbook(tmp_path, workbook(Notes=NOTES, Tape=ROWS, Empty=[]))
    assert sound(result) == BOOK and "only 'Tape' is read" in warned(result)
    book = workbook(Old=ROWS[:2], New=ROWS)
    assert "has the sheets 'Old', 'New'; choose one" in errors(read_workbook(tmp_path, book))
    assert sound(read_workbook(tmp_path, book, sheet="new ")) == BOOK
    assert "has no sheet 'Newer'" in errors(read_workbook(tmp_path, book, sheet="Newer"))
    book["Old"].sheet_state, book.active = "hidden", 1
    result = read_workbook(tmp_path, book)
    assert sound(result) == BOOK and "'Old' (hidden)" in warned(result)
    assert sound(read_workbook(tmp_path, book, sheet="Old"))["obligor_id"] == ["007"]


def test_hidden_rows_count_and_merged_labels_hold_for_each_row(tmp_path):
    book = workbook(Tape=[[*row, sector] for row, sector in zip(ROWS, ["sector", "x", None, "y", None], strict=True)])
    book["Tape"].merge_cells("E2:E3")
    book["Tape"].row_dimensions[4].hidden = True
    result = read_workbook(tmp_path, book)
    assert sound(result) == BOOK | {"sector": ["x", "x", "y", None]} and "hidden or filtered rows" in warned(result)
    book["Tape"].merge_cells("B2:B3")
    assert "is a number merged over B2:B3" in errors(read_workbook(tmp_path, book))


def test_a_matrix_away_from_the_corner(tmp_path):
    book = workbook(Moves=[[], [None, None, "A", "D"], [None, "A", 0.9, 0.1], [None, "D", 0, 1]])
    assert sound(read_workbook(tmp_path, book, schema=TRANSITIONS)) == {
        "label": ["A", "D"],
        "A": [0.9, 0],
        "D": [0.1, 1],
    }


def test_files_that_are_no_workbooks(tmp_path):
    assert "password-protected" in errors(read_text(tmp_path, LOCKED, "a.xlsx"))
    assert "cannot be read as xlsx" in errors(read_text(tmp_path, b"PK\x03\x04 cut short", "a.xlsx"))
    assert "cannot be read as xlsx" in errors(read(edited(tmp_path, workbook(Tape=ROWS), b"</sheetData>", b"<")))


def test_the_lock_on_an_open_workbook_is_passed_over(tmp_path):
    workbook(Tape=ROWS).save(tmp_path / "a.xlsx")
    (tmp_path / "~$a.xlsx").write_bytes(b"\x05owner")
    assert sound(read(tmp_path)) == BOOK


@pytest.mark.parametrize("target", [b"/xl/worksheets/other.xml", b"worksheets/other.xml"])
def test_hidden_rows_are_looked_for_in_the_sheet_that_is_read(tmp_path, target):
    book = workbook(Shown=ROWS, **{"P&L": ROWS})
    book["P&L"].row_dimensions[3].hidden = True
    book.save(tmp_path / "before.xlsx")
    with zipfile.ZipFile(tmp_path / "before.xlsx") as before, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as after:
        for name in before.namelist():
            data = before.read(name).replace(b'Target="/xl/worksheets/sheet2.xml', b'Target="' + target)
            after.writestr(name.replace("sheet2", "other"), data)
    assert "hidden or filtered rows" in warned(read(tmp_path / "a.xlsx", sheet="P&L"))
    assert not warned(read(tmp_path / "a.xlsx", sheet="Shown"))
