"""Tapes of the kinds that users hold, each with its right figures."""

import re
import uuid

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from riskbatch.cli.init.tape import write_job_for
from tests.reading.jobs import DATED, advice, outcome, steps
from tests.reading.tapes import workbook

HEAD = "obligor_id,exposure,lgd,pd\n"
THREE = HEAD + "Ahorn,1000123,0.5,0.01\nBuche,2500456,0.5,0.02\nCeder,500789,0.5,0.01\n"
TWO = [["obligor_id", "exposure", "lgd", "pd"], ["Ahorn", 1e6, 0.5, 0.01], ["Buche", 250e3, 0.5, 0.02]]


def proposed(folder, tape):
    (folder / "tape.csv").write_text(tape)
    write_job_for(str(folder / "tape.csv"), folder / "new")
    return (folder / "new/job.toml").read_text()


def accepted(job, *keys):
    """The input's lines of a proposed job, with the proposals for these keys."""
    lines = job.partition("[inputs.obligors]\n")[2].partition("\n[")[0].splitlines()[1:]
    return "\n".join(re.sub(rf"^# (?={'|'.join(keys)})", "", line) for line in lines)


def test_a_folder_above_a_single_file_is_no_column(tmp_path):
    assert outcome(tmp_path, THREE, "defaults.count = 1", path="count=2/tape.csv").near(exposure=4001368)
    result = outcome(tmp_path, path="count=*")
    assert result.near(exposure=8002736) and "from the names of folders" in result.record["columns"]["count"]["notes"]


@pytest.mark.parametrize(
    "header",
    ["Loan_ID,Unused,Original_Amount,Current_Balance", "Loan Number,Amount of Commitment,Original Principal,Due to Us"],
)
def test_init_proposes_the_current_balance(tmp_path, header):
    job = proposed(tmp_path, f"{header},PD,LGD\nU1,,30000,12000,0.02,0.5\nU2,,20000,9500,0.02,0.5\n")
    assert "Commitment" not in job
    assert outcome(tmp_path, keys=accepted(job, "columns")).near(exposure=21500, expected_loss=215)


def test_init_asks_whether_a_repeated_name_is_the_obligor(tmp_path):
    bonds = "".join(f"{name},200,XS{at},0.02,0.5\n" for at, name in enumerate("AABA"))
    job = proposed(tmp_path, f"Name,Notional,ISIN,PD,LGD\n{bonds}USD CASH,50,-,0,0\nEUR CASH,20,-,0,0\n")
    assert '# columns.loan_id = "ISIN"' in job
    assert outcome(tmp_path, keys=accepted(job, "columns")).near(var_99=300)


def test_init_offers_the_keys_that_a_tape_calls_for(tmp_path):
    job = proposed(
        tmp_path,
        "Borrower,Loan Status,As of,EAD,Deal Ccy,PD,LGD,Final maturity,Undisbursed,CCF\n"
        "a,Current,2020-06-30,10,EUR,0.02,0.5,2020-01-15,1,0.5\n"
        "a,Current,2020-06-30,-3,USD,0.02,0.5,2031-05-15,1,0.5\n"
        "b,Charged Off,2020-05-31,30,EUR,0.02,0.5,2031-05-15,1,0.5\n",
    )
    offered = set(re.findall(r'(?m)^# ([\w. "]+) = ', job))
    assert offered == {
        *("fx_rates", "loan_ids", "negative", "overdue", "date", "currency", 'keep."As of"', 'drop."Loan Status"'),
        *("columns.maturity_date", "columns.undrawn", "columns.currency"),
    }
    assert "`total`" in job


def test_loans_of_their_own_maturities(tmp_path):
    tape = "obligor_id,loan_id,exposure,lgd,pd,maturity\nb,1,400,0.5,0.04,0.5\nb,2,600,0.5,0.04,3\n"
    result = outcome(tmp_path, tape, rest="[measures]\nlevels = [0.95, 0.97, 0.99]")
    assert result.near(expected_loss=16.04082, var_95=0, var_97=300, var_99=500)


def test_loans_without_ids(tmp_path):
    tape = HEAD + "a,200,0.5,0.02\ne,200,0.5,0.02\na,200,0.5,0.02\n"
    assert 'loan_ids = "rows"' in outcome(tmp_path, tape).said
    assert outcome(tmp_path, tape, 'loan_ids = "rows"').near(exposure=600, expected_loss=6, var_99=200)


@pytest.mark.parametrize(
    "matrix",
    [
        "from,A,B,D\nA,92.5,7.5,-\nB,6,84,10\n",
        ",from,A,B,D\n,A,0.925,0.075,\n,B,0.06,0.84,0.1\n",
        "from,A,B,D,Total\nA,92.5,7.5,\u2013,100\nB,6,84,10,100\nD,-,-,100,100\n",
        "from,A,B,D\nA,92.4,7.4,0.1\nB,6.0,84.0,10.0\n",
    ],
)
def test_matrices_as_published(tmp_path, matrix):
    result = outcome(tmp_path, "obligor_id,exposure,lgd,rating\na,100,0.5,B\n", transitions=matrix)
    assert result.near(expected_loss=5) and not result.said


