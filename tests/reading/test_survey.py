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
