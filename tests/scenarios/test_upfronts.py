"""Shocks to names that quote some tenors as upfronts."""

import pytest

from tests.models.market.test_standard_swaps import NAME, run


def test_a_shock_to_spreads_says_that_it_leaves_upfronts():
    shock = {"scenario": "s", "target": "cds_spread", "operation": "scale", "value": "1.2"}
    with pytest.warns(UserWarning, match="shock cds_upfront"):
        run([NAME | {"cds_spread_1y": 0.01, "cds_upfront_5y": 0.02, "cds_coupon": 0.01}], {"scenarios": [shock]})
