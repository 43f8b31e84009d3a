import mpmath
import numpy as np
import pytest
from scipy.special import ndtr

from riskbatch.errors import InputError
from riskbatch.kernels.first_exit.black_cox import (
    both_exit_probabilities,
    eventual_exit_probability,
    exit_probabilities,
)
from riskbatch.models import exit_curves
from tests.models.samplers.first_exit import log_uniform

FIRM = {"asset_value": 100.0, "default_barrier": 70.0, "drift": 0.05, "volatility": 0.25}


@mpmath.workdps(40)
def plain_images(distance, other, drift, time):
    distance, other, drift, time = map(mpmath.mpf, (distance, other, drift, time))

    def image(y):
        terms = (mpmath.exp(c * y) * mpmath.ncdf((-y - c * time) / mpmath.sqrt(time)) for c in (drift, -drift))
        return mpmath.exp(-drift * distance) * sum(terms)

    if mpmath.isinf(other):
        return float(image(distance))
    period = 2 * (distance + other)
    shifts = [period * n for n in range(int(10 * mpmath.sqrt(time) / period) + 2)]
    return float(sum(image(shift + distance) - image(shift + period - distance) for shift in shifts))


def test_relative_accuracy_for_extreme_firms():
    rng, count = np.random.default_rng(1), 300
    distance, other = log_uniform(rng, 0.01, 60, (2, count))
    drift = log_uniform(rng, 1e-3, 30, count, zeros=0.1) * rng.choice([-1, 1], count)
    times = (distance + other) ** 2 * log_uniform(rng, 1e-3, 3, count)
    other[::5] = np.inf
    expected = list(map(plain_images, distance, other, drift, times))
    values = exit_probabilities(distance, other, drift, times[:, None].copy())
    np.testing.assert_allclose(values[:, 0], expected, rtol=2e-11, atol=1e-290)
    assert ((values > 0) & (values < 1e-30)).any()


def test_both_barriers_keep_their_accuracy_where_sines_take_over_from_images():
    rng, count = np.random.default_rng(2), 60
    distance, other = log_uniform(rng, 0.05, 10, (2, count))
    drift = log_uniform(rng, 1e-2, 30, count, zeros=0.1) * rng.choice([-1, 1], count) / (distance + other)
    switch = np.maximum(np.maximum(distance, other) ** 2, (distance + other) ** 2 / 2) / 14
    times = switch[:, None] * [0.999, 1.001]
    found = both_exit_probabilities(distance, other, drift, times)
    for values, firm in zip(found, [(distance, other, drift), (other, distance, -drift)], strict=True):
        expected = [list(map(plain_images, *firm, dates)) for dates in times.T]
        np.testing.assert_allclose(values.T, expected, rtol=5e-12)


def test_a_firm_has_the_same_curves_alone_and_in_any_block():
    rng, count, dates = np.random.default_rng(3), 600, np.geomspace(0.01, 20, 11)
    firms = np.array([*log_uniform(rng, 0.1, 10, (2, count)), rng.normal(0, 1, count)])
    firms[0, ::7] = firms[1, ::5] = np.inf
    alone = [both_exit_probabilities(*firm[:, None].copy(), dates[None]) for firm in firms.T]
    for times in (np.broadcast_to(dates, (count, 11)), np.tile(dates, (count, 1))):
        np.testing.assert_array_equal(both_exit_probabilities(*firms, times), np.concatenate(alone, axis=1))
    assert np.isfinite(alone).all()


@pytest.mark.parametrize("drift", [-40.0, -0.3, 0.0, 0.3])
def test_in_the_end_one_barrier_comes_first(drift):
    assert eventual_exit_probability(1.0, 2.0, drift) + eventual_exit_probability(2.0, 1.0, -drift) == pytest.approx(1)
    late = exit_probabilities(np.ones(1), np.full(1, 2.0), np.full(1, drift), np.full((1, 1), 1e9))
    assert late[0, 0] == pytest.approx(eventual_exit_probability(1.0, 2.0, drift), rel=1e-14)


@pytest.mark.parametrize("barrier", [10.0, 100.0, 130.0])
def test_merton_is_a_lognormal_tail_and_may_start_below_its_barrier(barrier):
    curves = exit_curves("merton", 2.0, **FIRM | {"default_barrier": barrier, "prepay_barrier": 150.0})
    scores = (np.log([barrier / 100, 1.5]) - 2 * (0.05 - 0.25**2 / 2)) / (0.25 * np.sqrt(2))
    np.testing.assert_allclose([curves.default[0, 0], curves.prepay[0, 0]], ndtr(scores * [1, -1]), rtol=1e-13)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        ("black_cox", {"default_barrier": 100.0}, "default_barrier.*not below asset_value"),
        ("black_cox", {"prepay_barrier": 100.0}, "prepay_barrier.*not above asset_value"),
        ("black_cox", {"volatility": 0.0}, "volatility.*above 0"),
        ("merton", {"prepay_barrier": 70.0}, "prepay_barrier.*not above default_barrier"),
    ],
)
def test_bad_firms_are_refused(model, change, message):
    with pytest.raises(InputError, match=message):
        exit_curves(model, 1.0, **FIRM | change)
