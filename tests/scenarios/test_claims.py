"""Shocks to reserves whose claims and treaties are of several kinds."""

import pytest

from tests.insurance.running import run_job

LINE = {"initial_reserve": 1.0, "premium_rate": 4.0, "claim_rate": 1.0}
RESERVES = [
    LINE | {"reserve_id": "x", "claim_distribution": "empirical"},
    LINE | {"reserve_id": "y", "claim_distribution": "exponential", "claim_mean": 1.0},
]


def doubled(*targets, **inputs):
    shocks = [{"scenario": "s", "target": target, "operation": "scale", "value": 2.0} for target in targets]
    return run_job(reserves=RESERVES, claims=[{"amount": 1.0}], scenarios=shocks, measures={"levels": [0.9]}, **inputs)


@pytest.mark.parametrize(("target", "other"), [("amount", "claim_mean"), ("claim_mean", "amount")])
def test_a_shock_to_one_kind_of_claims_names_the_other(target, other):
    with pytest.warns(UserWarning, match=rf"UNSHOCKED \(1 reserve.s. with \w+ claims, for which shock {other}\)"):
        doubled(target)


def test_a_shock_for_each_kind_misses_nothing_and_a_quota_share_has_no_retention_to_miss():
    treaties = [
        {"treaty_id": "layer", "treaty": "excess_of_loss", "retention": 0.5},
        {"treaty_id": "half", "treaty": "quota_share", "share": 0.5},
    ]
    results = doubled("amount", "claim_mean", "retention", treaties=treaties)
    assert not results.manifest["warnings"]
    assert results["reserve_summary"]["expected_claims"].to_pylist() == pytest.approx([0.25, 1.0, 0.5, 2.0])
