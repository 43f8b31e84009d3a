"""The Student t copula's rule along the blend of its factors, against the product rule on awkward books."""

import itertools

import numpy as np
import pytest

from riskbatch.dependence import elliptical
from riskbatch.dependence.catalogue import copula
from riskbatch.dependence.interface import Resolution
from tests.portfolio.enumeration import run_book

CUTS = np.array([0, 0.03, 0.1, 0.3, 1])
TRANCHES = {"tranche_id": list("abcd"), "attachment": CUTS[:-1], "detachment": CUTS[1:]}
FIGURES = {
    "summary": ["loss_std"],
    "risk": ["value_at_risk", "expected_shortfall"],
    "tranche_prices": ["protection_leg", "annuity"],
}
KINDS = ["plain", "mixed", "weak", "uncorrelated half", "safe giant", "remote", "distressed", "crowds", "prepaying"]


def awkward_book(kind, seed):
    rng, names = np.random.default_rng([seed, KINDS.index(kind)]), 260 if kind in ("prepaying", "remote") else 60
    pd, exposure = np.minimum(rng.lognormal(-4.6, 1.1, names), 0.5), rng.integers(1, 4, names).astype(float)
    columns = {"pd": pd, "exposure": exposure, "lgd": 1.0, "correlation": rng.uniform(0.1, 0.7)}
    match kind:
        case "mixed":
            columns["correlation"] = rng.uniform(0, 0.85, names)
        case "weak":
            columns["correlation"] = 10 ** rng.uniform(-5, -1.5)
        case "uncorrelated half":
            columns["correlation"] = 0.5 * (np.arange(names) % 2)
        case "safe giant":
            pd[0], exposure[0] = 10 ** rng.uniform(-4.5, -3), 150
        case "remote":
            pd[:3], exposure[0] = (10 ** rng.uniform(-8, -5), 0, 1), 500
        case "distressed":
            pd[::5] = rng.uniform(0.3, 0.99, names // 5)
        case "crowds":
            columns |= {"count": rng.integers(1, 30, names), "exposure": 1.0}
        case "prepaying":
            columns |= {"prepay_probability": rng.uniform(0.02, 0.3, names), "exposure": 1.0}
    return columns, {"copula": "student_t", "degrees_of_freedom": 10 ** rng.uniform(0.3, 1.6)}


def figures(kind, seed, tolerance):
    settings = {"measures": {"levels": [0.5, 0.95, 0.999, 0.99999]}, "method": {"tolerance": tolerance}}
    tables, warnings = run_book(*awkward_book(kind, seed), TRANCHES, horizon={"step": 1}, **settings)
    assert not warnings, warnings
    return tables


def test_stated_errors_cover_the_true_ones(monkeypatch):
    """An error is the difference of two rules, which now and then is near 0 by chance. It then hides little."""
    books, tolerances, covered = list(itertools.product(KINDS, range(2))), (1e-3, 1e-5), []
    found = {(book, tolerance): figures(*book, tolerance) for book in books for tolerance in tolerances}
    monkeypatch.setattr(elliptical, "blended_rule", lambda *arguments: None)
    expected = {book: figures(*book, 1e-7) for book in books}
    for (book, tolerance), tables in found.items():
        for table, column in ((table, column) for table, columns in FIGURES.items() for column in columns):
            ours, true = tables[table], expected[book][table]
            gaps, stated = np.abs(ours[column] - true[column]), ours[f"{column}_error"] + true[f"{column}_error"]
            assert np.all(gaps <= np.maximum(stated, 0.02 * tolerance * true[column])), (book, tolerance, column)
            covered.extend(gaps <= stated)
    assert np.mean(covered) >= 0.99


@pytest.mark.parametrize("kind", ["plain", "mixed", "weak", "safe giant"])
def test_contributions_match_the_product_rule(kind, monkeypatch):
    settings = {"measures": {"levels": [0.95, 0.999], "contributions": True}}
    found = run_book(*awkward_book(kind, 0), **settings)[0]["contributions"]
    monkeypatch.setattr(elliptical, "blended_rule", lambda *arguments: None)
    expected = run_book(*awkward_book(kind, 0), **settings)[0]["contributions"]
    for column in ("loss_std", "value_at_risk", "expected_shortfall"):
        np.testing.assert_allclose(found[column], expected[column], rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(("degrees", "saving"), [(3, 3), (5, 4), (30, 5)])
def test_an_ordinary_book_takes_a_fraction_of_the_product_rule(degrees, saving, monkeypatch):
    family, ones = copula("student_t", degrees_of_freedom=degrees), np.ones(500)
    exits = family.exits(np.random.default_rng(0).lognormal(-4.6, 1.1, (1, 500)), None, 0.3 * ones)
    blended = family.rule(exits, ones, Resolution(1.29, 3e-11))
    monkeypatch.setattr(elliptical, "blended_rule", lambda *arguments: None)
    assert saving * len(blended.widths) <= len(family.rule(exits, ones, Resolution(1.29, 3e-11)).widths)


def test_each_date_gets_a_rule_of_its_own():
    family, ones = copula("student_t", degrees_of_freedom=4), np.ones(40)
    pd = np.array([np.zeros(40), np.geomspace(1e-9, 1e-2, 40), np.geomspace(1e-2, 1e-1, 40)])
    nodes = family.rule(family.exits(pd, None, 0.3 * ones), ones, Resolution()).nodes
    for date in range(3):
        alone = family.rule(family.exits(pd[date : date + 1], None, 0.3 * ones), ones, Resolution()).nodes
        np.testing.assert_array_equal(nodes.weights[:, nodes.starts[date] : nodes.starts[date + 1]], alone.weights)
        np.testing.assert_allclose(alone.weights.sum(axis=1), 1, atol=1e-9)
