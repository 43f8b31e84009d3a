from dataclasses import asdict, replace

import numpy as np
import pytest

import riskbatch
from riskbatch.pools.counts import NOISE, count_laws
from riskbatch.pools.pool import Pool
from riskbatch.pools.transforms import clock_transform
from tests.pools.twins import alternating_sum, corrected_transform, option_on_steady_clock
from tests.reference_cases import as_table

POOL = Pool("p", "birth", 20, 0.4, 20.0, 1.5, 0.2, 1.2, 0.8, 0.6, 0.5, 0.0, 0.0)
INDEX = {"tranche_id": "t", "attachment": 0.0, "detachment": 1.0}
OBLIGOR = {"portfolio_id": "book", "obligor_id": "a", "exposure": 1.0, "lgd": 0.6, "pd": 0.1}


def run(pools, tranches=None, obligors=None, **settings):
    tables = {"pools": [asdict(pool) for pool in pools], "tranches": tranches, "obligors": obligors}
    inputs = {name: as_table(rows) for name, rows in tables.items() if rows}
    free = {"dependence": {"copula": "independent"}} if obligors else {}
    return riskbatch.run({"inputs": inputs, "horizon": {"years": 3}, "market": {"rate": 0.03}} | free | settings)


def random_pool(rng, model):
    base, contagion, start, level, reversion, volatility = np.exp(
        rng.uniform([-3, -7, -3, -3, -5, -4], [3, 0, 1, 1, 3, 1])
    )
    sizes = rng.uniform(-0.05, 0.05, 2) * (model != "birth")
    clock = start * (rng.random() > 0.1), level, reversion, volatility * (rng.random() > 0.1)
    return Pool("p", model, int(rng.integers(1, 40)), 0.4, 1.0, base, contagion, *clock, *sizes)


@pytest.mark.parametrize("model", ["birth", "birth_level"])
def test_laws_equal_the_alternating_sum_in_high_precision(model):
    rng = np.random.default_rng(7)
    for _ in range(20):
        pool, dates = random_pool(rng, model), np.sort(np.exp(rng.uniform(-4, 3.4, 2)))
        expected = np.array([alternating_sum(pool, date) for date in dates])
        assert count_laws(pool, dates) == pytest.approx(expected, abs=2 * NOISE * max(1, np.abs(expected).sum()))


