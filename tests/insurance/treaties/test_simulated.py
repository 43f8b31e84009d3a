"""Every figure beside a seeded simulation of claims through the treaties."""

import math

import numpy as np
import pytest

from riskbatch.portfolio import distribution
from tests.insurance.running import run_job
from tests.insurance.simulation import simulate_years
from tests.insurance.twins import assert_share

PATHS, LEVELS = 60_000, [0.9, 0.99]
PARETO = {"claim_distribution": "generalized_pareto", "claim_scale": 0.6}
LAWS = {
    "exponential": {"claim_distribution": "exponential", "claim_mean": 1.0},
    "gamma": {"claim_distribution": "gamma", "claim_mean": 1.0, "claim_std": 1.6},
    "lognormal": {"claim_distribution": "lognormal", "claim_mean": 1.0, "claim_std": 2.5},
    "bounded": PARETO | {"claim_shape": -0.15, "claim_location": 0.4},
    "heavy": PARETO | {"claim_shape": 0.45},
    "infinite variance": PARETO | {"claim_shape": 0.8, "claim_location": 0.2},
    "infinite mean": PARETO | {"claim_shape": 1.5},
    "in cents": {"claim_distribution": "empirical"},
    "lumpy": {"claim_distribution": "empirical"},
}
AMOUNTS = {"in cents": np.random.default_rng(3).lognormal(-0.5, 1.1, 150).round(4), "lumpy": [0, 0.5, 1, 1, 4]}
TREATIES = [
    {"treaty_id": "a", "treaty": "stop_loss", "retention": 8.0, "limit": 3.0, "share": 0.9, "cost_rate": 0.2},
    {"treaty_id": "b", "treaty": "quota_share", "share": 0.25, "cost_rate": 2.0},
    {"treaty_id": "c", "treaty": "excess_of_loss", "retention": 3.0, "share": 0.7, "cost_rate": 0.5},
    {"treaty_id": "d", "treaty": "excess_of_loss", "retention": 1.5, "limit": 1.5, "cost_rate": 1.0},
]


def assert_quantile(sample, row, name):
    beyond, reach = 1 - row["level"], row[f"{name}_error"] + 1e-9
    noise = 4 * math.sqrt(beyond / len(sample))
    assert (sample > row[name] + reach).mean() < beyond + noise
    assert (sample >= row[name] - reach).mean() > beyond - noise


def assert_mean(sample, mean):
    assert abs(sample.mean() - mean) <= 4.5 * sample.std() / math.sqrt(len(sample)) + 1e-9


@pytest.mark.filterwarnings("ignore:.*infinite mean")
@pytest.mark.parametrize("cv", [0.0, 0.4])
@pytest.mark.parametrize("law", LAWS)
def test_claims_through_a_whole_programme(law, cv):
    reserve = {"initial_reserve": 3.0, "premium_rate": 13.0, "claim_rate": 10.0, "claim_rate_cv": cv} | LAWS[law]
    claims = {"claims": [{"amount": float(amount)} for amount in AMOUNTS[law]]} if law in AMOUNTS else {}
    results = run_job(reserves=[reserve], treaties=TREATIES, measures={"levels": LEVELS}, **claims)
    years, shape = simulate_years(reserve, TREATIES, AMOUNTS.get(law), paths=PATHS), reserve.get("claim_shape", 0)
    [summary], cells = results["reserve_summary"].to_pylist(), results["claims_distribution"]
    written = distribution(cells["claims"], cells["probability"])

    assert_share(years.deepest > 3.0, results["ruin"]["ruin_probability"][0].as_py())
    for row in results["reserve_risk"].to_pylist():
        assert_quantile(years.deepest, row, "required_reserve")
        assert_quantile(years.net, row, "claims_value_at_risk")
        assert_quantile(years.gross, row, "gross_claims_value_at_risk")
        value_at_risk, shortfall = row["claims_value_at_risk"], row["claims_expected_shortfall"]
        if shape < 0.5:
            assert_mean(value_at_risk + np.maximum(years.net - value_at_risk, 0) / (1 - row["level"]), shortfall)
        if shape < 1:
            assert written.expected_shortfall(row["level"]) == pytest.approx(shortfall, rel=1e-3)
        else:
            assert shortfall == math.inf
    assert_mean(np.minimum(years.net, 9.0), np.minimum(written.values, 9.0) @ written.probabilities)

    recoveries = results["treaty_results"].to_pylist()
    for row in recoveries:
        paid, is_limited = years.recoveries[row["treaty_id"]], row["treaty_id"] in "ad"
        assert_share(paid > 1e-9, row["attachment_probability"])
        if is_limited or shape < 0.5:
            assert_mean(paid, row["expected_recovery"])
        if is_limited or (shape < 0.25 and law != "lognormal"):
            assert_mean(paid**2, row["recovery_std"] ** 2 + row["expected_recovery"] ** 2)
        assert (row["recovery_std"] == math.inf) == (not is_limited and shape >= 0.5)
    total = summary["expected_claims"] + sum(row["expected_recovery"] for row in recoveries)
    assert total == pytest.approx(summary["gross_expected_claims"], rel=1e-9)


def test_an_unlimited_layer_makes_claims_of_infinite_mean_finite():
    reserve = {"initial_reserve": 4.0, "premium_rate": 9.0, "claim_rate": 4.0} | LAWS["infinite mean"]
    treaties = [{"treaty_id": "a", "treaty": "excess_of_loss", "retention": 3.3}]
    with pytest.warns(UserWarning, match="gross mean and shortfall are infinite"):
        results = run_job(reserves=[reserve], treaties=treaties)
    [summary], years = results["reserve_summary"].to_pylist(), simulate_years(reserve, treaties, years=30, paths=20_000)
    assert_share(years.deepest > 4.0, summary["ultimate_ruin_probability"])
    assert_mean(years.net / 30, summary["expected_claims"])
    assert results["treaty_results"]["expected_recovery"].to_pylist() == [math.inf]


def test_a_stop_loss_that_begins_at_a_multiple_of_the_retention():
    """The sum has an atom there, which must not count as attaching."""
    reserve = {"initial_reserve": 1.0, "premium_rate": 3.0, "claim_rate": 1.5} | LAWS["exponential"]
    treaties = [
        {"treaty_id": "a", "treaty": "stop_loss", "retention": 1.0},
        {"treaty_id": "b", "treaty": "excess_of_loss", "retention": 0.5},
    ]
    row = run_job(reserves=[reserve], treaties=treaties)["treaty_results"].to_pylist()[0]
    paid = simulate_years(reserve, treaties).recoveries["a"]
    assert_share(paid > 1e-9, row["attachment_probability"])
    assert_mean(paid**2, row["recovery_std"] ** 2 + row["expected_recovery"] ** 2)
