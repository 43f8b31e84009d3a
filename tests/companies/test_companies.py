"""A company's total beside sums that are known otherwise, and its way through a job."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import riskbatch
from riskbatch import InputError
from riskbatch.portfolio import distribution
from riskbatch.report.formatting import rounded
from tests.insurance.running import run_job
from tests.insurance.simulation import simulate_years

JOB = Path(__file__).parents[2] / "jobs" / "reinsurance" / "job.toml"
MEASURES = {"companies": True, "levels": [0.99]}
FREE = {"dependence": {"copula": "independent"}, "measures": MEASURES}
PARETO = {"claim_distribution": "generalized_pareto", "claim_mean": None, "claim_scale": 1.0}


def line(name, rate, **cells):
    usual = {"initial_reserve": 5.0, "premium_rate": 2 * rate, "claim_distribution": "exponential", "claim_mean": 1.0}
    return usual | {"reserve_id": name, "claim_rate": rate} | cells


@pytest.mark.parametrize(
    ("rates", "law"),
    [
        ([3.0, 9.0], {}),
        ([0.003, 0.004], {}),
        ([0.005, 0.02], {}),
        ([4e4, 1e4, 50.0], {}),
        ([2.0] * 12, {}),
        ([2.0, 6.0], PARETO | {"claim_shape": 0.7}),
    ],
)
def test_independent_lines_of_one_law_are_one_reserve_shared_by_rate(rates, law):
    results = run_job(reserves=[line(f"r{place:02}", rate, **law) for place, rate in enumerate(rates)], **FREE)
    [company], lines = results["company_risk"].to_pylist(), results["reserve_risk"]
    [whole] = run_job(reserves=[line("x", sum(rates), **law)], measures={"levels": [0.99]})["reserve_risk"].to_pylist()
    for figure in ("claims_value_at_risk", "claims_expected_shortfall"):
        assert abs(company[figure] - whole[figure]) <= company[f"{figure}_error"] + 1e-6 * whole[figure]
        assert company[figure] == pytest.approx(whole[figure], rel=2e-3)
    shares = whole["claims_expected_shortfall"] * np.array(rates) / sum(rates)
    gaps = np.abs(lines["shortfall_contribution"].to_numpy() - shares)
    assert (gaps <= lines["shortfall_contribution_error"].to_numpy() + 1e-6 * shares).all()
    assert sum(lines["shortfall_contribution"].to_pylist()) == pytest.approx(company["claims_expected_shortfall"])


def test_lines_that_move_as_one_do_not_diversify():
    reserves = [line("a", 4.0), line("b", 30.0, claim_rate_cv=0.3)]
    results = run_job(reserves=reserves, dependence={"copula": "gaussian", "correlation": 1.0}, measures=MEASURES)
    [company], lines = results["company_risk"].to_pylist(), results["reserve_risk"]
    assert abs(company["value_at_risk_diversification"]) <= company["claims_value_at_risk_error"]
    assert abs(company["shortfall_diversification"]) <= company["claims_expected_shortfall_error"]
    assert lines["shortfall_contribution"].to_numpy() == pytest.approx(
        lines["claims_expected_shortfall"].to_numpy(), 1e-3
    )


@pytest.mark.parametrize("copula", ["gaussian", "student_t", "clayton"])
def test_net_lines_beside_a_simulation(copula):
    reserves = [line("a", 8.0), line("b", 3.0, **PARETO, claim_shape=0.2), line("c", 5.0, claim_rate_cv=0.5)]
    treaties = [
        {"reserve_id": "a", "treaty_id": "t", "treaty": "stop_loss", "retention": 12.0, "limit": 6.0},
        {"reserve_id": "b", "treaty_id": "t", "treaty": "excess_of_loss", "retention": 2.0, "limit": 4.0},
    ]
    settings = {
        "clayton": {"theta": 1.0},
        "gaussian": {"correlation": 0.3},
        "student_t": {"correlation": 0.3, "degrees_of_freedom": 4},
    }
    results = run_job(
        reserves=reserves, treaties=treaties, dependence={"copula": copula} | settings[copula], measures=MEASURES
    )
    rng, paths = np.random.default_rng(5), 200_000
    if copula == "clayton":
        safety = rng.exponential(size=paths) / rng.exponential(size=(3, paths))
    else:
        safety = math.sqrt(0.3) * rng.normal(size=paths) + math.sqrt(0.7) * rng.normal(size=(3, paths))
        safety /= np.sqrt(rng.chisquare(4, paths) / 4) if copula == "student_t" else 1.0
    claims = np.empty((3, paths))
    for place, reserve in enumerate(reserves):
        own = [treaty for treaty in treaties if treaty["reserve_id"] == reserve["reserve_id"]]
        claims[place, np.argsort(-safety[place])] = np.sort(simulate_years(reserve, own, paths=paths, seed=place).net)
    worst, [company] = claims[:, np.argsort(claims.sum(axis=0))[-paths // 100 :]], results["company_risk"].to_pylist()
    assert company["claims_value_at_risk"] == pytest.approx(worst.sum(axis=0).min(), rel=0.01)
    gaps = results["reserve_risk"]["shortfall_contribution"].to_numpy() - worst.mean(axis=1)
    assert (np.abs(gaps) < 4 * worst.std(axis=1) / math.sqrt(worst.shape[1])).all()


@pytest.mark.parametrize("level", [0.6, 0.99])
def test_lumpy_and_capped_lines_beside_their_exact_sum(level):
    amounts, reserves = {"a": 1.0, "b": math.e, "c": math.pi}, []
    for name, rate in zip(amounts, (3.0, 2.0, 1.0), strict=True):
        reserves.append(line(name, rate, claim_distribution="empirical", claim_mean=None))
    results = run_job(
        reserves=reserves,
        claims=[{"reserve_id": name, "amount": amount} for name, amount in amounts.items()],
        treaties=[{"reserve_id": name, "treaty_id": "t", "treaty": "stop_loss", "retention": 4.5} for name in amounts],
        **FREE | {"measures": MEASURES | {"levels": [level]}},
    )
    counts = np.indices((30, 30, 30)).reshape(3, -1).T
    sums = np.minimum(counts * list(amounts.values()), 4.5).sum(axis=1)
    law = distribution(sums, stats.poisson.pmf(counts, [3.0, 2.0, 1.0]).prod(axis=1))
    [company] = results["company_risk"].to_pylist()
    for figure in ("value_at_risk", "expected_shortfall"):
        assert abs(company[f"claims_{figure}"] - getattr(law, figure)(level)) <= company[f"claims_{figure}_error"]


def test_a_line_of_infinite_mean_leaves_the_value_at_risk_finite():
    law = PARETO | {"claim_shape": 1.2}
    with pytest.warns(UserWarning, match="infinite mean"):
        [company] = run_job(reserves=[line("a", 1.0, **law), line("b", 2.0, **law)], **FREE)["company_risk"].to_pylist()
        whole = run_job(reserves=[line("x", 3.0, **law)], **FREE)["company_risk"]["claims_value_at_risk"][0].as_py()
    assert abs(company["claims_value_at_risk"] - whole) <= company["claims_value_at_risk_error"]
    assert (company["claims_expected_shortfall"], company["shortfall_diversification"]) == (math.inf, None)


def test_a_company_is_the_same_alone_among_others_and_on_two_workers():
    reserves = [line(f"r{place:02}", 1.0 + place, company_id=f"c{place % 8}") for place in range(16)]
    treaties = [{"reserve_id": "r08", "treaty_id": "t", "treaty": "quota_share", "share": 0.5}]
    here, there = (run_job(workers, reserves=reserves, treaties=treaties, **FREE) for workers in (0, 2))
    alone = run_job(reserves=reserves[::-1][7::8], treaties=treaties, **FREE)
    assert there.manifest["shards"] > 1
    assert all(here[name].equals(there[name]) and here[name][: len(alone[name])].equals(alone[name]) for name in here)


@pytest.mark.filterwarnings("ignore:.*rejected")
def test_a_bad_treaty_rejects_its_whole_company():
    reserves = [line(name, 2.0, company_id=company) for name, company in zip("abc", ("one", "one", "two"), strict=True)]
    treaties = [{"reserve_id": "b", "treaty_id": "t", "treaty": "quota_share", "share": -0.5}]
    results = run_job(reserves=reserves, treaties=treaties, output={"on_error": "reject"}, **FREE)
    assert results["rejected"]["group"].to_pylist() == ["one"]
    assert (results["company_risk"]["company_id"].to_pylist(), len(results["reserve_risk"])) == (["two"], 1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"dependence": {}}, "dependence.copula is missing"),
        ({"dependence": {"copula": "gaussian"}}, "dependence.correlation is missing"),
        ({"dependence": {"copula": "double_t", "own_degrees_of_freedom": 4}}, "dependence.correlation is missing"),
        ({"dependence": {"copula": "gaussian", "correlation": "basel"}}, "have no PD"),
        ({"dependence": {"copula": "structural", "correlation": 0.2}}, "no firm values"),
        ({"dependence": {"copula": "gaussian", "correlation": 0.2, "sector_correlation": 0.5}}, "no sectors"),
        ({"measures": MEASURES | {"levels": [1 - 1e-9]}}, "too extreme"),
        ({"reserves": [line("a", 1.0, company_id="one"), line("a", 1.0, company_id="two")]}, "is repeated"),
        ({"reserves": [line("a", 1.0, company_id="one"), line("b", 1.0)]}, "company_id.*is empty"),
        ({"claims": [{"reserve_id": "b", "amount": 1.0}]}, "matches no row of reserves"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(InputError, match=words):
        run_job(**{"reserves": [line("a", 1.0)]} | FREE | changes)


def test_without_the_switch_a_company_id_only_warns():
    with pytest.warns(UserWarning, match="not read without measures.companies"):
        results = run_job(reserves=[line("a", 1.0, company_id="one"), line("b", 1.0)])
    assert "company_risk" not in results


def test_the_example_and_its_report(tmp_path):
    results = riskbatch.run(JOB, out=tmp_path / "out")
    base, *others = results["company_risk"]["claims_value_at_risk"].to_pylist()
    assert len(others) == 2 and min(others) > base
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for text in ("1 company", "Claims, gross against net", "Cost against capital saved", "Lines of harbour_mutual"):
        assert text in page
    shown = rounded(base, results["company_risk"]["claims_value_at_risk_error"][0].as_py(), 0)
    assert f"{shown.value:,.0f}" in page
