"""Simulation against the recursion, and whether its errors cover."""

import numpy as np
import pytest

from tests.portfolio.simulation.running import (
    GAUSSIAN,
    TRANCHES,
    book,
    column,
    errors_apart,
    errors_between,
    run,
    simulation,
)
from tests.reference_cases import FOLDER, as_table, runs_in

FIGURES = {
    "summary": ("expected_loss", "expected_notional", "loss_std"),
    "risk": ("value_at_risk", "expected_shortfall"),
    "tranche_prices": ("par_spread", "annuity", "expected_loss_fraction"),
}
CASES = {case.name: case for case in runs_in(FOLDER / "portfolios.jsonl")}
PREPAYING = book(48, prepay_probability=np.linspace(0, 0.04, 48))
FALLING = {
    "obligor_id": ["crowd", *map(str, range(40))],
    "count": [500] + [1] * 40,
    "model": ["merton"] * 41,
    **{name: [value] * 41 for name, value in {"exposure": 1.0, "lgd": 1.0, "default_barrier": 95.0}.items()},
    **{name: [value] * 41 for name, value in {"asset_value": 100.0, "drift": 0.2, "volatility": 0.2}.items()},
}
EXTREMES = {
    "correlation 0": (PREPAYING, GAUSSIAN | {"correlation": 0}),
    "correlation 1": (PREPAYING, GAUSSIAN | {"correlation": 1}),
    "correlation by row": (book(200, correlation=np.linspace(1, 0, 200)), GAUSSIAN),
    "cauchy": (PREPAYING, GAUSSIAN | {"copula": "student_t", "degrees_of_freedom": 1}),
    "bb1": (PREPAYING, {"copula": "bb1", "alpha": 0.005, "theta": 200}),
    "joe": (PREPAYING, {"copula": "joe", "theta": 200, "rotated": True}),
    "frank": (PREPAYING, {"copula": "frank", "theta": 500}),
    "gumbel": (PREPAYING, {"copula": "gumbel", "theta": 1.01, "rotated": True}),
    "millions": (book(2, count=[10**6, 10**8]), GAUSSIAN),
    "small counts": (book(12, count=np.arange(1, 13), prepay_probability=[0.2] * 12), GAUSSIAN),
    "maturities": (book(40, maturity=np.linspace(0.2, 3, 40)), GAUSSIAN),
    "falling curves": (FALLING, GAUSSIAN),
    "a giant": (book(40, exposure=[1e7] + [1.0] * 39, pd=[1e-7] + [0.02] * 39), {"copula": "independent"}),
}


def assert_agreement(obligors, dependence, inputs, settings):
    exact = run(obligors, dependence, inputs=inputs, **settings)
    simulated = run(obligors, dependence, inputs=inputs, **settings | {"method": simulation()})
    assert set(column(simulated, "summary", "method")) == {"simulation"}
    for table, names in FIGURES.items():
        for name in names if inputs or table != "tranche_prices" else ():
            assert errors_between(simulated, exact, table, name).max() < 5, name
    return simulated


@pytest.mark.parametrize("name", CASES)
def test_reference_portfolios(name):
    inputs, settings = {key: as_table(rows) for key, rows in CASES[name].inputs.items()}, dict(CASES[name].settings)
    assert_agreement(inputs.pop("obligors"), settings.pop("dependence"), inputs, settings)


@pytest.mark.parametrize("name", EXTREMES)
def test_extreme_portfolios(name):
    assert_agreement(*EXTREMES[name], {"tranches": TRANCHES}, {"horizon": {"years": 2, "step": 0.5}})


@pytest.mark.parametrize("dependence", [GAUSSIAN, {"copula": "clayton", "theta": 0.1}])
def test_intervals_cover_over_seeds(dependence):
    obligors, settings = book(60), {"inputs": {"tranches": TRANCHES}, "measures": {"levels": [0.9, 0.99]}}
    exact = run(obligors, dependence, **settings)
    runs = [run(obligors, dependence, method=simulation(8192, seed=seed), **settings) for seed in range(40)]
    for table, name in [("summary", "loss_std"), ("risk", "expected_shortfall"), ("tranche_prices", "par_spread")]:
        apart = np.array([errors_between(one, exact, table, name) for one in runs])
        assert (apart < 2).mean() >= 0.85, name
        assert 0.7 < np.sqrt((apart**2).mean()) < 1.35, name
    assert np.mean([errors_between(one, exact, "risk", "value_at_risk") < 2 for one in runs]) >= 0.85


@pytest.mark.parametrize("amount", ["loss", "notional"])
def test_distributions_lie_on_the_lattice_and_their_errors_cover(amount):
    table, exact = f"{amount}_distribution", run(PREPAYING, GAUSSIAN)
    simulated = run(PREPAYING, GAUSSIAN, method=simulation())
    law = dict(zip(column(exact, table, amount), column(exact, table, "probability"), strict=True))
    expected = np.array([law[value] for value in column(simulated, table, amount)])
    apart = errors_apart(simulated, table, "probability", expected)[expected > 1e-3]
    assert len(apart) > 30
    assert 0.7 < np.sqrt((apart**2).mean()) < 1.35
    assert column(simulated, table, "probability").sum() == pytest.approx(1, abs=1e-12)


def test_value_at_risk_lands_on_a_long_lattice():
    results = run(book(1, count=[10**7], exposure=[3.0], lgd=[1.0]), GAUSSIAN, method=simulation(4096))
    assert not (column(results, "risk", "value_at_risk") % 3).any()


def test_contributions_match_the_exact_ones_and_add_up():
    obligors = book(40, count=[1] * 37 + [3, 20, 50])
    # Each level lies midway in an atom, so that both methods share out the same value at risk.
    chances = column(run(obligors, GAUSSIAN), "loss_distribution", "probability")
    middles = chances.cumsum() - chances / 2
    measures = {"levels": middles[np.searchsorted(middles, [0.95, 0.99])].tolist(), "contributions": True}
    exact = run(obligors, GAUSSIAN, measures=measures)
    simulated = run(obligors, GAUSSIAN, measures=measures, method=simulation(65_536))
    for table, name in [("summary", "loss_std"), ("risk", "value_at_risk"), ("risk", "expected_shortfall")]:
        apart = errors_between(simulated, exact, "contributions", name)
        assert apart.max() < 5
        assert 0.6 < np.sqrt((apart**2).mean()) < 1.4
        sums = column(simulated, "contributions", name).reshape(2, -1).sum(axis=1)
        assert np.allclose(sums, column(simulated, table, name), rtol=1e-12)
