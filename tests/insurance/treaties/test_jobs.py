"""Treaties in whole jobs: refusals, scenarios, obligors, and which tables are written."""

import pytest

from riskbatch import InputError
from tests.insurance.running import run_job

RESERVE = {
    "initial_reserve": 5.0,
    "premium_rate": 14.0,
    "claim_rate": 10.0,
    "claim_distribution": "lognormal",
    "claim_mean": 1.0,
    "claim_std": 2.0,
}
LAYER = {"treaty_id": "a", "treaty": "excess_of_loss", "retention": 2.0, "limit": 5.0, "cost_rate": 1.5}
OTHER = LAYER | {"treaty_id": "b", "retention": 7.0}
QUOTA = {"treaty_id": "q", "treaty": "quota_share", "share": 0.6}
STOP = {"treaty_id": "s", "treaty": "stop_loss", "retention": 12.0}
INSURER = RESERVE | {"obligor_id": "mutual", "exposure": 1.0, "lgd": 1.0, "model": "reserve"}
FREE = {"dependence": {"copula": "independent"}}


@pytest.mark.parametrize(
    ("treaties", "rows", "column", "words"),
    [
        ([LAYER, OTHER | {"retention": 6.0, "share": 0.1}], [1, 2], "treaty", "110% of the amounts just above 6;"),
        (
            [STOP, LAYER, STOP | {"treaty_id": "t", "retention": 90.0}],
            [1, 3],
            "treaty",
            "'s' and 't' together cede 200%",
        ),
        ([QUOTA, QUOTA | {"treaty_id": "r"}], [1, 2], "treaty", "120% of each claim"),
        ([LAYER, OTHER | {"cost_rate": 12.5}], [1], "premium_rate", "used up by treaties that cost 14"),
        ([LAYER, OTHER | {"reserve_id": "y"}], [2], "reserve_id", "matches no row of reserves"),
        ([LAYER, OTHER | {"reserve_id": None}], [2], "reserve_id", "is missing"),
        ([LAYER, OTHER | {"treaty_id": "a"}], [1, 2], "treaty_id", "is repeated"),
        ([LAYER, OTHER | {"retention": None}], [2], "retention", "is missing"),
        ([LAYER | {"retention": -1.0}], [1], "retention", "at least 0"),
        ([LAYER | {"limit": 0.0}], [1], "limit", "above 0"),
        ([LAYER | {"cost_rate": -1.0}], [1], "cost_rate", "at least 0"),
        ([LAYER | {"share": 30.0}], [1], "share", "looks like a percentage"),
        ([LAYER | {"treaty": "excess"}], [1], "treaty", "did you mean 'excess_of_loss'"),
        ([LAYER, QUOTA | {"share": None}], [2], "share", "is missing"),
        ([QUOTA | {"retention": 0.4}], [1], "retention", "does not apply to a quota_share"),
    ],
)
@pytest.mark.parametrize("companies", [False, True])
def test_bad_treaties_are_refused_by_row(treaties, rows, column, words, companies):
    with pytest.raises(InputError) as refusal:
        run_job(reserves=[RESERVE], treaties=treaties, measures={"companies": companies}, **FREE)
    assert [(problem.row, problem.column) for problem in refusal.value.problems] == [(row, column) for row in rows]
    assert words in refusal.value.problems[0].reason


def test_layers_that_meet_within_rounding_do_not_overlap():
    tower = [LAYER | {"retention": 0.1, "limit": 0.2}, OTHER | {"retention": 0.3, "limit": 0.7}]
    one = [LAYER | {"retention": 0.1, "limit": 0.9}]
    means = [
        run_job(reserves=[RESERVE], treaties=rows)["reserve_summary"]["expected_claims"][0] for rows in (tower, one)
    ]
    assert means[0].as_py() == pytest.approx(means[1].as_py(), rel=1e-12)


def test_the_order_of_rows_and_the_other_reserves_change_nothing():
    alone = run_job(reserves=[RESERVE], treaties=[LAYER, QUOTA, STOP])
    among = run_job(reserves=[RESERVE | {"reserve_id": "z"}, RESERVE], treaties=[STOP, QUOTA, LAYER])
    assert all(among[name][: len(alone[name])].equals(alone[name]) for name in alone)
    bare = among["reserve_risk"].to_pylist()[-1]
    assert bare["claims_value_at_risk"] == bare["gross_claims_value_at_risk"]


