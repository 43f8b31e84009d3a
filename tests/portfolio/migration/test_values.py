"""Values and outcomes against each loan's account, kept payment by payment, and against the default model."""

import math
from itertools import count, pairwise, takewhile

import numpy as np
import pytest

from riskbatch.portfolio.migration.valuation import Valuation
from tests.portfolio.book import accounts
from tests.portfolio.book.accounts import SLACK, TODAY, account, by_obligor, maturity, owed, random_loans
from tests.portfolio.migration.books import BOND, CURVES, MATRIX, PAYING, PRICES, RATINGS, cells, run
from tests.reference_cases import FOLDER, misses, runs_in

pytestmark = pytest.mark.filterwarnings("ignore:.*worth more in a worse rating", "ignore:.*has rows in `schedules`")
NAMES = [{"rating": rating, "pd": pd} for rating, pd in zip("ABCBCA", (0.01, 0.05, 0.2, 0.0, 0.3, 0.02), strict=True)]
POINTS = {"A": [(0.7, 0.01), (2.0, 0.02)], "B": [(1.0, 0.03)], "C": [(0.25, 0.12), (1.5, 0.1), (3.0, 0.09)]}
RATE = 0.02
SLOPED = [{"rating": r, "time": t, "zero_rate" if r == "B" else "spread": y} for r in POINTS for t, y in POINTS[r]]


def discount(rating, time):
    for (start, low), (end, high) in pairwise([(0, 0), *((t, t * y) for t, y in POINTS[rating])]):
        exponent = low + (high - low) * (time - start) / (end - start)
        if time <= end:
            break
    return math.exp(-exponent - RATE * time * (rating != "B"))


def balance(loan, time, schedules):
    return owed([loan | {"undrawn": 0}], time, schedules)[0]


def value(loan, rating, horizon, schedules):
    last, period = maturity(loan), 1 / loan["payments_per_year"]
    changes = [due for due, _ in account(loan, schedules) if due < last - SLACK]
    flows = [(t, balance(loan, t, schedules) - balance(loan, t + 1e-7, schedules)) for t in (*changes, last)]
    coupons = sorted(takewhile(lambda due: due > SLACK, (accounts._due(loan, back) for back in count())))
    for start, due in pairwise([coupons[0] - period, *coupons]):
        cuts = [start, *(t for t in changes if start + SLACK < t < due - SLACK), due]
        mean = sum(balance(loan, end, schedules) * (end - begin) for begin, end in pairwise(cuts)) / (due - start)
        flows.append((due, mean * loan["interest_rate"] * period))
    return sum(amount * discount(rating, max(t - horizon, 0)) for t, amount in flows if t >= horizon - SLACK)


@pytest.fixture
def books(monkeypatch):
    """Each book that a run values."""
    seen, migrating = [], Valuation.migrating
    monkeypatch.setattr(Valuation, "migrating", lambda *given: seen.append(migrating(*given)) or seen[-1])
    return seen


def dated_run(seed, horizon):
    loans, schedules = random_loans(seed, NAMES)
    settings = {"market": {"date": TODAY, "rate": RATE}, "horizon": {"years": horizon}}
    return loans, schedules, run(settings, obligors=loans, schedules=schedules, rating_curves=SLOPED)


@pytest.mark.parametrize(("seed", "horizon"), [(0, 1), (1, 1), (2, 2), (3, 3)])
def test_values_and_mean_losses_are_those_of_the_loans_accounts(seed, horizon):
    loans, schedules, results = dated_run(seed, horizon)
    matrix = np.array([*([row[state] for state in "ABCD"] for row in MATRIX), [0, 0, 0, 1]])
    moves, unchanged, mean = np.linalg.matrix_power(matrix, horizon)[:3, :3], 0.0, 0.0
    for own in by_obligor(loans):
        today, ends = RATINGS.index(own[0]["rating"]), accounts.period_ends(own, horizon, schedules)
        default = np.array([1 - (1 - own[0]["pd"]) ** time for time in (0, *ends)])
        mean += np.diff(default) @ [owed(own, end, schedules)[1] for end in ends]
        for loan in own:
            if maturity(loan) < horizon - SLACK:
                unchanged += loan["exposure"]
                continue
            values = np.array([value(loan, rating, horizon, schedules) for rating in RATINGS])
            unchanged += values[today]
            mean += default[-1] * (values[today] - balance(loan, horizon, schedules))
            mean += (1 - default[-1]) * moves[today] @ (values[today] - values) / moves[today].sum()
    assert cells(results, "summary", "reference_value") == pytest.approx([unchanged], rel=1e-10)
    assert cells(results, "summary", "expected_loss") == pytest.approx([mean], rel=1e-9)
    law = [np.array(cells(results, "loss_distribution", name)) for name in ("loss", "probability")]
    assert law[0] @ law[1] == pytest.approx(mean, rel=2e-3)


