"""Standard credit default swaps on one discount curve, cut into the pieces that all names share."""

import datetime
from functools import lru_cache

import numpy as np

from riskbatch.kernels.pricing.standard_swaps import Swaps
from riskbatch.models.market.discount import Discount
from riskbatch.models.market.standard_contract import ACCRUAL_A_YEAR, HALF_A_DAY, schedule_to


@lru_cache(maxsize=16)
def swaps_to(maturities: tuple[float, ...], today: datetime.date, discount: Discount) -> Swaps:
    """The swaps to one or more standard maturities, in years and never falling, with a hazard knot at each."""
    schedules = [schedule_to(maturity, today) for maturity in maturities]
    knots, parts = np.union1d(discount.times, maturities), []
    for bounds, payments, _, _ in schedules:
        cuts = np.union1d(bounds.clip(0), knots[knots < bounds[-1]])
        period, factors = np.searchsorted(bounds, cuts[1:]) - 1, discount(cuts)
        coupons = ACCRUAL_A_YEAR * np.diff(bounds) * discount(payments)
        parts.append(
            (
                np.searchsorted(maturities, cuts[1:]),
                np.diff(cuts),
                np.log(factors[:-1] / factors[1:]),
                ACCRUAL_A_YEAR * (cuts[:-1] - bounds[period] + HALF_A_DAY),
                np.where(cuts[1:] == bounds[period + 1], coupons[period] / factors[1:], 0.0),
            )
        )
    segment, width, forward, accrued, coupon = map(np.concatenate, zip(*parts, strict=True))
    return Swaps(
        maturities=np.array(maturities),
        starts=np.cumsum([0, *(len(part[0]) for part in parts)]),
        segment=segment,
        width=width,
        forward=forward,
        accrued=accrued,
        coupon=coupon,
        accrual_a_year=ACCRUAL_A_YEAR,
        settlement_discount=float(discount(np.array(schedules[0].settlement))),
        elapsed=schedules[0].elapsed,
    )
