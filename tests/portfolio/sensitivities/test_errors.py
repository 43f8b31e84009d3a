"""The error columns cover what rounding, and summing small names by their moments, do to awkward books."""

import numpy as np
import pytest

from riskbatch.portfolio.sensitivities import capped_means, table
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


@pytest.mark.parametrize("limit", [("_ROUNDS", 1), ("_MOST_CELLS", 16)], ids=["rounds", "cells"])
def test_refinement_that_reaches_a_limit_warns_and_its_errors_still_cover(limit, monkeypatch):
    whole = job(random_book(0, 60, 1.0))
    exact, _ = swept(whole)
    monkeypatch.setattr(capped_means, "_MOST_EXACT_CUTS", 0)
    for name, value in (("_MOST_FIRST_CELLS", 16), limit):
        monkeypatch.setattr(table, name, value)
    with pytest.warns(UserWarning, match="not within 1% of their tranche's largest"):
        values, errors = swept(whole)
    assert (errors > 0.01 * np.abs(exact).max(axis=2, keepdims=True)).any()
    assert (np.abs(values - exact) <= errors).all()


def test_simulated_curves_add_their_error():
    firm = {"model": "merton_jump", "default_barrier": 1.0, "drift": 0.0, "volatility": 0.25, "lgd": 0.5}
    firm |= {"jump_rate": 0.5, "jump_mean": -0.1, "jump_std": 0.1}
    obligors = [firm | {"obligor_id": f"n{at}", "exposure": 1.0 + at, "asset_value": 1.6 + at / 5} for at in range(3)]
    solved, solved_errors = swept(job(obligors))
    values, errors = swept(job(obligors, method={"curves": "bridge", "paths": 4096}))
    gaps, errors, solved_errors = (np.linalg.norm(own, axis=2) for own in (values - solved, errors, solved_errors))
    assert (gaps > 10 * solved_errors).mean() > 0.5
    assert (gaps <= 5 * errors).all()
