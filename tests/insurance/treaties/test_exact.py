"""Net claims and their sums beside closed forms and plain quadrature."""

import math

import numpy as np
import pytest
from scipy import integrate

from riskbatch.insurance.ruin.claims import Gamma, GeneralizedPareto, Lognormal
from riskbatch.insurance.ruin.process import RiskProcess
from riskbatch.insurance.total_claims import TotalClaims
from riskbatch.insurance.treaties.cover import Cover
from riskbatch.insurance.treaties.programme import Programme, Treaty
from riskbatch.insurance.treaties.stop_loss import SumLayers
from tests.insurance.running import run_job
from tests.insurance.twins import gamma_total_tail

LAWS = [
    Gamma(1.0, 0.01),
    Gamma(1.0, 8.0),
    Lognormal(1.0, 0.3),
    Lognormal(1.0, 30.0),
    *(GeneralizedPareto(shape, 0.7, 0.3) for shape in (-3.0, -0.2, 0.0, 0.49, 0.99, 1.0, 4.0)),
]
RESERVE = {"initial_reserve": 5.0, "premium_rate": 14.0, "claim_rate": 10.0, "claim_distribution": "exponential"}


def net(law, *treaties):
    programme = Programme(tuple(Treaty(str(place), *terms, 0.0) for place, terms in enumerate(treaties)))
    return Cover(RiskProcess(1.0, 1.0, law), programme).net


@pytest.mark.parametrize("law", LAWS)
def test_a_quota_share_scales_the_claim(law):
    kept = net(law, ("quota_share", 0.0, math.inf, 0.4)).law
    nodes = np.outer(np.geomspace(1e-9, 1e5, 29), [1, 1 + 3j, 1 + 40j]).ravel()
    assert kept.transform(nodes) == pytest.approx(law.transform(0.6 * nodes), rel=1e-9, abs=0)
    assert (kept.mean, kept.mean_square) == pytest.approx((0.6 * law.mean, 0.36 * law.mean_square), rel=1e-10)


