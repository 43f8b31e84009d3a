"""The likelihood against a plain integral, and the intervals against their definition."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.special import ndtr, ndtri

from riskbatch.calibration.history.fit import fit_history
from riskbatch.calibration.history.likelihood import History, log_likelihood


def drawn_history(seed, pds, correlation, obligors, periods=15):
    rng = np.random.default_rng(seed)
    factor = rng.standard_normal((periods, 1))
    chance = ndtr((ndtri(pds) - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))
    counts = rng.integers(obligors // 2, obligors + 1, chance.shape)
    return History(counts.astype(float), rng.binomial(counts, chance).astype(float))


def plain_log_likelihood(history, thresholds, correlation):
    factor = np.linspace(-10, 10, 40_001)[:, None]
    chance = ndtr((thresholds - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))
    total = 0.0
    for obligors, defaults in zip(history.obligors, history.defaults, strict=True):
        density = np.exp(stats.binom.logpmf(defaults, obligors, chance).sum(axis=1)) * stats.norm.pdf(factor[:, 0])
        total += np.log(integrate.trapezoid(density, factor[:, 0]))
    return total


@pytest.mark.parametrize(
    ("correlation", "obligors"), [(0.0, 300), (0.1, 300), (0.05, 200_000), (0.6, 5000), (0.97, 40)]
)
def test_value_and_slopes_match_a_plain_integral(correlation, obligors):
    thresholds = ndtri(np.array([0.002, 0.05]))
    history = drawn_history(1, ndtr(thresholds), correlation, obligors, periods=6)
    found = log_likelihood(history, thresholds, correlation)
    assert found.value == pytest.approx(plain_log_likelihood(history, thresholds, correlation), abs=1e-7)
    step = 1e-7
    for rating, moved in enumerate(thresholds + step * np.eye(2)):
        slope = (log_likelihood(history, moved, correlation).value - found.value) / step
        assert found.threshold_slopes[rating] == pytest.approx(slope, rel=1e-3, abs=0.05)
    slope = (log_likelihood(history, thresholds, correlation + step).value - found.value) / step
    assert found.correlation_slope == pytest.approx(slope, rel=1e-3, abs=0.05)


def test_an_interval_ends_where_the_profile_has_fallen_by_half_the_quantile():
    history = drawn_history(2, np.array([0.02]), 0.15, 800)
    fit = fit_history(history, 0.9, None)

    def highest(function, bounds):
        return -optimize.minimize_scalar(lambda x: -function(x), bounds=bounds, options={"xatol": 1e-8}).fun

    wanted = pytest.approx(fit.log_likelihood - stats.chi2.ppf(0.9, 1) / 2, abs=1e-5)
    for pd in fit.pd[:, 1:].T:
        assert highest(lambda c, pd=pd: log_likelihood(history, ndtri(pd), c).value, (0, 0.9)) == wanted
    for c in fit.correlation[1:]:
        assert highest(lambda x, c=c: log_likelihood(history, np.array([x]), c).value, (-4, 0)) == wanted


def test_intervals_cover_the_truth():
    fits = [fit_history(drawn_history(seed, np.array([0.01]), 0.12, 2000, 20), 0.95, None) for seed in range(30)]
    assert sum(fit.pd[0, 1] <= 0.01 <= fit.pd[0, 2] for fit in fits) >= 25
    assert sum(fit.correlation[1] <= 0.12 <= fit.correlation[2] for fit in fits) >= 25


@pytest.mark.parametrize("defaults", [0.0, 1.0])
def test_a_rating_on_a_bound_has_the_binomial_interval_when_independent(defaults):
    obligors = np.full((4, 1), 25.0)
    width = -np.expm1(-stats.chi2.ppf(0.95, 1) / 2 / 100)
    wanted = [1, 1 - width, 1] if defaults else [0, 0, width]
    assert fit_history(History(obligors, defaults * obligors), 0.95, 0.0).pd[0] == pytest.approx(wanted)


def test_periods_in_which_all_or_none_default_take_the_highest_correlation():
    obligors = np.full((10, 1), 200.0)
    fit = fit_history(History(obligors, obligors * (np.arange(10)[:, None] < 2)), 0.95, None)
    assert fit.correlation[[0, 2]].tolist() == [0.99, 0.99]
    assert fit.pd[0, 1] < 0.2 < fit.pd[0, 2]
