import math

import numpy as np
import pytest
from scipy import stats

from riskbatch.insurance.ruin.claims import Empirical, Gamma, GeneralizedPareto
from riskbatch.insurance.total_claims import TotalClaims
from tests.insurance.twins import gamma_total_tail, whole_total


@pytest.mark.parametrize("level", [0.5, 0.999])
@pytest.mark.parametrize(("std", "count"), [(1.0, 0.8), (5.0, 3.0), (0.02, 12.0), (0.5, 60.0), (2.0, 1e6)])
def test_gamma_claims_match_a_poisson_mixture(std, count, level):
    law = Gamma(1.0, std)
    value_at_risk, shortfall = TotalClaims(law, count).measures(level)
    above, excess = gamma_total_tail(value_at_risk.value, law.shape, law.scale, count)
    assert above == pytest.approx(1 - level, rel=1e-6)
    assert shortfall.value == pytest.approx(value_at_risk.value + excess / (1 - level), rel=1e-7)


@pytest.mark.parametrize(("law", "count"), [(Gamma(3.0, 1.0), 0.01), (Gamma(0.3, 30.0), 0.1)])
def test_a_level_within_the_atom_at_zero_or_next_to_it(law, count):
    value_at_risk, shortfall = TotalClaims(law, count).measures(0.95)
    assert (value_at_risk.value, shortfall.value) == (0, pytest.approx(0.03 / 0.05))


@pytest.mark.parametrize("level", [0.3, 0.95, 0.9999])
@pytest.mark.parametrize(("amounts", "count"), [([1], 0.06), ([2, 3, 40], 1.5), ([1, 1, 4], 150.0)])
@pytest.mark.parametrize("blur", [0.0, 1e-8 * math.pi])
def test_lumpy_claims_match_panjers_recursion(amounts, count, level, blur):
    total, points = whole_total(amounts, count, 700), np.arange(700)
    quantile = np.argmax(np.cumsum(total) >= level)
    expected = quantile, quantile + total @ np.maximum(points - quantile, 0) / (1 - level)
    blurred = np.array(amounts, dtype=float)
    blurred[-1] += blur
    for found, truth in zip(TotalClaims(Empirical(blurred), count).measures(level), expected, strict=True):
        assert abs(found.value - truth) <= found.error + 1e-7 * truth
        assert found.within(1e-3 if blur else 1e-6)


@pytest.mark.parametrize("count", [7.0, 1e3, 1e7])
def test_a_single_amount_gives_the_poisson_quantile(count):
    assert TotalClaims(Empirical(np.array([2.5])), count).measures(0.99)[0].value == 2.5 * stats.poisson.ppf(
        0.99, count
    )


@pytest.mark.parametrize("shape", [0.9, 1.0, 3.0])
def test_a_very_heavy_tail_is_that_of_the_largest_claim(shape):
    value_at_risk, shortfall = TotalClaims(GeneralizedPareto(shape, 1.0, 0.0), 100.0).measures(0.99999)
    largest = stats.genpareto.isf(1e-7, shape)
    assert value_at_risk.value == pytest.approx(largest, rel=1e-3)
    assert shortfall.value == (pytest.approx(largest / (1 - shape), rel=1e-3) if shape < 1 else math.inf)
