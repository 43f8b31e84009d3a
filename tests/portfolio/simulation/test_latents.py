import numpy as np
import pytest

from riskbatch.dependence import copula
from riskbatch.portfolio.simulation.latents import Margins, latents_of

COPULAS = [
    ("independent", {}),
    ("gaussian", {"correlation": 0.2}),
    ("student_t", {"correlation": 0.2, "degrees_of_freedom": 1}),
    ("double_t", {"correlation": 0.2, "factor_degrees_of_freedom": 4, "own_degrees_of_freedom": 5}),
    ("clayton", {"theta": 0.1}),
    ("frank", {"theta": 50}),
    ("joe", {"theta": 200, "rotated": True}),
    ("gumbel", {"theta": 1.5, "sector_alpha": 0.5}),
]


@pytest.mark.parametrize(("name", "settings"), COPULAS)
@pytest.mark.parametrize(("distinct", "slack"), [(3, 1e-4), (200, 2e-3)])
def test_margins_undo_the_thresholds(name, settings, distinct, slack):
    dependence, names = copula(name, **settings), np.arange(200)
    uniforms = np.random.default_rng(0).permutation(np.geomspace(1e-7, 0.99, 200))
    correlation = np.linspace(0.05, 0.6, distinct)[names % distinct]
    latents = latents_of(dependence, uniforms[None], None, correlation, 0 * names).thresholds[0, :, 0]
    assert Margins(dependence, correlation).uniforms(names, latents) == pytest.approx(uniforms, rel=slack)
