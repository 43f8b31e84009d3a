"""What a job with sensitivities refuses, leaves empty and shows."""

import numpy as np
import pyarrow as pa
import pytest

import riskbatch
from riskbatch.cli.sensitivities import show_sensitivities
from riskbatch.portfolio.sensitivities import capped_means
from riskbatch.report.sections.sensitivities import largest_sensitivities
from tests.portfolio.book.test_loan_jobs import POOL
from tests.portfolio.sensitivities.repricing import FIGURES, GAUSSIAN, TRANCHES, job, swept
from tests.portfolio.sensitivities.test_repricing import BOOK, PREPAYING
from tests.reference_cases import as_table
from tests.report.runs import Page

SECTORS = [row | {"sector": row["obligor_id"]} for row in BOOK]
REFUSALS = [
    (job(BOOK, inputs={"obligors": as_table(BOOK)}), "add the input `tranches`"),
    (job(BOOK, inputs={"pools": as_table([POOL]), "tranches": as_table(TRANCHES)}), "need obligors.*scenarios"),
    (job(BOOK, method={"name": "large_pool"}), "not 'large_pool'.*scenarios"),
    (job(BOOK, method={"name": "simulation"}), "not 'simulation'.*scenarios"),
    (job(SECTORS, GAUSSIAN | {"sector_correlation": 0.5}), "sector_correlation this portfolio is simulated.*scenarios"),
    (job([BOOK[0] | {"lgd_std": 0.1}]), "lgd_std this portfolio is simulated"),
]


@pytest.mark.parametrize(("refused", "message"), REFUSALS)
def test_refusals(refused, message):
    with pytest.raises(riskbatch.InputError, match=message):
        riskbatch.run(refused)


def test_a_simulated_portfolio_without_tranches_is_computed_and_has_no_rows():
    books = [BOOK[0] | {"portfolio_id": "deal"}, BOOK[0] | {"portfolio_id": "bare", "lgd_std": 0.1}]
    results = riskbatch.run(job(books, tranches=[TRANCHES[0] | {"portfolio_id": "deal"}], method={"paths": 1000}))
    assert results["sensitivities"]["portfolio_id"].to_pylist() == ["deal"]


def test_quotes_that_cannot_be_raised_leave_the_spread_delta_empty():
    def is_met(spread):
        try:
            riskbatch.run(job([name | {"cds_spread_2y": spread}], measures={}))
        except riskbatch.InputError:
            return False
        return True

    name, low, high = {"obligor_id": "z", "exposure": 10.0, "lgd": 0.1, "cds_spread_1y": 0.01}, 0.05, 0.15
    while high - low > 2e-5:
        low, high = ((low + high) / 2, high) if is_met((low + high) / 2) else (low, (low + high) / 2)
    with pytest.warns(UserWarning, match="'z'.*has no spread_delta"):
        values, _ = swept(job([BOOK[0], name | {"cds_spread_2y": low}]))
    assert np.argwhere(np.isnan(values).any(axis=1)).tolist() == [[0, 1]]


def test_a_base_correlation_that_cannot_rise_empties_only_its_tranches():
    whole = job(BOOK)
    whole["inputs"]["base_correlations"] = pa.table(
        {"detachment": [0.08, 0.21, 0.6], "base_correlation": [0.9, 0.95, 0.985]}
    )
    whole["inputs"]["tranches"] = as_table(TRANCHES[:3])
    assert np.isnan(swept(whole)[0][2]).all(axis=1).tolist() == [False, False, True]


@pytest.mark.parametrize("obligors", [BOOK, PREPAYING], ids=["one exit", "two exits"])
def test_the_fast_sweep_of_exits_equals_the_general_one(obligors, monkeypatch):
    fast = swept(job(obligors))[0]
    monkeypatch.setattr(capped_means, "_MOST_EXACT_COPIES", 0)
    np.testing.assert_allclose(swept(job(obligors))[0], fast, rtol=1e-8, atol=1e-11)


def test_the_largest_are_found_across_parts_by_size():
    figures = dict(zip(FIGURES, ([1.0, 3.0, 2.0, None], [0.0, 0.1, 0.2, -0.9], [0.0] * 4), strict=True))
    table = pa.table({"portfolio_id": ["p"] * 4, "tranche_id": ["t"] * 4, "obligor_id": list("abcd"), **figures})
    (largest,) = largest_sensitivities([table[:2], table[2:2], table[2:]], 1)
    assert largest["obligor_id"].to_pylist() == ["b", "d"]


def test_the_report_and_the_terminal_show_the_largest(tmp_path, capsys):
    results = riskbatch.run(job([BOOK[1] | {"obligor_id": "<b>"}, BOOK[0]]), out=tmp_path / "out", workers=0)
    jump = max(row["jump_to_default"] for row in results["sensitivities"].to_pylist() if row["tranche_id"] == "b")
    page = Page(tmp_path / "out")
    assert "Largest sensitivities" in page.text
    assert any(row[1:2] == ["<b>"] and row[3] == f"{jump:.2%}" for row in page.rows)
    show_sensitivities(results, ["all"])
    assert f"{100 * jump:.3f}"[:-1] in capsys.readouterr().out
