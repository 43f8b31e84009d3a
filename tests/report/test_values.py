"""The report of a run in which ratings migrate, and so losses may be gains."""

from pathlib import Path

import numpy as np
import pytest

import riskbatch
from riskbatch.report import write_report
from riskbatch.report.canvas import TEAL, page_style
from riskbatch.report.distribution_charts import distribution_chart, tail_chart
from riskbatch.report.distributions import ChartDistribution
from riskbatch.report.formatting import MINUS

LAW = ChartDistribution(np.array([-9.0, -4.0, 0.0, 6.0]), np.array([0.1, 0.2, 0.4, 0.3]))


def test_the_tail_starts_among_the_gains():
    amounts, beyond = LAW.tail(6.0, low=-5.0)
    assert amounts.tolist() == [-5, -4, 0, 6]
    assert beyond == pytest.approx([0.9, 0.7, 0.3, 0])


def test_only_gains_have_their_colour():
    with page_style():
        assert TEAL in distribution_chart(LAW, "loss", [], 0).svg
        assert TEAL in distribution_chart(LAW.taken_from(100), "value", [], 0, (100, np.inf)).svg
        assert TEAL not in distribution_chart(LAW.taken_from(6), "loss", [], 0).svg


def test_a_tail_of_gains_alone_is_drawn_with_its_measures():
    gains = LAW.taken_from(-20)
    with page_style():
        svg = tail_chart("", {"": gains}, 0.8, [{"level": 0.8, "value_at_risk": -16, "expected_shortfall": -13.5}]).svg
    assert f"{MINUS}20" in svg
    assert "Expected shortfall" in svg


def test_the_example_shows_its_value_and_what_each_scenario_takes_from_it(tmp_path):
    results = riskbatch.run(Path(__file__).parents[2] / "jobs/bond-migration/job.toml", out=tmp_path / "out")
    page = Path(write_report(tmp_path / "out")).read_text(encoding="utf-8")
    for text in ("Value distribution", "Green bars are gains", "Value by scenario"):
        assert text in page
    base, *others = results["summary"]["reference_value"].to_pylist()
    assert f"{base:,.0f}" in page
    assert all(f"{MINUS}{base - value:,.0f}" in page for value in others)
