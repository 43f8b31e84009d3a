import pytest

import riskbatch
from tests.reference_cases import as_table

FIRM = {"model": "black_cox", "asset_value": 150.0, "default_barrier": 100.0, "drift": 0.06, "volatility": 0.25}
LOAN = {"exposure": 1.0, "lgd": 0.5}
PAIR = {"pair_id": "ab", "first_id": "a", "second_id": "b", "correlation": 0.4}
GAMMA = {"model": "gamma_clock", "clock_variance": 0.5}


def firms(first=(), second=(), **both):
    return [
        {"obligor_id": "a"} | LOAN | FIRM | both | dict(first),
        {"obligor_id": "b"} | LOAN | FIRM | {"asset_value": 180.0} | both | dict(second),
    ]


def run(obligors, pairs=(PAIR,), **sections):
    job = {"horizon": {"years": 3, "step": 1}, "dependence": {"copula": "independent"}} | sections
    return riskbatch.run(job | {"inputs": {"obligors": as_table(obligors), "pairs": as_table(pairs)}})


def joint(results):
    return results["pair_defaults"]["joint_default_probability"].to_pylist()


def test_each_portfolio_pairs_its_own_obligors():
    obligors = firms(portfolio_id="x") + firms(portfolio_id="y", **GAMMA)
    together = run(obligors, [PAIR | {"portfolio_id": name} for name in "yx"])["pair_defaults"].sort_by("portfolio_id")
    assert together["joint_default_probability"].to_pylist() == joint(run(firms())) + joint(run(firms(**GAMMA)))


def test_a_common_maturity_stops_the_curve():
    unlimited = joint(run(firms()))
    assert joint(run(firms(maturity=2.0))) == [*unlimited[:2], unlimited[1]]
    assert joint(run(firms({"maturity": 3.0}, {"maturity": 9.0}))) == unlimited


def test_two_names_of_one_row_on_one_motion_are_perfectly_correlated():
    pair = PAIR | {"second_id": "a", "correlation": 1.0}
    for row in run(firms(count=2), [pair])["pair_defaults"].to_pylist():
        assert row["default_correlation"] == pytest.approx(1)
        assert row["either_default_probability"] == pytest.approx(row["first_default_probability"])


def test_the_correlation_is_empty_where_a_default_is_impossible():
    for row in run(firms({"asset_value": 1e30}))["pair_defaults"].to_pylist():
        assert (row["joint_default_probability"], row["default_correlation"]) == (0, None)


@pytest.mark.parametrize(
    ("obligors", "pairs", "words"),
    [
        (firms(), [PAIR | {"second_id": "c"}], "second_id.*no obligor_id"),
        (firms(), [PAIR | {"second_id": "a"}], "is also first_id"),
        (firms(), [PAIR | {"correlation": -1.1}], "out of range"),
        (firms(portfolio_id="x"), [PAIR], "column portfolio_id.*is needed, since the obligors have one"),
        (firms(), [PAIR, PAIR], "is repeated"),
        (firms({"model": "merton"}), [PAIR], "first_id.*has model 'merton'"),
        (firms(GAMMA), [PAIR], "'black_cox' but the first firm 'gamma_clock'"),
        (firms(GAMMA, GAMMA | {"clock_variance": 1.0}), [PAIR], "differs from the first firm in clock_variance"),
        (firms({"prepay_barrier": 300.0}), [PAIR], "prepay_barrier"),
        (firms({"maturity": 2.0}), [PAIR], "mature at different dates"),
    ],
)
def test_a_pair_without_a_formula_is_refused(obligors, pairs, words):
    with pytest.raises(riskbatch.InputError, match=words):
        run(obligors, pairs)


@pytest.mark.filterwarnings("ignore")
def test_a_bad_firm_rejects_only_its_own_portfolio():
    obligors = firms(portfolio_id="x") + firms({"volatility": -1.0}, portfolio_id="y")
    results = run(obligors, [PAIR | {"portfolio_id": name} for name in "xy"], output={"on_error": "reject"})
    assert set(results["pair_defaults"]["portfolio_id"].to_pylist()) == {"x"}
