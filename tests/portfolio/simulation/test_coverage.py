"""A quick, seeded part of the coverage study in benchmarks/, and the books on which runs once stopped too early."""

import numpy as np
import pytest

import riskbatch
from benchmarks.coverage import FARTHEST, covered, pooled, study
from benchmarks.coverage_cases import CASES, Case, gaussian, lumpy, row
from benchmarks.coverage_exact import exact_figures, job_of
from tests.portfolio.simulation.running import column, errors_apart

QUICK = ["hidden giants", "secured names", "giants", "opposed sectors", "low correlation", "student t", "clayton"]


def test_errors_cover_on_awkward_books():
    studies = [study(CASES[name], range(6 * at, 6 * at + 6), paths=16_384) for at, name in enumerate(QUICK)]
    scores = pooled([one.scores for one in studies])
    assert np.abs(np.concatenate(scores)).max() < FARTHEST
    assert covered(scores.value_at_risk) > 0.9
    assert covered(scores.shortfall) > 0.88
    assert 0.93 < covered(scores.contributions) < 0.985
    assert 0.8 < np.sqrt(np.mean(scores.shortfall**2)) < 1.25


def test_the_two_kinds_of_exact_figures_agree():
    rows = [*lumpy(12, 1.0), row(2, 0.01, 30, sector="s0")]
    recursion, transforms = (exact_figures(Case(rows, gaussian(0.3, between))) for between in (None, 0.4))
    for one, other in zip(recursion, transforms, strict=True):
        assert one == pytest.approx(other, rel=1e-5)


# Shortfalls at the last level, from binomial laws integrated over the factors.
MISSED_TAILS = {
    "second sector": (
        [row(5e4, 0.02, 2000, sector="a", correlation=0.04), row(5e6, 1e-5, 20, sector="b", correlation=0.8)],
        gaussian(0.2, 0.0),
        (0.999, 0.9999),
        13_676_174,
    ),
    "second sector of giants": (
        [row(5e4, 0.02, 2000, sector="a", correlation=0.15), row(1.25e7, 1e-5, 20, sector="b", correlation=0.9)],
        gaussian(0.2, 0.0),
        (0.95, 0.99, 0.999),
        22_576_799,
    ),
    "secured giant": (
        [row(1e5, 0.02, 1000), row(2e8, 5e-5, lgd=0.05, lgd_std=0.15)],
        gaussian(0.1),
        (0.999, 0.9999),
        24_107_826,
    ),
}


@pytest.mark.filterwarnings("error::riskbatch.AccuracyWarning")
@pytest.mark.parametrize("name", MISSED_TAILS)
def test_the_first_paths_find_a_hidden_way_into_the_tail(name):
    *case, shortfall = MISSED_TAILS[name]
    job = job_of(Case(*case)) | {"measures": {"levels": list(case[-1])}}
    for seed in range(4):
        results = riskbatch.run(job | {"method": {"seed": seed, "tolerance": 0.005, "paths": 65_536}})
        assert errors_apart(results, "risk", "expected_shortfall", shortfall)[-1] < 4


@pytest.mark.parametrize("name", ["ten sectors", "opposed sectors", "low correlation", "structural giant"])
def test_weakly_dependent_books_meet_the_tolerance_with_the_first_paths(name):
    job = job_of(CASES[name]) | {"measures": {"levels": [0.999]}, "method": {"name": "simulation", "paths": 65_536}}
    results = riskbatch.run(job)
    assert column(results, "risk", "expected_shortfall_error") < 0.005 * column(results, "risk", "expected_shortfall")


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_forced_firms_keep_their_own_curves(correlation):
    rows = [CASES["structural giant"].rows[0], CASES["structural giant"].rows[1] | {"count": 2, "asset_value": 180.0}]
    job = job_of(Case(rows, {"copula": "structural", "correlation": correlation}, (0.99,)))
    results = riskbatch.run(job | {"measures": {"levels": [0.99]}, "method": {"paths": 16_384}})
    loss, chance, error = (
        column(results, "loss_distribution", key) for key in ("loss", "probability", "probability_error")
    )
    mean = column(results, "summary", "expected_loss")[0]
    assert abs(loss @ chance - mean) < 4 * np.sqrt(loss**2 @ error**2) < 0.06 * mean
