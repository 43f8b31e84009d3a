"""Shocks to standard contracts."""

import pytest

from tests.models.market import plain_swaps
from tests.models.market.test_standard_swaps import NAME, TODAY, run


def test_a_shock_to_spreads_says_that_it_leaves_upfronts():
    shock = {"scenario": "s", "target": "cds_spread", "operation": "scale", "value": "1.2"}
    with pytest.warns(UserWarning, match="shock cds_upfront"):
        run([NAME | {"cds_spread_1y": 0.01, "cds_upfront_5y": 0.02, "cds_coupon": 0.01}], {"scenarios": [shock]})


@pytest.mark.parametrize(("tenor", "shift"), [(0.5, 0.25), (3.0, 1.0), (4.25, -2.0)])
def test_a_shock_to_a_dated_standard_tranche_moves_its_tenor(tenor, shift):
    shock = {"scenario": "s", "target": "tranches.maturity", "operation": "shift", "value": str(shift)}

    def prices(**term):
        inputs = {"tranches": [{"tranche_id": "t", "attachment": 0.0, "detachment": 1.0} | term], "scenarios": [shock]}
        return run([NAME | {"hazard_rate": 0.02}], inputs, horizon={"years": 6})["tranche_prices"]

    assert prices(maturity_date=plain_swaps.maturity_of(TODAY, round(12 * tenor))) == prices(maturity=tenor)
