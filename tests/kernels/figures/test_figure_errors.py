"""The kernels of allowed and unseen errors against the same formulas on whole arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from riskbatch.kernels.figures import figure_errors

DATES, TOLERANCE = 5, 1e-3
ENDS, LEVELS = np.array([4, 2, 0]), np.array([0.9, 0.99, 0.999])
IN_USE = np.arange(DATES)[:, None] <= ENDS


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


def test_allowed_errors_of_layers(rng):
    shares, floors = rng.uniform(0, 1, (DATES, 3)) ** rng.choice([0.001, 1, 40], 3), np.array([0, 0.2, 0])
    filled = shares[ENDS, np.arange(3)]
    scale = np.maximum(np.minimum(filled, np.maximum(1 - filled, 0.01)), np.maximum(floors, 0.1 * TOLERANCE))
    wanted = np.where(IN_USE, 0.5 * TOLERANCE * scale + 1e-15 * shares, np.inf)
    assert_allclose(figure_errors.allowed_in_layers(shares, ENDS, floors, TOLERANCE), wanted, rtol=1e-14)


@pytest.mark.parametrize("may_be_negative", [False, True])
def test_unsettled_dates(rng, may_be_negative):
    values, errors, std = rng.normal(size=(40, 2)), rng.uniform(0, TOLERANCE, (40, 2)), rng.uniform(0, 1, 40)
    unsettled = np.zeros(40, np.bool_)
    figure_errors.flag_unsettled_amounts(values, errors, std, TOLERANCE, may_be_negative, unsettled)
    sizes = np.maximum(np.abs(values), may_be_negative * std[:, None])
    assert unsettled.tolist() == (errors > TOLERANCE * sizes).any(axis=1).tolist()


def test_unseen_errors(rng):
    span, left_out, misplaced, rounding = unseen = figure_errors.Unseen(50.0, 1e-9, rng.uniform(0, 1e-8, DATES), 1e-7)
    std, figures = rng.uniform(0, 3, DATES) * (np.arange(DATES) > 0), rng.uniform(0, 1, (DATES, 3))
    of_std, (of_layers, of_shortfalls) = np.full(DATES, 1e-8), np.full((2, DATES, 3), 1e-8)
    figure_errors.add_unseen_to_std(std, of_std, unseen)
    figure_errors.add_unseen_to_layers(figures, of_layers, ENDS, unseen)
    figure_errors.add_unseen_to_shortfalls(figures, of_shortfalls, LEVELS, unseen)

    moved = misplaced * span / np.maximum(2 * std, np.sqrt(misplaced * span))
    cut = (std > 0) * left_out * span**2 / 2 / (std + np.sqrt(left_out) * span)
    assert_allclose(of_std, 1e-8 + moved + cut + rounding * std, rtol=1e-12)
    in_layers = 1e-8 + rounding * np.minimum(figures, 1 - figures) + left_out + misplaced[:, None] / span
    assert_allclose(of_layers, IN_USE * in_layers, atol=figure_errors.ROUNDING)
    in_tail = (left_out * span + misplaced[:, None]) / (1 - LEVELS)
    assert_allclose(of_shortfalls, 1e-8 + in_tail + rounding * figures, rtol=1e-12)
