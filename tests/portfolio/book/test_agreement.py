"""On a small repaying book, the methods agree with an enumeration of every joint outcome."""

import functools

import numpy as np
import pytest
from scipy import stats

import riskbatch
from tests.portfolio.book.accounts import TODAY, by_obligor, owed, period_ends, table_of
from tests.portfolio.enumeration import tail_weights

YEARS, CORRELATION, LEVEL = 2.0, 0.3, 0.99
LINEAR = {"amortisation": "linear", "payments_per_year": 2}
LOANS = [
    {"obligor_id": "a", "loan_id": "1", "exposure": 12.0, "lgd": 0.5, "pd": 0.05, "maturity": 3.0, **LINEAR},
    {"obligor_id": "a", "loan_id": "2", "exposure": 4.0, "lgd": 1.0, "pd": 0.05, "maturity": 0.7},
    {"obligor_id": "b", "loan_id": "1", "exposure": 18.0, "lgd": 0.5, "pd": 0.03, "maturity": 1.5, **LINEAR},
    {"obligor_id": "c", "loan_id": "1", "exposure": 2.0, "lgd": 1.0, "pd": 0.08, "undrawn": 6.0, "ccf": 0.5},
    {"obligor_id": "d", "loan_id": "1", "exposure": 7.0, "lgd": 1.0, "pd": 0.02},
]
SCHEDULES = [{"obligor_id": "d", "loan_id": "1", "time": 1.2, "exposure": 11.0}]


@functools.cache
def enumerated():
    """The probability of each joint outcome, and each obligor's loss in it."""
    factor = np.linspace(-8, 8, 201)
    chances, amounts = stats.norm.pdf(factor)[:, None] / stats.norm.pdf(factor).sum(), []
    for loans in by_obligor(LOANS):
        ends = np.array(period_ends(loans, YEARS, SCHEDULES))
        thresholds = stats.norm.ppf(1 - (1 - loans[0]["pd"]) ** ends)
        given = stats.norm.cdf((thresholds - np.sqrt(CORRELATION) * factor[:, None]) / np.sqrt(1 - CORRELATION))
        own = np.diff(given, axis=1, prepend=0, append=1)
        chances = (chances[:, :, None] * own[:, None]).reshape(len(factor), -1)
        amounts.append(np.round([*(owed(loans, end, SCHEDULES)[1] for end in ends), 0], 9))
    return chances.sum(axis=0), np.reshape(np.meshgrid(*amounts, indexing="ij"), (len(amounts), -1))


@pytest.mark.parametrize("method", [{"name": "recursion"}, {"name": "simulation", "paths": 65_536}], ids=str)
def test_the_figures_and_shares_are_those_of_the_enumeration(method):
    chances, losses = enumerated()
    total = losses.sum(axis=0)
    mean = total @ chances
    std = np.sqrt((total - mean) ** 2 @ chances)
    quantile, in_tail = tail_weights(total, chances, LEVEL)
    shares = {
        "expected_loss": losses @ chances,
        "loss_std": losses @ (chances * (total - mean)) / std,
        "expected_shortfall": losses @ (chances * in_tail) / (1 - LEVEL),
    }
    results = riskbatch.run(
        {
            "inputs": {"obligors": table_of(LOANS), "schedules": table_of(SCHEDULES)},
            "market": {"date": TODAY},
            "horizon": {"years": YEARS},
            "dependence": {"copula": "gaussian", "correlation": CORRELATION},
            "measures": {"levels": [LEVEL], "contributions": True},
            "method": method,
        }
    )
    expected = [("contributions", name, values) for name, values in shares.items()]
    expected += [("summary", "expected_loss", mean), ("summary", "loss_std", std), ("risk", "value_at_risk", quantile)]
    for table, name, values in [*expected, ("risk", "expected_shortfall", shares["expected_shortfall"].sum())]:
        found, error = (results[table][column].to_numpy() for column in (name, f"{name}_error"))
        assert (np.abs(found - values) <= 4 * error + 1e-5 * np.abs(values)).all(), (table, name)
