"""Shares of VaR and their errors, where the VaR is the loss of only a few defaults."""

import numpy as np
import pyarrow as pa
import pytest

import riskbatch


def shares(book, tolerance):
    job = {
        "inputs": {"obligors": book},
        "dependence": {"copula": "gaussian", "correlation": 0.2},
        "method": {"tolerance": tolerance},
        "measures": {"levels": [0.9, 0.995], "contributions": True},
    }
    table = riskbatch.run(job)["contributions"]
    return table["value_at_risk"].to_numpy(), table["value_at_risk_error"].to_numpy()


@pytest.mark.parametrize(("seed", "names"), [(1, 60), (2, 125), (3, 250), (11, 40), (12, 90), (13, 160)])
def test_the_error_covers_a_narrower_average(seed, names):
    rng = np.random.default_rng(seed)
    book = {
        "obligor_id": [f"o{name:03}" for name in range(names)],
        "exposure": np.round(1e5 * rng.lognormal(0, 1.2, names), 2),
        "lgd": np.round(rng.uniform(0.2, 0.7, names), 2),
        "pd": np.exp(rng.normal(-4.6, 1.1, names)).clip(0, 0.3),
    }
    (usual, error), (closer, closer_error) = (shares(pa.table(book), tolerance) for tolerance in (1e-3, 1e-4))
    scores = np.abs(usual - closer) / (error + closer_error + 1e-6)
    assert (scores <= 2).mean() >= 0.95
    assert scores.max() <= 5


def test_a_rounded_quantile_is_shared_out_where_the_horizon_alone_has_a_unit():
    book = {
        "obligor_id": ["a", "a", "safe"],
        "loan_id": ["1", "2", "1"],
        "exposure": [148.0675763, 13.7037037, 100.0],
        "lgd": [1.0, 1.0, 0.6],
        "hazard_rate": [0.12, 0.12, 0.0],
        "maturity": [2.0, 0.5, 2.0],
    }
    job = {
        "inputs": {"obligors": pa.table(book)},
        "dependence": {"copula": "gaussian", "correlation": 0.0},
        "measures": {"levels": [0.93], "contributions": True},
    }
    assert riskbatch.run(job)["contributions"]["value_at_risk"].to_pylist() == pytest.approx([148.0675763, 0], rel=1e-3)
