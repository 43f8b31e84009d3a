from dataclasses import replace
from datetime import date, datetime, timedelta, timezone

import numpy as np
import pyarrow as pa
import pytest

from riskbatch.job.settings import Settings
from riskbatch.job.views import is_on, switched
from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.cast import cast_cells
from riskbatch.reading.dates import is_date_format, read_dates
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import Column
from tests.reading.tapes import errors, read_text, read_workbook, sound, warned, workbook

DAY, TODAY = date(2031, 5, 15), date(2026, 6, 30)
DATED = Column("maturity_date", "the last day", kind="date", optional=True, switch="market.date")
USUAL = switched(obligors_schema(), Settings())
ON = replace(USUAL, columns=(*USUAL.columns, DATED), switched_off=())
OFF = replace(USUAL, switched_off=(DATED,))


def column(*cells, spelling=None):
    return read_dates(pa.chunked_array([cells]), spelling)


def tape(header, *cells):
    return f"obligor_id,exposure,{header}\n" + "".join(f"n{at},{at + 1}0,{cell}\n" for at, cell in enumerate(cells))


@pytest.mark.parametrize(
    "cell",
    [
        *("2031-05-15", "2031/5/15", "20310515", "15.05.2031", "5/15/2031", "15052031", "5/15/31", "2031年5月15日"),
        *("May 15, 2031", "15-MAY-31", "15MAY2031", "15. Mai 2031", "Thursday, May 15th, 2031", " 15 de mayo de 2031"),
        *("2031-05-15T23:10:00.5+02:00", "5/15/2031 12:00:00 AM", "15MAY2031:00:00:00", 20310515, 20310515.0, 5152031),
    ],
)
def test_usual_spellings(cell):
    assert column(cell, None).dates.to_pylist() == [DAY, None]


@pytest.mark.parametrize("cell", ["May-2031", "05/2031", "2031-05", "May-31"])
def test_a_month_is_its_last_day(cell):
    assert column(cell).dates.to_pylist() == [date(2031, 5, 31)]


@pytest.mark.parametrize("cell", ["03/04/2031", "03.04.2031", "15/05/31", "03042031", "201205"])
def test_an_ambiguous_date_is_a_question_whose_every_answer_works(cell):
    answers = column(cell).question[1].split('"')[1::2]
    days = {column(cell, spelling=answer).dates[0].as_py() for answer in answers}
    assert len(days - {None}) == len(answers) > 1
    assert all(map(is_date_format, answers))


def test_one_cell_settles_the_order_and_a_contrary_one_fails():
    assert column("03/04/2031", "15/05/2031").dates.to_pylist() == [date(2031, 4, 3), DAY]
    assert column("03/04/2031", "05/15/2031").dates.to_pylist() == [date(2031, 3, 4), DAY]
    assert column("15/05/2031", "05/15/2031").question
    assert column("15/05/2031", "16/05/2031", "05/15/2031").failures[0][0].tolist() == [False, False, True]


def test_day_numbers_are_read_only_when_declared():
    assert 'date_format = "excel"' in column(47983).failures[0][1]
    assert column(47983, spelling="excel").dates.to_pylist() == [DAY]


def test_a_timestamp_is_its_own_day():
    late = datetime(2031, 5, 15, 23, 30, tzinfo=timezone(timedelta(hours=-5)))
    assert cast_cells(column(late).dates, "date")[0].to_pylist() == [DAY]


def test_rows_give_dates_in_years():
    rows = Rows(ON, pa.table({"maturity_date": [TODAY + timedelta(730), None]}))
    np.testing.assert_array_equal(rows.years_after("maturity_date", TODAY), [2, np.nan])


def test_dates_under_the_header_maturity(tmp_path):
    assert sound(read_text(tmp_path, tape("Maturity", "15.05.2031"), schema=ON))["maturity_date"] == [DAY]
    assert sound(read_text(tmp_path, tape("Maturity", "5.2031"), schema=ON))["maturity"] == [5.2031]
    assert "market.date" in errors(read_text(tmp_path, tape("Maturity", "15.05.2031"), schema=OFF))
    book = workbook(a=[["obligor_id", "exposure", "Maturity"], ["a", 1, DAY]])
    assert sound(read_workbook(tmp_path, book, schema=ON))["maturity_date"] == [DAY]


def test_a_switched_off_column_is_not_read_and_warns_once(tmp_path):
    result = read_text(tmp_path, tape("Maturity Date", "soon", "later"), schema=OFF)
    assert list(sound(result)) == ["obligor_id", "exposure"]
    assert len(result[1].warnings) == 1
    assert "market.date" in warned(result)
    assert not warned(read_text(tmp_path, tape("Maturity Date", "soon"), schema=OFF, ignore=["Maturity Date"]))


def test_a_switch_is_a_key_or_a_line():
    settings = Settings.model_validate({"measures": {"contributions": True}, "dependence": {"copula": "t"}})
    assert all(is_on(s, settings) for s in ("measures.contributions = true", "dependence.copula", "horizon.years"))
    assert not any(is_on(s, settings) for s in ('method.name = "simulation"', "method.paths"))


def test_overdue_loans(tmp_path):
    text = tape("maturity_date", TODAY, DAY)
    assert "row 2" in errors(read_text(tmp_path, text, schema=ON, on=TODAY))
    assert sound(read_text(tmp_path, text, schema=ON, on=TODAY, overdue="repaid"))["exposure"] == [20]
    assert sound(read_text(tmp_path, text, schema=ON, on=TODAY, overdue="open"))["maturity_date"] == [None, DAY]