def test_a_matrix_row_is_scaled_only_as_far_as_rounding_explains(tmp_path):
    tape = "obligor_id,exposure,lgd,rating\na,100,0.5,B\n"
    result = outcome(tmp_path, tape, transitions="from,A,B,D\nA,93,7,0\nB,6,83,10\n")
    assert result.near(expected_loss=500 / 99) and "sums to 99" in result.said
    assert outcome(tmp_path, tape, transitions="from,A,B,D\nA,92.5,7.5,0\nB,6,84,-\n").errors


@pytest.mark.parametrize(("header", "keys"), [("Maturity Date", ""), ("Due", 'columns.maturity = "Due"')])
def test_maturity_dates(tmp_path, header, keys):
    tape = f"obligor_id,exposure,lgd,pd,{header}\na,1000,0.5,0.02,2027-06-30\ne,2000,0.5,0.02,2028-06-29\n"
    assert "market.date" in outcome(tmp_path, tape, keys).said
    result = outcome(tmp_path, tape, keys, DATED + "[horizon]\nyears = 5")
    assert result.near(expected_loss=49.6) and result.record["columns"]["maturity_date"]["notes"] == ["dates"]


def test_negative_balances(tmp_path):
    tape = HEAD + "a,5000,0.5,0.02\nb,-9.31e-10,0.5,0.02\ne,3000,0.5,0.02\nf,(35.20),0.5,0.02\n"
    [error] = outcome(tmp_path, tape).errors
    result = outcome(tmp_path, tape, advice(error)[0])
    assert result.near(exposure=8000, expected_loss=80)
    assert steps(result) == {"read": (4, 7964.8), "negative": (2, -35.2), "counted": (4, 8000)}


def test_a_file_without_a_header(tmp_path):
    tape, keys = "9017|R|3.125|250000\n9025|C|3.5|182000\n9033|B|2.75|97000\n", "defaults = { lgd = 0.3, pd = 0.01 }\n"
    assert "`header`" in outcome(tmp_path, tape, keys + 'row_ids = true\ncolumns.exposure = "250000"').said
    result = outcome(tmp_path, tape, keys + 'header = ["obligor_id", "kind", "note rate", "exposure"]')
    assert result.near(exposure=529000, expected_loss=1587)
    assert 'header = ["column_1"' in proposed(tmp_path, tape)


def test_one_stray_cell_earns_no_advice_to_rescale(tmp_path):
    pds = [0.012, 0.031, 0.008, 0.054, 0.02, 0.066, 38.5]
    tape = HEAD + "".join(f"c{at},1000,0.5,{pd}\n" for at, pd in enumerate(pds))
    [error] = outcome(tmp_path, tape).errors
    assert "row 8" in error and "1 of 7" in error and "0.066" in error and not advice(error)
    assert "6 of its 7 cells" in outcome(tmp_path, tape, 'units.pd = "percent"').said
    assert "units" not in proposed(tmp_path, tape)


def test_a_residue_is_no_total(tmp_path):
    amounts = [0, 6.98e-10, 3.49e-10, 1800000, 5200000]
    result = outcome(tmp_path, HEAD + "".join(f"n{at},{amount},0.5,0.02\n" for at, amount in enumerate(amounts)))
    assert result.near(exposure=7e6, expected_loss=7e4) and not result.said


def test_rows_by_status(tmp_path):
    tape = "Status," + HEAD + "Current,a,3000,0.5,0.02\nCharged Off,b,1000,,x\ncurrent,e,2000,0.5,0.01\nCash,s,4000,,\n"
    for keys in ('drop.status = ["cash", "ChargedOff"]', 'keep = { Status = "Current" }'):
        result = outcome(tmp_path, tape, keys)
        assert result.near(exposure=5000, expected_loss=40) and not result.said
        assert steps(result) == {"read": (4, 10000), keys[:4]: (2, 5000), "counted": (2, 5000)}


def test_the_total_of_a_counted_table(tmp_path):
    tape = "obligor_id,Count,EAD,PD,LGD\nA,3,1000000,0.01,0.5\nBB,12,500000,0.02,0.5\nTotal,15,{},,\n"
    [error] = outcome(tmp_path, tape.format(1500000)).errors
    assert outcome(tmp_path, keys=advice(error)[0]).near(expected_loss=10000)
    assert outcome(tmp_path, tape.format(9000000)).near(expected_loss=75000)


@pytest.mark.parametrize(
    ("tail", "row", "key", "exposure"),
    [
        ("Total (EUR),1500912,0.5,0.01\n", 5, 0, 4001368),
        ("Total,4001368,0.5,0.0162\nof which secured,2500456,0.5,0.02\n", 6, 0, 4001368),
        ("Total,4001368,,\nPrior year,3500456,0.5,0.02\n", 6, 0, 4001368),
        ("Total Produce,4001368,0.6,0.03\nUlme,1100000,0.5,0.01\n", 5, 1, 9102736),
    ],
)
def test_a_doubtful_row_is_a_question(tmp_path, tail, row, key, exposure):
    error = outcome(tmp_path, THREE + tail).errors[0]
    assert advice(error) == [f"skip_rows = [{row}]", f"keep_rows = [{row}]"]
    assert outcome(tmp_path, keys=advice(error)[key]).near(exposure=exposure)


