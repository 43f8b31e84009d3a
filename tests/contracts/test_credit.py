"""`hybrid`, `power_intensity`, `multiscale_sv` and the buyout: closed forms against equations, twins and limits."""

import numpy as np
import pytest

from riskbatch.contracts import prices
from riskbatch.contracts.credit_equity.hybrid_equation import GROUP_NAMES
from tests.contracts import twins
from tests.contracts.books import SPOT, Draws, assert_agree, combined, discount, price, priced, row_of

UNCORRECTED = dict.fromkeys(GROUP_NAMES, 0.0)


def at_constant_rate(book):
    return book | UNCORRECTED | {"rate_volatility": 0.0, "rate_level": book["rate"]}


def riskless(book):
    return price("zero_bond", "hybrid", book | UNCORRECTED, hazard_rate=0.0)


def test_the_equation_gives_the_corrected_call():
    book = Draws(1, 5).book("hybrid")
    far = price("barrier_call", "hybrid", book, lower_barrier=1e-100, upper_barrier=None)
    assert_agree(far, price("call", "hybrid", book), 1e-5)


def test_parity_holds_with_corrections():
    book = Draws(2, 500, wild=5).book("hybrid")
    parts = (1, price("call", "hybrid", book)), (-1, price("put", "hybrid", book)), (book["strike"], riskless(book))
    assert_agree(combined(*parts), SPOT * discount(book, "dividend_yield"), 1e-8)


@pytest.mark.parametrize("contract", ["call", "barrier_call"])
def test_at_a_constant_rate_the_hazard_adds_to_it(contract):
    book = at_constant_rate(Draws(3, 10, wild=3).book("hybrid"))
    expected = price(contract, "black_scholes", book, rate=book["rate"] + book["hazard_rate"])
    assert_agree(price(contract, "hybrid", book), expected, 1e-5)


def test_a_rate_without_reversion_is_the_limit():
    book = Draws(4, 50).book("hybrid")
    rate, time = book["rate"], book["maturity"]
    assert_agree(
        riskless(book | {"rate_reversion": 0.0}),
        np.exp(-rate * time + book["rate_volatility"] ** 2 * time**3 / 6),
        1e-12,
    )
    below, above = (price("call", "hybrid", book, rate_reversion=(0.5 + gap) / time) for gap in (-1e-13, 1e-13))
    assert_agree(below, above, 1e-10)


def test_a_convertible_that_is_held_is_a_bond_and_calls():
    draws = Draws(5, 4)
    book = draws.book("hybrid") | UNCORRECTED | {"dividend_yield": 0.0, "coupon": 0.0}
    ratio = draws.even(0.005, 0.012)
    calls = ratio * np.exp(book["recovery"] * book["hazard_rate"] * book["maturity"])
    parts = (1, price("zero_bond", "hybrid", book)), (calls, price("call", "hybrid", book, strike=1 / ratio))
    assert_agree(price("convertible_bond", "hybrid", book, conversion_ratio=ratio), combined(*parts), 1e-7)


@pytest.mark.parametrize("call_price", [{}, {"call_price": 1.25}, {"call_price": 0.95}])
def test_early_exercise_matches_a_lattice(call_price):
    draws = Draws(6, 4)
    book = at_constant_rate(draws.book("hybrid")) | {"conversion_ratio": draws.even(0.005, 0.008)} | call_price
    expected = np.array([twins.lattice_convertible(row_of(book, row)) for row in range(4)])
    assert_agree(price("convertible_bond", "hybrid", book), expected, 3e-5, slack=3e-5)


@pytest.mark.parametrize("call_price", [{}, {"call_price": 1.25}])
def test_with_early_exercise_v1_is_a_shift_of_the_variance(call_price):
    draws = Draws(16, 3)
    book = at_constant_rate(draws.book("hybrid")) | {"conversion_ratio": draws.even(0.007, 0.011)} | call_price
    book |= {"maturity": 3.0, "dividend_yield": 0.07, "volatility": 0.3}
    up, middle, down = (
        price("convertible_bond", "hybrid", book, volatility=np.sqrt(0.09 - 2 * shift)) for shift in (2e-3, 0, -2e-3)
    )
    expected = combined((1, middle), (0.5, up), (-0.5, down))
    assert np.all(np.abs(expected[0] - middle[0]) > 1e-4)
    assert_agree(price("convertible_bond", "hybrid", book, fast_v1=2e-3), expected, 1e-4)


def test_a_convertible_above_its_call_price_is_converted():
    book = Draws(7, 2).book("hybrid") | {"conversion_ratio": 0.02, "call_price": 1.3}
    assert price("convertible_bond", "hybrid", book)[0].tolist() == [2.0, 2.0]


