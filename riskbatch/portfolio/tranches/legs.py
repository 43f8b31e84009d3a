"""The legs of a tranche under each convention, as fixed weights of its mean shares lost and left."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.job.settings import TIME_SLACK, Pricing
from riskbatch.models.market.discount import Discount
from riskbatch.models.market.standard_contract import ACCRUAL_A_YEAR, HALF_A_DAY, Schedule
from riskbatch.portfolio.estimates import Estimate

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class LegWeights(NamedTuple):
    """The legs as weights of the shares lost and left: by date, and then by tranche if there are several."""

    protection: Floats
    annuity: Floats
    annuity_start: Floats
    """The weight of the share left at time 0, which is 1 unless a name has just defaulted."""

    @property
    def protection_start(self) -> Floats:
        """The weight of a share lost at time 0, which is paid at once and stays in the shares lost at all dates."""
        return 1 - self.protection.sum(axis=0)

    def annuity_of(self, left: Estimate) -> Estimate:
        """By tranche, the value of a spread of 1 on the shares left, which are by date and tranche."""
        earned, deviations = ((part * self.annuity).sum(axis=-2) for part in left)
        return Estimate(earned + self.annuity_start, deviations)


def leg_weights(schedule: Floats, pricing: Pricing, discount: Discount) -> LegWeights:
    """The weights at each date of a schedule of plain periods, under `period_end` or else by the midpoint rule."""
    periods = np.diff(schedule, prepend=0.0)
    early = 0.0 if pricing.convention == "period_end" else 0.5
    loss_discount, coupon_discount = discount(np.array([schedule - early * periods, schedule]))
    coupons = periods * coupon_discount
    annuity = (1 - early) * coupons + early * np.append(coupons[1:], 0.0)
    return LegWeights(loss_discount - np.append(loss_discount[1:], 0.0), annuity, early * coupons[0])


def standard_leg_weights(schedule: Schedule, discount: Discount) -> LegWeights:
    """The weights at the end of each period of a standard contract, whose shares are linear in time between those.

    The legs are valued at settlement, and the annuity is clean.
    """
    bounds, knots = schedule.bounds, np.array(discount.times)
    # D is one exponential between cuts, which the quadrature integrates to the last digit.
    cuts = np.union1d(bounds.clip(0), knots[knots < bounds[-1]])
    period, halves = np.searchsorted(bounds, cuts[1:]) - 1, np.diff(cuts)[:, None] / 2
    times = cuts[:-1, None] + halves * (1 + _NODES)
    settled = discount(np.array(schedule.settlement))
    shares = halves * _WEIGHTS * discount(times) / (settled * np.diff(bounds.clip(0))[period, None])
    accrued = ACCRUAL_A_YEAR * (times - bounds[period, None] + HALF_A_DAY)
    on_loss, on_exit = (np.bincount(period, paid.sum(axis=1)) for paid in (shares, shares * accrued))
    coupons = ACCRUAL_A_YEAR * np.diff(bounds) * discount(schedule.payments) / settled
    return LegWeights(
        -np.diff(on_loss, append=0.0), coupons + np.diff(on_exit, append=0.0), on_exit[0] - schedule.elapsed
    )


def legs_on_dates(dates: Floats, schedules: Sequence[Floats], weights: Sequence[LegWeights]) -> LegWeights:
    """The weights of several schedules, each given on its own dates, by date and schedule. `dates` has them all."""
    protection, annuity = np.zeros((2, len(dates), len(schedules)))
    annuity_start = np.zeros(len(schedules))
    for own, (schedule, legs) in enumerate(zip(schedules, weights, strict=True)):
        rows = positions_among(dates, schedule)
        protection[rows, own], annuity[rows, own], annuity_start[own] = legs
    return LegWeights(protection, annuity, annuity_start)


def positions_among(dates: Floats, wanted: Floats) -> Integers:
    """The place of each wanted time among the rising `dates`, to within rounding."""
    return np.minimum(np.searchsorted(dates, wanted - TIME_SLACK), len(dates) - 1)
