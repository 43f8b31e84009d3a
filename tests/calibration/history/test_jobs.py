"""Fits to a default history as jobs."""

import pyarrow as pa
import pytest

import riskbatch
from riskbatch.report import write_report

FREE = {"model": "gaussian", "free": ["pd", "correlation"]}
ROWS = [
    {"period": 2000 + year, "rating": rating, "obligors": 500, "defaults": scale * defaults}
    for year, defaults in enumerate([1, 0, 4, 9, 2, 0, 1, 0, 6, 3])
    for rating, scale in (("A", 0), ("B", 3))
]


def calibrated(rows, out=None, **sections):
    job = {"inputs": {"default_history": pa.Table.from_pylist(rows)}, "calibration": FREE} | sections
    return riskbatch.calibrate(job, out=out)


def test_a_job_reads_the_fitted_ratings_back(tmp_path):
    results = calibrated(ROWS, tmp_path / "fit")
    safe, risky = results["fitted_ratings"].to_pylist()
    assert (safe["pd"], safe["fit_status"], risky["fit_status"]) == (0, "on_bound", "converged")
    assert 0 < safe["pd_upper"] < risky["pd"]
    book = pa.table({"obligor_id": ["x"], "exposure": [100], "lgd": [1], "rating": ["B"]})
    inputs = {"obligors": book, "ratings": tmp_path / "fit" / "fitted_ratings"}
    summary = riskbatch.run({"inputs": inputs, "dependence": {"copula": "independent"}})["summary"]
    assert summary["expected_loss"].to_pylist() == pytest.approx([100 * risky["pd"]])
    write_report(tmp_path / "fit")
    assert "Asset correlation" in (tmp_path / "fit" / "report.html").read_text("utf-8")


def test_the_order_of_rows_does_not_matter():
    assert calibrated(ROWS[::-1])["fitted_ratings"] == calibrated(ROWS)["fitted_ratings"]


def test_a_segment_without_a_default_has_no_correlation():
    with pytest.warns(UserWarning, match="the correlation is unknown"):
        (row,) = calibrated(ROWS[::2])["fitted_ratings"].to_pylist()
    assert (row["pd"], row["pd_upper"], row["correlation"], row["fit_status"]) == (0, None, None, "undetermined")


def test_a_short_history_warns():
    with pytest.warns(UserWarning, match="fewer than 10 periods"):
        calibrated(ROWS[:8])


@pytest.mark.parametrize(
    ("rows", "sections", "message"),
    [
        ([ROWS[0] | {"defaults": 501}, *ROWS[1:]], {}, "row 1.*is above obligors"),
        ([*ROWS, ROWS[3]], {}, "row 21.*is repeated"),
        ([ROWS[0] | {"rating": None}, *ROWS[1:]], {}, "row 1.*other rows of the segment"),
        ([*ROWS, ROWS[0] | {"rating": "C", "obligors": 0}], {}, "is 0 in every period"),
        (ROWS[:2], {}, "one period says nothing"),
        (ROWS, {"calibration": FREE | {"free": ["correlation"]}}, "does not suit a default history"),
        (ROWS, {"calibration": FREE | {"free": ["pd"]}}, "dependence.correlation is missing"),
        (ROWS, {"calibration": FREE | {"model": "clayton"}}, "calibration.model.*that the job has: gaussian"),
        (ROWS, {"dependence": {"copula": "student_t"}}, 'choose "gaussian"'),
    ],
)
def test_refusals(rows, sections, message):
    with pytest.raises(riskbatch.InputError, match=message):
        calibrated(rows, **sections)
