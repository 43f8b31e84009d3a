import numpy as np
import pytest
from scipy import special

from riskbatch import AccuracyWarning, InputError
from riskbatch.models import exit_curves

STOCK = {"spot": 50.0, "volatility": 0.3, "hazard_scale": 75.0, "hazard_power": 2.0}


def by_moments(hazard, power, volatility, growth, time):
    """No grid: default is E[1 - (1 + power * hazard * A)^(-1 / power)] for an integral A of geometric Brownian
    motion, whose moments at an exponential time are those of a beta over a gamma variable (Yor)."""
    orders = np.arange(56)
    rates = ((23 + 2j * np.pi * orders) / (2 * time))[:, None]
    scale, slope = (power * volatility) ** 2, -power * (growth - volatility**2 / 2)
    root = np.sqrt(slope**2 + 2 * scale * rates)
    beta, gamma = (root + slope) / scale, (root - slope) / scale
    line = min(1, gamma.real.min()) / 2
    w, log = line + 1j * np.arange(-20, 20, line / 7), special.loggamma
    moments = log(1 + w) + log(1 + beta) - log(1 + beta + w) + log(gamma - w) - log(gamma)
    series = log(-w) + log(1 / power + w) - log(1 / power) + w * np.log(2 * power * hazard / scale)
    transform = -np.exp(moments + series).sum(axis=1) * line / (14 * np.pi) / rates[:, 0]
    sums = np.cumsum((-1.0) ** orders * transform.real * np.where(orders, 1, 0.5))
    return sums[-16:] @ special.comb(15, np.arange(16)) / 2**15 * np.exp(11.5) / time


@pytest.mark.parametrize("seed", range(25))
def test_power_intensity_matches_the_law_of_integrated_intensity(seed):
    rng = np.random.default_rng(seed)
    hazard, power, volatility, time = 10 ** rng.uniform([-6, -0.7, -1.2, -1.5], [0.5, 0.7, 0, 1.4])
    rate = rng.uniform(-0.1, 0.1)
    stock = {"spot": 1.0, "volatility": volatility, "hazard_scale": hazard, "hazard_power": power}
    found = exit_curves("power_intensity", time, rate=rate, **stock).default[0, 0]
    assert found == pytest.approx(by_moments(hazard, power, volatility, rate, time), rel=1e-6, abs=0)


def test_a_calm_stock_follows_its_mean_path():
    times = np.array([0.1, 1, 10])
    found = exit_curves("power_intensity", times, rate=0.04, **STOCK | {"volatility": 1e-5}).default[0]
    np.testing.assert_allclose(found, 1 - (1 + 0.03 * -np.expm1(-0.08 * times) / 0.04) ** -0.5, rtol=1e-6)


def test_the_fast_correction_is_the_derivative_in_the_scale():
    shifts = {"hazard_scale": [75, 75, 74.9, 75.1], "fast_v1": [0, 10, 0, 0]}
    plain, corrected, lower, higher = exit_curves("power_intensity", [1, 8], **STOCK | shifts).default
    np.testing.assert_allclose((corrected - plain) / 10, (higher - lower) / 0.2, rtol=1e-5)


def test_no_intensity_gives_no_default():
    assert exit_curves("power_intensity", 5, **STOCK | {"hazard_scale": 0}).default[0, 0] == 0


def test_a_large_correction_warns():
    with pytest.warns(AccuracyWarning, match="fast_v1"):
        exit_curves("power_intensity", 1, fast_v1=70, **STOCK)


def test_a_row_beyond_the_solver_is_an_error():
    with pytest.raises(InputError, match="did not converge"):
        exit_curves("power_intensity", 30, **STOCK | {"volatility": 3000})


def test_hybrid_defaults_at_its_average_intensity():
    found = exit_curves("hybrid", [1e-3, 4], hazard_rate=0.05).default
    np.testing.assert_allclose(found, exit_curves("hazard", [1e-3, 4], hazard_rate=0.05).default)
