"""A gamma claim rate, and the written distribution, beside mixtures and series."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

from riskbatch.insurance import ruin_probability
from riskbatch.insurance.ruin.claims import Gamma
from riskbatch.insurance.ruin.process import RiskProcess
from riskbatch.insurance.ruin.random_rate import RandomRateRuin
from riskbatch.insurance.ruin.solvers import DiffusionRuin, ExactRuin
from riskbatch.insurance.total_claims import TotalClaims
from riskbatch.portfolio import distribution
from tests.insurance.running import run_job

EXPONENTIAL = {"claim_distribution": "exponential", "claim_mean": 1.0}


def gamma_average(function, cv, breaks):
    """Over the rate's quantiles, as a ratio to its mean."""
    rate = stats.gamma(cv**-2, scale=cv**2)
    points = [share for share in rate.sf(breaks) if 0 < share < 1]
    return integrate.quad(lambda share: function(rate.isf(share)), 0, 1, points=points, epsabs=1e-13, limit=400)[0]


@pytest.mark.parametrize("cv", [0.02, 0.3, 2.0])
@pytest.mark.parametrize(("reserve", "loading"), [(0.0, 1.2), (8.0, 1.1), (300.0, 1.05), (20.0, 0.9)])
def test_ruin_ever_is_the_average_of_the_closed_form(cv, reserve, loading):
    def fixed(ratio):
        loss_ratio = min(ratio / loading, 1.0)
        return loss_ratio * math.exp((loss_ratio - 1) * reserve)

    found = RandomRateRuin(RiskProcess(loading, 1.0, Gamma(1.0, 1.0), cv), math.inf, ExactRuin)(reserve)
    assert abs(found.value - gamma_average(fixed, cv, [0.97 * loading, loading])) <= found.error + 1e-10
    assert found.within(1e-4)


@pytest.mark.parametrize("cv", [0.05, 0.5])
@pytest.mark.parametrize("count", [3.0, 1e3, 1e7])
def test_the_average_resolves_the_step_that_many_claims_make(cv, count):
    law, premiums, reserve = Gamma(1.0, 1.0), 1.1 * count, 2 * math.sqrt(count)

    def fixed(ratio):
        return DiffusionRuin(RiskProcess(premiums, count * ratio, law), 1.0)(reserve).value

    found = RandomRateRuin(RiskProcess(premiums, count, law, cv), 1.0, DiffusionRuin)(reserve)
    breaks = 1.1 + np.array([-6, 0, 2, 8]) / math.sqrt(count)
    assert abs(found.value - gamma_average(fixed, cv, breaks)) <= found.error + 1e-9
    assert found.within(1e-4)


def test_a_rate_that_hardly_varies_is_a_fixed_one():
    terms = {"initial_reserve": 5.0, "premium_rate": 12.0, "claim_rate": 10.0} | EXPONENTIAL
    fixed, *others = ruin_probability([1.0, math.inf], claim_rate_cv=[0.0, 1e-300, 1e-9, 1e-5], **terms)
    assert np.array(others) == pytest.approx(np.tile(fixed, (3, 1)), rel=1e-6)


@pytest.mark.parametrize("cv", [0.1, 1.0, 3.0])
@pytest.mark.parametrize("count", [2.0, 800.0])
def test_the_tail_is_a_negative_binomial_mixture(cv, count):
    counts = stats.nbinom(cv**-2, 1 / (1 + count * cv**2))
    claims = np.arange(1, counts.isf(1e-14))
    weights, total = counts.pmf(claims), TotalClaims(Gamma(1.0, 1.0), count, cv)
    for (amount, _), (shortfall, _) in (total.measures(0.995), total.quick_measures(0.995)):
        assert weights @ stats.gamma.sf(amount, claims) == pytest.approx(0.005, rel=1e-5)
        assert weights @ (claims * stats.gamma.sf(amount, claims + 1)) / 0.005 == pytest.approx(shortfall, rel=1e-5)


@pytest.mark.parametrize("cv", [0.0, 0.2])
@pytest.mark.parametrize("count", [0.004, 6.0, 300.0, 1e6])
def test_the_written_distribution_has_the_sums_moments_and_tail(count, cv):
    reserve = {"initial_reserve": 1.0, "premium_rate": 2 * count, "claim_rate": count, "claim_rate_cv": cv}
    results = run_job(reserves=[reserve | EXPONENTIAL], output={"distributions": "all"}, measures={"levels": [0.995]})
    cells, [risk] = results["claims_distribution"], results["reserve_risk"].to_pylist()
    law = distribution(cells["claims"], cells["probability"])
    assert law.mean() == pytest.approx(count, rel=1e-5)
    assert law.std() == pytest.approx(math.sqrt(2 * count + (cv * count) ** 2), rel=2e-3)
    assert law.expected_shortfall(0.995) == pytest.approx(risk["claims_expected_shortfall"], rel=1e-3)


def test_constant_claims_have_the_distribution_of_their_count():
    reserve = {"initial_reserve": 1.0, "premium_rate": 30.0, "claim_rate": 7.0, "claim_distribution": "empirical"}
    cells = run_job(reserves=[reserve], claims=[{"amount": 2.5}], output={"distributions": "all"})[
        "claims_distribution"
    ]
    assert cells["claims"].to_pylist()[:20] == [2.5 * count for count in range(20)]
    assert cells["probability"].to_numpy()[:20] == pytest.approx(stats.poisson.pmf(range(20), 7.0), abs=1e-11)