@pytest.mark.parametrize("seed", range(2))
def test_the_loans_losses_add_up_to_their_name_s_and_lie_within_its_bounds(seed, books):
    dated_run(seed, 2)
    source = books[0].outcomes
    for name, (floor, ceiling) in enumerate(zip(*source.bounds("loss"), strict=True)):
        whole, parts = source.outcomes("loss", 0, np.array([name])), source.loan_outcomes(0, np.array([name]))
        assert len(whole.lower.amount) + 1 + len(whole.upper.amount) <= source.sizes()[name]
        for end, of_loans in ((whole.lower, parts.lower), (whole.upper, parts.upper)):
            shape = (len(parts.middle), len(end.amount))
            assert of_loans.amount.reshape(shape).sum(axis=0) == pytest.approx(end.amount)
            assert (of_loans.cumulative.reshape(shape) == end.cumulative).all()
            assert ((floor - 1e-9 <= end.amount) & (end.amount <= ceiling + 1e-9)).all()


@pytest.mark.parametrize("method", ["recursion", "large_pool"])
@pytest.mark.parametrize("has_terms", [False, True])
def test_zero_rates_spreads_and_coupons_give_the_default_model(method, has_terms):
    loans, schedules = random_loans(5, NAMES)
    if not has_terms:
        loans = [PAYING | name | {"obligor_id": f"n{n}", "exposure": 10.0 * n + 10} for n, name in enumerate(NAMES)]
    inputs = {"obligors": [loan | {"interest_rate": 0.0} for loan in loans], "schedules": has_terms and schedules}
    settings = {"market": {"date": TODAY}, "horizon": {"years": 2}, "method": {"name": method}}
    default = run(settings | {"measures": {"contributions": True}}, **inputs, rating_curves=None)
    settings["measures"] = {"contributions": True, "loss": "migration"}
    migration = run(settings, **inputs, rating_curves=[row | {"spread": 0.0} for row in CURVES])
    assert "reference_value" not in default["summary"].column_names
    for table, names in {
        "summary": ("exposure", "expected_loss", "loss_std", "expected_notional"),
        "risk": ("value_at_risk", "expected_shortfall", "economic_capital"),
        "contributions": ("expected_loss", "loss_std", "value_at_risk", "expected_shortfall"),
    }.items():
        for name in names:
            assert cells(migration, table, name) == pytest.approx(cells(default, table, name), rel=2e-5, abs=1e-6)


def test_a_price_is_for_the_balance_at_the_horizon_in_the_job_s_currency():
    loan = PAYING | {"amortisation": "linear", "currency": "USD", "count": 3}
    results = run(
        {"market": {"date": TODAY, "currency": "EUR"}},
        obligors=[loan],
        rating_values=PRICES,
        fx_rates=[{"currency": "USD", "fx_rate": 0.5}],
    )
    assert cells(results, "summary", "reference_value") == pytest.approx([3 * 0.5 * 87.5])


def test_a_loan_s_own_prices_come_before_its_obligor_s_and_portfolios_keep_theirs():
    loans = [BOND | {"portfolio_id": portfolio, "loan_id": loan} for portfolio in "pq" for loan in "12"]
    own = [row | {"portfolio_id": "q", "loan_id": "2", "price": 2 * row["price"]} for row in PRICES]
    results = run(obligors=loans, rating_values=PRICES + own, rating_curves=None)
    assert cells(results, "summary", "reference_value") == pytest.approx([200, 300])


def test_the_input_ratings_gives_the_default_probability_and_the_matrix_the_rest():
    ratings = [{"rating": rating, "pd": 0.24} for rating in RATINGS]
    results = run(ratings=ratings, rating_values=PRICES)
    assert cells(results, "summary", "expected_loss") == pytest.approx([0.24 * 60 + 0.76 * (2 - 0.5) / 0.95])


def test_a_simulated_curve_carries_its_error_into_the_value():
    firm = {"model": "merton_jump", "asset_value": 1.5, "default_barrier": 1.0, "drift": 0.0, "volatility": 0.25}
    firm |= {"jump_rate": 0.5, "jump_mean": -0.1, "jump_std": 0.1}
    results = run({"method": {"curves": "bridge", "paths": 2000}}, obligors=[PAYING | firm])
    assert cells(results, "summary", "expected_loss_error")[0] > 0.01


def test_workers_give_the_published_figures():
    [case] = [case for case in runs_in(FOLDER / "migration/one-factor.jsonl") if case.name == "published-three-bonds"]
    assert misses(case, None, workers=2) == []
