import mpmath as mp
import numpy as np
import pytest

from riskbatch import AccuracyWarning, InputError
from riskbatch.job.settings import Settings
from riskbatch.kernels.first_exit.volatility_expansions import multiscale_terms
from riskbatch.models import exit_curves
from riskbatch.models.curves import row_curves
from riskbatch.models.model import Context
from riskbatch.models.obligors import obligors_schema
from riskbatch.tables.from_values import literal_rows
from tests.models.volatility.backward_equation import default_probability

FIRM = {"asset_value": 130.0, "default_barrier": 100.0, "drift": 0.06}
FACTOR = {"vol_reversion": 2.0, "vol_level": -1.6, "vol_dispersion": 0.4, "vol_start": -1.6}
SLOW_FACTOR = {
    "slow_vol_reversion": 1.0,
    "slow_vol_dispersion": 0.4,
    "slow_vol_start": 0.3,
    "slow_vol_correlation": -0.7,
    "vol_factor_correlation": 0.5,
}


@mp.workdps(60)
def plain_multiscale(distance, growth, volatility, time):
    x, s, t = mp.mpf(distance), mp.mpf(volatility), mp.mpf(time)
    p, v = 1 - 2 * mp.mpf(growth) / s**2, s * mp.sqrt(t)
    z, h = x / v, p * v / 2
    n = mp.npdf(z - h)
    k0, k1 = n * mp.ncdf(-z) / mp.npdf(z), mp.exp(p * x) * mp.ncdf(-z - h)
    e1 = (k1 - k0) / h
    e2 = ((z + h) * k1 - n - e1) / h
    u = (p - 1 - (z - h) / v) * n / v - p * (p - 1) * k1
    slow_skew = 2 * x / s**3 * (v * v * u + k0 + (p - 1) * (2 * v * e1 + p * v * v * e2))
    return mp.ncdf(h - z) + k1, 2 * x / s**2 * u, 2 * x * t / s * (n / v + (p - 1) * (e2 - k1)), slow_skew


def test_multiscale_terms_match_high_precision():
    rng = np.random.default_rng(0)
    distance, volatility, time = 10 ** rng.uniform([-3, -1.7, -1], [0.3, 0, 1.7], (300, 3)).T.copy()
    growth = volatility**2 / 2 + rng.normal(size=300) * 10 ** rng.uniform(-6, -0.7, 300)
    plain = [plain_multiscale(*row) for row in zip(distance, growth, volatility, time, strict=True)]
    found = multiscale_terms(distance, growth, volatility, time[:, None].copy())[:, :, 0].T
    np.testing.assert_allclose(found, np.array(plain, dtype=float), rtol=1e-7, atol=1e-250)


@pytest.mark.parametrize(("function", "level"), [("scott", -1.5), ("stein_stein", 0.25)])
def test_merton_sv_corrects_for_the_moments_of_integrated_variance(function, level):
    """The correction is Taylor's, in the mean and variance of the integral of the squared volatility."""
    reversion, dispersion, start, time = 400.0, 0.3, level + 0.2, 2.0
    square = (lambda y: np.exp(2 * y)) if function == "scott" else np.square
    shocks, weights = np.polynomial.hermite_e.hermegauss(40)
    weights /= weights.sum()
    decays, spans = np.polynomial.legendre.leggauss(40)
    decays, spans = (decays + 1) / 2, spans / (decays + 1)
    stationary = level + dispersion * shocks
    mean = square(stationary) @ weights

    def excess(y):
        later = level + (y - level) * decays[:, None] + dispersion * np.sqrt(1 - decays[:, None] ** 2) * shocks
        return (square(later) @ weights - mean) @ spans / reversion

    def merton(total):
        return mp.ncdf((-mp.log(1.3) - 0.06 * time + total / 2) / mp.sqrt(total))

    covariance = (square(stationary) * [excess(y) for y in stationary]) @ weights
    value, slope, curvature = mp.diffs(merton, mean * time, 2)
    factor = {"vol_reversion": reversion, "vol_level": level, "vol_dispersion": dispersion, "vol_start": start}
    found = exit_curves("merton_sv", time, vol_function=function, **FIRM, **factor).default[0, 0]
    assert found == pytest.approx(float(value + slope * excess(start) + curvature * time * covariance), rel=1e-10)


def curves_of(model, dates, method=None, **columns):
    rows = literal_rows(obligors_schema(), {"model": model} | FIRM | columns)
    return row_curves(rows, np.array(dates), Context(Settings(method=method or {})))


def test_only_the_rows_outside_the_range_are_warned_about():
    curves = curves_of("multiscale_sv", [0.25], volatility=0.2, fast_r3=[-1e-5, 0.002, -0.002])
    assert {tuple(w.positions()): "cut" in w.reason for w in curves.warnings} == {(1,): True, (2,): False}
    assert curves.default[1, 0] == 0
    [slow] = curves_of("merton_sv", [1.0], vol_function="scott", **FACTOR | {"vol_reversion": [10, 9]}).warnings
    assert (slow.positions().tolist(), slow.column) == ([1], "vol_reversion")


