"""The steps around the placing of nodes, each against plain NumPy."""

import numpy as np
import pytest

from riskbatch.kernels.quadrature.node_weights import are_alike, divide_weights, evenly, weigh_nodes

STARTS = np.array([0, 3, 7])


@pytest.mark.parametrize("samples", [1, 16, 2048])
def test_each_position_stands_for_as_many_names(samples):
    count = np.random.default_rng(samples).integers(0, 9, 100).astype(float)
    middles = (np.arange(samples) + 0.5) * (count.sum() / samples)
    assert np.array_equal(evenly(count, samples), np.searchsorted(count.cumsum(), middles))


@pytest.mark.parametrize(
    ("last_offset", "slope", "expected"), [(4.9, 2.0, True), (5.0, 1.0, False), (-np.inf, 1.0, False), (0, -2.1, False)]
)
def test_one_unlike_name_of_either_kind_is_seen(last_offset, slope, expected):
    for kind in range(2):
        offsets, slopes = np.zeros((2, 2, 3)), np.ones((2, 3))
        offsets[kind, :, 1], slopes[kind, 1] = (-20, last_offset), slope
        assert are_alike(offsets, slopes) == expected


def test_the_second_rule_takes_every_other_node_of_each_date():
    widths, density = np.random.default_rng(0).random((2, 7))
    scale, weights = weigh_nodes(STARTS, np.array([1.0, 2.0]), widths, density)
    assert scale.tolist() == [1, 1, 1, 2, 2, 2, 2]
    assert np.array_equal(weights, widths * density * np.array([[1] * 7, [0, 2, 0, 0, 2, 0, 2]]))


def test_weights_are_divided_only_by_a_mass_near_one():
    weights, mass = np.ones((2, 7)), np.array([[1.01, 0.99], [2.0, 4.0]])
    assert divide_weights(STARTS, weights, mass, 0.1)
    assert np.array_equal(weights, 1 / mass.repeat([3, 4], axis=1))
    assert not divide_weights(STARTS, weights, mass, 1e-4)
    assert not divide_weights(STARTS, weights, mass * np.nan, 0.1)
