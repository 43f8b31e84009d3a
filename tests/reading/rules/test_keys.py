"""The keys that select, join, net and reconcile rows, and currencies under `market.currency`."""

import pytest

import riskbatch
from tests.reading.jobs import DATED, advice, outcome, steps

HEAD = "obligor_id,loan_id,exposure,lgd,pd\n"
EUROS, RATES = '[market]\ncurrency = "EUR"', "currency,fx_rate\nUSD,0.5\nJPY,0.01\n"


def test_keep_takes_the_date_of_the_run_and_a_value_that_no_row_has_warns(tmp_path):
    tape = "Day," + HEAD + "31.05.2026,a,1,10,0.5,0.02\n30.06.2026,a,1,20,0.5,0.02\n"
    assert outcome(tmp_path, tape, 'keep.Day = ["{as_of}"]', as_of="2026-06-30").near(exposure=20)
    result = outcome(tmp_path, tape, "drop.Day = [2026-06-30, 2026-07-31]")
    assert result.near(exposure=10) and "no row has the value '2026-07-31'" in result.said
    assert "no rows left after keep" in outcome(tmp_path, tape, 'keep.Day = "never"').said
    assert "the file lacks" in outcome(tmp_path, tape, 'keep.Date = "x"').said


def test_negative_amounts_are_set_off_over_files(tmp_path):
    outcome(tmp_path, HEAD + "a,1,600,0.5,0.02\na,2,400,0.25,0.02\nb,1,50,0.5,0.02\n", path="book/loans.csv")
    outcome(tmp_path, HEAD + "a,3,-300,0.6,0.02\n", path="book/swaps.csv")
    result = outcome(tmp_path, keys='negative = "net"', path="book")
    assert result.near(exposure=750, expected_loss=0.02 * (400 - 180 + 25)) and steps(result)["negative"] == (1, -300)
    outcome(tmp_path, HEAD + "b,3,-60,0.5,0.02\n", path="book/swaps.csv")
    assert "net short" in outcome(tmp_path, keys='negative = "net"', path="book").errors[0]


def test_overdue_loans_are_reconciled(tmp_path):
    tape = "Maturity," + HEAD + "2026-01-31,a,1,10,0.5,0.02\n2031-01-31,b,1,20,0.5,0.02\n"
    repaid, running = (
        outcome(tmp_path, keys=key, rest=DATED) for key in advice(outcome(tmp_path, tape, "", DATED).said)
    )
    assert repaid.near(expected_loss=0.2) and running.near(expected_loss=0.3)
    assert steps(repaid)["overdue"] == steps(running)["overdue"] == (1, 10)


def test_join(tmp_path):
    tape = "Customer,loan_id,exposure\nk1,1,1250.5\nk1,2,749.5\nk2,3,1000\nTotal,,3000\n"
    keys = 'columns.obligor_id = "Customer"\njoin = { path = "c.csv", on = "customer" }\n'

    def joined(rows, more=""):
        (tmp_path / "c.csv").write_text("Customer;PD;LGD;Desk\nk1;0,02;0,5;x\nk9;oops;;x\n" + rows)
        return outcome(tmp_path, tape, keys + more)

    first = joined("k2;0,04;0,5;y\n")
    assert first.near(expected_loss=40) and "joined from c.csv" in first.record["columns"]["pd"]["notes"]
    assert joined("k2;0,05;0,5;y\n").record["fingerprint"] != first.record["fingerprint"]
    assert joined("k2;0,04;0,5;y\n", 'drop.Desk = "y"').near(expected_loss=20)
    assert "tape.csv, row 4, column Customer, value 'k2': is not in c.csv" in joined("").said
    assert "c.csv, row 4, column Customer, value 'k1': is repeated" in joined("k1;0;0;y\n").said
    assert "c.csv, row 4, column PD, value 'high'" in joined("k2;high;0,5;y\n").said


@pytest.mark.parametrize(("total", "holds"), [("1000.13", 1), ("1000.1", 1), ("1000", 1), ("1000.10", 0), ("1001", 0)])
def test_a_total_holds_to_its_last_digit(tmp_path, total, holds):
    result = outcome(tmp_path, HEAD + "a,1,600.10,0.5,0.02\nb,1,400.03,0.5,0.02\n", f"total = {total}")
    assert not result.errors if holds else "add up to 1,000.13" in result.errors[0]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("EAD,ccy", "100,eur", "2000, Jpy"),
        ("EAD,Deal Currency", "100,EUR", "2000,JPY"),
        ("EAD", "€100", "$40"),
        ("EAD", "EUR 100", "40 USD"),
        ("EAD (USD)", "200", "40"),
    ],
)
def test_currencies_are_converted_wherever_they_are_stated(tmp_path, header, first, second):
    tape = f"obligor_id,lgd,pd,{header}\na,0.5,0.02,{first}\nb,0.5,0.02,{second}\n"
    result = outcome(tmp_path, tape, "total = 120", EUROS, fx_rates=RATES)
    if result.errors:
        result = outcome(tmp_path, tape, "total = 120\n" + advice(result.errors[0])[0], EUROS, fx_rates=RATES)
    assert result.near(exposure=120) and not result.said


def test_converted_amounts_are_not_converted_again(tmp_path):
    tape = "obligor_id,lgd,pd,EAD (EUR),Currency\na,0.5,0.02,100,USD\n"
    [error] = outcome(tmp_path, tape, "", EUROS, fx_rates=RATES).errors
    assert outcome(tmp_path, tape, advice(error)[0], EUROS, fx_rates=RATES).near(exposure=100)


@pytest.mark.parametrize("names", [("EUR/a", "JPY/a"), ("loans_eur", "loans_jpy"), ("ccy=EUR/a", "ccy=JPY/a")])
def test_a_file_or_folder_for_each_currency_warns(tmp_path, names):
    for at, name in enumerate(names):
        outcome(tmp_path, HEAD + f"n{at},1,10,0.5,0.02\n", path=f"book/{name}.csv")
    assert "several currencies" in outcome(tmp_path, path="book").said


def test_repeated_keys_add_up_unless_they_disagree(tmp_path):
    tape = HEAD + "a,1,10,50,2\nb,1,20,50,2\nc,1,40,50,2\n"
    keys = 'units = { pd = "percent" }\nskip_rows = [2]\nunits.lgd = "percent"\nskip_rows = [3]\n'
    assert outcome(tmp_path, tape, keys).near(expected_loss=0.4)
    assert "not valid TOML" in outcome(tmp_path, tape, keys + 'units = { pd = "bp" }').said


def test_the_report_reconciles(tmp_path):
    (tmp_path / "tape.csv").write_text(HEAD + "a,1,10,0.5,0.02\nb,1,4321.5,0.5,0.02\n")
    obligors = {"path": tmp_path / "tape.csv", "drop": {"obligor_id": "b"}}
    job = {"inputs": {"obligors": obligors}, "dependence": {"copula": "independent"}, "output": {"report": True}}
    riskbatch.run(job, out=tmp_path / "out")
    table = (tmp_path / "out/report.html").read_text("utf-8").partition("From the files to the book")[2]
    assert all(text in table for text in ("4,331.50", "left out", "4,321.50"))


def test_a_maturity_in_years_that_has_passed(tmp_path):
    [error] = outcome(tmp_path, "maturity," + HEAD + "-0.1,a,1,10,0.5,0.02\n2,b,1,20,0.5,0.02\n").errors
    assert outcome(tmp_path, keys=advice(error)[0]).near(exposure=20)
