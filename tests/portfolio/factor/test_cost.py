"""The forecast of the recursion's time, and what `auto` does with it."""

from types import SimpleNamespace

import numpy as np
import pytest

from riskbatch.job.settings import Measures, Method
from riskbatch.portfolio.cost_drivers import CostDrivers
from riskbatch.portfolio.factor.cost import recursion_seconds
from riskbatch.portfolio.simulation import in_place
from tests.portfolio.enumeration import run_book
from tests.portfolio.factor.test_small_books import TRANCHES

GAUSSIAN = {"copula": "gaussian", "correlation": 0.2}
RNG = np.random.default_rng(0)
BOOK = {"pd": RNG.lognormal(-4, 0.7, 1000), "exposure": RNG.lognormal(8, 1, 1000), "lgd": 0.5}


def seconds(tolerance=None, contributions=False, **changes):
    settings = SimpleNamespace(method=Method(tolerance=tolerance), measures=Measures(contributions=contributions))
    names, no = np.array([500.0]), np.array([False])
    drivers = CostDrivers(names, names, np.array([np.inf]), 1, False, no, no, no, no)
    return recursion_seconds(settings, drivers._replace(**changes))[0]


def test_the_forecast_grows_with_what_drives_the_time():
    heavier = [{"tolerance": 1e-5}, {"contributions": True}, {"dates": 20}, {"outcomes": np.array([3e4])}]
    for changes in [*heavier, {"mixes_scales": np.array([True])}]:
        assert seconds(**changes) > 2 * seconds() > 2 * seconds(units=np.array([500.0])) > 0


def test_auto_keeps_the_recursion_for_an_ordinary_book():
    assert run_book(BOOK, GAUSSIAN, method={"tolerance": 0.02})[0]["summary"]["method"][0] == "recursion"


def test_auto_simulates_to_the_tolerance_only_where_that_is_faster_and_allowed(monkeypatch):
    def method(book=BOOK, tranches=None, **sections):
        return run_book(book, GAUSSIAN, tranches, **sections)[0]["summary"]["method"][0]

    expected = run_book(BOOK, GAUSSIAN)[0]["risk"]["expected_shortfall"]
    monkeypatch.setattr(in_place, "recursion_seconds", lambda settings, drivers: np.array([1e6]))
    tables = run_book(BOOK, GAUSSIAN, method={"tolerance": 0.01})[0]
    assert tables["summary"]["method"][0] == "simulation"
    assert (tables["risk"]["expected_shortfall_error"] <= 0.005 * tables["risk"]["expected_shortfall"]).all()
    assert tables["risk"]["expected_shortfall"] == pytest.approx(expected, rel=0.02)
    assert method(method={"name": "recursion"}) == method(tranches=TRANCHES) == "recursion"
    assert method(horizon={"step": 0.5}) == method(BOOK | {"exposure": 2.0}) == "recursion"
