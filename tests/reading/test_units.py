"""Units that a tape states, which must not pass unnoticed."""

import pytest

from riskbatch.dependence.catalogue import portfolios_schema
from tests.reading.tapes import errors, read_text, read_workbook, sound, warned, workbook

GOOD_BOOK = "obligor_id,exposure,lgd,pd\na,100,45,0.5\nb,100,45,0.25\n"


@pytest.mark.parametrize(
    ("name", "header", "unit"),
    [("pd", "PD (%) 1y", "percent"), ("pd", "%PD", "percent"), ("maturity", "Months to maturity", "months")],
)
def test_a_unit_anywhere_in_a_header_must_be_confirmed(tmp_path, name, header, unit):
    text = f"obligor_id,exposure,{header}\na,100,0.5\n"
    assert f"which says {unit}" in errors(read_text(tmp_path, text, columns={name: header}))


def test_a_level_in_a_header_is_no_unit(tmp_path):
    text = "obligor_id,exposure,99.9% LGD\na,100,0.5\n"
    assert sound(read_text(tmp_path, text, columns={"lgd": "99.9% LGD"}))["lgd"] == [0.5]


@pytest.mark.parametrize(("title", "cause"), [("PD and LGD in %\n", "title says"), ("", "other columns in percent")])
def test_a_unit_for_the_lgd_does_not_hide_pds_in_percent(tmp_path, title, cause):
    assert cause in warned(read_text(tmp_path, title + GOOD_BOOK, units={"lgd": "percent"}))
    assert not warned(read_text(tmp_path, title + GOOD_BOOK, units={"lgd": "percent", "pd": "decimal"}))


@pytest.mark.parametrize(("shown", "pd"), [('0.00"%"', 0.005), (r"0.0\%", 0.005), ('0.0" bps"', 5e-5), ("0.0%", 0.5)])
def test_a_cell_is_what_its_format_shows(tmp_path, shown, pd):
    book = workbook(tape=[["obligor_id", "exposure", "pd"], ["a", 100, 0.5]])
    book["tape"]["C2"].number_format = shown
    assert sound(read_workbook(tmp_path, book))["pd"] == [pd]


def test_several_currencies_in_one_portfolio_warn(tmp_path):
    text = "obligor_id,EAD,Ccy,Desk\na,100,EUR,x\nb,100,JPY,y\n"
    assert "several currencies ('EUR', 'JPY')" in warned(read_text(tmp_path, text))
    assert not warned(read_text(tmp_path, text, ignore=["Ccy"]))
    assert not warned(read_text(tmp_path, text, columns={"portfolio_id": "Desk"}))
    assert not warned(read_text(tmp_path, text.replace("EAD", "EAD (EUR)")))
    book = workbook(tape=[["obligor_id", "EAD", "Ccy"], ["a", 1, "EUR"], ["b", 1, "#N/A"]])
    assert sound(read_workbook(tmp_path, book))["exposure"] == [1, 1]


@pytest.mark.parametrize(("header", "name"), [("Asset correlation", "correlation"), ("Remaining term", "maturity")])
def test_an_unread_column_that_would_change_the_figures_warns(tmp_path, header, name):
    text = f"obligor_id,exposure,{header}\na,1,0.5\n"
    assert f"is ignored, but looks like {name!r}" in warned(read_text(tmp_path, text))
    assert not warned(read_text(tmp_path, text, ignore=[header]))


@pytest.mark.parametrize(
    ("header", "layout", "words"),
    [
        ("Recovery rate", {"columns": {"lgd": "Recovery rate"}}, "is read as lgd, which is 1 - recovery"),
        ("5Y PD", {"columns": {"pd": "5Y PD"}}, "is read over 1y; if the header is right, read it as pd_5y"),
        ("5Y", {"columns": {"cds_spread_3y": "5Y"}}, "read it as cds_spread_5y"),
        ("5Y PD", {"columns": {"pd": "5Y PD"}, "defaults": {"pd_horizon": 5}}, None),
        ("PD 12 months", {"columns": {"pd": "PD 12 months"}}, None),
        ("CDS 60M", {"columns": {"cds_spread_5y": "CDS 60M"}}, None),
    ],
)
def test_a_header_that_contradicts_the_job_warns(tmp_path, header, layout, words):
    warning = warned(read_text(tmp_path, f"obligor_id,exposure,{header}\na,1,0.3\n", **layout))
    assert words in warning if words else not warning


def test_settings_of_portfolios_are_not_lost_or_misread_silently(tmp_path):
    text, schema = "portfolio_id,Correlation (%),dof\np,0.5,4\n", portfolios_schema()
    warning = warned(read_text(tmp_path, text, schema=schema))
    assert "says percent" in warning and "looks like 'degrees_of_freedom'" in warning
    columns = {"correlation": "Correlation (%)", "degrees_of_freedom": "dof"}
    assert not warned(read_text(tmp_path, text, schema=schema, columns=columns))


@pytest.mark.parametrize(
    ("name", "cell", "units", "words"),
    [
        ("volatility", 25, {}, "but reaches 25"),
        ("drift", 5, {}, "but reaches 5"),
        ("lgd", 0.45, {"lgd": "percent"}, "is 0.45"),
    ],
)
def test_a_size_that_suggests_another_unit_warns(tmp_path, name, cell, units, words):
    assert words in warned(read_text(tmp_path, f"obligor_id,exposure,{name}\na,1,{cell}\n", units=units))


def test_a_title_speaks_only_of_the_columns_that_it_names(tmp_path):
    [warning] = read_text(tmp_path, "Book (PD in %)\nobligor_id,exposure,pd,lgd\na,1,0.5,0.5\n")[1].warnings
    assert warning.column == "pd"


@pytest.mark.parametrize(
    "header", ["Local currency rating", "Exposure class", "Exposure share", "Amortised cost", "Original maturity"]
)
def test_ordinary_columns_raise_no_alarm(tmp_path, header):
    assert not warned(read_text(tmp_path, f"obligor_id,exposure,{header}\na,1,AAA\nb,5,BBB\n"))


def with_maturities(folder, *cells, **layout):
    rows = "".join(f"o{at};10,5;{cell}\n" for at, cell in enumerate(cells))
    return read_text(folder, "obligor_id;exposure;maturity\n" + rows, **layout)


def test_tenors_are_read_as_years(tmp_path):
    result = with_maturities(tmp_path, "5Y", "6m", "18 Months", "", "2W", "73D", "1 yr")
    assert sound(result)["maturity"] == [5, 0.5, 1.5, None, 14 / 365, 0.2, 1]


def test_a_tenor_is_refused_where_another_unit_may_hold(tmp_path):
    assert "'6M': must be a number" in errors(with_maturities(tmp_path, "6M", "12"))
    assert "'5Y': must be a number" in errors(with_maturities(tmp_path, "5Y", units={"maturity": "months"}))
