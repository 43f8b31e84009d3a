"""Larger books with outcomes: moments, blocks, the large pool and the backward sweep."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from riskbatch.dependence.interface import Resolution
from riskbatch.job.settings import Method
from riskbatch.portfolio.factor.laws.lattice_plan import LatticePlan, PlacedSum
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.portfolio.factor.sums import dated_outcomes
from riskbatch.portfolio.factor.sums.dated_outcomes import as_cuts, as_steps
from riskbatch.portfolio.factor.sums.outcome_sum import OutcomeSum
from tests.portfolio.factor.plain_outcomes import enumerated, figures_of, plain_book
from tests.portfolio.factor.test_outcomes import COUNT, assert_within_error, draw_source

GAUSSIAN = {"copula": "gaussian"}
LEVELS = [0.1, 0.99]


@pytest.mark.parametrize("signed", [False, True])
def test_small_names_by_moments_and_in_blocks_match_the_exact_lattice(monkeypatch, signed):
    source = draw_source(np.random.default_rng(signed), "whole", signed, np.ones(700))
    source.losses[1] *= 60
    book = plain_book(source, GAUSSIAN, np.full(700, 0.15))
    exact = figures_of(book, LEVELS)
    monkeypatch.setattr(OutcomeSum, "shared_unit", lambda whole: 0.0)
    monkeypatch.setattr(dated_outcomes, "OUTCOMES_A_BLOCK", 1000)
    rounded = figures_of(book, LEVELS, tolerance=0.02)
    assert not rounded.warnings
    for column in ("value_at_risk", "expected_shortfall", "loss_std"):
        assert_within_error(getattr(rounded, column), getattr(exact, column).value, getattr(exact, column).error)
    found, expected = (figures.contributions.expected_shortfall.value for figures in (rounded, exact))
    assert np.all(np.abs(found - expected).sum(axis=1) <= 0.02 * np.abs(expected).sum(axis=1))


def test_a_large_pool_is_the_mean_given_the_factor():
    source = draw_source(np.random.default_rng(3), "cents", signed=True)
    source.losses = [np.sort(amounts)[::-1] for amounts in source.losses]
    figures = figures_of(plain_book(source, GAUSSIAN, np.full(4, 0.3)), LEVELS, method="large_pool")

    def mean_loss(name, level):
        below = stats.norm.cdf((stats.norm.ppf(source.cuts[name]) + 0.3**0.5 * stats.norm.ppf(level)) / 0.7**0.5)
        return COUNT[name] * np.diff(below, prepend=0, append=1) @ source.losses[name]

    expected = np.array([[mean_loss(name, level) for name in range(4)] for level in LEVELS])
    assert expected[0].sum() < 0 and not figures.warnings
    assert_within_error(figures.value_at_risk, expected.sum(axis=1), 0)
    np.testing.assert_allclose(figures.contributions.value_at_risk.value, expected, atol=1e-4 * np.abs(expected).max())


def test_the_sweep_gives_the_payoff_with_one_name_changed():
    rng, correlation = np.random.default_rng(4), np.full(4, 0.4)
    source = draw_source(rng, "whole", True, np.ones(4))
    moved = replace(source, cuts=[cuts**0.5 for cuts in source.cuts])
    source.cuts[2] = np.where(source.cuts[2] < 0.5, 0.0, source.cuts[2])  # it cannot default until it is changed
    book = plain_book(source, GAUSSIAN, correlation)
    loss = FactorMethod(book, Method(), map).loss_sum().at(0)
    placed = PlacedSum(loss, LatticePlan(1.0, -60, round(6 - loss.origin), Resolution(0.5), exact=True), 1e-5)
    names = loss.outcomes.names.positions
    steps = as_steps(moved.outcomes("loss", 0, names))
    probes = as_cuts(steps, book.copula, correlation, source.count, 0.4)
    swept = placed.sweep(np.maximum(6 - placed.values, 0)[None], probes)
    found = swept.by_middle[0, 0] + np.bincount(steps.name, swept.by_cut[0, 0])
    for name, value in zip(names, found, strict=True):
        cuts = [(moved if other == name else source).cuts[other] for other in range(4)]
        chances, losses, _ = enumerated(replace(source, cuts=cuts), GAUSSIAN, correlation)
        assert value == pytest.approx(chances @ np.maximum(6 - losses.sum(axis=1), 0), rel=1e-8)
