"""What `init --from` must not settle by itself."""

import pytest

from riskbatch.models.obligors import obligors_schema
from riskbatch.reading.formats.decode import split_file
from riskbatch.reading.survey.survey import survey
from riskbatch.storage.files import find_files


def surveyed(folder, text):
    (folder / "a.csv").write_text(text)
    return survey(obligors_schema(), split_file(find_files("a.csv", folder)[0])[0])


def test_loans_of_one_customer_a_pd_of_five_years_and_months_are_proposed(tmp_path):
    header = "Facility ID,Customer Name,EAD,LGD,5Y PD,Maturity\n"
    found = surveyed(tmp_path, header + "1,A,10,0.4,0.02,6\n2,A,30,0.4,0.02,6\n3,B,5,0.4,0.03,60\n")
    assert {entry.key: entry.value for entry in found.entries if not entry.is_active} == {
        "columns.obligor_id": "Customer Name",
        "columns.loan_id": "Facility ID",
        "columns.pd_5y": "5Y PD",
        "units.maturity": "months",
    }


@pytest.mark.parametrize("loan", ["Facility", "Loan No.", "Deal ref"])
@pytest.mark.parametrize("party", ["Customer", "Borrower"])
@pytest.mark.parametrize("second", ["A", "B"])
def test_a_loan_column_is_proposed_where_an_obligor_repeats(tmp_path, loan, party, second):
    found = surveyed(tmp_path, f"{loan},{party},EAD,LGD,PD\nf1,A,10,0.4,0.02\nf2,{second},30,0.4,0.02\n")
    named = {entry.key: entry.value for entry in found.entries}
    assert (named["columns.obligor_id"], named.get("columns.loan_id")) == (party, loan if second == "A" else None)


def proposals(found):
    return {entry.key: entry.value for entry in found.entries if not entry.is_active}


def test_all_that_a_repaying_loan_needs_is_proposed_once(tmp_path):
    header = "Borrower,Country,Balance,Undrawn Amount,LGD,PD,Repayment Type,Payment Frequency\n"
    rows = "a,DE,10,5,0.4,0.02,Linear,Monthly\nb,FR,30,0,0.4,0.02,Linear,Quarterly\nTotal,,40,,,,,\n"
    found = surveyed(tmp_path, header + rows)
    assert proposals(found) == {
        "columns.exposure": "Balance",
        "columns.undrawn": "Undrawn Amount",
        "columns.amortisation": "Repayment Type",
        "columns.payments_per_year": "Payment Frequency",
        "defaults.ccf": 0.75,
    }
    assert found.segments == ["Country"]
    assert [question.partition(": ")[2] for question in found.questions] == ["is a totals row, and is left out"]


def test_upfronts_are_proposed_with_their_coupon_and_units(tmp_path):
    found = surveyed(tmp_path, "Ticker,Notional,LGD,Coupon (bp),Upfront 5Y (%)\na,10,0.6,100,-1.5\nb,10,0.6,500,3.2\n")
    assert proposals(found) == {
        "columns.cds_coupon": "Coupon (bp)",
        "columns.cds_upfront_5y": "Upfront 5Y (%)",
        "units.cds_coupon": "bp",
        "units.cds_upfront_5y": "percent",
    }
    assert [entry.key for entry in found.market] == ["date", "rate"]
    assert not found.questions
