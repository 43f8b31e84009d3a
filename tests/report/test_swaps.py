"""The report on standard swaps and baskets."""

import pytest

import riskbatch
from tests.calibration.jobs import column, job

ISDA = {"market": {"date": "2026-10-07", "rate": 0.03}, "pricing": {"convention": "isda"}}
INDEX = {"tranche_id": "index", "attachment": 0.0, "detachment": 1.0, "maturity": 5.0, "running_spread": 0.05}


def test_the_report_shows_swaps_and_baskets_from_worker_processes(tmp_path):
    names = [{"portfolio_id": owner, "obligor_id": name} for owner in "pq" for name in "ab"]
    quotes = {"exposure": 1.0, "lgd": 0.6, "cds_coupon": 0.01, "cds_upfront_5y": 0.0123}
    basket = {"tranche_id": "first", "nth_to_default": 1, "maturity": 5.0}
    inputs = {"obligors": [name | quotes for name in names], "tranches": [INDEX, basket]}
    settings = ISDA | {"horizon": {"years": 5.25}, "dependence": {"copula": "independent"}, "output": {"report": True}}
    results = riskbatch.run(job(inputs, **settings), out=tmp_path, workers=1)
    assert column(results, "cds_prices", "upfront") == pytest.approx([0.0123] * 4, abs=1e-14)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Credit default swaps", "2031-12-20", "1.23%", "Nth default", "Accrued"))
