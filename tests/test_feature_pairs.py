"""Any two features either work together, which the same invariants test, or are refused with a reason."""

import itertools
import random
import warnings
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import riskbatch
from tests.features import CHOICES, FEATURES, OVERRIDDEN, REFUSED, job_with
from tests.portfolio.book.accounts import table_of

SHARES = ("exposure", "expected_loss", "loss_std", "value_at_risk", "expected_shortfall")
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if not any(set(pair) <= own for own in CHOICES)]


def rich_job(seed):
    """Many features of which no two are refused, drawn at random."""
    chosen, allowed = [], set(map(frozenset, PAIRS)) - REFUSED.keys()
    for name in random.Random(seed).sample(list(FEATURES), 14):
        if all(frozenset((name, other)) in allowed for other in chosen):
            chosen.append(name)
    return chosen


def with_tables(job):
    return job | {"inputs": {name: table_of(rows) for name, rows in job["inputs"].items()}}


def quiet_run(job):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        return riskbatch.run(with_tables(job))


def run(*features):
    return quiet_run(job_with(*features))


alone = cache(run)


def table(results, name, scenario="base"):
    return results[name].filter(pc.field("scenario") == scenario)


def cells(rows, name):
    return rows[name].to_numpy().astype(float) if name in rows.column_names else np.zeros(len(rows))


def figures(rows):
    return [own.name for own in rows.schema if pa.types.is_floating(own.type) and not own.name.endswith("_error")]


def assert_agree(found, expected, names=None, factor=1.0):
    """Within their errors, so exact figures agree to rounding."""
    assert len(found) == len(expected)
    for name in names or figures(expected):
        slack = 4 * np.nan_to_num(cells(found, f"{name}_error") + factor * cells(expected, f"{name}_error"))
        own, wanted = cells(found, name), factor * cells(expected, name)
        assert np.isclose(own, wanted, rtol=1e-9, atol=slack + 1e-12, equal_nan=True).all(), (name, own, wanted)


def check_sums(results):
    """What holds within any run."""
    summary, risk = table(results, "summary"), table(results, "risk")
    whole = summary.to_pylist()[-1] | risk.to_pylist()[-1]
    assert whole["expected_loss"] < whole["value_at_risk"] <= whole["expected_shortfall"] * (1 + 1e-9)
    law = table(results, "loss_distribution")
    assert cells(law, "probability").sum() == pytest.approx(1, abs=1e-6)
    assert cells(law, "probability") @ cells(law, "loss") == pytest.approx(whole["expected_loss"], rel=0.1)
    splits = [table(results, "contributions")] if "contributions" in results else []
    if "segments" in results:
        segments = table(results, "segments")
        splits += [segments.filter(pc.field("segment_column") == name) for name in ("country", "sector")]
        slack = 4 * (
            cells(segments, "expected_shortfall_error") + cells(segments, "standalone_expected_shortfall_error")
        )
        assert (
            cells(segments, "expected_shortfall") <= cells(segments, "standalone_expected_shortfall") + slack + 1e-9
        ).all()
    for shares, name in itertools.product(splits, SHARES):
        assert cells(shares, name).sum() == pytest.approx(whole[name], rel=1e-6), name
    if "regulatory" in results:
        assert cells(table(results, "regulatory"), "exposure")[-1] == pytest.approx(whole["exposure"])


def check_scenarios(results):
    """Neutral shocks change nothing, and twice the exposure loses twice as much."""
    for name in results.keys() - {"rejected"}:
        assert_agree(table(results, name, "neutral"), table(results, name))
    for name, amounts in (("summary", SHARES[:3]), ("risk", SHARES[3:])):
        assert_agree(table(results, name, "double"), table(results, name), amounts, factor=2.0)


def check_effect(feature, results, without):
    """The feature does to the results of the job without it what its kind says: no more, and not nothing."""
    summaries = [table(own, "summary") for own in (results, without)]
    if feature.kind == "wording":
        # Rounding may put an amount into the next cell of a distribution.
        for name in without.keys() - {"rejected", "loss_distribution", "notional_distribution"}:
            assert_agree(table(results, name), table(without, name))
    elif feature.kind in ("table", "method"):
        assert feature.adds is None or len(table(results, feature.adds))
        assert_agree(*summaries)
        assert_agree(table(results, "risk"), table(without, "risk"), ["expected_shortfall"])
    else:
        if feature.kind == "law":
            assert_agree(*summaries, ["exposure", "expected_loss", "expected_notional"])
        is_warned = len(results.manifest["warnings"]) > len(without.manifest["warnings"])
        assert is_warned or not summaries[0].equals(summaries[1]), "is ignored without a word"


def checked(*names):
    results = run(*names)
    check_sums(results)
    if "scenarios" in names:
        check_scenarios(results)
    if "rejection" in names:
        assert set(results["rejected"]["group"].to_pylist()) == {"bad"}
    return results


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_alone(name):
    check_effect(FEATURES[name], checked(name), alone())


@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_two_features_work_together_or_are_refused(pair):
    if words := REFUSED.get(frozenset(pair)):
        with pytest.raises(riskbatch.InputError, match=words):
            run(*pair)
        return
    results = checked(*pair)
    for own, other in {pair, pair[::-1]} - OVERRIDDEN:
        check_effect(FEATURES[own], results, alone(other))


@pytest.mark.parametrize("names", [rich_job(seed) for seed in range(30)], ids=" + ".join)
def test_many_features_work_together(names):
    plainer = [name for name in names if FEATURES[name].kind != "wording"]
    results = checked(*names)
    check_effect(FEATURES["loans"], results, run(*plainer))
    unmeasured = [name for name in plainer if FEATURES[name].kind not in ("table", "method")]
    check_effect(FEATURES["simulation"], results, run(*unmeasured))


def test_baskets_alone_have_no_simulated_sensitivities():
    job = job_with("baskets", "sectors")
    job["measures"]["sensitivities"] = True
    with pytest.raises(riskbatch.InputError, match="need the recursion"):
        riskbatch.run(with_tables(job))
