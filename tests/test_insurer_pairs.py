"""Any two features of reserves, treaties and companies work together, which the same invariants test."""

import itertools
from functools import cache

import pytest

from tests.insurer_features import CHOICES, FEATURES, job_with
from tests.test_feature_pairs import assert_agree, cells, figures, quiet_run, table

PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if not any(set(pair) <= own for own in CHOICES)]
TAILS = ["claims_value_at_risk", "claims_expected_shortfall"]
AMOUNTS = {
    "reserve_summary": ["expected_claims"],
    "reserve_risk": ["required_reserve", *TAILS],
    "treaty_results": ["cost", "expected_recovery", "recovery_std", "capital_saved"],
    "company_risk": ["expected_claims", *TAILS],
}


@cache
def run(*features):
    return quiet_run(job_with(*features))


def check_sums(results):
    """What holds within any run."""
    summary, risk = table(results, "reserve_summary"), table(results, "reserve_risk")
    mean, (value_at_risk, shortfall) = cells(summary, "expected_claims"), (cells(risk, name) for name in TAILS)
    assert (mean < value_at_risk).all() and (value_at_risk <= shortfall).all()
    assert (cells(table(results, "ruin"), "ruin_probability") < cells(summary, "ultimate_ruin_probability")).all()
    if "claims_distribution" in results:
        law = table(results, "claims_distribution")
        assert cells(law, "probability") @ cells(law, "claims") == pytest.approx(mean.sum(), rel=1e-3)
    if "treaty_results" in results:
        recovered = cells(table(results, "treaty_results"), "expected_recovery").sum()
        assert cells(summary, "gross_expected_claims").sum() == pytest.approx(mean.sum() + recovered)
    if "company_risk" in results:
        [company] = table(results, "company_risk").to_pylist()
        assert company["expected_claims"] == pytest.approx(mean.sum())
        assert company["claims_expected_shortfall"] == pytest.approx(cells(risk, "shortfall_contribution").sum())
        assert shortfall.max() < company["claims_expected_shortfall"] < shortfall.sum()


def check_scenarios(results):
    """Neutral shocks change nothing, and twice the money changes no probability."""
    for name in results.keys() - {"rejected"}:
        assert_agree(table(results, name, "neutral"), table(results, name))
    assert_agree(table(results, "ruin", "double"), table(results, "ruin"))
    for name in results.keys() & AMOUNTS.keys():
        assert_agree(table(results, name, "double"), table(results, name), AMOUNTS[name], factor=2.0)


def check_effect(feature, results, without):
    """The feature does to the results of the job without it what its kind says: no more, and not nothing."""
    risks, ruins = ([table(own, name) for own in (results, without)] for name in ("reserve_risk", "ruin"))
    if feature.kind == "book":
        assert cells(risks[0], TAILS[1]) != pytest.approx(cells(risks[1], TAILS[1]), rel=1e-3)
    elif feature.kind == "method":
        assert_agree(*risks, TAILS)
        assert not ruins[0].equals(ruins[1])
    else:
        assert feature.adds is None or len(table(results, feature.adds))
        for name in without.keys() - {"rejected"}:
            before = table(without, name)
            filled = [column for column in figures(before) if before[column].null_count < len(before)]
            assert_agree(table(results, name), before, filled)


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_two_features_work_together(pair):
    results = run(*pair)
    check_sums(results)
    if "scenarios" in pair:
        check_scenarios(results)
    if "rejection" in pair:
        assert set(results["rejected"]["group"].to_pylist()) == {"bad"}
    for own, other in (pair, pair[::-1]):
        check_effect(FEATURES[own], results, run(other))