def test_a_last_row_that_may_be_a_filtered_total_is_named(tmp_path):
    assert "row 5" in outcome(tmp_path, THREE + "Total Retail,1500912,0.5,0.01\n").said


@pytest.mark.parametrize("note", ["Source: our ledger", "* " + "long, " * 400, "\nPrepared by us\n" * 9, "Note: 3, 12"])
def test_footnotes(tmp_path, note):
    result = outcome(tmp_path, f"{THREE}{note}\n", "defaults = { exposure = 1, lgd = 1, pd = 1 }")
    assert result.near(exposure=4001368) and "is a note" in result.said


def test_currencies_under_any_plain_header_and_over_files(tmp_path):
    head = "obligor_id,exposure,pd,lgd,Deal Currency\n"
    assert "several currencies" in outcome(tmp_path, head + "a,1,0.01,0.5,EUR\nc,160,0.01,0.5,JPY\n").said
    assert not outcome(tmp_path, keys='ignore = ["Deal Currency"]').said
    assert not outcome(tmp_path, head + "a,1,0.01,0.5,EUR\n", path="book/a.csv").said
    outcome(tmp_path, head + "c,160,0.01,0.5,JPY\n", path="book/b.csv")
    assert "several currencies ('EUR', 'JPY')" in outcome(tmp_path, path="book").said


def test_files_under_a_delta_table_and_html_are_named(tmp_path):
    (tmp_path / "loans/_delta_log").mkdir(parents=True)
    (tmp_path / "loans/_delta_log/00000000000000000000.json").write_text("{}")
    pq.write_table(pa.table({"obligor_id": ["a"], "exposure": [1]}), tmp_path / "loans/part-0.parquet")
    assert "Delta table" in outcome(tmp_path, path="loans/*.parquet").errors[0]
    assert "HTML" in outcome(tmp_path, "<html><table><tr><td>a</td></tr></table></html>", path="tape.xls").errors[0]


def test_a_merged_amount_stored_as_text(tmp_path):
    book = workbook(tape=[TWO[0], ["a", "1,000,000", 0.5, 0.01], ["b", None, 0.5, 0.02]])
    book["tape"].merge_cells("B2:B3")
    book.save(tmp_path / "tape.xlsx")
    assert "merged over B2:B3" in outcome(tmp_path, path="tape.xlsx").errors[0]


def test_a_note_of_two_lines_and_uuids(tmp_path):
    tape = (
        'obligor_id,exposure,pd,lgd,Note\na,1000000,0.01,0.5,"Cut from 1,250,000\nto 1,000,000"\nb,250000,0.02,0.5,\n'
    )
    assert outcome(tmp_path, tape).near(exposure=1250000, expected_loss=7500)
    ids = pa.array([uuid.UUID(int=at).bytes for at in (1, 2)], pa.uuid())
    columns = {"obligor_id": ids, "exposure": [1e6, 250e3], "lgd": [0.5] * 2, "pd": [0.01] * 2}
    pq.write_table(pa.table(columns), tmp_path / "tape.parquet")
    assert outcome(tmp_path, path="tape.parquet").near(exposure=1250000)


def test_an_ead_in_any_currency_beside_a_notional(tmp_path):
    tape = "Counterparty,Notional,EAD (SEK),PD,LGD\na,1e8,4000000,0.01,0.5\nb,5e7,1000000,0.02,0.5\n"
    [error] = outcome(tmp_path, tape).errors
    assert outcome(tmp_path, keys=advice(error)[0]).near(exposure=5e6, expected_loss=3e4)
    assert outcome(tmp_path, tape.replace("Notional", "Limit")).near(exposure=5e6)
    assert "'Notional' is read" in outcome(tmp_path, tape.replace("EAD (SEK)", "Regulatory EAD")).said
    assert not outcome(tmp_path, tape.replace("Notional", "Exposure class").replace("(SEK)", "")).said


@pytest.mark.parametrize(
    "header", ["PD_PERC", "PdPct", "pd (in per cent)", "PD [percentage]", ",,%\nobligor_id,EAD,PD"]
)
def test_percent_in_any_spelling(tmp_path, header):
    tape = "obligor_id,EAD," * ("\n" not in header) + header + "\na,1000000,0.25\nb,1000000,0.8\n"
    [error] = outcome(tmp_path, tape, "defaults.lgd = 0.5").errors
    assert outcome(tmp_path, keys="defaults.lgd = 0.5\n" + advice(error)[0]).near(expected_loss=5250)


def test_days_past_due_are_no_pd_and_ids_that_look_alike_warn(tmp_path):
    assert not outcome(tmp_path, "obligor_id,exposure,lgd,hazard_rate,dpd\na,1,0.5,0.01,30\n").said
    assert "'Ahorn' and 'A HORN'" in outcome(tmp_path, THREE + "A HORN,5,0.5,0.01\n").said
