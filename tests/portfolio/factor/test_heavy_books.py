"""What only a heavy portfolio does: blocks of nodes for other workers, and moments kept between lattices."""

import pickle

import numpy as np
import pytest

from riskbatch.portfolio import methods
from riskbatch.portfolio.factor.laws import node_blocks
from riskbatch.portfolio.factor.method import FactorMethod
from riskbatch.portfolio.factor.sums import moments
from riskbatch.portfolio.factor.sums.outcome_sum import OutcomeSum
from tests.portfolio.enumeration import run_book
from tests.portfolio.factor.test_small_books import TRANCHES

GAUSSIAN = {"copula": "gaussian", "correlation": 0.25}
DATED = {"market": {"date": "2026-06-30"}, "horizon": {"years": 3}}


def loans(kind, names):
    rng = np.random.default_rng(names)
    book = {"pd": rng.lognormal(-4, 0.7, names), "exposure": rng.lognormal(8, 1, names), "lgd": 0.5}
    if kind == "whole":
        return book | {"exposure": np.ceil(book["exposure"] / 2000), "prepay_rate": 0.1}
    terms = {"amortisation": "linear", "payments_per_year": 12, "maturity": rng.uniform(1, 9, names)}
    return book | terms if kind == "repaying" else book


def assert_close(found, expected, rel):
    for table in {"risk", "contributions", "tranche_prices"} & set(expected):
        for column in {"value_at_risk", "expected_shortfall", "par_spread"} & set(expected[table]):
            assert found[table][column] == pytest.approx(expected[table][column], rel=rel, abs=1e-9), (table, column)


@pytest.mark.parametrize("kind", ["whole", "cents", "repaying"])
def test_blocks_of_nodes_give_the_same_bits_wherever_they_run(monkeypatch, kind):
    def run():
        return run_book(loans(kind, 300), GAUSSIAN, TRANCHES, measures={"contributions": True}, **DATED)[0]

    def elsewhere(function, blocks):
        for block in blocks:
            sent.append(function.__name__)
            copy, arguments = pickle.loads(pickle.dumps((function, block)))
            yield copy(arguments)

    whole, sent = run(), []
    monkeypatch.setattr(node_blocks, "WORK_A_BLOCK", 1e4)
    here = run()
    monkeypatch.setattr(methods, "FactorMethod", lambda book, method, _: FactorMethod(book, method, elsewhere))
    spread = run()
    assert len(set(sent)) >= 2
    assert_close(here, whole, 1e-7)
    for table, columns in here.items():
        for column, values in columns.items():
            np.testing.assert_array_equal(spread[table][column], values)


@pytest.mark.parametrize("dependence", [GAUSSIAN, {"copula": "clayton", "theta": 0.4}])
def test_moments_are_kept_between_lattices(monkeypatch, dependence):
    def counted(whole, factor, scale, tolerance):
        evaluated.append(len(whole.count))
        return own_moments(whole, factor, scale, tolerance)

    evaluated, own_moments = [], OutcomeSum.moments
    monkeypatch.setattr(OutcomeSum, "moments", counted)
    kept, with_keeping = run_book(loans("repaying", 3000), dependence, **DATED)[0], sum(evaluated)
    monkeypatch.setattr(moments, "_CUTS_A_STRETCH", 10**9)
    monkeypatch.setattr(moments, "_DIRECT_EVALUATIONS", np.inf)
    evaluated.clear()
    assert_close(kept, run_book(loans("repaying", 3000), dependence, **DATED)[0], 1e-5)
    assert with_keeping < 0.7 * sum(evaluated)
