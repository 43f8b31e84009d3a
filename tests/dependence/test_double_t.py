"""The double t copula: its thresholds, its limits, the other methods, and what it refuses."""

import numpy as np
import pyarrow as pa
import pytest
from scipy import integrate, optimize, stats

import riskbatch
from riskbatch.dependence.catalogue import copula
from riskbatch.dependence.student.sum_quantiles import Variate, sum_quantiles
from tests.portfolio.enumeration import run_book

DOUBLE_T = {"copula": "double_t", "correlation": 0.3, "factor_degrees_of_freedom": 4, "own_degrees_of_freedom": 6}
LEVELS = {"measures": {"levels": [0.95, 0.999]}}


def law(degrees):
    return stats.norm() if degrees == np.inf else stats.t(degrees, scale=np.sqrt(1 - 2 / degrees))


def plain_cdf(factor, own, correlation, value):
    loading, noise, factor, own = np.sqrt(correlation), np.sqrt(1 - correlation), law(factor), law(own)
    marks = np.sort(np.append([0, value / loading], value / loading + np.array([-30, 30]) * noise / loading))
    edges = np.concatenate([[-np.inf], marks, [np.inf]])
    found = integrate.tanhsinh(
        lambda m: factor.pdf(m) * own.cdf((value - loading * m) / noise), edges[:-1], edges[1:], rtol=1e-12, minlevel=6
    )
    return found.integral.sum()


def book(names=40, **more):
    rng = np.random.default_rng(names)
    return {"pd": rng.lognormal(-4, 1, names), "exposure": rng.integers(1, 9, names) * 1.0, "lgd": 0.5} | more


@pytest.mark.parametrize("correlation", [1e-4, 0.3, 0.99])
@pytest.mark.parametrize(("factor", "own"), [(5, 5), (2.1, np.inf), (np.inf, 2.5), (40, 3)])
def test_thresholds_have_their_probabilities(factor, own, correlation):
    probabilities = np.array([1e-10, 1e-7, 1e-3, 0.2, 0.5, 0.97])
    tabulated = sum_quantiles(Variate(factor), Variate(own), np.full(6, correlation), probabilities)
    np.testing.assert_allclose([plain_cdf(factor, own, correlation, x) for x in tabulated], probabilities, rtol=1e-8)
    solved = sum_quantiles(
        Variate(factor), Variate(own), np.array([correlation] * 6 + [0.5]), np.append(probabilities, 0)
    )
    np.testing.assert_allclose(solved, [*tabulated, -np.inf], rtol=1e-8, atol=1e-12)


def test_a_correlation_with_many_probabilities_gets_the_thresholds_that_few_get():
    correlation, probabilities = np.array([0.1, 0.3, 0.6]), np.tile(np.geomspace(1e-9, 0.4, 600)[:, None], 3)
    probabilities[:, 1] = 0.01
    many, few = (
        sum_quantiles(Variate(4), Variate(5), correlation, own) for own in (probabilities, probabilities[::50])
    )
    np.testing.assert_allclose(many[::50], few, rtol=1e-8)


def test_very_many_degrees_give_the_gaussian_copula():
    nearly_normal = copula("double_t", correlation=0.3, factor_degrees_of_freedom=1e6, own_degrees_of_freedom=1e6)
    expected = copula("gaussian", correlation=0.3).joint_default_probability([0.01, 0.05])
    assert nearly_normal.joint_default_probability([0.01, 0.05]) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("correlation", "joint"), [(0, 0.01 * 0.05), (1, 0.01)])
def test_the_ends_of_the_correlation(correlation, joint):
    family = copula("double_t", correlation=correlation, factor_degrees_of_freedom=3, own_degrees_of_freedom=4)
    assert family.joint_default_probability([0.01, 0.05]) == pytest.approx(joint, rel=1e-8)


