"""`init --from` and `check` on tapes, and the manual's jobs for four public files."""

import csv
import re
import tomllib
import warnings
from pathlib import Path

import pytest

import riskbatch
from tests.cli.test_commands import command  # noqa: F401
from tests.reading.tapes import CSV, ROWS, TOTAL, workbook
from tests.shared_data import shared_file

MANUAL = Path(__file__).parents[2] / "docs" / "guide" / "examples.md"
DEPENDENCE = '[dependence]\ncopula = "independent"\n'


@pytest.fixture
def cli(command):  # noqa: F811
    return command


def accept_proposals(path):
    path.write_text(re.sub(r"(?m)^# (?=(columns|units|defaults)\.)", "", path.read_text("utf-8")), "utf-8")


def test_check_shows_what_to_reconcile(cli, tmp_path):
    tape = "Book\nName;EAD;PD;Grade;Desk\na;1.000,5;1,5;aa;x\n\nb;2.000;2;CCC+;y\nTotal;3.000,5;;;\n"
    (tmp_path / "tape.csv").write_text(tape)
    (tmp_path / "job.toml").write_text(
        '[inputs.obligors]\npath = "tape.csv"\ncolumns = { obligor_id = "Name", rating = "Grade" }\n'
        'units.pd = "percent"\ndefaults.lgd = 0.45\nlabels.rating = { "CCC+" = "C" }\n' + DEPENDENCE
    )
    status, out, err = cli("check", "job.toml")
    assert status == 0 and "row 6, id 'Total': is a totals row" in err
    assert [" ".join(line.split()) for line in out.splitlines() if any(map(str.isalpha, line))] == [
        "obligors: 2 rows in 1 file",
        "read as: text in UTF-8 with semicolons, header in row 2, decimal comma",
        "rows skipped: 1 above the header, 1 empty, 1 totals",
        "total exposure: 3,000.50",
        "columns not read: Desk",
        "step effect rows exposure",
        "read 3 6,001.00",
        "totals left out 1 3,000.50",
        "counted 2 3,000.50",
        "column from remarks",
        "exposure 'EAD'",
        "lgd the job default in 2 rows",
        "obligor_id 'Name'",
        "pd 'PD' in percent",
        "rating 'Grade' CCC+ as C",
        "The job can run: 1 portfolio.",
    ]


def test_check_gives_a_total_for_each_currency(cli, tmp_path):
    (tmp_path / "tape.csv").write_text("obligor_id,exposure,ccy,lgd,pd\na,100,EUR,1,0\nb,250,USD,1,0\nTotal,350,,,\n")
    (tmp_path / "fx.csv").write_text("currency,fx_rate\nUSD,0.9\n")
    inputs = '[inputs]\nobligors = "tape.csv"\nfx_rates = "fx.csv"\n[market]\ncurrency = "EUR"\n'
    (tmp_path / "job.toml").write_text(inputs + DEPENDENCE)
    out = cli("check", "job.toml")[1]
    assert "total exposure: EUR 100.00, USD 250.00\n" in out and "exposure, currencies added unconverted" in out


@pytest.mark.parametrize(("header", "lines"), [("Line of Business", ["Fire", "Motor"]), ("Handler", ["all"])])
def test_init_writes_a_job_of_reserves_for_a_file_of_claims(cli, tmp_path, header, lines):
    rows = "1,Fire,Closed,10,0,10\n2,Motor,Open,5,20,25\n3,Fire,Open,0,7,7\n"
    (tmp_path / "claims.csv").write_text(f"Claim No,{header},Status,Paid,Outstanding,Incurred\n{rows}")
    assert "looks like insurance claims" in cli("init", "d", "--from", "claims.csv")[1]
    accept_proposals(tmp_path / "d/job.toml")
    reserves = tmp_path / "d/reserves.csv"
    assert reserves.read_text().splitlines()[1:] == [f"{line},,,,empirical" for line in lines]
    assert cli("check", "d/job.toml")[0] == 2
    reserves.write_text(reserves.read_text().replace(",,,,", ",100,50,2,"))
    status, out, _ = cli("check", "d/job.toml")
    assert status == 0 and "total amount: 42\n" in out


def test_init_does_not_take_a_lenders_claims_for_an_insurers(cli, tmp_path):
    (tmp_path / "tape.csv").write_text("Name,Claim amount,PD\na,10,0.01\n")
    cli("init", "d", "--from", "tape.csv")
    assert "[inputs.obligors]" in (tmp_path / "d/job.toml").read_text()


def test_init_for_a_plain_tape_runs_as_it_is(cli, tmp_path):
    (tmp_path / "tape.csv").write_text(CSV, "utf-8")
    status, out, _ = cli("init", "new/job", "--from", "tape.csv")
    assert status == 0 and "1 question to settle" in out and "correlation" in out
    assert f"total exposure: {TOTAL:,}" in cli("check", "new/job/job.toml")[1]
    assert cli("init", "new/job", "--from", "tape.csv")[0] == 2
    assert cli("init", "other", "--from", "absent.csv")[0] == 2 and not (tmp_path / "other").exists()


