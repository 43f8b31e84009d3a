"""The kernel that screens obligors by their bands, against a plain twin that works out every latent value."""

import numpy as np
import pytest
from scipy.special import ndtri

from riskbatch.kernels.recursion.conditional import NORMAL
from riskbatch.kernels.simulation.exits import SCREENED, CommonDraws, candidates
from riskbatch.kernels.simulation.keyed_draws import STRATA, stratum_keys, subkey
from riskbatch.kernels.simulation.screening import Bands, ScreenedObligors, draw_screened

pytestmark = pytest.mark.filterwarnings("ignore:overflow encountered")
LAYERS, BANDS, PATHS = 2, 7, slice(100, 300)
PLACES = 8 * LAYERS * BANDS


def plain_uniforms(draws):
    """By path and place."""
    place = draws.strata % np.uint64(STRATA)
    of_run, of_path = subkey(draws.strata - place, SCREENED), subkey(draws.keys, SCREENED)
    steps, starts = (
        np.column_stack([subkey(of_run, 2 * word + part) for word in range(PLACES // 8)]).view(np.uint8)
        for part in range(2)
    )
    fractions = np.column_stack([subkey(of_path, at) for at in range(PLACES)]) / 2.0**64
    return ((starts + place[:, None] * (steps | 1)) % STRATA + fractions) / STRATA


@pytest.mark.parametrize("can_prepay", [False, True])
def test_no_exit_is_missed_and_each_has_its_latent_value(can_prepay):
    stream, shape = np.random.default_rng(0), (LAYERS, BANDS, 8)
    sector = np.broadcast_to(stream.integers(0, 3, (BANDS, 1)), shape)
    low = np.array([-np.inf, -5, -2.5, -2, -1, 0.5, np.inf])[:, None] + stream.uniform(0, 0.2, shape)
    high = np.maximum(low, stream.uniform(1, 2, shape) if can_prepay else np.inf)
    slope, is_drawn = stream.uniform(0.3, 0.6, shape), stream.random(shape) < 0.9
    keys, stress = stream.bit_generator.random_raw(300), stream.normal(size=(300, 3))
    whole = CommonDraws(keys, stratum_keys(keys), stress, stream.uniform(0.5, 1.5, 300), stress)
    draws, highs = CommonDraws._make(values[PATHS] for values in whole), high.min(axis=(0, 2))[: BANDS * can_prepay]
    bands = Bands(sector[0, :, 0].copy(), low.max(axis=(0, 2)), highs, slope.min(axis=(0, 2)), slope.max(axis=(0, 2)))
    present, found = np.packbits(is_drawn, axis=2, bitorder="little")[:, :, 0].copy(), candidates(200, PLACES)
    names = ScreenedObligors(NORMAL, can_prepay, bands, present, sector.flatten(), slope.ravel(), low.ravel())
    draw_screened(names, draws, found)

    latents = ndtri(plain_uniforms(draws)) - slope.ravel() * draws.stress[:, sector.ravel()]
    defaults = latents <= np.outer(draws.scale, low)
    exits = (defaults | (latents > np.outer(draws.scale, high))) & is_drawn.ravel()
    listed = np.arange(200).repeat(np.diff(found.starts)), found.obligor[: found.starts[-1]]
    assert exits[listed].sum() == exits.sum()
    assert is_drawn.ravel()[listed[1]].all()
    expected = latents if can_prepay else np.where(defaults, -np.inf, np.inf)
    assert found.latent[: found.starts[-1]] == pytest.approx(expected[listed], abs=1e-8)
