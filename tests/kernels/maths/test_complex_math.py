import mpmath
import numpy as np
import pytest

from riskbatch.kernels.maths import complex_math


def points():
    rng = np.random.default_rng(0)
    sizes = np.exp(rng.uniform(-30, 5, (2, 200))) * rng.choice([-1, 1], (2, 200))
    return [*map(complex, *sizes), -0.999 + 1e-9j, -4 + 0j, 3j, -1 + 2j, 1 + 1j]


@pytest.mark.parametrize(
    ("function", "exact"),
    [
        (complex_math.complex_sqrt, mpmath.sqrt),
        (complex_math.complex_exp, mpmath.exp),
        (complex_math.complex_expm1, mpmath.expm1),
        (complex_math.complex_log1p, mpmath.log1p),
        (complex_math.reciprocal, lambda z: 1 / z),
    ],
)
def test_relative_accuracy(function, exact):
    with mpmath.workdps(40):
        for z in points():
            assert function(z) == pytest.approx(complex(exact(mpmath.mpc(z))), rel=3e-15, abs=0)
