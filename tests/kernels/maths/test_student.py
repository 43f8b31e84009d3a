"""Student's law in kernels against mpmath and SciPy."""

import mpmath
import numba
import numpy as np
import pytest
from scipy.special import stdtr

from riskbatch.kernels.maths.student import (
    is_student,
    link_degrees,
    student_link,
    student_probabilities,
    student_quantile,
)

DEGREES = [2.0, 2.01, 3.0, 4.5, 12.0, 18.0, 70.0, 1e3, 1e6]


@numba.njit
def invert(link, values):
    if is_student(link):
        student_quantile(link_degrees(link), values)


def lower_tail(degrees, size):
    with mpmath.workdps(40):
        degrees, size = mpmath.mpf(degrees), mpmath.mpf(size)
        return float(mpmath.betainc(degrees / 2, 0.5, 0, degrees / (degrees + size**2), regularized=True) / 2)


@pytest.mark.parametrize("degrees", DEGREES)
def test_the_lower_tail_keeps_its_digits(degrees):
    edge = min(9, degrees / 2) ** 0.5
    sizes = np.array([0, 1e-9, 0.3, edge * (1 - 1e-9), edge * (1 + 1e-9), 2, 5, 20, *[1e3, 1e20] * (degrees < 13)])
    found = -sizes
    student_probabilities(degrees, found)
    np.testing.assert_allclose(found, [lower_tail(degrees, size) for size in sizes], rtol=2e-12)


@pytest.mark.parametrize("degrees", DEGREES)
def test_long_arrays_and_infinities(degrees):
    values = np.append(np.linspace(-9, 9, 1001), [-np.inf, np.inf])
    expected = stdtr(degrees, values)
    student_probabilities(degrees, values)
    np.testing.assert_allclose(values, expected, rtol=1e-10)


@pytest.mark.parametrize("degrees", DEGREES)
def test_the_quantile_inverts_the_law(degrees):
    probabilities = np.concatenate([10.0 ** -np.arange(2, 200, 7), np.linspace(0.01, 0.99, 99), [1 - 1e-9]])
    values = probabilities.copy()
    invert(student_link(degrees), values)
    student_probabilities(degrees, values)
    np.testing.assert_allclose(values, probabilities, rtol=1e-11)