def test_a_scenario_is_the_job_with_that_programme():
    shocks = [
        {"target": "retention", "operation": "scale", "value": "0.5", "treaty_id": "a"},
        {"target": "treaties.limit", "operation": "shift", "value": "1", "treaty_id": "a"},
        {"target": "share", "operation": "scale", "value": "0.8", "treaty_id": "s", "reserve_id": "x"},
    ]
    shocked = run_job(reserves=[RESERVE], treaties=[LAYER, STOP], scenarios=[s | {"scenario": "new"} for s in shocks])
    direct = run_job(reserves=[RESERVE], treaties=[LAYER | {"retention": 1.0, "limit": 6.0}, STOP | {"share": 0.8}])
    for name in ("ruin", "reserve_risk", "treaty_results", "claims_distribution"):
        rows = shocked[name][-len(direct[name]) :]
        assert rows.drop_columns("scenario").equals(direct[name].drop_columns("scenario"))


def test_a_vast_limit_of_a_stop_loss_on_observed_claims_is_no_limit():
    reserve = {"initial_reserve": 5.0, "premium_rate": 6.0, "claim_rate": 2.0, "claim_distribution": "empirical"}
    inputs = {"reserves": [reserve], "claims": [{"amount": amount} for amount in (0.7, 1.3, 4.1)]}
    layer = {"treaty_id": "t", "treaty": "stop_loss", "retention": 3.0, "share": 0.6}
    vast, endless = (run_job(**inputs, treaties=[layer | limit]) for limit in ({"limit": 1e12}, {}))
    for table, name in (("reserve_risk", "claims_expected_shortfall"), ("treaty_results", "recovery_std")):
        assert vast[table][name].to_pylist() == pytest.approx(endless[table][name].to_pylist())


def test_a_scenario_that_makes_layers_overlap_is_refused():
    shock = {"scenario": "wide", "target": "treaties.limit", "operation": "scale", "value": "2"}
    with pytest.raises(InputError, match=r"scenario 'wide'.*overlaps beyond 100%"):
        run_job(reserves=[RESERVE], treaties=[LAYER, OTHER], scenarios=[shock])


def test_an_obligor_defaults_on_its_net_claims():
    gross = INSURER | {"obligor_id": "other", "reserve_id": None}
    job = {"treaties": [LAYER, STOP], "output": {"exit_curves": True}}
    curves = run_job(obligors=[INSURER, gross], **job, **FREE)["exit_curves"]
    ruin = run_job(reserves=[RESERVE, RESERVE | {"reserve_id": "y"}], **job)["ruin"]
    assert curves["default_probability"].to_pylist() == ruin["ruin_probability"].to_pylist()
    assert len(set(ruin["ruin_probability"].to_pylist())) == 2


@pytest.mark.parametrize("reserves", [{}, {"reserves": [RESERVE | {"reserve_id": "z"}]}])
def test_beside_obligors_a_treaty_of_an_unknown_reserve_is_refused(reserves):
    with pytest.raises(InputError) as refusal:
        run_job(obligors=[INSURER], treaties=[LAYER, LAYER | {"reserve_id": "y"}], **reserves, **FREE)
    assert [(problem.row, problem.value) for problem in refusal.value.problems] == [(2, "'y'")]


@pytest.mark.parametrize(
    ("job", "is_written"),
    [
        ({}, False),
        ({"scenarios": [{"scenario": "a", "target": "horizon.years", "operation": "set", "value": "2"}]}, False),
        ({"output": {"distributions": "horizon"}}, True),
        ({"treaties": [LAYER]}, True),
        ({"treaties": [LAYER], "output": {"distributions": "none"}}, False),
        ({"treaties": [LAYER], "output": {"claims_distribution": False}}, False),
        ({"measures": {"companies": True}} | FREE, True),
    ],
)
def test_when_the_distribution_is_written(job, is_written):
    assert ("claims_distribution" in run_job(reserves=[RESERVE], **job)) == is_written


def test_the_diffusion_takes_heavy_tails_once_a_layer_caps_them():
    heavy = {key: RESERVE[key] for key in ("initial_reserve", "premium_rate", "claim_rate")}
    heavy |= {"claim_distribution": "generalized_pareto", "claim_shape": 0.7, "claim_scale": 1.0, "method": "diffusion"}
    with pytest.raises(InputError, match="infinite variance"):
        run_job(reserves=[heavy], treaties=[LAYER])
    with pytest.warns(UserWarning, match="poor approximation"):
        results = run_job(reserves=[heavy], treaties=[LAYER | {"limit": None}, QUOTA | {"share": 0.1}])
    assert 0 < results["ruin"]["ruin_probability"][0].as_py() < 1
