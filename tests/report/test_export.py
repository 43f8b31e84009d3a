import csv
import json

import numpy as np
import openpyxl
import pytest

import riskbatch
from riskbatch.report import export
from riskbatch.storage.stored_run import StoredRun
from tests.report.runs import ODD_IDS, write_run

IDS = [*ODD_IDS, "+1", "-x", "@a", " =1", "'quoted", "007", "#N/A", 'a,"b"\nc']


@pytest.fixture
def folder(tmp_path):
    claims = np.append(np.inf, -np.random.default_rng(0).lognormal(0, 20, len(IDS) - 1))
    return write_run(tmp_path / "out", 5, reserve_summary={"reserve_id": IDS, "expected_claims": claims})


def test_csv_keeps_every_digit_and_marks_formulas_as_text(command, folder):
    status, out, errors = command("export", "out")
    assert (status, out) == (0, "Wrote out/export/reserve_summary.csv\nWrote out/export/rejected.csv\n")
    assert "6 cell(s)" in errors
    with (folder / "export/reserve_summary.csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert not any(row["reserve_id"].lstrip().startswith(("=", "+", "-", "@")) for row in rows)
    assert [row["reserve_id"].removeprefix("'") for row in rows] == IDS
    stored = riskbatch.load(folder)["reserve_summary"]
    assert [float(row["expected_claims"]) for row in rows] == stored["expected_claims"].to_pylist()
    assert (folder / "export/rejected.csv").read_text().startswith('"scenario","file"')


def test_a_workbook_keeps_ids_as_text_and_continues_long_tables(command, folder, monkeypatch):
    monkeypatch.setattr(export, "SHEET_ROWS", 6)
    status, _, errors = command("export", "out", "--format", "xlsx")
    assert status == 0 and "reserve_summary, reserve_summary_2, reserve_summary_3" in errors
    book = openpyxl.load_workbook(folder / "export/results.xlsx")
    assert [sheet.max_row for sheet in book] == [7, 7, 3, 1]
    rows = [row for sheet in book.worksheets[:3] for row in sheet.iter_rows(min_row=2)]
    assert [(row[1].value, row[1].data_type) for row in rows] == [(name, "s") for name in IDS]
    claims = riskbatch.load(folder)["reserve_summary"]["expected_claims"].to_pylist()
    assert rows[0][4].value == "inf"
    assert [row[4].value for row in rows[1:]] == pytest.approx(claims[1:], rel=1e-15, abs=0)


def test_text_that_a_workbook_cannot_hold_is_escaped_or_refused(tmp_path):
    run = StoredRun(str(write_run(tmp_path / "a", ruin={"reserve_id": ["a\x01b"]})))
    [path] = export.export_workbook(run, ["ruin"], overwrite=False).files
    assert openpyxl.load_workbook(path)["ruin"]["B2"].value == "a_x0001_b"
    run = StoredRun(str(write_run(tmp_path / "b", ruin={"reserve_id": ["a" * 40_000]})))
    with pytest.raises(riskbatch.InputError, match="use --format csv"):
        export.export_workbook(run, ["ruin"], overwrite=False)
    assert not (tmp_path / "b/export/results.xlsx").exists()


def test_lists_are_exported_as_json(tmp_path):
    write_run(tmp_path, fitted_obligors={"obligor_id": ["a"], "regime_volatility": [[0.1, 0.2]]})
    [path] = export.export_csv(StoredRun(str(tmp_path)), ["fitted_obligors"], overwrite=False).files
    with open(path, newline="") as stream:  # noqa: PTH123
        assert json.loads(next(csv.DictReader(stream))["regime_volatility"]) == [0.1, 0.2]


def test_an_export_replaces_nothing_unasked_and_names_the_tables(command, folder):
    assert command("export", "out", "--table", "rejected")[0] == 0
    assert [path.name for path in (folder / "export").glob("[!.]*")] == ["rejected.csv"]
    status, _, errors = command("export", "out")
    assert status == 2 and "--overwrite" in errors
    assert command("export", "out", "--overwrite")[0] == 0
    status, _, errors = command("export", "out", "--table", "rejects")
    assert status == 2 and "did you mean 'rejected'" in errors


def test_a_later_run_removes_the_exports_that_nobody_has_changed(command, tmp_path):
    (tmp_path / "book.csv").write_text("obligor_id,exposure,lgd,pd\na,1,1,0.1\n")
    run, exports = ("run", "job.toml", "--workers", "0"), tmp_path / "results/export"
    for arguments in (run, ("export", "results"), ("export", "results", "--format", "xlsx"), run):
        assert command(*arguments)[0] == 0
    assert (exports / "results.xlsx").exists()
    (exports / "risk.csv").write_text("with the user's remarks")
    (exports / "notes.csv").write_text("the user's own")
    status, _, errors = command(*run, "--overwrite")
    assert status == 0 and "EARLIER run" in errors and "risk.csv" in errors
    assert sorted(path.name for path in exports.glob("[!.]*")) == ["notes.csv", "risk.csv"]
