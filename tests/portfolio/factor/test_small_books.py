"""One seeded suite over every copula: all figures against the enumeration of outcomes, within their own errors."""

import numpy as np
import pytest

from riskbatch.dependence.catalogue import all_copulas
from tests.portfolio.enumeration import outcomes, run_book, shortfall, tail_weights

LEVELS = [0.9, 0.99, 0.9997]
CUTS = np.array([0, 0.04, 0.17, 0.41, 1])
TRANCHES = {"tranche_id": list("abcd"), "attachment": CUTS[:-1], "detachment": CUTS[1:]}
SAMPLERS = {
    "gaussian": lambda rng: {},
    "student_t": lambda rng: {"degrees_of_freedom": rng.uniform(2.5, 30)},
    "double_t": lambda rng: {f"{part}_degrees_of_freedom": rng.uniform(2.5, 9) for part in ("factor", "own")},
    "clayton": lambda rng: {"theta": 10 ** rng.uniform(-2, 1)},
    "gumbel": lambda rng: {"theta": 1 + 10 ** rng.uniform(-2, 0.7)},
    "frank": lambda rng: {"theta": 10 ** rng.uniform(-1, 1.1)},
    "joe": lambda rng: {"theta": 1 + 10 ** rng.uniform(-2, 0.7)},
    "bb1": lambda rng: {"alpha": rng.uniform(0.3, 1), "theta": 10 ** rng.uniform(-1.5, 0.5)},
}


def test_every_one_factor_copula_is_sampled():
    assert set(all_copulas()) - {"independent", "structural", "creditrisk_plus"} == set(SAMPLERS)


def draw(name, seed, amounts):
    rng, count = np.random.default_rng([seed, len(name)]), 7
    dependence = {"copula": name, **SAMPLERS[name](rng)}
    columns = {
        "pd": 10 ** rng.uniform(-3.5, -0.4, count),
        "prepay_probability": rng.uniform(0, 0.5, count) * (seed % 2),
        "exposure": {
            "whole": 100.0 * rng.integers(1, 9, count),
            "cents": rng.lognormal(11, 1, count).round(2),
            "lopsided": rng.lognormal(11, 5, count),
        }[amounts],
        "lgd": rng.integers(0, 5, count) / 4 if amounts == "whole" else rng.uniform(0.1, 1, count).round(3),
    }
    if name in ("gaussian", "student_t", "double_t"):
        columns["correlation"] = rng.uniform(0, 0.85, count)
    else:
        dependence["rotated"] = bool(rng.integers(2))
    return columns, dependence


def assert_within_error(table, column, expected, rounding):
    assert np.all(np.abs(table[column] - expected) <= table[f"{column}_error"] + rounding), (column, expected, table)


@pytest.mark.parametrize("amounts", ["whole", "cents", "lopsided"])
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", SAMPLERS)
def test_figures_match_the_enumeration(name, seed, amounts):
    columns, dependence = draw(name, seed, amounts)
    settings = {"measures": {"levels": LEVELS, "contributions": True}, "pricing": {"convention": "period_end"}}
    tables, warnings = run_book(columns, dependence, TRANCHES, horizon={"step": 1}, **settings)
    assert not warnings, warnings
    chances, states = outcomes(dependence, columns["pd"], columns["prepay_probability"], columns.get("correlation"))
    exposure, total = columns["exposure"], columns["exposure"].sum()
    own = (states == 0) * exposure * columns["lgd"]
    loss, notional = own.sum(axis=1), own.sum(axis=1) + (states == 1) @ exposure
    noise, tolerance = 1e-10 * total, 1e-5 if amounts == "whole" else 1e-3

    summary, risk = tables["summary"], tables["risk"]
    std = np.sqrt(chances @ (loss - chances @ loss) ** 2)
    np.testing.assert_allclose(summary["expected_loss"], chances @ loss, rtol=1e-8)
    np.testing.assert_allclose(summary["expected_notional"], chances @ notional, rtol=1e-8)
    assert_within_error(summary, "loss_std", std, noise)
    quantiles, tails = zip(*(tail_weights(loss, chances, level) for level in LEVELS), strict=True)
    assert_within_error(risk, "value_at_risk", quantiles, noise)
    assert_within_error(risk, "expected_shortfall", [shortfall(loss, chances, level) for level in LEVELS], noise)
    for column in ("value_at_risk", "expected_shortfall"):
        assert np.all(risk[f"{column}_error"] <= 1.01 * tolerance * risk[column])

    lost, kept = (chances @ (np.clip(x[:, None] / total, CUTS[:-1], CUTS[1:]) - CUTS[:-1]) for x in (loss, notional))
    assert_within_error(tables["tranche_prices"], "protection_leg", lost / np.diff(CUTS), 1e-10)
    assert_within_error(tables["tranche_prices"], "annuity", (kept - lost) / np.diff(CUTS), 1e-10)

    for amount, values in (("loss", loss), ("notional", notional)):
        law = tables[f"{amount}_distribution"]
        assert law["probability"].min() > 0
        assert np.all(np.diff(law[amount]) > 0)
        assert 0 <= law[amount][0] <= law[amount][-1] <= total * (1 + 1e-12)
        np.testing.assert_allclose(law["probability"].sum(), 1, atol=1e-8)
        np.testing.assert_allclose(law["probability"] @ law[amount], chances @ values, rtol=1e-5)

    shares = {column: values.reshape(len(LEVELS), -1) for column, values in tables["contributions"].items()}
    for column in ("value_at_risk", "expected_shortfall"):
        np.testing.assert_allclose(shares[column].sum(axis=1), risk[column], rtol=1e-12)
    expected = np.array([(chances * tail) @ own / (1 - level) for tail, level in zip(tails, LEVELS, strict=True)])
    assert np.all(np.abs(shares["expected_shortfall"] - expected) <= tolerance * risk["expected_shortfall"][:, None])
    assert_within_error(shares, "loss_std", (chances * (loss - chances @ loss)) @ own / std, noise)
    if amounts == "whole":
        at = [chances * np.isclose(loss, quantile) for quantile in quantiles]
        assert_within_error(shares, "value_at_risk", [weights @ own / weights.sum() for weights in at], 1e-8 * total)
