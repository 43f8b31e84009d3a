"""The periods and outcomes of repaying loans against each loan's account."""

import datetime
import pickle

import numpy as np
import pytest

from riskbatch.models import exit_curves
from riskbatch.portfolio.curve_errors import with_curve_errors
from riskbatch.portfolio.estimates import Figures
from tests.portfolio.book.accounts import book_of, by_obligor, owed, period_ends, random_loans

pytestmark = pytest.mark.filterwarnings("ignore::riskbatch.AccuracyWarning")
DATES = [0.5, 1.0, 2.2, 3.0]
FIRM = {"asset_value": 100.0, "default_barrier": 70.0, "volatility": 0.25}
CURVES = [
    {"model": "pd", "pd": 0.03, "prepay_probability": 0.1},
    {"model": "pd", "pd": 1.0},
    {"model": "pd", "pd": 0.0},
    {"model": "hazard", "hazard_rate": 0.2},
    {"model": "pd_curve", "pd_1y": 0.01, "pd_2y": 0.08},
    {"model": "pd_curve", "pd_2y": 0.08},
    {"model": "black_cox", **FIRM, "drift": 0.02},
    {"model": "merton", **FIRM, "default_barrier": 95.0, "drift": 0.3},  # its curve falls
] * 4


def plain_periods(loans, curve, date, schedules):
    ends = period_ends(loans, date, schedules)
    curves = exit_curves(times=ends, **curve)
    cumulative = np.minimum.accumulate(curves.default[0, ::-1])[::-1]
    return np.array([ends, cumulative, *np.transpose([owed(loans, end, schedules) for end in ends])])


@pytest.fixture(scope="module", params=[1, 2])
def case(request):
    loans, schedules = random_loans(request.param, CURVES)
    loans = [loan | {"lgd_std": loan["lgd"] / 4} for loan in loans]
    return book_of(loans, DATES, schedules), by_obligor(loans), schedules


@pytest.mark.parametrize("date", range(len(DATES)))
def test_periods_follow_the_accounts(case, date):
    book, obligors, schedules = case
    names = np.arange(len(obligors))[::-1]
    periods = pickle.loads(pickle.dumps(book.outcomes)).periods(date, names)
    assert (np.diff(periods.starts) + 2 <= book.outcomes.sizes()[names]).all()
    for place, name in enumerate(names):
        found = np.array(periods[1:])[:, periods.starts[place] : periods.starts[place + 1]]
        expected = plain_periods(obligors[name], CURVES[name], DATES[date], schedules)
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("quantity", ["loss", "notional", "tranche_notional"])
def test_means_and_bounds_are_those_of_the_outcomes(case, quantity):
    book, obligors, schedules = case
    source, names = book.outcomes, np.arange(len(obligors))
    for date, time in enumerate(DATES):
        lower, middle, upper = source.outcomes(quantity, date, names)
        steps = np.diff(lower.cumulative, prepend=0.0)
        steps[lower.starts[:-1]] = lower.cumulative[lower.starts[:-1]]
        alive = 1 - book.default[date]
        alive[np.diff(upper.starts) > 0] -= upper.cumulative
        assert source.mean(quantity)[date] == pytest.approx(steps @ lower.amount + alive @ middle, rel=1e-12)
        balances = np.array([owed(loans, time, schedules)[0] for loans in obligors])
        np.testing.assert_allclose(middle, balances * (quantity != "loss"), atol=1e-9)
        assert source.scheduled_exposure()[date] == pytest.approx(balances.sum())
        most = np.maximum(np.maximum.reduceat(lower.amount, lower.starts[:-1]), middle)
        assert (most <= source.bounds(quantity)[1] * (1 + 1e-13)).all()
    assert book.expected_loss_by_name.sum() == pytest.approx(book.expected_loss[-1])


@pytest.mark.parametrize("date", [0, 3])
def test_a_uniform_finds_its_period_and_amounts(case, date):
    source = case[0].outcomes
    periods = source.periods(date, np.arange(len(CURVES)))
    before = np.roll(periods.cumulative, 1)
    before[periods.starts[:-1]] = 0
    possible = periods.cumulative > before + 1e-13
    names = np.arange(len(CURVES)).repeat(np.diff(periods.starts))[possible]
    times = source.default_times(names, (before + periods.cumulative)[possible] / 2, date)
    np.testing.assert_allclose(times, periods.end[possible], atol=1e-9)
    np.testing.assert_allclose(source.owed(names, times), np.array(periods[3:])[:, possible], atol=1e-9)


def test_the_last_of_the_month_comes_back_after_february():
    loan = {"obligor_id": "a", "exposure": 4.0, "lgd": 1.0, "pd": 0.1, "amortisation": "linear"}
    book = book_of([loan | {"payments_per_year": 12, "maturity_date": datetime.date(2026, 5, 31)}], [1])
    periods = book.outcomes.periods(0, np.zeros(1, np.int64))
    np.testing.assert_allclose(periods.end * 365, [28, 59, 89, 120])
    assert periods.exposure.tolist() == [4, 3, 2, 1]


def test_a_book_without_payments_before_its_last_date_has_no_outcomes():
    loan = {"obligor_id": "a", "exposure": 4.0, "lgd": 1.0, "pd": 0.1, "amortisation": "linear", "payments_per_year": 1}
    loans = [loan | {"loan_id": "1", "maturity": 3.0}, loan | {"loan_id": "2", "maturity": 1.0}]
    assert book_of(loans, [0.5, 1]).outcomes is None
    assert book_of(loans, [0.5, 1.01]).outcomes is not None


def test_names_with_one_curve_share_its_values():
    loan = {"exposure": 1.0, "lgd": 1.0, "amortisation": "linear", "payments_per_year": 12, "maturity": 9.0}
    loans = [loan | {"obligor_id": f"n{number}", "model": "black_cox", "drift": 0.0, **FIRM} for number in range(50)]
    assert len(book_of(loans, [5]).outcomes.hazards.times) == 59


def test_a_simulated_curve_is_one_error_worse_between_the_dates_too():
    jumps = {"jump_rate": 0.5, "jump_mean": -0.1, "jump_std": 0.1}
    loan = {"obligor_id": "a", "exposure": 4.0, "lgd": 1.0, "model": "merton_jump", "drift": 0.0, **FIRM, **jumps}
    loan |= {"amortisation": "linear", "payments_per_year": 2, "maturity": 2.0}
    book, books = book_of([loan], [2], curves="bridge", paths=4096), []
    with_curve_errors(lambda own: books.append(own) or Figures("", 4.0, *[None] * 9), book)
    usual, worse = (own.outcomes.periods(0, np.zeros(1, np.int64)).cumulative for own in books)
    assert len(usual) == 4
    assert (worse - usual > 1e-4).all() and (worse - usual < np.sqrt(0.25 / 4096) * 1.5).all()
    assert worse[-1] - usual[-1] == pytest.approx(book.default_error[0, 0])