def test_volatility_corrections_solve_their_equations():
    rng = np.random.default_rng(8)
    for _ in range(8):
        pool, dates = random_pool(rng, "birth_sv"), np.sort(rng.uniform(0.02, 12, 3))
        arguments = np.array([0, 0.3 + 2j, 4 - 9j])
        expected = np.transpose([corrected_transform(pool, dates, argument) for argument in arguments])
        assert clock_transform(pool, dates, arguments) == pytest.approx(expected, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("convention", ["midpoint", "period_end"])
def test_a_pool_of_one_name_gives_the_tables_of_that_obligor(convention):
    pool = replace(POOL, names=1, exposure=5.0, base_intensity=0.1, clock_start=0.8, clock_volatility=0.0)
    obligor = {"portfolio_id": "book", "obligor_id": "a", "exposure": 5.0, "recovery": 0.4, "hazard_rate": 0.08}
    tranches = [INDEX, {"tranche_id": "u", "attachment": 0.5, "detachment": 0.9, "maturity": 1.6}]
    results = run([pool], tranches, [obligor], pricing={"convention": convention})
    for name in ("summary", "risk", "loss_distribution", "notional_distribution", "tranche_prices"):
        rows = results[name].to_pylist()
        assert len(rows) >= 4
        for ours, theirs in zip(
            *([row for row in rows if row["portfolio_id"] == id] for id in ("p", "book")), strict=True
        ):
            figures = [key for key, cell in ours.items() if isinstance(cell, float) and not key.endswith("_error")]
            assert [ours[key] for key in figures] == pytest.approx([theirs[key] for key in figures], abs=1e-12)


@pytest.mark.parametrize(("recovery", "losses", "notionals"), [(0.0, 21, 1), (1.0, 1, 21)])
def test_recovery_at_its_ends(recovery, losses, notionals):
    results = run([replace(POOL, recovery=recovery)], [INDEX])
    assert (len(results["loss_distribution"]), len(results["notional_distribution"])) == (losses, notionals)
    assert (results["tranche_prices"]["par_spread"][0].as_py() == 0) == (recovery == 1)


def test_negative_probabilities_are_kept_with_a_warning():
    with pytest.warns(riskbatch.AccuracyWarning, match="negative probabilities"):
        results = run([replace(POOL, model="birth_level", clock_volatility=0.1, fast_v1=0.8)])
    probabilities = results["loss_distribution"]["probability"].to_numpy()
    assert probabilities.min() < -1e-3
    assert probabilities.sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(("convention", "writes_down"), [("midpoint", True), ("period_end", False)])
def test_options_on_a_steady_clock(convention, writes_down):
    pool = replace(POOL, clock_volatility=0.0)
    terms = [(0.0, 1.0, 0.05, 0.6, 3.0), (0.1, 0.3, 0.1, 1.0, 2.6)]
    names = ("attachment", "detachment", "running_spread", "option_expiry", "maturity")
    tranches = [{"tranche_id": str(row), **dict(zip(names, row, strict=True))} for row in terms]
    prices = run([pool], tranches, pricing={"convention": convention, "recovery_writes_down": writes_down})
    expected = [option_on_steady_clock(pool, t, 0.03, convention == "midpoint", writes_down) for t in tranches]
    assert prices["tranche_prices"]["option_price"].to_pylist() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("clock", [{}, {"clock_start": 0.0, "clock_level": 2.0}, {"clock_volatility": 2.5}])
def test_an_option_struck_at_0_is_the_protection_after_its_expiry(clock):
    tranche = {"attachment": 0.1, "detachment": 0.3, "running_spread": 0.0}
    rows = [tranche | {"tranche_id": "long", "option_expiry": 1.0}, tranche | {"tranche_id": "short", "maturity": 1.0}]
    long, short = run([replace(POOL, **clock)], rows)["tranche_prices"].to_pylist()
    assert long["option_price"] == pytest.approx(long["protection_leg"] - short["protection_leg"], abs=1e-5)
    assert short["option_price"] is None


OPTION = INDEX | {"option_expiry": 1.0, "running_spread": 0.05}


@pytest.mark.parametrize(
    ("pools", "tranches", "obligors", "message"),
    [
        ([POOL], [OPTION], [OBLIGOR], "'book', id 't', column option_expiry.*portfolio of obligors"),
        ([replace(POOL, model="birth_sv")], [OPTION], None, "option_expiry.*model 'birth_sv'"),
        ([POOL], [OPTION | {"option_expiry": 3.0}], None, "before the tranche's maturity"),
        ([POOL], [INDEX | {"option_expiry": 1.0}], None, "strike"),
        ([POOL], None, [OBLIGOR | {"portfolio_id": "p"}], "'p': is also in obligors"),
        ([POOL, POOL], None, None, "is repeated"),
        ([replace(POOL, contagion=None)], None, None, "column contagion: is missing"),
        ([replace(POOL, model="brith")], None, None, "did you mean 'birth'"),
        ([replace(POOL, base_intensity=1e-4, contagion=1e5)], None, None, "column contagion.*too large"),
    ],
)
def test_bad_input_is_refused_by_name(pools, tranches, obligors, message):
    with pytest.raises(riskbatch.InputError, match=message):
        run(pools, tranches, obligors)


def test_an_option_for_all_rejects_only_the_portfolios_that_cannot_have_it():
    with pytest.warns(UserWarning, match="left out"):
        results = run([POOL], [OPTION], [OBLIGOR], output={"on_error": "reject"})
    assert results["rejected"]["group"].to_pylist() == ["book"]
    assert results["tranche_prices"]["portfolio_id"].to_pylist() == ["p"]


def test_a_shortfall_below_the_value_at_risk_is_left_empty():
    pool = Pool("p", "birth_sv", 100, 0.4, 100.0, 2.0, 0.3, 1.0, 1.0, 1.0, 0.5, -0.05, -0.05)
    with pytest.warns(riskbatch.AccuracyWarning, match="negative probabilities"):
        risk = run([pool], horizon={"years": 5}, measures={"levels": [0.999]})["risk"]
    assert risk["expected_shortfall"].to_pylist() == risk["expected_shortfall_error"].to_pylist() == [None]