@pytest.mark.parametrize("law", LAWS)
def test_the_transform_of_a_tower_matches_quadrature(law):
    process = net(
        law, ("excess_of_loss", 0.0, 0.4, 1.0), ("excess_of_loss", 0.5, 0.5, 0.5), ("excess_of_loss", 2, math.inf, 1)
    )
    pieces = [(0.4, 0.5, 0.0, 1.0), (0.5, 1.0, 0.1, 0.5), (1.0, 2.0, 0.35, 1.0)]
    for node in (0.01 + 0j, 2 + 5j, 1 + 60j):

        def integrand(amount, low, paid, slope, node=node):
            return node * slope * np.exp(-node * (paid + slope * (amount - low))) * law.survival(np.array([amount]))[0]

        expected = sum(
            integrate.quad(integrand, low, high, (low, *rest), complex_func=True, epsabs=1e-12, limit=200)[0]
            for low, high, *rest in pieces
        )
        assert process.claim_rate * process.law.transform(np.array([node]))[0] == pytest.approx(expected, abs=1e-8)
    assert process.law.limited_mean(np.array([1.35, 9.0])) == pytest.approx(process.law.mean, rel=1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_the_errors_of_the_quick_tail_and_of_a_stop_loss_cover_the_truth(seed):
    rng = np.random.default_rng(seed)
    law, count = Gamma(1.0, math.exp(rng.uniform(-2.5, 1.2))), math.exp(rng.uniform(0, 9))
    total, level = TotalClaims(law, count), rng.choice([0.8, 0.99, 0.9999])
    value_at_risk, shortfall = total.quick_measures(level)
    low, at, high = (
        gamma_total_tail(
            value_at_risk.value + side * (value_at_risk.error + 1e-13 * count), law.shape, law.scale, count
        )
        for side in (-1, 0, 1)
    )
    assert low[0] >= 1 - level >= high[0]
    assert abs(shortfall.value - value_at_risk.value - at[1] / (1 - level)) <= shortfall.error + 1e-10 * count

    retention, limit = rng.uniform(0.3, 1.0) * value_at_risk.value, rng.uniform(0.1, 3) * math.sqrt(count)
    mean, _, chance = SumLayers(total).recovery(Treaty("a", "stop_loss", retention, limit, 1.0, 0.0))
    bottom, top = (gamma_total_tail(end, law.shape, law.scale, count) for end in (retention, retention + limit))
    assert abs(chance.value - bottom[0]) <= chance.error + 1e-12
    assert abs(mean.value - (bottom[1] - top[1])) <= mean.error + 1e-12 * count


@pytest.mark.parametrize("count", [3.0, 5000.0])
@pytest.mark.parametrize("limit", [math.inf, 1e6, 1e15])
def test_a_stop_loss_of_everything_has_the_moments_of_the_sum(count, limit):
    mean, std, _ = SumLayers(TotalClaims(Gamma(1.0, 2.0), count)).recovery(Treaty("a", "stop_loss", 0, limit, 0.5, 0))
    assert mean.value == pytest.approx(count / 2, rel=1e-8)
    assert abs(std.value - math.sqrt(5 * count) / 2) <= std.error + 1e-9 < 1e-3 * std.value


@pytest.mark.parametrize("shape", [0.2, 0.45, 0.7])
@pytest.mark.parametrize("retention", [0.0, 1e7])
def test_a_vast_stop_loss_on_a_heavy_tail_has_the_spread_of_the_same_layer_on_each_claim(shape, retention):
    law, layer = GeneralizedPareto(shape, 1.0, 0.0), Treaty("a", "excess_of_loss", retention, 1e12, 1.0, 0.0)
    cover = Cover(RiskProcess(1.0, 3.0, law), Programme((layer,)))
    by_claim = math.sqrt(3.0 * cover.payment(cover.programme.ceded_claim(layer)).mean_square)
    std = SumLayers(TotalClaims(law, 3.0)).recovery(layer._replace(kind="stop_loss")).std
    assert abs(std.value - by_claim) <= std.error < 2e-3 * by_claim


def test_claims_that_all_but_never_reach_the_reserve():
    layer = {"treaty_id": "a", "treaty": "excess_of_loss", "retention": 0.0, "limit": 45.0}
    results = run_job(reserves=[RESERVE | {"claim_mean": 1.0}], treaties=[layer])
    assert results["reserve_summary"]["expected_claims"][0].as_py() == pytest.approx(
        10 * math.exp(-45), rel=1e-8, abs=0
    )
    assert results["claims_distribution"]["claims"].to_pylist() == [0.0]


def test_a_quota_share_is_a_smaller_reserve():
    treaty = {"treaty_id": "a", "treaty": "quota_share", "share": 0.25, "cost_rate": 3.0}
    ceded = run_job(reserves=[RESERVE | {"claim_mean": 1.0}], treaties=[treaty])
    smaller = run_job(reserves=[RESERVE | {"claim_mean": 0.75, "premium_rate": 11.0}])
    for name in ("ruin", "reserve_summary", "reserve_risk"):
        for ours, theirs in zip(ceded[name].to_pylist(), smaller[name].to_pylist(), strict=True):
            for figure in (key for key in ours if theirs.get(f"{key}_error") is not None):
                assert abs(ours[figure] - theirs[figure]) <= ours[f"{figure}_error"] + theirs[f"{figure}_error"]
    top, [row] = ceded["reserve_risk"].to_pylist()[-1], ceded["treaty_results"].to_pylist()
    assert row["capital_saved"] == pytest.approx(top["gross_claims_value_at_risk"] / 4 - 3.0)


@pytest.mark.parametrize("method", ["exact", "diffusion"])
def test_ceding_everything_leaves_nothing(method):
    treaties = [{"treaty_id": name, "treaty": "quota_share", "share": 0.1} for name in "abcdefghij"]
    treaties.append({"treaty_id": "stop", "treaty": "stop_loss", "retention": 2.0})
    results = run_job(
        reserves=[RESERVE | {"claim_mean": 1.0, "claim_rate_cv": 0.2, "method": method}], treaties=treaties
    )
    assert results["ruin"]["ruin_probability"].to_pylist() == [0.0]
    for figure in ("required_reserve", "claims_value_at_risk", "claims_expected_shortfall"):
        assert results["reserve_risk"][figure].to_pylist() == [0.0] * 3
    assert results["claims_distribution"].select(["claims", "probability"]).to_pylist() == [
        {"claims": 0, "probability": 1}
    ]
    assert results["treaty_results"]["expected_recovery"].to_pylist() == pytest.approx([1.0] * 10 + [0.0])
