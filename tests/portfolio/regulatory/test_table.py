"""Basel capital of dated books, in currencies and under scenarios; its refusals, and how it is shown."""

import subprocess
import sys
from datetime import date

import pytest

import riskbatch
from tests.reference_cases import as_table

LOAN = {"obligor_id": "a", "exposure": 100.0, "lgd": 0.45, "pd": 0.01, "asset_class": "corporate", "count": 200}


def run(obligors=(LOAN,), sections=(), **inputs):
    tables = {name: as_table(rows) for name, rows in {"obligors": obligors, **inputs}.items()}
    job = {"inputs": tables, "dependence": {"copula": "gaussian", "correlation": 0.2}, "measures": {"regulatory": True}}
    return riskbatch.run(job | dict(sections), workers=0)


def whole(results, name="capital"):
    return [row[name] for row in results["regulatory"].to_pylist() if row["asset_class"] == "all"]


def test_a_dated_loan_counts_with_its_drawings_its_exchange_rate_and_its_years_to_maturity():
    terms = {"exposure": 30.0, "undrawn": 40.0, "ccf": 0.5, "currency": "GBP", "maturity_date": date(2029, 1, 1)}
    terms |= {"amortisation": "linear", "payments_per_year": 1}
    market = {"market": {"date": "2026-01-01", "currency": "EUR"}}
    dated = run([LOAN | terms], market, fx_rates=[{"currency": "GBP", "fx_rate": 2.0}])
    assert whole(dated) == pytest.approx(whole(run([LOAN | {"effective_maturity": 1096 / 365}])))
    assert whole(dated, "economic_capital") == dated["risk"]["economic_capital"].to_pylist()[-1:]


def test_a_short_loan_has_the_pd_of_a_whole_year_and_a_scenario_moves_it():
    shock = {"scenario": "worse", "target": "pd", "operation": "scale", "value": "2"}
    short = run([LOAN | {"maturity": 0.25}], scenarios=[shock])
    assert whole(short, "expected_loss") == pytest.approx([90, 180])
    assert whole(short)[0] == pytest.approx(200 * 100 * 0.7328 / 12.5, rel=1e-4)


def test_a_book_without_exposure_has_empty_ratios():
    [row, _] = run([LOAN | {"exposure": 0.0}])["regulatory"].to_pylist()
    assert (row["capital"], row["herfindahl_index"], row["granularity_adjustment"]) == (0, None, None)


@pytest.mark.parametrize("sections", [{"horizon": {"years": 2}}, {"measures": {"regulatory": True, "levels": [0.99]}}])
def test_economic_capital_needs_one_year_and_its_level(sections):
    with pytest.warns(UserWarning, match="economic_capital is empty"):
        assert whole(run(sections=sections), "economic_capital") == [None]


def test_sales_in_euros_warn():
    with pytest.warns(UserWarning, match="row 1.*millions of euros"):
        run([LOAN | {"annual_sales": 12e6}])


@pytest.mark.parametrize(
    ("obligors", "message"),
    [
        ([{name: cell for name, cell in LOAN.items() if name != "asset_class"}], "asset_class.*is missing"),
        ([LOAN, LOAN | {"obligor_id": "b", "asset_class": None}], "row 2.*corporate, sovereign, .*other_retail"),
        ([LOAN | {"asset_class": "retail"}], "row 1.*corporate, sovereign, .*other_retail"),
        ([LOAN | {"annual_sales": -1.0}], "row 1.*annual_sales.*at least 0"),
        ([LOAN | {"effective_maturity": -1.0}], "row 1.*effective_maturity.*at least 0"),
        ([LOAN | {"loan_id": str(sales), "annual_sales": sales} for sales in (5.0, 9.0)], "row 2.*differs between"),
    ],
)
def test_refusals(obligors, message):
    with pytest.raises(riskbatch.InputError, match=message):
        run(obligors)


def test_the_terminal_and_the_report_set_it_against_economic_capital(tmp_path):
    (tmp_path / "tape.csv").write_text(
        "obligor_id,exposure,lgd,pd,count,Asset Class\na,100,0.45,0.01,200,Corporate\nb,50,0.2,0.01,300,Other retail\n"
    )
    (tmp_path / "job.toml").write_text(
        'inputs.obligors = "tape.csv"\ndependence = { copula = "gaussian", correlation = "basel" }\n'
        "measures.regulatory = true\noutput.report = true\n"
    )
    command = [sys.executable, "-m", "riskbatch", "run", str(tmp_path / "job.toml"), "--workers", "0"]
    assert "other_retail" in subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Regulatory against economic capital" in (tmp_path / "results" / "report.html").read_text("utf-8")
