"""What a job with migration refuses, and what it warns of."""

import re

import pytest

import riskbatch
from tests.portfolio.migration.books import BOND, CURVES, MATRIX, PAYING, PRICES, RATINGS, cells, run

CERTAIN = [*MATRIX[:2], {"from": "C", "A": 0.0, "B": 0.0, "C": 0.0, "D": 1.0}]
REFUSALS = [
    ({"measures": {}}, {}, "inputs.rating_curves needs measures.loss"),
    ({"measures": {}}, {"rating_curves": None, "rating_values": PRICES}, "inputs.rating_values needs measures.loss"),
    ({}, {"transitions": None}, "needs inputs.transitions"),
    ({"horizon": {"years": 1.5}}, {}, "horizon.years = 1.5 is no whole number"),
    ({"horizon": {"years": 2, "step": 1}}, {}, "horizon.step = 1 .*remove it"),
    ({"dependence": {"copula": "structural", "correlation": 0.2}}, {}, "'structural' knows only defaults"),
    ({}, {"portfolios": [{"portfolio_id": "all", "copula": "structural"}]}, "row 1.*knows only defaults"),
    ({}, {"tranches": [{"tranche_id": "t", "attachment": 0.0, "detachment": 0.5}]}, "tranches know only defaults"),
    ({}, {"transitions": [MATRIX[0] | {"A": 0.5}, *MATRIX[1:]]}, "row 1.*sums to"),
    ({}, {"obligors": [PAYING, PAYING | {"obligor_id": "b", "rating": None, "pd": 0.1}]}, "row 2.*rating.*is missing"),
    ({}, {"obligors": [PAYING | {"rating": "Z", "pd": 0.1}]}, "row 1.*not in the input `transitions`.*A, B, C, D"),
    ({}, {"obligors": [PAYING | {"rating": "C", "pd": 0.5}], "transitions": CERTAIN}, "row 1.*can survive"),
    ({}, {"obligors": [PAYING | {"pd": 0.1, "prepay_probability": 0.1}]}, "row 1.*lets the loan prepay"),
    ({}, {"obligors": [PAYING | {"hazard_rate": 0.1, "prepay_rate": 0.1}]}, "row 1.*lets the loan prepay"),
    ({}, {"obligors": [PAYING | {"payments_per_year": 5}]}, "row 1.*1, 2, 3, 4, 6 or 12"),
    ({}, {"obligors": [PAYING | {"maturity": 3650.0}]}, "row 1.*check its unit"),
    ({}, {"obligors": [BOND | {"maturity": 3.0, "payments_per_year": 1}]}, "row 1.*interest_rate.*is missing"),
    ({}, {"rating_curves": None}, "row 1.*has no value at the horizon"),
    ({}, {"rating_curves": CURVES[:1]}, "no curve for B, C"),
    ({}, {"rating_curves": [*CURVES, CURVES[0] | {"rating": "D"}]}, "row 4.*valued by the loan's lgd"),
    ({}, {"rating_curves": [*CURVES, CURVES[0] | {"rating": "Z"}]}, "row 4.*not in the input `transitions`"),
    ({}, {"rating_curves": [*CURVES, CURVES[0] | {"rating": " a"}]}, "row 4.*twice"),
    ({}, {"rating_curves": [*CURVES, CURVES[0] | {"time": 0.0}]}, "row 4.*above 0"),
    ({}, {"rating_curves": [*CURVES, {"rating": "A", "time": 2.0, "zero_rate": 0.1}]}, "row 1.*use one kind"),
    ({}, {"rating_curves": [*CURVES[1:], CURVES[0] | {"zero_rate": 0.1}]}, "row 3.*beside zero_rate"),
    ({}, {"rating_curves": [row | {"spread": -900.0} for row in CURVES]}, "row 1.*no finite value"),
    ({}, {"rating_values": PRICES[1:2]}, "row 1.*no price in `rating_values` for A, C"),
    ({}, {"rating_values": [*PRICES, PRICES[0] | {"rating": "D"}]}, "row 4.*valued by the loan's lgd"),
    ({}, {"rating_values": [*PRICES, PRICES[0]]}, "(?s)row (1|4).*twice"),
    ({}, {"rating_values": [*PRICES, PRICES[0] | {"obligor_id": "b"}]}, "row 4.*matches no row"),
    ({}, {"rating_values": [*PRICES, PRICES[0] | {"loan_id": "7"}]}, "row 4.*no loan of this obligor"),
    ({}, {"rating_values": [row | {"price": 100 * row["price"]} for row in PRICES]}, 'row 1.*price = "percent"'),
]


@pytest.mark.filterwarnings("ignore:.*beyond 100% a year")
@pytest.mark.parametrize(("settings", "inputs", "message"), REFUSALS)
def test_refusals(settings, inputs, message):
    with pytest.raises(riskbatch.InputError, match=message):
        run(settings, **inputs)


REVERSED = [{name: row[name] for name in ("from", *RATINGS[::-1], "D")} for row in MATRIX]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"transitions": REVERSED}, "probably reversed"),
        ({"rating_values": [row | {"price": 0.1 + row["price"] / 4} for row in PRICES]}, "row 1.*or in default"),
        ({"obligors": [PAYING | {"interest_rate": 5.0}]}, 'row 1.*interest_rate = "percent"'),
        ({"rating_curves": [row | {"spread": 100 * row["spread"]} for row in CURVES]}, 'spread = "percent"'),
    ],
)
def test_warnings(inputs, message, recwarn):
    run(**inputs)
    assert any(re.search(message, str(warning.message)) for warning in recwarn)


@pytest.mark.filterwarnings("error")
def test_loans_that_mature_or_are_in_default_need_no_values():
    loans = [BOND | {"maturity": 0.5}, BOND | {"obligor_id": "b", "rating": "D"}, BOND | {"obligor_id": "c"}]
    loans[2] |= {"rating": "C", "maturity": 0.1}
    results = run(obligors=loans, rating_curves=None, transitions=CERTAIN)
    assert cells(results, "summary", "reference_value") == [300]
    assert cells(results, "summary", "expected_loss") == pytest.approx([60 * (3 - 0.95**0.5)])


def test_a_portfolio_that_lacks_prices_is_rejected_alone():
    loans = [BOND | {"portfolio_id": portfolio} for portfolio in "pq"]
    prices = [row | {"portfolio_id": "p"} for row in PRICES] + [PRICES[0] | {"portfolio_id": "q"}]
    with pytest.warns(UserWarning, match="rejected"):
        results = run({"output": {"on_error": "reject"}}, obligors=loans, rating_values=prices, rating_curves=None)
    assert cells(results, "summary", "portfolio_id") == ["p"]
