"""Books too large to enumerate, against a plain recursion, binomial mixtures and closed forms."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from riskbatch.portfolio.factor import method
from riskbatch.portfolio.factor.laws import exact_lattice
from tests.portfolio.enumeration import elliptical_chances, plain_lattice_law, run_book, shortfall, tail_weights
from tests.portfolio.factor.test_small_books import assert_within_error

LEVELS = np.array([0.95, 0.99, 0.999])
GAUSSIAN = {"copula": "gaussian"}
LARGE_POOL = {"name": "large_pool"}


def assert_tail(risk, values, probabilities, tolerance):
    expected = {
        "value_at_risk": [tail_weights(values, probabilities, level)[0] for level in LEVELS],
        "expected_shortfall": [shortfall(values, probabilities, level) for level in LEVELS],
    }
    for column, figures in expected.items():
        assert_within_error(risk, column, figures, 1e-9 * np.array(figures))
        assert np.all(risk[f"{column}_error"] <= 1.01 * tolerance * risk[column])


@pytest.mark.parametrize("correlation", [0, 0.05, 0.5, 0.95])
def test_the_kernel_matches_a_plain_recursion(correlation):
    rng = np.random.default_rng(1)
    pd, steps = 10 ** rng.uniform(-3, -0.5, 90), rng.integers(1, 8, 90)
    tables, _ = run_book({"pd": pd, "exposure": steps, "lgd": 1, "correlation": correlation}, GAUSSIAN)
    weight, chances, _ = elliptical_chances(GAUSSIAN, pd, 0 * pd, np.full(90, correlation), steps=2001)
    expected, law = plain_lattice_law(weight, chances, steps), tables["loss_distribution"]
    found = np.bincount(law["loss"].round().astype(int), law["probability"], len(expected))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert_tail(tables["risk"], np.arange(len(expected), dtype=float), expected, 1e-5)


@pytest.mark.parametrize(
    ("dependence", "largest_pd"),
    [
        ({"copula": "independent"}, 0.1),
        ({"copula": "gaussian", "correlation": 0.2}, 0.1),
        ({"copula": "gaussian", "correlation": 0.7}, 0.003),
        ({"copula": "gumbel", "theta": 1.3, "rotated": True}, 0.1),
    ],
)
def test_rounded_lattices_and_moments_match_the_exact_lattice(monkeypatch, dependence, largest_pd):
    rng = np.random.default_rng(2)
    exposure = np.append(np.ceil(rng.lognormal(0.5, 1, 1500)), [9000, 21000])
    columns = {"pd": largest_pd * 10 ** rng.uniform(-1.5, 0, len(exposure)), "exposure": exposure, "lgd": 1}
    exact, _ = run_book(columns, dependence, measures={"contributions": True})
    monkeypatch.setattr(exact_lattice, "ALWAYS_WORKABLE_CELLS", 0)
    monkeypatch.setattr(exact_lattice, "_WORKABLE_OPERATIONS", 0)
    rounded, warnings = run_book(columns, dependence, measures={"contributions": True})
    assert not warnings
    law = exact["loss_distribution"]
    assert_tail(rounded["risk"], law["loss"], law["probability"], 1e-3)
    assert_within_error(
        rounded["summary"], "loss_std", exact["summary"]["loss_std"], exact["summary"]["loss_std_error"]
    )
    found, expected = (tables["contributions"]["expected_shortfall"].reshape(3, -1) for tables in (rounded, exact))
    assert np.all(np.abs(found - expected).sum(axis=1) <= 2e-3 * expected.sum(axis=1))


@pytest.mark.parametrize("count", [10**5, 10**7, 10**9])
def test_very_many_identical_names_follow_the_binomial_mixture(count):
    tables, warnings = run_book({"pd": 0.01, "exposure": 1, "lgd": 1, "count": count, "correlation": 0.15}, GAUSSIAN)
    assert not warnings

    def beyond(defaults):
        # At least k of n default when the k-th smallest of n uniforms is below the conditional PD.
        order = stats.beta.ppf(stats.norm.cdf(nodes), defaults + 1, count - defaults)
        return weights @ stats.norm.cdf((stats.norm.ppf(0.01) - 0.85**0.5 * stats.norm.ppf(order)) / 0.15**0.5)

    nodes, weights = np.polynomial.hermite_e.hermegauss(12)
    weights /= weights.sum()
    expected = [np.ceil(optimize.brentq(lambda k, a=a: beyond(k) - 1 + a, 1, count / 2, xtol=1e-6)) for a in LEVELS]
    assert_within_error(tables["risk"], "value_at_risk", expected, 1e-6)
    np.testing.assert_allclose(tables["risk"]["value_at_risk"], expected, rtol=1e-3)


@pytest.mark.parametrize("names", [3, 2000])
def test_a_gaussian_large_pool_follows_vasicek(names):
    rng = np.random.default_rng(3)
    pd, correlation, loss = 10 ** rng.uniform(-4, -1, names), rng.uniform(0.03, 0.5, names), rng.lognormal(0, 1, names)
    columns = {"pd": pd, "exposure": loss, "lgd": 1, "correlation": correlation}
    tables, warnings = run_book(columns, GAUSSIAN, method=LARGE_POOL, measures={"contributions": True})
    assert not warnings

    def stressed(factor):
        return loss * stats.norm.cdf((stats.norm.ppf(pd) + np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))

    def tail_mean(level):
        return integrate.quad_vec(lambda z: stressed(z) * stats.norm.pdf(z), stats.norm.ppf(level), 12)[0] / (1 - level)

    quantiles = np.array([stressed(stats.norm.ppf(level)) for level in LEVELS])
    for column, shares in ("value_at_risk", quantiles), ("expected_shortfall", np.array([*map(tail_mean, LEVELS)])):
        assert_within_error(tables["risk"], column, shares.sum(axis=1), 0)
        np.testing.assert_allclose(tables["risk"][column], shares.sum(axis=1), rtol=1e-5)
        np.testing.assert_allclose(tables["contributions"][column], shares.ravel(), rtol=1e-4)


@pytest.mark.parametrize(
    "dependence",
    [
        {"copula": "independent"},
        {"copula": "gaussian", "correlation": 1},
        {"copula": "student_t", "correlation": 0.2, "degrees_of_freedom": 5},
        {"copula": "student_t", "correlation": 0, "degrees_of_freedom": 5},
        {"copula": "clayton", "theta": 0.4},
        {"copula": "frank", "theta": 4},
        {"copula": "joe", "theta": 1.5, "rotated": True},
        {"copula": "bb1", "alpha": 0.8, "theta": 0.3},
    ],
)
def test_a_large_pool_is_the_limit_of_many_names(dependence):
    columns = {"pd": [0.004, 0.03], "exposure": [2, 1], "lgd": 0.5}
    settings = {"measures": {"contributions": True, "levels": [0.99]}, "output": {"distributions": "none"}}
    pool, warnings = run_book(columns, dependence, method=LARGE_POOL, **settings)
    assert not warnings
    many, _ = run_book(columns | {"count": 10**8}, dependence, **settings)
    for table in ("risk", "contributions"):
        for column in ("value_at_risk", "expected_shortfall"):
            np.testing.assert_allclose(pool[table][column], many[table][column] / 1e8, rtol=3e-3)


@pytest.mark.parametrize("contributions", [False, True])
def test_an_independent_large_pool_loses_its_mean(contributions):
    columns = {"pd": [0.004, 0.03, 0.2], "exposure": [2, 1, 3], "lgd": [0.5, 1, 0], "count": [1, 2, 1]}
    settings = {"method": LARGE_POOL, "measures": {"contributions": contributions}}
    tables, warnings = run_book(columns, {"copula": "independent"}, **settings)
    assert not warnings and not tables["summary"]["loss_std"].any()
    for table, column in (("risk", "value_at_risk"), ("risk", "expected_shortfall"), ("loss_distribution", "loss")):
        np.testing.assert_allclose(tables[table][column], 0.064, rtol=1e-12)
    np.testing.assert_allclose(tables["notional_distribution"]["notional"], [7 - 0.604], rtol=1e-12)
    if contributions:
        np.testing.assert_allclose(tables["contributions"]["value_at_risk"], [0.004, 0.06, 0] * 3, rtol=1e-12)


def test_many_names_are_ordered_as_a_stable_sort_would():
    rng = np.random.default_rng(0)
    amounts = rng.integers(0, 50, 5000) * (1 + 1e-15 * rng.integers(0, 9, 5000))
    for ties in ([], [rng.integers(0, 3, 5000)]):
        expected = np.lexsort((*ties, amounts))[np.count_nonzero(amounts == 0) :]
        np.testing.assert_array_equal(method._by_rising_amount(amounts, *ties), expected)
