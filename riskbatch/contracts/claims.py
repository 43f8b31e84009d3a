"""Barrier contracts as claims on log price: what each pays if no barrier is touched, and after each touch."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.contracts.interface import Prices, solved
from riskbatch.kernels.pricing.images import ALIVE, DOWN, UP
from riskbatch.tables.rows import Finding, Parameters


class Payment(NamedTuple):
    """Pays `cash` and `shares` at maturity if the path's fate is `when` and the price ends in [low, high)."""

    when: int
    low: Floats | float = 0.0
    high: Floats | float = math.inf
    cash: Floats | float = 0.0
    shares: Floats | float = 0.0


def _call(terms: Parameters) -> list[Payment]:
    return [Payment(ALIVE, low=terms["strike"], cash=-terms["strike"], shares=1.0)]


def _put(terms: Parameters) -> list[Payment]:
    return [Payment(ALIVE, high=terms["strike"], cash=terms["strike"], shares=-1.0)]


def _bonus_certificate(terms: Parameters) -> list[Payment]:
    bonus = terms["bonus_level"]
    return [Payment(ALIVE, high=bonus, cash=bonus), Payment(ALIVE, low=bonus, shares=1.0), Payment(DOWN, shares=1.0)]


def _corridor_certificate(terms: Parameters) -> list[Payment]:
    bonus = terms["bonus_level"]
    reverse = np.where(np.isnan(terms["reverse_level"]), 2 * terms["spot"], terms["reverse_level"])
    capped = np.maximum(reverse - bonus, 0.0)
    long = [Payment(DOWN, high=bonus, shares=1.0), Payment(DOWN, low=bonus, cash=bonus)]
    short = [Payment(UP, high=capped, cash=bonus), Payment(UP, capped, reverse, cash=reverse, shares=-1.0)]
    return [Payment(ALIVE, cash=bonus), *long, *short]


PAYOFFS: dict[str, Callable[[Parameters], list[Payment]]] = {
    "call": _call,
    "put": _put,
    "digital": lambda terms: [Payment(ALIVE, low=np.nan_to_num(terms["strike"]), cash=1.0)],
    "barrier_call": _call,
    "barrier_put": _put,
    "first_touch_up": lambda terms: [Payment(UP, cash=1.0)],
    "first_touch_down": lambda terms: [Payment(DOWN, cash=1.0)],
    "step_barrier_call": _call,
    "bonus_certificate": _bonus_certificate,
    "corridor_certificate": _corridor_certificate,
    # Paid at the touch, not at maturity, by the solvers that price it.
    "callable_bond": lambda terms: [
        Payment(ALIVE, cash=1.0),
        Payment(DOWN, cash=terms["recovery"]),
        Payment(UP, cash=1.0),
    ],
}


class Claims(NamedTuple):
    """Barrier claims by row, in y: the log price less today's and less the barriers' growth.

    An absent barrier is infinitely far.
    """

    pieces: Floats
    """Rows by pieces by (when, low, high, cash, shares); a piece pays cash + shares exp(y)."""
    lower: Floats
    upper: Floats
    carry: Floats
    """The rate at which E exp(y) grows."""
    maturity: Floats
    touched: Flags
    """The price is beyond a barrier today. Such a claim holds what remains after the touch, and has no barriers."""

    def take(self, rows: Integers | int) -> "Claims":
        """The claims of these rows."""
        return Claims(*(values[rows] for values in self))  # type: ignore[arg-type]

    @property
    def scale(self) -> Floats:
        """The size of each claim's largest payment, in money."""
        return np.abs(self.pieces[:, :, 3:]).max(axis=(1, 2))


def log_barriers(parameters: Parameters) -> tuple[Floats, Floats]:
    """ln(barrier / spot) of the lower and the upper barrier, infinite where there is none."""
    spot = parameters["spot"]
    lower, upper = (np.log(parameters.get(f"{side}_barrier", np.nan) / spot) for side in ("lower", "upper"))
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def claims_of(contract: str, parameters: Parameters) -> Claims:
    """The checked rows of one kind of contract as claims on log price."""
    spot, maturity, (lower, upper) = parameters["spot"], parameters["maturity"], log_barriers(parameters)
    carry = parameters["rate"] - parameters["dividend_yield"]
    growth = parameters.get("barrier_growth", carry)
    fate = np.where(lower >= 0, DOWN, np.where(upper <= 0, UP, ALIVE))
    touched, level = fate != ALIVE, spot * np.exp(growth * maturity)
    lower[touched], upper[touched] = -np.inf, np.inf
    payoff = PAYOFFS[contract](parameters)
    pieces = np.empty((len(spot), len(payoff), 5))
    for piece, cells in zip(payoff, pieces.transpose(1, 2, 0), strict=True):
        low, high = np.log(piece.low / level), np.log(piece.high / level)
        if piece.when == ALIVE:
            low, high = np.maximum(low, lower), np.minimum(high, upper)
        high = np.where(touched & (fate != piece.when), low, high)
        cells[0], cells[1], cells[2] = np.where(touched, ALIVE, piece.when), low, np.maximum(high, low)
        cells[3], cells[4] = piece.cash, piece.shares * level
    return Claims(pieces, lower, upper, carry - growth, maturity, touched)


def touch_warning(touched: Flags) -> Finding:
    """The warning for the rows whose price is at or beyond a barrier today."""
    return Finding(touched, "spot", "is at or beyond a barrier, so the contract is priced as touched today")


def claim_prices(claims: Claims, values: Floats, errors: Floats, discount: Floats | float) -> Prices:
    """The discounted `values` and `errors` as prices, with a warning for the claims that are touched today.

    No claim pays less than 0, so a value below it becomes 0 with an error of that size at least.
    """
    prices = solved(discount * np.maximum(values, 0.0), discount * np.maximum(errors, -values), discount * claims.scale)
    prices.warnings.append(touch_warning(claims.touched))
    return prices
