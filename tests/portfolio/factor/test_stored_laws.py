"""The stored distribution of a rounded run, which is joined from several lattices."""

from pathlib import Path

import numpy as np
import pytest

import riskbatch
from riskbatch.portfolio.factor.sums.exit_sum import ExitSum
from tests.portfolio.enumeration import run_book
from tests.portfolio.factor.test_rounded_coverage import KINDS, awkward_book


def stop_losses(law, strikes):
    return np.maximum(law["loss"] - strikes[:, None], 0) @ law["probability"]


def assert_reproduces(law, risk):
    cells = np.cumsum(law["probability"]).searchsorted(risk["level"] - 1e-12)
    quantiles = law["loss"][cells]
    assert quantiles == pytest.approx(risk["value_at_risk"], rel=1e-3)
    shortfalls = quantiles + stop_losses(law, quantiles) / (1 - risk["level"])
    assert shortfalls == pytest.approx(risk["expected_shortfall"], rel=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_stored_law_gives_the_risk_and_follows_the_exact_tail(monkeypatch, kind):
    exact = run_book(*awkward_book(kind, 0))[0]["loss_distribution"]
    monkeypatch.setattr(ExitSum, "shared_unit", lambda whole: 0.0)
    tables = run_book(*awkward_book(kind, 0))[0]
    law = tables["loss_distribution"]
    assert_reproduces(law, tables["risk"])
    # No loss is moved by more than two cells of the first lattice.
    cell, strikes = awkward_book(kind, 0)[0]["exposure"].sum() / 256, np.linspace(0, exact["loss"][-1], 400)
    found = stop_losses(law, strikes)
    assert (found <= stop_losses(exact, strikes - 2 * cell) + 1e-5).all()
    assert (found >= stop_losses(exact, strikes + 2 * cell) - 1e-5).all()


def test_a_smooth_tail_has_no_step_or_gap_where_lattices_meet():
    results = riskbatch.run(Path(__file__).parents[3] / "jobs" / "risk-transfer" / "job.toml", workers=0)
    law, risk = (
        {column: results[table][column].to_numpy() for column in results[table].column_names}
        for table in ("loss_distribution", "risk")
    )
    assert_reproduces(law, {column: values[risk["time"] == risk["time"].max()] for column, values in risk.items()})
    beyond = np.cumsum(law["probability"][::-1])[::-1]
    tail = np.flatnonzero((beyond < 1e-2) & (beyond > 1e-7))
    losses, masses = law["loss"][tail], law["probability"][tail]
    gaps = np.diff(losses)
    assert gaps.max() <= 1.6 * np.median(gaps[-5:])
    # The slope of the log of the tail, taken at the middle of each cell's mass, changes only slowly.
    slopes = -np.diff(np.log(beyond[tail] - masses / 2)) / gaps
    assert slopes[1:] / slopes[:-1] == pytest.approx(1, abs=0.5)
