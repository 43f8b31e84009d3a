"""The callable bond of a firm without jumps, from its exit probabilities."""

from collections.abc import Callable

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.contracts.claims import Claims, claim_prices
from riskbatch.contracts.interface import Prices
from riskbatch.models.firm_value.firm import Corridor
from riskbatch.tables.rows import Parameters

DefaultProbabilities = Callable[[Integers, Corridor, Floats], Floats]
"""For some rows and their firms, the probabilities of default at rows by times."""

_FIRST_STEP, _LAST_NODE, _HALVINGS = 0.2, 3.0, 8
_AGREEMENT, _EXIT_ACCURACY = 1e-10, 1e-11


def _nodes(halving: int) -> tuple[Floats, Floats]:
    """The shares of the maturity, and their weights, that a halving adds to the tanh-sinh rule."""
    step = _FIRST_STEP / 2**halving
    count = round(_LAST_NODE / step)
    places = step * (np.arange(1 - count, count, 2) if halving else np.arange(-count, count + 1))
    odds = np.exp(np.pi * np.sinh(places))
    return odds / (1 + odds), step * np.pi * np.cosh(places) * odds / (1 + odds) ** 2


def bond_prices(parameters: Parameters, claims: Claims, volatility: Floats, exits: DefaultProbabilities) -> Prices:
    """Each callable bond's price and error, for a face value of 1.

    It is the riskless bond, plus the integral over time of what the exits until then have changed.
    """
    rate, coupon, recovery, maturity = (parameters[name] for name in ("rate", "coupon", "recovery", "maturity"))
    firms = np.array([-claims.lower, claims.upper, claims.carry - 0.5 * volatility**2]) / volatility
    rows = np.arange(len(rate))
    integral, change = np.zeros(len(rate)), np.zeros(len(rate))
    loss = (1 - recovery) * exits(rows, Corridor(*firms), maturity[:, None].copy())[:, 0]
    for halving in range(_HALVINGS + 1):
        shares, weights = _nodes(halving)
        times, own = maturity[rows, None] * shares, Corridor(*np.ascontiguousarray(firms[:, rows]))
        flows = (rate * recovery - coupon)[rows, None] * exits(rows, own, times)
        flows += (rate - coupon)[rows, None] * exits(rows, own.mirrored(), times)
        added = maturity[rows] * (np.exp(-rate[rows, None] * times) * flows * weights).sum(axis=1)
        change[rows], integral[rows] = np.abs(added - 0.5 * integral[rows]), added + 0.5 * integral[rows]
        if halving:
            rows = rows[change[rows] > _AGREEMENT]
            if not len(rows):
                break
    annuity = np.where(rate == 0, maturity, -np.expm1(-rate * maturity) / rate)
    values = np.exp(-rate * maturity) * (1 - loss) + coupon * annuity + integral
    values = np.where(claims.touched, paid_at_once(claims), values)
    return claim_prices(claims, values, change + _EXIT_ACCURACY * (1 + coupon * annuity), 1.0)


def paid_at_once(claims: Claims) -> Floats:
    """What each bond that is at or beyond a barrier today pays now, for a face value of 1."""
    _, low, high, cash, _ = claims.pieces.T
    return (cash * (low < high)).sum(axis=0)
