import numpy as np
import pytest
from scipy import stats

from riskbatch.kernels.first_exit.wedge import joint_passage
from riskbatch.models.firm_value.clocks import CLOCKS
from riskbatch.models.firm_value.firm import Corridor
from riskbatch.pairs.common_clock import ClockLaw, joint_on_clock
from tests.pairs.twins import by_first_default, one_motion, opposite_motions, passage


def joint(first, second, correlation):
    return joint_passage(
        np.array([[first[0], second[0], first[1], second[1], correlation]], float), np.ones((1, 1))
    ).item()


@pytest.mark.parametrize("seed", range(8))
def test_the_kernel_matches_the_integral_over_the_first_default(seed):
    rng = np.random.default_rng(seed)
    first, second = np.column_stack([10 ** rng.uniform(-1, 1, 2), rng.normal(size=2) * 2])
    correlation = rng.uniform(-0.9, 0.99)
    expected = by_first_default(first, second, correlation)
    assert joint(first, second, correlation) == pytest.approx(expected, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("first", "second", "correlation"),
    [((0.4, 15), (0.4, 15), 0.4), ((8, 0.5), (7, -0.5), 0.3), ((1, 0), (1, 0), -0.5), ((1, 0), (2, 0), 0.5)],
)
def test_tiny_probabilities_and_shadows_on_an_edge_keep_their_digits(first, second, correlation):
    expected = by_first_default(first, second, correlation)
    assert joint(first, second, correlation) == pytest.approx(expected, rel=1e-7, abs=0)


def test_correlations_of_one_and_minus_one():
    assert joint((1, 0.2), (2, 0.1), 1) == pytest.approx(passage(2, 0.1), rel=1e-13)
    assert joint((1, 0.5), (2, -1.5), 1) == pytest.approx(one_motion((1, 0.5), (2, -1.5)), rel=1e-7)
    assert joint((0.3, 0.4), (0.5, -0.4), -1) == pytest.approx(opposite_motions((0.3, 0.4), (0.5, -0.4)), rel=1e-8)


def test_extreme_pairs_converge_are_symmetric_and_rise_with_the_correlation():
    rng = np.random.default_rng(0)
    correlations = [-1, -1 + 1e-9, -0.99, -0.5, 0, 1e-9, 0.7, 1 - 1e-9, 1]
    firms = np.column_stack(
        [10 ** rng.uniform(-3, 1.5, (200, 2)), rng.normal(size=(200, 2)) * 10 ** rng.uniform(-2, 1.3, (200, 1))]
    )
    rows = np.column_stack([firms.repeat(len(correlations), axis=0), np.tile(correlations, 200)])
    found, swapped = (
        joint_passage(np.ascontiguousarray(rows[:, order]), np.ones((len(rows), 1))).reshape(200, -1)
        for order in ([0, 1, 2, 3, 4], [1, 0, 3, 2, 4])
    )
    np.testing.assert_allclose(found, swapped, rtol=1e-6, atol=1e-280, equal_nan=False)
    assert (found[:, 1:] >= found[:, :-1] * (1 - 1e-6) - 1e-280).all()


@pytest.mark.parametrize(("variance", "time"), [(1e-7, 3), (0.3, 1), (20, 0.01)])
def test_the_density_of_a_reading(variance, time):
    laws = {
        "gamma_clock": stats.gamma(time / variance, scale=variance),
        "inverse_gaussian_clock": stats.invgauss(variance / time, scale=time**2 / variance),
    }
    for name, law in laws.items():
        readings = np.array([time, law.isf(1e-5), law.isf(1e-12)])
        found = ClockLaw(CLOCKS[name], np.array([variance, 0, 0, 0.0]), time).log_scale_density(readings)
        np.testing.assert_allclose(found, readings * law.pdf(readings), rtol=1e-6)


@pytest.mark.parametrize("name", ["gamma_clock", "inverse_gaussian_clock", "cir_clock", "ou_clock"])
def test_twins_on_one_motion_default_like_one_firm(name):
    rng, clock = np.random.default_rng(1), CLOCKS[name]
    for _ in range(40):
        packed = 10 ** rng.uniform(-2, 0.5, 4) * (rng.random(4) > 0.15)
        time, distance, drift = 10 ** rng.uniform(-2, 1.5), 10 ** rng.uniform(-2, 1), rng.normal()
        firm = Corridor(np.array([distance]), np.array([np.inf]), np.array([drift]))
        alone = clock.exit_probabilities(packed[None], firm, np.array([[time]])).item()
        both = joint_on_clock(np.array([distance, distance, drift, drift, 1]), ClockLaw(clock, packed, time))
        assert both == pytest.approx(alone, rel=1e-6, abs=1e-250)
