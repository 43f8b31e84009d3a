"""Shocks where ratings migrate give the figures of a book edited by hand, and say what they pass by."""

import pytest

from tests.portfolio.migration.books import CURVES, PAYING, PRICES, RATINGS, ZERO_RATES, cells, run

OWN_PD = PAYING | {"pd": 0.02}
BOTH = {"obligors": [PAYING, PAYING | {"obligor_id": "b"}], "rating_values": PRICES}
SCALE = [{"rating": rating, "pd": 0.1} for rating in RATINGS]


def shock(target, operation, value, **filters):
    return {"scenario": "s", "target": target, "operation": operation, "value": str(value), **filters}


def each(rows, name, change):
    return [row | {name: change(row[name])} for row in rows]


def assert_same(shocked, by_hand):
    for table, name in (("summary", "reference_value"), ("summary", "expected_loss"), ("risk", "expected_shortfall")):
        assert cells(shocked, table, name, "s") == pytest.approx(cells(by_hand, table, name))
    assert cells(shocked, "summary", "expected_loss", "s") != cells(shocked, "summary", "expected_loss")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("row", "inputs", "edited"),
    [
        (shock("pd", "scale", 3), {"obligors": [OWN_PD]}, {"obligors": [OWN_PD | {"pd": 0.06}]}),
        (shock("ratings.pd", "scale", 2), {"ratings": SCALE}, {"ratings": each(SCALE, "pd", lambda pd: 2 * pd)}),
        (shock("rating", "set", "C"), {}, {"obligors": [PAYING | {"rating": "C"}]}),
        (shock("interest_rate", "shift", 0.01), {}, {"obligors": [PAYING | {"interest_rate": 0.06}]}),
        (shock("spread", "scale", 2), {}, {"rating_curves": each(CURVES, "spread", lambda spread: 2 * spread)}),
        (shock("spread", "set", 0.1, rating="c"), {}, {"rating_curves": [*CURVES[:2], CURVES[2] | {"spread": 0.1}]}),
        (
            shock("spread", "shift", 0.01),
            {"rating_curves": ZERO_RATES},
            {"rating_curves": each(ZERO_RATES, "zero_rate", lambda rate: rate + 0.01)},
        ),
        (
            shock("zero_rate", "shift", 0.01),
            {"discount_curve": [{"time": 1.0, "zero_rate": 0.02}]},
            {"discount_curve": [{"time": 1.0, "zero_rate": 0.03}]},
        ),
        (
            shock("price", "scale", 0.9),
            {"rating_values": PRICES},
            {"rating_values": each(PRICES, "price", lambda price: 0.9 * price)},
        ),
    ],
)
def test_a_shock_is_the_book_edited_by_hand(row, inputs, edited):
    assert_same(run(scenarios=[row], **inputs), run(**inputs | edited))


def test_a_new_horizon_takes_no_step_along():
    assert_same(run(scenarios=[shock("horizon.years", "set", 2)]), run({"horizon": {"years": 2}}))


def test_a_new_rating_moves_a_row_with_its_own_pd_and_says_that_the_pd_stays():
    with pytest.warns(UserWarning, match="1 row.*keep a default probability of their own"):
        shocked = run(obligors=[OWN_PD], scenarios=[shock("rating", "set", "C")])
    assert_same(shocked, run(obligors=[OWN_PD | {"rating": "C"}]))


@pytest.mark.parametrize(
    ("row", "inputs", "message"),
    [
        (shock("spread", "scale", 2), BOTH, "1 loan.*for which shock price"),
        (shock("price", "scale", 0.9), BOTH, "1 loan.*for which shock spread"),
        (shock("market.rate", "shift", 0.01), {"rating_curves": ZERO_RATES}, "shock rating_curves.zero_rate"),
        (shock("spread", "scale", 1.1), {"rating_curves": [*CURVES[:2], ZERO_RATES[2]]}, "1 row.*other kind of rate"),
    ],
)
def test_values_that_a_shock_passes_by_warn(row, inputs, message):
    with pytest.warns(UserWarning, match=f"UNSHOCKED.*{message}"):
        run(scenarios=[row], **inputs)
