"""The error columns cover what rounding, and summing small names by their moments, do to awkward books."""

import numpy as np
import pytest

from riskbatch.portfolio.sensitivities import capped_means
from tests.portfolio.sensitivities.repricing import GAUSSIAN, job, swept


def random_book(seed, names, log_std):
    """Whole amounts, so that an exact lattice exists to compare with."""
    random = np.random.default_rng(seed)
    sizes = random.lognormal(0, log_std, names)
    exposures = 10 * np.ceil(sizes / sizes.sum() * 1000)
    rates, lgds = random.lognormal(-4, 1.1, names), random.integers(2, 8, names) / 10
    return [
        {"obligor_id": f"n{at:04}", "exposure": exposure, "lgd": lgd, "hazard_rate": rate}
        | ({"prepay_rate": 0.3} if seed % 3 == 1 else {})
        | (
            {"amortisation": "linear", "payments_per_year": 1, "maturity": 2.0, "exposure": 2 * exposure}
            if seed % 3 == 2
            else {}
        )
        for at, (exposure, lgd, rate) in enumerate(zip(exposures, lgds, rates, strict=True))
    ]


def rounded_and_exact(obligors, dependence, monkeypatch):
    monkeypatch.setattr(capped_means, "_MOST_EXACT_OPERATIONS", np.inf)
    exact, _ = swept(job(obligors, dependence, method={"tolerance": 1e-4}))
    monkeypatch.setattr(capped_means, "_MOST_EXACT_CUTS", 0)
    values, errors = swept(job(obligors, dependence))
    return np.abs(values - exact), errors, np.abs(exact).max(axis=2, keepdims=True)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("names", "log_std"), [(4, 1.0), (12, 2.0), (60, 1.0)])
def test_rounded_figures_are_within_their_errors(seed, names, log_std, monkeypatch):
    dependence = GAUSSIAN | {"correlation": (0.3, 0.05, 0.7, 0.0)[seed % 4]}
    gaps, errors, largest = rounded_and_exact(random_book(seed, names, log_std), dependence, monkeypatch)
    assert (gaps <= errors).all()
    assert (errors <= 0.01 * largest + 1e-8).all()


@pytest.mark.parametrize("seed", range(3))
def test_small_names_are_summed_by_their_moments_within_the_errors(seed, monkeypatch):
    by_moments, calls = capped_means._by_moments, []
    monkeypatch.setattr(capped_means, "_by_moments", lambda *given: calls.append(1) or by_moments(*given))
    gaps, errors, largest = rounded_and_exact(random_book(seed, 500, 1.0), GAUSSIAN, monkeypatch)
    assert calls
    assert (gaps <= errors).all()
    assert (errors <= 0.01 * largest + 1e-8).all()