def test_extreme_rows_keep_the_mean():
    columns = {
        "pd": [0, 1, 1e-15, 1e-4, 0.5, 0.02, 0.02],
        "correlation": [0.3, 0.3, 1, 1, 0.2, 0, 1],
        "exposure": np.arange(1.0, 8),
        "lgd": 1.0,
    }
    tables, warnings = run_book(columns, DOUBLE_T | {"factor_degrees_of_freedom": 2.05})
    losses = tables["loss_distribution"]
    assert not warnings
    assert losses["loss"] @ losses["probability"] == pytest.approx(columns["exposure"] @ columns["pd"], rel=1e-8)


def test_a_large_pool_has_the_conditional_pd_at_the_factors_quantile():
    columns, method = {"pd": [0.02], "exposure": 1.0, "lgd": 1.0}, {"name": "large_pool"}
    risk = run_book(columns, DOUBLE_T, method=method, **LEVELS)[0]["risk"]
    threshold = optimize.brentq(lambda x: plain_cdf(4, 6, 0.3, x) - 0.02, -9, 0)
    expected = law(6).cdf((threshold + np.sqrt(0.3) * law(4).ppf(risk["level"])) / np.sqrt(0.7))
    assert np.all(np.abs(risk["value_at_risk"] - expected) <= risk["value_at_risk_error"])


@pytest.mark.parametrize("left_out", ["", "factor_degrees_of_freedom", "own_degrees_of_freedom"])
@pytest.mark.parametrize(
    "columns",
    [book(200), book(prepay_probability=0.1), book(5, count=300), book(correlation=np.linspace(0, 1, 40))],
    ids=["plain", "prepaying", "counts", "by row"],
)
def test_simulation_agrees_with_the_recursion(columns, left_out):
    dependence = {name: value for name, value in DOUBLE_T.items() if name != left_out}
    exact = run_book(columns, dependence, **LEVELS)[0]
    simulated = run_book(columns, dependence, method={"name": "simulation", "paths": 40_000}, **LEVELS)[0]
    for table, column in (("risk", "expected_shortfall"), ("summary", "loss_std")):
        assert np.all(np.abs(simulated[table][column] - exact[table][column]) < 4 * simulated[table][f"{column}_error"])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({}, "needs factor_degrees_of_freedom, own_degrees_of_freedom or both; with neither, choose gaussian"),
        ({"own_degrees_of_freedom": 2}, "above 2"),
        (DOUBLE_T | {"degrees_of_freedom": 5}, "a copula that has it: student_t"),
        (DOUBLE_T | {"sector_correlation": 0.5}, "a copula that has it: .*gaussian.*student_t"),
        (DOUBLE_T | {"lgd_correlation": 0.5}, "a copula that has it: .*gaussian.*student_t"),
    ],
)
def test_refused_settings(settings, words):
    with pytest.raises(riskbatch.InputError, match=words):
        run_book(book(), {"copula": "double_t", "correlation": 0.3} | settings)


def test_a_matrix_of_sectors_is_refused():
    obligors = pa.table({"obligor_id": ["a"], "sector": ["s"], "pd": [0.01], "exposure": [1.0], "lgd": [0.5]})
    inputs = {"obligors": obligors, "factors": pa.table({"sector": ["s"], "s": [1.0]})}
    with pytest.raises(riskbatch.InputError, match="choose gaussian or student_t"):
        riskbatch.run({"inputs": inputs, "dependence": DOUBLE_T})


def test_a_portfolio_may_give_the_degrees():
    obligors = {
        "portfolio_id": ["p"],
        "obligor_id": ["a"],
        "count": [50],
        "pd": [0.01],
        "exposure": [1.0],
        "lgd": [0.5],
    }
    degrees = pa.table({"portfolio_id": ["p"], "factor_degrees_of_freedom": [4.0], "own_degrees_of_freedom": [6.0]})
    inputs, dependence = {"obligors": pa.table(obligors)}, {"copula": "double_t", "correlation": 0.3}
    found = riskbatch.run({"inputs": inputs | {"portfolios": degrees}, "dependence": dependence})
    assert found["risk"].equals(riskbatch.run({"inputs": inputs, "dependence": DOUBLE_T})["risk"])
