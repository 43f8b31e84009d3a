import numpy as np
import pytest

from riskbatch import AccuracyWarning, InputError
from riskbatch.job.settings import dates_back_from
from riskbatch.models import exit_curves
from riskbatch.models.curves import check_models
from riskbatch.models.model import Context
from riskbatch.models.obligors import obligors_schema
from riskbatch.tables.from_values import literal_rows

TENORS = {"1m": 1 / 12, "7m": 7 / 12, "1y": 1, "2.6y": 2.6, "5y": 5, "10y": 10}


def par_spread(default_at, tenor, recovery, rate):
    ends = dates_back_from(tenor, 0.25)
    times, default = np.append(0, ends), np.append(0, default_at(ends))
    protection = (1 - recovery) * np.exp(-rate * (times[1:] + times[:-1]) / 2) @ np.diff(default)
    return protection / (np.diff(times) * np.exp(-rate * ends) @ (1 - (default[1:] + default[:-1]) / 2))


@pytest.mark.parametrize("seed", range(30))
def test_bootstrap_recovers_the_curve_that_priced_its_quotes(seed):
    rng = np.random.default_rng(seed)
    names = sorted(rng.choice(list(TENORS), rng.integers(1, 7), replace=False), key=TENORS.get)
    knots = np.array([0, *map(TENORS.get, names)])
    rates = 10 ** rng.uniform(-7, 0) * rng.random(len(names)) * (rng.random(len(names)) > 0.2)
    hazards, recovery, rate = (
        np.append(0, np.cumsum(rates * np.diff(knots))),
        rng.uniform(0, 0.9),
        rng.uniform(-0.03, 0.1),
    )

    def default_at(times):
        return -np.expm1(-np.interp(times, knots, hazards))

    quotes = {f"cds_spread_{name}": par_spread(default_at, TENORS[name], recovery, rate) for name in names[::-1]}
    times = np.linspace(0.01, 1, 9) * knots[-1]
    found = exit_curves("cds", times, rate=rate, recovery=recovery, **quotes).default[0]
    np.testing.assert_allclose(found, default_at(times), rtol=1e-9, atol=1e-20)


def test_a_distressed_inverted_curve_reprices():
    quotes = {"cds_spread_1y": 0.9, "cds_spread_5y": 0.7}
    for tenor, spread in zip((1, 5), quotes.values(), strict=True):
        found = par_spread(lambda t: exit_curves("cds", t, rate=-0.01, lgd=0.7, **quotes).default[0], tenor, 0.3, -0.01)
        assert found == pytest.approx(spread, rel=1e-12)


@pytest.mark.parametrize(
    ("columns", "column", "words"),
    [
        ({"cds_spread_1y": 0.05, "cds_spread_3y": 0.01, "cds_spread_5y": 0.04}, "cds_spread_3y", "negative hazard"),
        ({"cds_spread_1y": 0.01, "cds_spread_5y": 0.9}, "cds_spread_5y", "too high"),
        ({"cds_spread_5y": 0.01, "recovery": 1.0}, "cds_spread_5y", "too high"),
        ({"cds_spread_1y": 50, "cds_spread_5y": 120}, "cds_spread_1y", "basis points"),
        ({"cds_spread_1y": 0.01, "cds_spread_12m": 0.02}, "cds_spread_1y", "same tenor"),
        ({"cds_spread_0y": 0.01}, "cds_spread_0y", "tenor of 0"),
        ({"cds_spread_20301220y": 0.01}, "cds_spread_20301220y", "check the tenor"),
        ({"cds_spread_5y": 0.01, "recovery": None}, "recovery", "is missing"),
        ({}, "cds_spread_5y", "is missing"),
    ],
)
def test_the_check_names_an_impossible_quote(columns, column, words):
    rows = literal_rows(obligors_schema(), {"model": "cds", "recovery": 0.4} | columns)
    [problem] = rows.problems(check_models(rows, Context())[0])
    assert problem.column == column
    assert words in problem.reason


def test_a_possible_spread_above_one_warns():
    with pytest.warns(AccuracyWarning, match="basis points"):
        assert exit_curves("cds", 1, recovery=0.2, cds_spread_5y=1.5).default[0, 0] > 0.8


def test_rows_use_their_own_tenors():
    columns = {"pd_12m": [0.1, None, 0.1, None], "pd_1y": [None, 0.1, 0.1, None], "pd_2y": [None, None, None, 0.19]}
    expected = 1 - 0.9 ** np.array([0.5, 1, 3])
    np.testing.assert_allclose(exit_curves("pd_curve", [0.5, 1, 3], **columns).default, [expected] * 4, rtol=1e-14)


def test_a_curve_may_reach_certain_default_or_stay_flat():
    curves = exit_curves("pd_curve", [1, 1.5, 4], pd_1y=[0.2, 0.2, 0], pd_2y=[1, 0.2, 0], pd_3y=[1, None, None])
    np.testing.assert_allclose(curves.default, [[0.2, 1, 1], [0.2, 0.2, 0.2], [0, 0, 0]], rtol=1e-14)


def test_a_falling_curve_names_its_tenor():
    with pytest.raises(InputError, match=r"column pd_10y.*cannot fall"):
        exit_curves("pd_curve", 1, pd_10y=0.01, pd_2y=0.02, pd_5y=None)
