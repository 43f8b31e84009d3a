"""The keyed variates, uncompiled, against SciPy's laws."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

from riskbatch.kernels.simulation.keyed_draws import (
    STRATA,
    binomial,
    fill_betas,
    normal_chance,
    normal_quantile,
    stratified_uniform,
    stratum_keys,
    subkey,
)

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")
KEYS = np.random.default_rng(0).bit_generator.random_raw(3000)


def betas(mean, concentration, count=1500):
    drawn = np.empty(count)
    fill_betas(KEYS[:count].copy(), np.full(count, mean), np.full(count, concentration), drawn)
    return drawn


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


@pytest.mark.parametrize(("mean", "concentration"), [(0.4, 5.0), (0.1, 0.5), (0.5, 2.0), (0.02, 30.0), (0.7, 1e6)])
def test_beta(mean, concentration):
    law = stats.beta(mean * concentration, (1 - mean) * concentration)
    assert stats.kstest(betas(mean, concentration), law.cdf).pvalue > 1e-3


def test_the_quick_normal_chance_keeps_its_digits_in_both_tails():
    scores = np.linspace(-8.49, 0, 400)
    assert [normal_chance(score) for score in scores] == pytest.approx(stats.norm.cdf(scores), rel=4e-9, abs=0)
    assert [normal_chance(score) for score in (-np.inf, -9.0, 9.0, np.inf)] == [0, 0, 1, 1]
    assert normal_chance(2.0) == pytest.approx(stats.norm.cdf(2), abs=1e-10)


def test_betas_at_the_ends_of_their_range():
    all_or_nothing = betas(0.3, 1e-12, 400)
    assert set(all_or_nothing) == {0, 1}
    assert all_or_nothing.mean() == pytest.approx(0.3, abs=0.07)
    assert betas(0.3, 1e20, 50) == pytest.approx(0.3, abs=1e-5)
    assert betas(1e-90, 3.0, 50).max() < 1e-90


def test_stratified_uniforms_visit_each_stratum_once_a_run_and_are_independent_on_a_path():
    strata = stratum_keys(KEYS[: 2 * STRATA])
    uniforms = np.array([[stratified_uniform(key, obligor) for key in strata] for obligor in range(100)])
    assert (np.sort((STRATA * uniforms).astype(int).reshape(-1, STRATA)) == np.arange(STRATA)).all()
    on_one_path = np.array([stratified_uniform(strata[77], obligor) for obligor in range(4000)])
    cells = (4 * on_one_path).astype(int)
    assert stats.chisquare(np.bincount(4 * cells[::2] + cells[1::2])).pvalue > 1e-3
