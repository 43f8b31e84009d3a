"""Options to buy protection on a tranche of a `birth` pool, from the backward equation in count and speed."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.job.settings import TIME_SLACK, Settings
from riskbatch.kernels.pricing.birth import step_back
from riskbatch.models.market.discount import Discount
from riskbatch.pools.pool import Pool
from riskbatch.portfolio.estimates import Estimate
from riskbatch.portfolio.tranches.legs import leg_weights
from riskbatch.portfolio.tranches.pricing import Deal

TOLERANCE = 1e-5
"""As a share of the tranche's notional."""
_NODE_GAP, _STEPS_A_YEAR, _FEWEST_STEPS = 0.04, 12, 6
_MOST_WORK = 1e9
_DEVIATIONS = 4.5


class _Option(NamedTuple):
    expiry: float
    schedule: Floats
    """The payment dates after the expiry, counted from it."""
    flows: Floats
    """The protection buyer's net flows, discounted to the expiry, by count at the expiry and at each date."""


def option_prices(pool: Pool, deal: Deal, settings: Settings) -> tuple[Estimate, list[str]]:
    """By tranche, the option's value as a share of its notional, or NaN where there is none; and warnings."""
    prices, errors = np.full((2, len(deal.tranche_ids)), np.nan)
    tolerance = settings.method.tolerance or TOLERANCE
    for tranche in np.flatnonzero(~np.isnan(deal.option_expiry)):
        option = _option(pool, deal, int(tranche), settings)
        discount = math.exp(-settings.market.rate * option.expiry)
        prices[tranche], errors[tranche] = discount * np.array(_refined(pool, option, tolerance / discount))
    warnings = [
        f"the option on tranche {name!r} did not reach the tolerance {tolerance:g}; see option_price_error"
        for name in deal.tranche_ids[errors > tolerance]
    ]
    return Estimate(prices, errors[None]), warnings


def _option(pool: Pool, deal: Deal, tranche: int, settings: Settings) -> _Option:
    request, expiry = deal.request, deal.option_expiry[tranche]
    bottom, top = request.tranche_bounds[:, tranche]
    schedule = settings.horizon.dates(request.dates[request.tranche_ends[tranche]]) - expiry
    schedule = schedule[schedule > TIME_SLACK]
    lost = np.clip(((1 - pool.recovery) * pool.defaulted_shares - bottom) / (top - bottom), 0, 1)
    down = np.clip((pool.recovery * pool.defaulted_shares - (1 - top)) / (top - bottom), 0, 1)
    left = 1 - lost - down * request.recovery_writes_down
    protection, annuity, annuity_start = leg_weights(schedule, settings.pricing, Discount.flat(settings.market.rate))
    # Losses before the expiry are not compensated.
    protection, annuity = np.append(-protection.sum(), protection), np.append(annuity_start, annuity)
    return _Option(
        expiry, schedule, np.outer(protection, lost) - deal.running_spread[tranche] * np.outer(annuity, left)
    )


def _refined(pool: Pool, option: _Option, tolerance: float) -> tuple[float, float]:
    """Halves the grid until the extrapolation from the last two moves the value by less than the tolerance."""
    fineness, (coarse, _) = 1, _mean_payoff(pool, option, 1)
    while True:
        fineness *= 2
        fine, work = _mean_payoff(pool, option, fineness)
        error = abs(fine - coarse) / 3
        if (error <= tolerance and fineness > 2) or 4 * work > _MOST_WORK:
            return max(fine + (fine - coarse) / 3, 0.0), error
        coarse = fine


def _mean_payoff(pool: Pool, option: _Option, fineness: int) -> tuple[float, float]:
    """The value on one grid, and the cells times steps that it took."""
    speeds = _speeds(pool, option.expiry + option.schedule[-1], fineness)
    drifts, rates = _drifts(pool, speeds), pool.default_rates
    lengths = np.diff(option.schedule, prepend=0.0)
    steps = fineness * np.ceil(_STEPS_A_YEAR * lengths - TIME_SLACK).astype(np.int64)
    values = np.zeros((pool.names + 1, len(speeds)))
    for date in reversed(range(len(lengths))):
        values += option.flows[date + 1, :, None]
        step_back(values, rates, speeds, drifts, lengths[date], steps[date])
    values = np.maximum(values + option.flows[0, :, None], 0.0)
    last_steps = fineness * max(_FEWEST_STEPS, math.ceil(2 * _STEPS_A_YEAR * option.expiry))
    step_back(values, rates, speeds, drifts, option.expiry, last_steps)
    near = np.argsort(np.abs(speeds - pool.clock_start))[:3]
    today = np.polynomial.Polynomial.fit(speeds[near], values[0, near], 2)(pool.clock_start)
    return float(today), float(values.size * (steps.sum() + last_steps))


def _speeds(pool: Pool, horizon: float, fineness: int) -> Floats:
    """Nodes that crowd at 0, where the speed may linger, and thin out far above its mean."""
    elapsed = -math.expm1(-pool.clock_reversion * horizon) / pool.clock_reversion
    typical = max(pool.clock_start, pool.clock_level * pool.clock_reversion * elapsed) or 1.0
    farthest = math.sqrt(2 * typical) + _DEVIATIONS * pool.clock_volatility * math.sqrt(elapsed / 2)
    gaps = math.ceil(math.asinh(farthest / math.sqrt(typical)) / _NODE_GAP)
    return typical * np.sinh(_NODE_GAP / fineness * np.arange(gaps * fineness + 1)) ** 2


def _drifts(pool: Pool, speeds: Floats) -> Floats:
    """Central differences as rates of moving down and up. At both ends the speed only drifts inwards."""
    gaps = np.diff(speeds)
    below, above = gaps[:-1], gaps[1:]
    pull, spread = pool.clock_reversion * (pool.clock_level - speeds), pool.clock_volatility**2 * speeds[1:-1]
    down = (spread - pull[1:-1] * above) / (below * (below + above))
    up = (spread + pull[1:-1] * below) / (above * (below + above))
    return np.array([[0.0, *down, max(-pull[-1], 0.0) / gaps[-1]], [pull[0] / gaps[0], *up, 0.0]])
