import datetime
import sys

import pytest

from riskbatch import InputError
from riskbatch.reading.formats.progress import reporting
from riskbatch.reading.formats.workbooks.number_formats import Display, display_of
from tests.reading.formats.books import DIVISION_BY_ZERO, FORMATS, Shown, decoded, ods_row, save, save_ods_markup
from tests.reading.tapes import BOOK, ROWS, errors, read, sound, warned

each_format = pytest.mark.parametrize("form", FORMATS)


@each_format
def test_a_sheet_reads_as_the_clean_file(tmp_path, form):
    rows = [["Loan book"], [], *([None, *row] for row in ROWS[:3]), [], *([None, *row] for row in ROWS[3:])]
    path = save(tmp_path, form, rows)
    result = read(path.rename(tmp_path / "no ending"))
    assert sound(result) == BOOK and not warned(result)
    assert result[1].log.forms == {f"{form}, sheet 'Tape', header in row 3"}


@each_format
def test_number_formats_are_kept(tmp_path, form):
    rows = [
        ROWS[0],
        [Shown(7, "00000", "00007"), Shown(1000.5, "#,##0 [$€-407]", "1.001 €"), 1, Shown(1.5, '0.0"%"', "1.5%")],
        ["b", Shown(20, '"CHF" 0', "CHF 20"), 1, Shown(0.007, "0%", "1%", "percentage")],
        ["c", 30, 1, Shown(1 / 3, "0.0%", "33.3%", "percentage")],
    ]
    cells = decoded(save(tmp_path, form, rows))
    assert cells.table.to_pydict() == {
        "obligor_id": ["00007", "b", "c"],
        "exposure": ["1000.5", "20", "30"],
        "lgd": ["1"] * 3,
        "pd": ["1.5%", "0.7%", "33.33333333333333%"],
    }
    assert {header: own.to_pylist() for header, own in cells.currencies.items()} == {"exposure": ["€", "CHF", None]}


@each_format
@pytest.mark.parametrize("from_1904", [False, True])
def test_dates_are_unambiguous(tmp_path, form, from_1904):
    days = [datetime.date(2031, 4, 3), datetime.datetime(2031, 5, 15, 23, 59, 59), "03/04/2031", 47941]
    cells = decoded(save(tmp_path, form, [["obligor_id", "End"], *(["a", day] for day in days)], from_1904=from_1904))
    assert cells.table["End"].to_pylist() == ["2031-04-03", "2031-05-15 23:59:59", "03/04/2031", "47941"]
    assert cells.dates["End"].tolist() == [True, True, False, False] and not cells.faults


def test_numbers_shown_as_dates_that_are_no_days(tmp_path):
    rows = [["obligor_id", "End"], *(["a", Shown(days, "d-mmm-yy", "")] for days in (0, 59, 61, 20310515, -1))]
    cells = decoded(save(tmp_path, "xlsx", rows))
    assert cells.table["End"].to_pylist()[:3] == ["00:00:00", "1900-02-28", "1900-03-01"]
    assert [fault.row for fault in cells.faults] == [5, 6]


@each_format
def test_an_error_cell_is_not_empty(tmp_path, form):
    path = save(tmp_path, form, [*ROWS, ["e", 1, DIVISION_BY_ZERO, 0.1]])
    assert "column lgd, value '#DIV/0!': is a spreadsheet error" in errors(read(path, defaults={"lgd": 0.5}))


@each_format
@pytest.mark.parametrize("amount", [1000000, "1000000", "1,000,000.00 €"])
def test_a_merged_amount_is_refused_also_as_text(tmp_path, form, amount):
    path = save(tmp_path, form, [ROWS[0], ["a", amount, 1, 0.1], ["b", None, 1, 0.1]], merged=(1, 2, 1))
    assert "is a number merged over B2:B3" in errors(read(path))


@each_format
def test_merged_labels_and_hidden_rows(tmp_path, form):
    rows = [[*row, sector] for row, sector in zip(ROWS, ["sector", "64", None, "y", None], strict=True)]
    result = read(save(tmp_path, form, rows, merged=(1, 2, 4), hidden_row=3))
    assert sound(result)["sector"] == ["64", "64", "y", None] and "hidden or filtered rows" in warned(result)


@each_format
def test_line_breaks_in_a_header_and_the_row_above_it(tmp_path, form):
    rows = [[None, "EUR"], ["Obligor\nID", "Current \nbalance", "LGD\n", "Probability of\ndefault"], *ROWS[1:]]
    path = save(tmp_path, form, rows)
    cells = decoded(path)
    assert cells.table.column_names == ["Obligor ID", "Current balance", "LGD", "Probability of default"]
    assert cells.above == {"Current balance": "EUR"}
    assert sound(read(path, columns={"exposure": "Current \nbalance"})) == BOOK


