"""The kernel that draws every name, against a plain twin; and the quality of the hash that gives its uniforms."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

from riskbatch.kernels.recursion.conditional import NORMAL
from riskbatch.kernels.simulation.every_name import Blends, Changes, LaneDraws, LaneObligors, draw_every_name
from riskbatch.kernels.simulation.exits import candidates
from riskbatch.kernels.simulation.keyed_draws import stratified_uniform, stratum_keys, subkey
from riskbatch.kernels.simulation.streams import random_stream

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")


def bits_of(keys, obligors):
    """By obligor and path."""
    return np.array([subkey(keys, obligor) for obligor in range(obligors)])


def uniforms_of(bits):
    return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52


def test_exits_latents_and_changes_match_plain_numpy():
    stream, paths, starts = np.random.default_rng(0), 40, np.array([0, 1, 2, 90, 91, 150])
    run, keys = np.arange(5).repeat(np.diff(starts)), stratum_keys(stream.bit_generator.random_raw(paths))
    blends = Blends(2 * np.arange(6), stream.integers(0, 3, 10), stream.normal(0, 0.4, 10))
    cuts, amounts = np.sort(stream.normal(0, 1.5, (5, 4))), stream.normal(size=(150, 4))
    stress, scale, name = stream.normal(size=(paths, 3)), stream.uniform(0.5, 1.5, paths), np.arange(150)
    found, names = candidates(paths, 150), LaneObligors(NORMAL, name, run, starts, blends, cuts, True, True)
    draws = LaneDraws(keys, np.ascontiguousarray(stress.T), scale)
    changed = draw_every_name(names, name, Changes(np.arange(151), amounts), draws, stress, found)

    shifts = (stress[:, blends.factor] * blends.weight).reshape(paths, 5, 2).sum(axis=2)
    latents = ndtri([[stratified_uniform(key, obligor) for obligor in range(150)] for key in keys]) - shifts[:, run]
    states = (latents[:, :, None] > cuts[run] * scale[:, None, None]).sum(axis=2)
    exits = (states == 0) | (states == 4)
    assert changed == pytest.approx(amounts[name, states.clip(max=3)].sum(axis=1))
    assert np.array_equal(np.diff(found.starts), exits.sum(axis=1))
    assert np.array_equal(found.obligor[: exits.sum()], np.nonzero(exits)[1])
    assert found.latent[: exits.sum()] == pytest.approx(latents[exits], abs=1e-8)


@pytest.fixture(scope="module")
def bits():
    return bits_of(random_stream(0, "book", "paths", 0, 0).bit_generator.random_raw(2048), 2048)


def is_likely(chance):
    return 1e-4 < chance < 1 - 1e-4


def test_every_bit_flips_half_the_time_between_neighbours(bits):
    for flips in (bits[1::2] ^ bits[::2], bits[:, 1::2] ^ bits[:, ::2]):
        ones = np.array([np.count_nonzero(flips & np.uint64(1 << bit)) for bit in range(12, 64)])
        assert is_likely(stats.chi2.sf(((2 * ones - flips.size) ** 2).sum() / flips.size, len(ones)))


@pytest.mark.parametrize("lag", [1, 2, 3, 8, 64, 1024])
@pytest.mark.parametrize("axis", [0, 1], ids=["obligors", "paths"])
def test_pairs_of_uniforms_fill_the_square_evenly(bits, lag, axis):
    cells = (np.moveaxis(bits, axis, 0) >> np.uint64(58)).astype(np.int64)
    firsts = np.flatnonzero(np.arange(len(cells) - lag) // lag % 2 == 0)
    assert is_likely(stats.chisquare(np.bincount((64 * cells[firsts] + cells[firsts + lag]).ravel())).pvalue)


@pytest.mark.parametrize("chance", [1e-4, 1e-2, 0.3])
def test_defaults_are_binomial_by_path_and_by_obligor(bits, chance):
    defaults = uniforms_of(bits) <= chance
    assert is_likely(stats.binom.cdf(defaults.sum(), defaults.size, chance))
    for counts in (defaults.sum(axis=0), defaults.sum(axis=1)):
        law = stats.binom(len(defaults), chance)
        levels = law.cdf(counts - 1) + np.random.default_rng(0).random(len(counts)) * law.pmf(counts)
        assert is_likely(stats.kstest(levels, "uniform").pvalue)


def test_no_two_obligors_are_correlated(bits):
    scores = np.corrcoef(uniforms_of(bits[:1024]))[np.triu_indices(1024, 1)] * np.sqrt(bits.shape[1])
    assert np.abs(scores).max() < 6
    assert scores.std() == pytest.approx(1, abs=0.005)
