"""Prices near 0 keep their relative accuracy, or state their error. The twins work to 60 digits."""

import mpmath
import numpy as np
import pytest

from tests.contracts.books import price

TERMS = {"spot": 100.0, "maturity": 1.0, "rate": 0.0, "dividend_yield": 0.0, "barrier_growth": 0.0, "volatility": 0.2}
CIR = {"clock_start": 1.0, "clock_level": 1.2, "clock_reversion": 2.0, "clock_volatility": 0.4}
CORRIDORS = [(85.0, 110.0), (95.0, 104.4), (97.0, 101.0), (99.0, 101.5), (99.999, 104.0)]


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(60):
        yield


def cir_transform(u):
    start, level, reversion, volatility = map(mpmath.mpf, CIR.values())
    root = mpmath.sqrt(reversion**2 + 2 * volatility**2 * u)
    scale = (root + reversion) * mpmath.expm1(root) + 2 * root
    level_part = (2 * root * mpmath.exp((root + reversion) / 2) / scale) ** (2 * reversion * level / volatility**2)
    return level_part * mpmath.exp(-2 * u * start * mpmath.expm1(root) / scale)


def by_sines(lower, upper, strike, transform, drift=-0.5):
    """A call in a corridor, or without a strike a digital. `drift` is in units of the variance."""
    lower, upper, low = (mpmath.log(mpmath.mpf(level) / 100) for level in (lower, upper, strike or lower))
    total = 0
    for order in range(1, 60):
        frequency = order * mpmath.pi / (upper - lower)

        def paid(slope, frequency=frequency):
            rate = mpmath.mpc(slope, frequency)
            return (mpmath.expj(-frequency * lower) * (mpmath.exp(rate * upper) - mpmath.exp(rate * low)) / rate).imag

        payoff = 100 * paid(drift + 1) - strike * paid(drift) if strike else paid(drift)
        total += (
            mpmath.sin(-frequency * lower) * payoff * transform(mpmath.mpf(0.2) ** 2 * (frequency**2 + drift**2) / 2)
        )
    return float(2 * total / (upper - lower))


@pytest.mark.parametrize(("lower", "upper"), CORRIDORS)
@pytest.mark.parametrize(("contract", "strike"), [("digital", None), ("barrier_call", 100.0)])
@pytest.mark.parametrize("model", ["black_scholes", "cir_clock"])
def test_claims_in_narrow_corridors_keep_their_digits(model, contract, strike, lower, upper):
    exact = by_sines(lower, upper, strike, cir_transform if model == "cir_clock" else lambda u: mpmath.exp(-u))
    [value], [error] = price(contract, model, TERMS | CIR, lower_barrier=lower, upper_barrier=upper, strike=strike)
    assert abs(value - exact) <= error
    assert value == pytest.approx(exact, rel=1e-9, abs=0)


def test_a_narrow_corridor_with_a_drift():
    exact = by_sines(95.0, 104.4, None, lambda u: mpmath.exp(-u), drift=-0.5 - mpmath.mpf(0.3) / mpmath.mpf(0.2) ** 2)
    found = price("digital", "black_scholes", TERMS, lower_barrier=95.0, upper_barrier=104.4, dividend_yield=0.3)
    assert found[0] == pytest.approx([exact], rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("model", "columns"),
    [
        ("kou", {"jump_rate": 0.0, "jump_up_mean": 0.1, "jump_down_mean": 0.1, "jump_up_probability": 0.5}),
        ("ou_clock", {"clock_start": 1.0, "clock_level": 1.0, "clock_reversion": 1.0, "clock_volatility": 0.0}),
        (
            "regime_clock",
            {"regime_clock_speed": [[1, 1]], "regime_start": [[1, 0]], "regime_generator": [[[-1, 1], [2, -2]]]},
        ),
    ],
)
def test_the_other_models_state_errors_that_cover(model, columns):
    for lower, upper in CORRIDORS:
        [value], [error] = price("digital", model, TERMS | columns, lower_barrier=lower, upper_barrier=upper)
        assert abs(value - by_sines(lower, upper, None, lambda u: mpmath.exp(-u))) <= error


@pytest.mark.parametrize("model", ["black_scholes", "ou_clock"])
def test_far_strikes_and_thin_payoffs_state_errors_that_cover(model):
    steady = TERMS | {"clock_start": 1.0, "clock_level": 1.0, "clock_reversion": 1.0, "clock_volatility": 0.0}
    strikes, volatility = np.array([300.0, 1000.0, 1e4]), mpmath.mpf(0.2)
    for strike, value, error in zip(strikes, *price("call", model, steady, strike=strikes), strict=True):
        above = mpmath.log(100 / mpmath.mpf(strike)) / volatility + volatility / 2
        assert abs(value - (100 * mpmath.ncdf(above) - strike * mpmath.ncdf(above - volatility))) <= error
    [value], [error] = price("barrier_call", model, steady, lower_barrier=70.0, upper_barrier=130.0, strike=129.99)
    assert abs(value - by_sines(70.0, 130.0, 129.99, lambda u: mpmath.exp(-u))) <= error