@each_format
def test_a_sheet_without_a_header(tmp_path, form):
    path = save(tmp_path, form, ROWS[1:])
    assert sound(read(path, header=ROWS[0])) == BOOK
    assert "has 4 columns, but `header` names 3" in errors(read(path, header=ROWS[0][:3]))


@each_format
def test_a_row_with_cells_only_in_unread_columns_is_a_row(tmp_path, form):
    path = save(tmp_path, form, [[*ROWS[0], "Note"], ROWS[1], [None] * 4 + ["x"], [" "] * 5, ROWS[2]])
    assert decoded(path, only=["exposure"]).rows.tolist() == [2, 3, 5]


@each_format
def test_a_file_that_is_cut_short(tmp_path, form):
    path = save(tmp_path, form, ROWS)
    path.write_bytes(path.read_bytes()[:500])
    assert f"cannot be read as {form}" in errors(read(path))


def test_the_extra_for_xls_is_named(tmp_path, monkeypatch):
    path = save(tmp_path, "xls", ROWS)
    monkeypatch.setitem(sys.modules, "xlrd", None)
    assert "install riskbatch[xls]" in errors(read(path))


def test_a_long_read_reports_its_rows(tmp_path):
    reports = []
    with reporting(lambda *report: reports.append(report)):
        decoded(save(tmp_path, "xlsx", ROWS))
    assert reports[-1] == ("a.xlsx", 5)


def test_ods_repeats_styles_and_hidden_sheets(tmp_path):
    styles = (
        '<number:number-style style:name="N"><number:number number:min-integer-digits="3"/></number:number-style>'
        '<style:style style:name="id" style:data-style-name="N"/>'
        '<style:style style:name="off"><style:table-properties table:display="false"/></style:style>'
    )
    rows = (
        f'<table:table-column table:default-cell-style-name="id"/>{ods_row(ROWS[0])}'
        '<table:table-row table:number-rows-repeated="2">'
        '<table:table-cell office:value-type="float" office:value="7" table:number-columns-repeated="2"/>'
        '<table:table-cell office:value-type="string"><office:annotation><text:p>note</text:p></office:annotation>'
        '<text:p>a<text:s text:c="2"/><text:span>b</text:span></text:p></table:table-cell>'
        '<table:table-cell table:formula="of:=1/2"/></table:table-row>'
    )
    hidden = f'<table:table table:name="Old" table:style-name="off">{ods_row(ROWS[0])}</table:table>'
    cells = decoded(save_ods_markup(tmp_path / "a.ods", rows, styles, hidden))
    assert [list(row.values()) for row in cells.table.to_pylist()] == [["007", "7", "a  b", ""]] * 2
    assert "never calculated" in cells.faults[0].reason and "'Old' (hidden)" in cells.warnings[0].reason


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ods_row(ROWS[1], 'table:number-rows-repeated="1000000"'), "200 times its size"),
        (ods_row(ROWS[1], 'table:number-rows-repeated="999999999999"'), "2 GiB"),
        (ods_row(["a"]).replace('rows-spanned="1', 'columns-repeated="999999999'), "the limit is 16,384"),
        (ods_row(["a"]).replace(">a<", ">" + '<text:s text:c="999999999"/>' * 99 + "<"), "200 times its size"),
    ],
    ids=["rows", "more rows", "columns", "spaces"],
)
def test_ods_repeats_beyond_a_limit(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        decoded(save_ods_markup(tmp_path / "a.ods", ods_row(ROWS[0]) + rows))


@pytest.mark.parametrize(
    ("number_format", "meaning"),
    [
        ("General", {}),
        ("0.00E+00", {}),
        ('#,##0.00_);[Red](#,##0.00);"-"', {}),
        ('0.0" days"', {}),
        ("_-* #,##0\\ _€_-", {}),
        ("[$-409]0.0", {}),
        ('0"BPS"', {"unit": "bp"}),
        ("[$-F800]dddd\\,\\ mmmm\\ dd\\,\\ yyyy", {"is_date": True}),
        ("yyyy-mm-dd hh:mm:ss.000;@", {"is_date": True}),
        ("[h]:mm", {"unit": " days"}),
        ('_("$"* #,##0.00_)', {"currency": "$"}),
        ("[$USD]\\ #,##0", {"currency": "USD"}),
        ("#,##0\\ \\S\\E\\K", {"currency": "SEK"}),
        ('#,##0.00\\ "kr."', {"currency": "kr"}),
        ("[$R$-416] 0", {"currency": "R$"}),
        ("£#,##0", {"currency": "£"}),
    ],
)
def test_what_a_number_format_means(number_format, meaning):
    assert display_of(number_format) == Display(**meaning)