def test_a_distant_maximum_makes_the_lookback_a_forward():
    book = Draws(8, 3).book("hybrid") | UNCORRECTED | {"maturity": np.full(3, 0.5), "recovery": 0.0}
    parts = (1e4, price("zero_bond", "hybrid", book)), (-1, price("lookback_put", "hybrid", book, running_maximum=1e4))
    assert_agree(combined(*parts), SPOT * discount(book, "dividend_yield"), 1e-3)


def test_the_cds_is_made_of_bonds():
    book = Draws(9, 20).book("hybrid") | {"maturity": np.full(20, 1.2)}
    bonds = [price("zero_bond", "hybrid", book, recovery=0.0, maturity=date)[0] for date in (0.2, 0.7, 1.2)]
    expected = (riskless(book) - price("zero_bond", "hybrid", book))[0] / (np.array([0.2, 0.5, 0.5]) @ bonds)
    assert priced("cds", "hybrid", book, payments_per_year=2).columns["par_spread"] == pytest.approx(
        expected, abs=1e-14
    )


@pytest.mark.parametrize("contract", ["call", "barrier_call"])
def test_a_power_near_zero_is_a_constant_hazard(contract):
    draws = Draws(10, 10)
    book = draws.book("power_intensity") | {"barrier_growth": 0.0, "fast_v1": 0.0, "hazard_power": 1e-11}
    book["hazard_scale"] = draws.even(0, 0.1)
    expected = price(contract, "black_scholes", book, rate=book["rate"] + book["hazard_scale"])
    assert_agree(price(contract, "power_intensity", book), expected, 1e-5)


def test_a_deep_call_is_the_stock_less_risky_bonds():
    book = Draws(11, 10).book("power_intensity") | {"maturity": np.full(10, 0.3), "volatility": 0.2}
    parts = (1, price("call", "power_intensity", book, strike=30.0)), (30, price("zero_bond", "power_intensity", book))
    assert_agree(combined(*parts), SPOT * discount(book, "dividend_yield"), 1e-5)


@pytest.mark.parametrize("contract", ["zero_bond", "barrier_call"])
def test_the_power_correction_is_a_shift_of_the_scale(contract):
    book = Draws(12, 5).book("power_intensity") | {"barrier_growth": 0.0}
    scale, shift = book["hazard_scale"], 0.1 * book["fast_v1"]
    up, middle, down = (
        price(contract, "power_intensity", book, fast_v1=0.0, hazard_scale=scale + n * shift) for n in (1, 0, -1)
    )
    expected = combined((1, middle), (0.5, up), (-0.5, down))
    assert_agree(price(contract, "power_intensity", book, fast_v1=shift), expected, 2e-5, 1e-7)


def test_an_uncorrected_multiscale_bond_is_a_digital():
    draws = Draws(13, 200, wild=3)
    book = draws.book("black_scholes") | {
        "barrier_growth": draws.even(-0.05, 0.05),
        "upper_barrier": None,
        "strike": None,
    }
    assert_agree(price("zero_bond", "multiscale_sv", book), price("digital", "black_scholes", book), 1e-10)


def deals(seed, count):
    draws = Draws(seed, count)
    book = {"asset_value": 1.0, "debt_face_value": draws.even(0.3, 0.85), "maturity": draws.even(1, 8)}
    book |= {"rate": draws.even(0, 0.05), "recovery": draws.even(0.2, 0.8), "volatility": draws.even(0.1, 0.5)}
    book["coupon"] = book["rate"] + draws.even(0.01, 0.05)
    # Many lie at or next to the service rate at which the closed form is 0 / 0.
    gaps = draws.sized(1e-9, 0.1) * draws.random.choice([0, 1, 1, -0.1], count)
    return book | {"debt_service_rate": book["coupon"] - book["rate"] + gaps}


def buyout(book, **changes):
    return priced("buyout", "black_scholes", book, **changes).columns


def test_a_buyout_matches_its_cash_flows():
    book = deals(14, 60)
    found, expected = buyout(book), np.array([twins.buyout(row_of(book, row)) for row in range(60)])
    assert np.column_stack([found["debt_value"], found["equity_value"]]) == pytest.approx(expected, abs=1e-10)
    up, down = (buyout(book, asset_value=1 + step)["equity_value"] for step in (1e-5, -1e-5))
    slope = book["volatility"] * (up - down) / 2e-5
    assert found["equity_volatility"] * found["equity_value"] == pytest.approx(slope, abs=1e-7)


def test_the_implied_volatility_puts_the_debt_at_par():
    book = deals(15, 100)
    implied = buyout(book, volatility=None)["asset_volatility"]
    assert buyout(book, volatility=implied)["debt_value"] == pytest.approx(book["debt_face_value"], abs=1e-11)


def test_a_warning_suggests_no_model_that_contracts_lack():
    with pytest.warns(UserWarning, match="treat the figures as rough$"):
        prices("zero_bond", "multiscale_sv", spot=1.5, lower_barrier=1, volatility=0.2, maturity=2, fast_r3=0.05)
