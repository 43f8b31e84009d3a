"""The keyed variates, uncompiled, against SciPy's laws."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

from riskbatch.kernels.simulation.keyed_draws import beta, binomial, fill_betas, normal_chance, normal_quantile, subkey

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")
KEYS = np.random.default_rng(0).bit_generator.random_raw(3000)


def test_subkeys_are_splitmix64():
    assert [subkey(np.uint64(0), counter) for counter in range(2)] == [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4]


def test_normal_quantile():
    lower = np.geomspace(2.0**-53, 0.499, 300)
    chances = np.append(lower, 1 - lower)
    assert [normal_quantile(chance) for chance in chances] == pytest.approx(ndtri(chances), rel=2e-10)


@pytest.mark.parametrize(("trials", "chance"), [(12, 0.3), (40, 0.9), (21, 0.5), (500, 0.97), (1e9, 1e-9), (1e9, 0.2)])
def test_binomial(trials, chance):
    draws, law = np.array([binomial(key, float(trials), chance) for key in KEYS]), stats.binom(int(trials), chance)
    levels = law.cdf(draws - 1) + np.random.default_rng(1).random(len(draws)) * law.pmf(draws)
    assert stats.kstest(levels, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("mean", "concentration"), [(0.4, 5.0), (0.1, 0.5), (0.7, 1e6)])
def test_beta(mean, concentration):
    law = stats.beta(mean * concentration, (1 - mean) * concentration)
    assert stats.kstest([beta(key, mean, concentration) for key in KEYS[:1500]], law.cdf).pvalue > 1e-3


def test_the_quick_normal_chance_keeps_its_digits_in_both_tails():
    scores = np.linspace(-8.49, 0, 400)
    assert [normal_chance(score) for score in scores] == pytest.approx(stats.norm.cdf(scores), rel=4e-9, abs=0)
    assert [normal_chance(score) for score in (-np.inf, -9.0, 9.0, np.inf)] == [0, 0, 1, 1]
    assert normal_chance(2.0) == pytest.approx(stats.norm.cdf(2), abs=1e-10)


def test_betas_drawn_together_are_those_drawn_alone():
    stream, together = np.random.default_rng(0), np.empty(300)
    means, concentrations = stream.uniform(0.001, 0.999, 300), stream.lognormal(1, 2, 300)
    fill_betas(KEYS[:300], means, concentrations, np.empty((2, 300)), together)
    assert together == pytest.approx(list(map(beta, KEYS, means, concentrations)), rel=1e-9, abs=1e-300)
