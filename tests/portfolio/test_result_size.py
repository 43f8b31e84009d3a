import numpy as np
import pytest

from riskbatch import InputError
from riskbatch.portfolio import methods
from tests.portfolio.simulation.running import GAUSSIAN, book, column, run

HORIZON = {"years": 1, "step": 1 / 4000}
LARGE = book(30, exposure=np.random.default_rng(0).integers(1, 3000, 30) * 1.0)


def test_distributions_that_would_exhaust_memory_are_refused():
    with pytest.raises(InputError, match=r"at 4,000 dates would take about .* the limit is 40,000,000"):
        run(LARGE, GAUSSIAN, horizon=HORIZON, output={"distributions": "all"})


def test_only_that_portfolio_is_rejected():
    obligors, output = (
        LARGE | {"portfolio_id": ["small"] + ["large"] * 29},
        {"distributions": "all", "on_error": "reject"},
    )
    with pytest.warns(UserWarning, match="left out"):
        results = run(obligors, GAUSSIAN, horizon=HORIZON, output=output)
    assert set(column(results, "loss_distribution", "portfolio_id")) == {"small"}
    assert len(results["rejected"]) == 1


def test_a_small_book_is_computed_once(monkeypatch):
    calls, figures = [], methods._figures
    monkeypatch.setattr(methods, "_figures", lambda *arguments: calls.append(1) or figures(*arguments))
    run(book(30), GAUSSIAN, horizon={"years": 5, "step": 0.25}, output={"distributions": "all"})
    assert len(calls) == 1
