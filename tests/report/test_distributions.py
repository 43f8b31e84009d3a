"""What the charts draw of a law is the law."""

import numpy as np
import pytest

from riskbatch.report.distributions import ChartDistribution


def random_law(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([1, 2, 7, 200, 5000, 300_000]))
    gaps = [np.full(size, 0.37), rng.lognormal(0, 3, size), rng.integers(1, 4, size) * 1e6][seed % 3]
    weights = rng.exponential(size=size) * np.exp(-np.linspace(0, rng.uniform(0, 20), size))
    weights[rng.integers(size)] += weights.sum() * rng.choice([0, 5])
    weights[1:] *= np.where(rng.random(size - 1) < 0.05 * (seed % 2), -0.01, 1)
    return ChartDistribution(np.cumsum(gaps) - gaps[0], weights / weights.sum())


@pytest.mark.parametrize("seed", range(60))
def test_each_bar_holds_the_probability_of_its_amounts(seed):
    law = random_law(seed)
    bars = law.bars(*law.span(1e-3))
    assert 1 <= len(bars.middles) <= 130
    assert bars.probabilities.sum() + bars.outside == pytest.approx(1, abs=1e-9)
    assert abs(bars.outside) <= 2e-3
    for middle, probability in zip(bars.middles[::7], bars.probabilities[::7], strict=True):
        held = np.abs(law.values - middle) <= bars.width / 2
        assert probability == pytest.approx(law.probabilities[held].sum(), abs=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_every_corner_of_the_tail_is_exact_and_there_are_few(seed):
    law = random_law(seed)
    amounts, beyond = law.tail(law.span(1e-5)[1])
    assert len(amounts) < 820
    for amount, probability in zip(amounts[1::23], beyond[1::23], strict=True):
        assert probability == pytest.approx(law.probabilities[law.values > amount].sum(), rel=1e-9, abs=1e-15)


@pytest.mark.parametrize("cells", [131, 199, 997, 100_003])
def test_a_flat_law_on_a_lattice_has_bars_of_one_height(cells):
    law = ChartDistribution(0.6 * np.arange(cells), np.full(cells, 1 / cells))
    heights = np.sort(law.bars(0, cells).probabilities)
    assert heights[1:] == pytest.approx(heights[-1])


def test_a_continuous_law_on_uneven_cells_has_smooth_bars():
    edges = np.linspace(0, 1, 301) ** 2
    law = ChartDistribution((edges[:-1] + edges[1:]) / 2, np.diff(edges), is_continuous=True)
    bars = law.bars(0, 1)
    assert bars.probabilities[1:-2] == pytest.approx(bars.width, rel=0.01)


def test_an_atom_in_a_long_tail_stays_a_jump():
    probabilities = np.full(200_001, 1e-6)
    probabilities[123_457] = 0.8
    amounts, beyond = ChartDistribution(np.arange(200_001.0), probabilities).tail(200_000)
    at = np.argmin(np.diff(beyond))
    assert amounts[at] < 123_457 <= amounts[at + 1] <= amounts[at] + 500
