import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from riskbatch.insurance.ruin.claims import Empirical, Gamma, GeneralizedPareto, Lognormal
from riskbatch.insurance.ruin.lattice import refined_ruin
from riskbatch.insurance.ruin.process import RiskProcess
from riskbatch.insurance.ruin.solvers import ExactRuin
from riskbatch.kernels.insurance.ruin import add_power_sums, pole_sums

NODES = np.array([1e-9 + 3e-9j, 0.01 - 0.2j, 0.7 + 0j, 0.3 + 9j, 2 + 25j, 5 - 300j])
LAWS = [
    (Gamma(2.0, 3.0), stats.gamma(4 / 9, scale=4.5)),
    (Lognormal(1.0, 3.0), stats.lognorm(math.sqrt(math.log(10)), scale=10**-0.5)),
    (Lognormal(1.0, 0.1), stats.lognorm(math.sqrt(math.log(1.01)), scale=1.01**-0.5)),
    *(
        (GeneralizedPareto(shape, 0.8, 0.5), stats.genpareto(shape, 0.5, 0.8))
        for shape in (-3, -1, -0.02, 0, 0.3, 1, 4)
    ),
]


@pytest.mark.parametrize(("law", "twin"), LAWS)
def test_moments_and_limited_means_match_scipy(law, twin):
    assert law.mean == pytest.approx(twin.mean())
    assert law.mean_square == math.inf or law.mean_square == pytest.approx(twin.var() + twin.mean() ** 2)
    limits = np.array([0.0, 0.3, 0.7, 6.0])
    expected = [integrate.quad(twin.sf, 0, min(limit, twin.support()[1]), points=[0.5])[0] for limit in limits[2:]]
    assert law.limited_mean(limits)[2:] == pytest.approx(expected, rel=1e-7)
    assert law.limited_mean(limits)[0] == 0


@pytest.mark.parametrize("shape", [-50, -1, -0.3, -0.011, 0.013, 0.4, 1.5, 10])
def test_pareto_transform_matches_special_functions(shape):
    def twin(s):
        if shape > 0:
            return s / shape * mpmath.exp(s / shape) * mpmath.expint(1 / mpmath.mpf(shape), s / shape)
        return s / (1 - shape) * mpmath.hyp1f1(1, 2 - 1 / mpmath.mpf(shape), s / shape)

    with mpmath.workdps(40):
        expected = [complex(twin(mpmath.mpc(s))) for s in NODES]
    np.testing.assert_allclose(GeneralizedPareto(shape, 1.0, 0.0).transform(NODES), expected, rtol=1e-12)


@pytest.mark.parametrize("std", [0.001, 0.2, 1.0])
def test_lognormal_transform_matches_a_fine_grid(std):
    law, points = Lognormal(1.0, std), np.linspace(-10, 11, 60001)
    amounts, weights = law.median * np.exp(law.log_std * points), stats.norm.pdf(points)
    expected = -np.expm1(-NODES[:, None] * amounts) @ weights / weights.sum()
    np.testing.assert_allclose(law.transform(NODES), expected, rtol=1e-11)


def test_empirical_transform_is_the_sample_mean():
    amounts = np.random.default_rng(0).lognormal(size=300)
    expected = -np.expm1(-NODES[:, None] * amounts).mean(axis=1)
    np.testing.assert_allclose(Empirical(amounts).transform(NODES), expected, rtol=1e-12)


def test_a_large_sample_is_condensed_without_harm():
    amounts = np.random.default_rng(0).lognormal(size=30000)
    law = Empirical(amounts)
    assert len(law.packed[-1]) < 2100
    process = RiskProcess(9.0, 5.0, law)
    # The lattice reads the whole sample.
    assert ExactRuin(process, 1.0)(1.0).value == pytest.approx(refined_ruin(process, 1.0, 1.0, 0.004).value, abs=3e-7)
    assert 0 < law.condensing_error(1.0) < 1e-6


@pytest.mark.parametrize(
    ("amounts", "unit"),
    [([7.3], 7.3), ([500, 1250, 4000], 250), ([0.1, 0.3, 12.34], 0.02), ([1, 2**0.5, math.e], None)],
)
def test_common_unit(amounts, unit):
    assert Empirical(np.array(amounts, dtype=float)).unit == pytest.approx(unit)


def test_pole_sums_match_their_twin():
    poles, offsets, places, values, weights = np.random.default_rng(0).normal(size=(5, 37, 2)) @ [1, 1j]
    terms = np.array([half for part in (places, values, weights) for half in (part.real, part.imag)])
    sums = np.empty_like(poles)
    pole_sums(poles, offsets, terms, sums)
    places, values, weights = (np.append(part, part.conj()) for part in (places, values, weights))
    np.testing.assert_allclose(sums, (offsets[:, None] - values) / (places - poles[:, None]) @ weights)


def test_power_sums_match_their_twin():
    rng = np.random.default_rng(0)
    terms, ratios = rng.normal(size=(300, 2)) @ [1, 1j], np.geomspace(1.01, 1e-3, 300) * np.exp(6j * rng.random(300))
    sums = np.zeros(90)
    add_power_sums(terms.real.copy(), terms.imag.copy(), ratios.real.copy(), ratios.imag.copy(), sums)
    np.testing.assert_allclose(sums, (ratios ** np.arange(90)[:, None] @ terms).real, atol=1e-11)
