"""The mixture's weights, the evidence that a tail has been seen, and amounts of either sign."""

import numpy as np
import pytest
from scipy import stats

from riskbatch import AccuracyWarning
from riskbatch.job.settings import Method
from riskbatch.portfolio.simulation.cost import simulation_seconds
from riskbatch.portfolio.simulation.histogram import Range, fit_binning
from riskbatch.portfolio.simulation.importance import directions
from riskbatch.portfolio.simulation.importance.mixture import Mixture, Shifts
from tests.portfolio.simulation.running import GAUSSIAN, book, column, errors_between, run, simulation


def test_weighted_draws_of_a_mixture_have_the_true_law():
    shifts = Shifts(np.array([0.4, 0.3]), np.array([[1.0, 0], [-0.6, 0.8]]), np.array([3.5, 3.0]), np.array([0.4, 0.7]))
    mixture = Mixture(np.array([0.0, 1.0]), shifts)
    normals = mixture.draw(200_000, np.random.default_rng(0))[0]
    weights = 1 / mixture.density(normals)
    assert weights.max() <= 1 / 0.3 + 1e-9
    assert weights.mean() == pytest.approx(1, rel=0.005)
    for direction in shifts.directions:
        assert np.mean(weights * (normals @ direction > 3.5)) == pytest.approx(stats.norm.sf(3.5), rel=0.02)


def test_a_sector_that_gets_no_shift_warns(monkeypatch):
    monkeypatch.setattr(directions, "_MOST_DIRECTIONS", 0)
    hidden = {"exposure": [1.0, 300.0], "count": [2000, 200], "pd": [0.02, 1e-6], "correlation": [0.2, 0.95]}
    obligors, dependence = book(2, sector=["a", "b"], lgd=[1.0] * 2, **hidden), GAUSSIAN | {"sector_correlation": 0}
    with pytest.warns(AccuracyWarning, match="rare states of the factors"):
        run(obligors, dependence, method=simulation(8192), measures={"levels": [0.999]}, quiet=False)


@pytest.mark.parametrize("count", [1, 3, 40])
def test_giants_of_any_count_match_the_recursion_at_every_date(count):
    giants = {"exposure": [500.0] + [1.0] * 9, "pd": [1e-4 / count] + [0.02] * 9, "count": [count] + [4] * 9}
    obligors, settings = book(10, prepay_probability=[0.1] * 10, **giants), {"horizon": {"years": 2, "step": 0.5}}
    exact, results = run(obligors, GAUSSIAN, **settings), run(obligors, GAUSSIAN, method=simulation(seed=1), **settings)
    assert errors_between(results, exact, "risk", "expected_shortfall").max() < 4
    assert (
        column(results, "risk", "expected_shortfall_error")[-1]
        < 0.005 * column(exact, "risk", "expected_shortfall")[-1]
    )


@pytest.mark.parametrize("unit", [0.0, 0.25])
def test_histograms_hold_amounts_of_either_sign(unit):
    amounts = np.random.default_rng(0).normal(-40, 10, (32, 2000, 1))
    amounts = np.rint(amounts / unit) * unit if unit else amounts
    binning, weights = fit_binning(amounts[0], np.ones(2000), Range(-500.0, 900.0, unit)), np.ones(2000)
    histograms = np.zeros((32, *binning.shape))
    for batch, histogram in zip(amounts, histograms, strict=True):
        binning.add(batch, weights, histogram)
    quantile, shortfall = binning.law(histograms, np.full(32, 2000.0), 0).tail_measures(0.99)
    expected = np.quantile(amounts, 0.99, method="inverted_cdf")
    assert quantile.value == pytest.approx(expected, abs=0.03)
    assert shortfall.value == pytest.approx(expected + np.maximum(amounts - expected, 0).mean() / 0.01, abs=1e-3)


def test_the_estimated_time_follows_what_drives_it():
    def seconds(rows=500.0, dates=1, method=None, **features):
        return simulation_seconds(np.array([rows]), dates, Method(**method or {}), **features)[0]

    assert seconds(method={"paths": 1000}) < seconds() < seconds(method={"tolerance": 1e-4})
    assert seconds(method={"tolerance": 1e-4, "paths": 65_536}) == seconds()
    dearer = [{"rows": 1e5}, {"dates": 20}, {"contributions": True}, {"random_lgd": True}, {"repaying": True}]
    dearer += [{"loadings": True}, {"migration": True}, {"structural": True}]
    assert min(seconds(**change) for change in dearer) > seconds()


def test_the_error_of_a_shortfall_covers_a_cell_that_is_uneven_inside():
    stream, weights = np.random.default_rng(0), np.ones(2000)
    amounts = np.repeat([0.0, 5e5, 1e6 - 10, 1e6], [1000, 960, 36, 4])[:, None]  # the last two share a cell
    binning = fit_binning(amounts, weights, Range(0.0, 1.1e6))
    histograms = np.zeros((32, *binning.shape))
    for histogram in histograms:
        binning.add(stream.permutation(amounts), weights, histogram)
    _, shortfall = binning.law(histograms, np.full(32, 2000.0), 0).tail_measures(0.99)
    assert 0.1 < abs(shortfall.value - amounts[-20:].mean()) <= 2 * shortfall.error