def test_init_only_proposes_what_would_change_a_figure(cli, tmp_path):
    (tmp_path / "tape.csv").write_text('"Client ""name""\n\\",Balance,PD,Maturity\na,10,2.5,730\nb,20,0.5,365\n')
    assert cli("init", "d", "--from", "tape.csv")[0] == 0
    job = tmp_path / "d/job.toml"
    assert tomllib.loads(job.read_text())["inputs"]["obligors"] == {
        "path": "../tape.csv",
        "columns": {"obligor_id": 'Client "name" \\', "pd": "PD", "maturity": "Maturity"},
    }
    assert cli("check", "d/job.toml")[0] == 2
    accept_proposals(job)
    status, out, err = cli("check", "d/job.toml")
    assert status == 0 and "warning" not in err
    assert all(text in out for text in ("total exposure: 30\n", "in percent", "in days", "default in 2 rows"))


def test_init_marks_sheets_and_ambiguous_numbers(cli, tmp_path):
    workbook(Old=ROWS, New=ROWS).save(tmp_path / "a.xlsx")
    assert "is this the sheet, of 'Old', 'New'?" in cli("init", "a", "--from", "a.xlsx")[1]
    (tmp_path / "b.csv").write_text("EAD;LGD;PD\n1.234;1;0\n")
    out = cli("init", "b", "--from", "b.csv")[1]
    assert "decimal or thousands" in out and "row_ids = true" in out


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("encoding=klingon", "is not known; name a code page"),
        ("units.maturity=bp", "use years or months or days"),
        ("labels.pd.a=b", "the column is not text"),
        ("header_row=0", "greater than or equal to 1"),
    ],
)
def test_a_wrong_option(cli, setting, message):
    status, _, err = cli("check", "job.toml", "--set", f"inputs.obligors.{setting}")
    assert status == 2 and message in err


def run_from_manual(name):
    """The summary at the horizon from the manual's job for this file."""
    [text] = [job for job in re.findall(r"(?s)```toml\n(.*?)```", MANUAL.read_text("utf-8")) if f'"{name}"' in job]
    job = tomllib.loads(re.sub(r'"([^"]+\.csv(?:\.gz)?)"', lambda file: f"'{shared_file(file[1])}'", text))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # The reading is on trial here, and the large-pool limit needs the fewest kernels.
        warnings.simplefilter("ignore", riskbatch.AccuracyWarning)
        results = riskbatch.run(job | {"method": {"name": "large_pool"}})
    return results["summary"].to_pylist()[-1]


def rows_of(name):
    return list(csv.DictReader(shared_file(name).read_text("utf-8-sig").splitlines()))


def test_gcpm():
    summary = run_from_manual("gcpm-portfolio.pois.csv.gz")
    assert (summary["exposure"], summary["expected_loss"]) == pytest.approx(
        (1_502_408_338.52, 130_689_330.18), abs=0.01
    )


def test_creditriskplus():
    pd = {row["RATING"]: float(row["PD"]) for row in rows_of("creditriskplus-rating_pd.csv")}
    rows = rows_of("creditriskplus-portfolio.csv")
    loss = sum(float(row["exposure"]) * float(row["lgd"]) * pd[row["rating"]] for row in rows)
    summary = run_from_manual("creditriskplus-portfolio.csv")
    assert (summary["exposure"], summary["expected_loss"]) == pytest.approx((130_513_072, loss), rel=1e-12)


def test_ibrd():
    moves = {row.pop(""): list(map(float, row.values())) for row in rows_of("mdb-transition_matrix_SP.csv")}
    rows = [
        (float(row["outstanding_2022"]), moves.get(row["rating"].strip(), moves["Cs"]))
        for row in rows_of("ibrd-2022.csv")
    ]
    loss = sum(0.45 * amount * row[-1] / sum(row) for amount, row in rows)
    summary = run_from_manual("ibrd-2022.csv")
    assert (summary["exposure"], summary["expected_loss"]) == pytest.approx((229_344, loss), rel=1e-12)


def test_cdx():
    summary = run_from_manual("CDX_NA_IG_S7_SPREADS.csv")
    # To first order a swap's spread is the yearly loss; discounting on a rising curve adds a little.
    first_order = 8e6 * 5 * sum(float(row["5Y"]) for row in rows_of("CDX_NA_IG_S7_SPREADS.csv")) / 1e4
    assert (summary["exposure"], summary["time"]) == (1e9, 5)
    assert summary["expected_loss"] == pytest.approx(first_order, rel=0.03)


def test_init_offers_segments_and_check_names_the_likely_exchange_rate(cli, tmp_path):
    (tmp_path / "tape.csv").write_text("Borrower,Country,Ccy,EAD,LGD,PD\na,DE,EUR,10,0.4,0.01\nb,US,USD,20,0.4,0.02\n")
    assert cli("init", "d", "--from", "tape.csv")[0] == 0
    job = tmp_path / "d/job.toml"
    job.write_text(re.sub(r"(?m)^# (?=segments|fx_rates|currency)", "", job.read_text()))
    assert tomllib.loads(job.read_text())["measures"]["segments"] == ["Country"]
    (tmp_path / "d/fx_rates.csv").write_text("Currency,Rate\nUSD,0.92\n")
    assert 'columns = { fx_rate = "Rate" }' in cli("check", "d/job.toml")[2]