def test_a_multiscale_firm_below_its_barrier_has_defaulted():
    with pytest.warns(AccuracyWarning, match="has defaulted"):
        curves = exit_curves("multiscale_sv", 1, volatility=0.2, fast_r3=-0.001, **FIRM | {"asset_value": [90, 100]})
    assert (curves.default == 1).all()


def test_constant_volatility_simulates_black_cox_within_and_between_steps():
    dates, firm = [0.005, 0.033, 0.5, 1.234], {"asset_value": 102.0}
    found = curves_of("two_factor_sv", dates, {"paths": 40_000}, **FACTOR | firm | {"vol_dispersion": 0.0})
    exact = exit_curves("black_cox", dates, volatility=np.exp(-1.6), **FIRM | firm).default
    assert (np.abs(found.default - exact) < 4 * found.default_error).all()
    assert found.default_error.max() < 0.003


@pytest.mark.parametrize(
    ("change", "dates", "sizes"),
    [
        ({"vol_correlation": -0.9}, [0.1, 0.25, 1.0], (16, 1)),
        ({"vol_correlation": 0.7, "asset_value": 103.0}, [0.003, 0.03, 0.25], (16, 1)),
        ({"vol_dispersion": 0.8, "vol_start": -0.8}, [0.05, 0.25], (16, 1)),
        (SLOW_FACTOR | {"vol_correlation": -0.6}, [0.25], (7, 7)),
    ],
)
def test_the_simulation_solves_the_backward_equation_within_its_error(change, dates, sizes):
    found = curves_of("two_factor_sv", dates, **FACTOR | change)
    expected = [default_probability(FIRM | FACTOR | change, date, sizes) for date in dates]
    assert (np.abs(found.default - expected) < 3 * found.default_error).all()


def test_either_factor_can_carry_the_same_volatility():
    fast = curves_of("two_factor_sv", [2.0], {"paths": 60_000}, vol_correlation=-0.8, **FACTOR)
    moved = {"slow_vol_reversion": 2.0, "slow_vol_dispersion": 0.4, "slow_vol_correlation": -0.8, "vol_dispersion": 0}
    slow = curves_of("two_factor_sv", [2.0], {"paths": 60_000}, **FACTOR | moved)
    assert abs(fast.default - slow.default) < 4 * np.hypot(fast.default_error, slow.default_error)


def test_the_standard_error_is_the_scatter_between_seeds():
    runs = [curves_of("two_factor_sv", [1.0], {"paths": 2500, "seed": seed}, **FACTOR) for seed in range(100)]
    assert np.std([run.default for run in runs]) == pytest.approx(np.mean([r.default_error for r in runs]), rel=0.25)


def test_a_row_that_affords_only_longer_steps_takes_them_and_warns(monkeypatch):
    columns = FACTOR | {"vol_dispersion": [0.4, 1.0]}  # 50 and 160 steps a year
    free = curves_of("two_factor_sv", [1.0], {"paths": 4000}, **columns)
    monkeypatch.setattr("riskbatch.models.volatility.two_factor._MOST_PATH_STEPS", 50 * 4000)
    limited = curves_of("two_factor_sv", [1.0], {"paths": 4000}, **columns)
    [warning] = limited.warnings
    assert (warning.positions().tolist(), "longer steps" in warning.reason, limited.errors) == ([1], True, [])
    assert limited.default[0] == free.default[0]
    assert 0 < abs(limited.default[1] - free.default[1]) < 5 * free.default_error[1]
    assert curves_of("two_factor_sv", [1.01], {"paths": 4000}, **columns).errors[0].positions().tolist() == [0, 1]


def test_too_few_defaults_warn():
    [warning] = curves_of("two_factor_sv", [0.1], {"paths": 100}, asset_value=1e4, **FACTOR).warnings
    assert "method.paths" in warning.reason


@pytest.mark.parametrize(
    ("model", "columns", "words"),
    [
        ("two_factor_sv", {"vol_correlation": 0.9, "slow_vol_correlation": 0.9}, "semidefinite"),
        ("two_factor_sv", {"slow_vol_dispersion": 0.3}, "slow_vol_reversion is 0"),
        ("two_factor_sv", {"vol_reversion": 1e9}, "multiscale_sv"),
        ("two_factor_sv", {"prepay_barrier": 200}, "one barrier"),
        ("merton_sv", {"vol_function": "scott", "prepay_barrier": 200}, "one barrier"),
        ("merton_sv", {"vol_function": "stein_stein", "vol_level": 0, "vol_dispersion": 0}, "no positive"),
    ],
)
def test_impossible_rows_are_refused(model, columns, words):
    with pytest.raises(InputError, match=words):
        exit_curves(model, 1, **FIRM | FACTOR | columns)
