"""The errors of rounded lattices against exact answers, on seeded awkward books.

Losses are whole numbers, so the exact lattice gives the truth. The rounded run is not told of that unit.
"""

import numpy as np
import pytest

from riskbatch.portfolio.factor.sums.exit_sum import ExitSum
from tests.portfolio.enumeration import run_book
from tests.portfolio.factor.test_small_books import TRANCHES

KINDS = ["ordinary", "few defaults", "giants", "round lots", "mostly round lots", "weak", "many small"]


def awkward_book(kind, seed):
    rng, names = np.random.default_rng([seed, len(kind)]), 900 if kind == "many small" else 150
    loss = np.ceil(rng.lognormal(np.log(2e4 / names), 1, names))
    pd = np.minimum(rng.lognormal(-5.5 if kind == "few defaults" else -3.5, 1.1, names), 0.6)
    if kind == "giants":
        loss[:3], pd[:3] = np.ceil(loss.sum() * rng.uniform(0.03, 0.4, 3)), 10 ** rng.uniform(-4, -2, 3)
    if "round lots" in kind:
        odd, lot = 1 if kind == "round lots" else names // 5, rng.integers(15, 70)
        loss[odd:] = lot * np.ceil(loss[odd:] / lot)
    correlation = 0.02 if kind == "weak" else rng.uniform(0.1, 0.4)
    return {"pd": pd, "exposure": loss, "lgd": 1}, {"copula": "gaussian", "correlation": correlation}


def misses_in_errors(monkeypatch, kind, seed, contributions):
    """By column, how many of its stated errors each figure is from the truth."""
    settings = {"measures": {"levels": [0.95, 0.99, 0.9999], "contributions": contributions}, "horizon": {"step": 1}}
    exact, _ = run_book(*awkward_book(kind, seed), TRANCHES, **settings)
    with monkeypatch.context() as patch:
        patch.setattr(ExitSum, "shared_unit", lambda whole: 0.0)
        rounded, warnings = run_book(*awkward_book(kind, seed), TRANCHES, **settings)
    assert not warnings
    columns = [("risk", "value_at_risk"), ("risk", "expected_shortfall"), ("tranche_prices", "protection_leg")]
    columns += [("contributions", "expected_shortfall")] * contributions
    return {
        f"{table}.{column}": np.abs(rounded[table][column] - exact[table][column])
        / (rounded[table][f"{column}_error"] + exact[table][f"{column}_error"] + 1e-300)
        for table, column in columns
    }


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_errors_cover_the_exact_answers(monkeypatch, kind, seed):
    misses = misses_in_errors(monkeypatch, kind, seed, contributions=seed == 0)
    shares = misses.pop("contributions.expected_shortfall", np.zeros(1))
    assert max(map(np.max, misses.values())) <= 1, misses
    assert np.mean(shares <= 2) >= 0.95 and shares.max() <= 3


@pytest.mark.parametrize(("kind", "seed"), [("round lots", 3), ("few defaults", 4)])
def test_shares_allow_for_outcomes_that_both_lattices_swap_at_the_quantile(monkeypatch, kind, seed):
    assert misses_in_errors(monkeypatch, kind, seed, contributions=True)["contributions.expected_shortfall"].max() <= 2


@pytest.mark.parametrize("seed", [223, 208])
def test_errors_cover_where_the_first_lattice_agrees_by_chance(seed):
    """It sums these 300 names by their moments, which errs about as far as the next lattice's rounding does."""
    rng = np.random.default_rng([seed, 5])
    names = rng.choice([300, 400, 600, 1000, 2500])
    book = {
        "exposure": rng.lognormal(12, rng.uniform(0.4, 1.4), names).round(2),
        "lgd": rng.uniform(0.2, 0.7, names).round(2),
        "pd": np.minimum(rng.lognormal(rng.uniform(-5.5, -3.3), 1.1, names), 0.45),
    }
    gaussian = {"copula": "gaussian", "correlation": rng.choice([0.02, 0.1, 0.2, 0.3, 0.4, 0.7])}
    found, finer = (
        run_book(book, gaussian, measures={"levels": [0.95, 0.99, 0.999, 0.9999]}, method=method)[0]["risk"]
        for method in ({}, {"tolerance": 1e-4})
    )
    for column in ("value_at_risk", "expected_shortfall"):
        assert (np.abs(found[column] - finer[column]) <= found[f"{column}_error"]).all()
