"""Each sensitivity equals the change in the price when the book is computed again."""

import numpy as np
import pytest

from tests.portfolio.sensitivities.repricing import GAUSSIAN, TRANCHES, job, repriced, swept

BOOK = [
    {"obligor_id": "a", "exposure": 10.0, "lgd": 0.6, "hazard_rate": 0.03, "count": 3},
    {"obligor_id": "b", "exposure": 40.0, "lgd": 0.8, "cds_spread_1y": 0.01, "cds_spread_2y": 0.02},
    {"obligor_id": "c", "exposure": 20.0, "lgd": 0.4, "hazard_rate": 0.0},
    {"obligor_id": "d", "exposure": 10.0, "lgd": 0.0, "hazard_rate": 0.1},
    {"obligor_id": "e", "exposure": 20.0, "lgd": 1.0, "hazard_rate": 0.9},
]
PREPAYING = [BOOK[0] | {"prepay_rate": 0.2}, BOOK[1] | {"maturity": 1.4}, BOOK[2] | {"prepay_rate": 0.1}, *BOOK[3:]]
LINEAR = {"amortisation": "linear", "payments_per_year": 2, "maturity": 2.5}
DATED = [
    PREPAYING[0] | LINEAR,
    BOOK[1] | LINEAR | {"maturity": 1.75},
    BOOK[2] | LINEAR,
    BOOK[3],
    BOOK[4] | {"maturity": 0.7},
]
COPULAS = [
    GAUSSIAN,
    GAUSSIAN | {"correlation": 0.0},
    GAUSSIAN | {"correlation": 0.98},
    GAUSSIAN | {"correlation": 1.0},
    GAUSSIAN | {"copula": "student_t", "degrees_of_freedom": 5},
    GAUSSIAN | {"copula": "double_t", "factor_degrees_of_freedom": 4, "own_degrees_of_freedom": 6},
    {"copula": "clayton", "theta": 0.7},
    {"copula": "gumbel", "theta": 1.4},
    {"copula": "independent"},
]


def assert_agree(obligors, dependence, share, tolerance=1e-8, **sections):
    """Within this share of the tranche's largest figure, and within the stated errors and that of the repricing."""
    values, errors = swept(job(obligors, dependence, **sections))
    expected = repriced(obligors, dependence, tolerance, **sections)
    np.testing.assert_array_equal(np.isnan(values), np.isnan(expected))
    np.testing.assert_array_equal(np.isnan(errors), np.isnan(expected))
    gaps, largest = np.nan_to_num(np.abs(values - expected)), np.nan_to_num(np.abs(expected)).max(axis=2, keepdims=True)
    assert (gaps <= share * largest + tolerance / 10).all()
    assert (gaps <= np.nan_to_num(errors) + tolerance / 10).all()


@pytest.mark.parametrize("dependence", COPULAS, ids=lambda own: "-".join(map(str, own.values())))
@pytest.mark.parametrize("obligors", [BOOK, PREPAYING, DATED], ids=["plain", "prepaying", "dated"])
def test_under_each_copula(obligors, dependence):
    assert_agree(obligors, dependence, 1e-4)


@pytest.mark.parametrize("obligors", [BOOK, PREPAYING, DATED], ids=["plain", "prepaying", "dated"])
def test_where_recoveries_do_not_write_down(obligors):
    assert_agree(obligors, GAUSSIAN, 1e-4, pricing={"convention": "period_end", "recovery_writes_down": False})


def test_with_a_correlation_for_each_name():
    own = [row | {"correlation": value} for row, value in zip(PREPAYING, (0.0, 1.0, 0.985, 0.6, 0.2), strict=True)]
    assert_agree(own, GAUSSIAN, 1e-4)


@pytest.mark.parametrize("loans", [BOOK, DATED], ids=["plain", "annuities"])
def test_in_cents(loans):
    annuity = {"amortisation": "annuity", "interest_rate": 0.07}
    cents = zip(loans, (10_234.57, 38_771.03, 21_009.99, 9_120.41, 17_345.68), strict=True)
    own = [row | {"exposure": exposure} | (annuity if "amortisation" in row else {}) for row, exposure in cents]
    assert_agree(own, GAUSSIAN, 1e-3, tolerance=2e-5)


def test_the_jump_of_a_single_name_is_its_lgd_less_the_upfront():
    whole = [{"tranche_id": "all", "attachment": 0.0, "detachment": 1.0, "running_spread": 0.0}]
    values, _ = swept(job(BOOK[4:], tranches=whole, market={}))
    np.testing.assert_allclose(values[1], np.exp(-0.9 * 2), rtol=1e-12)


@pytest.mark.parametrize("convention", ["midpoint", "period_end", "isda"])
def test_tranches_add_up_to_the_index(convention):
    layers = [row | {"running_spread": 0.01, "maturity": 1.0} for row in TRANCHES]
    index = layers[0] | {"tranche_id": "index", "detachment": 1.0}
    values, _ = swept(job(DATED, tranches=[*layers, index], pricing={"convention": convention}))
    widths = np.array([row["detachment"] - row["attachment"] for row in layers])
    np.testing.assert_allclose(widths @ values[:, :-1], values[:, -1], atol=1e-14)
    assert not values[2, -1].any()
