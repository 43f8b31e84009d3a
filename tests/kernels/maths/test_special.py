import numpy as np
from scipy import special as scipy_special
from scipy.special import ndtri

from riskbatch.kernels.jit import kernel
from riskbatch.kernels.maths.special import erfcx, exp, expm1, log, normal_cdf, normal_quantiles


@kernel
def tabulate(x):
    values = np.empty((5, len(x)))
    for i in range(len(x)):
        values[0, i] = exp(x[i])
        values[1, i] = expm1(x[i])
        values[2, i] = erfcx(abs(x[i]))
        values[3, i] = normal_cdf(x[i])
        values[4, i] = log(abs(x[i]))
    return values


def test_real_functions_keep_relative_accuracy():
    sizes = np.geomspace(1e-12, 700, 4000)
    x = np.concatenate([-sizes, sizes])
    found = tabulate(x)
    np.testing.assert_allclose(found[0], np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(found[1], np.expm1(x), rtol=1e-15)
    np.testing.assert_allclose(found[2], scipy_special.erfcx(abs(x)), rtol=5e-15)
    np.testing.assert_allclose(found[3], scipy_special.ndtr(x), rtol=1e-12, atol=1e-300)
    np.testing.assert_allclose(found[4], np.log(abs(x)), rtol=1e-15)


def test_infinities_give_limits_and_nan_stays_nan():
    found = tabulate(np.array([-np.inf, np.inf, np.nan]))
    np.testing.assert_array_equal(found[[0, 1, 3]], [[0, np.inf, np.nan], [-1, np.inf, np.nan], [0, 1, np.nan]])


def test_normal_quantiles_match_scipy():
    tails = np.concatenate([np.geomspace(1e-300, 0.5, 3000), np.linspace(0, 1, 1001)])
    probabilities = np.concatenate([tails, 1 - tails, [np.nan]])
    np.testing.assert_allclose(normal_quantiles(probabilities), ndtri(probabilities), rtol=2e-14, atol=2e-15)
    assert normal_quantiles(np.array([0.5])) == 0
