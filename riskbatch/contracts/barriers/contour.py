"""Claims from the transform of log price, for models in which E exp(y) = 1.

On a clock, y is a Brownian motion with drift -1/2. A claim's Laplace transform in clock time, at (w^2 - 1/4) / 2, is
a sum of exponentials in w; inverting it under the expectation puts the clock's transform into the integrand. A call or
put has one such term, which is its Fourier integral under any model.
"""

import math
from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.contracts.claims import Claims
from riskbatch.kernels.pricing.images import ALIVE, DOWN, UP
from riskbatch.kernels.pricing.price_contour import contour_values

BEND = math.pi / 8
"""Halfway to the angle beyond which a Gaussian transform grows."""


def _payment_at(piece: Floats, start: Floats | float) -> tuple[Floats, Floats]:
    _, low, high, cash, shares = piece
    inside = (low <= start) & (start < high)
    return np.where(inside, cash, 0.0), np.where(inside, shares * np.exp(start), 0.0)


def _edge_terms(piece: Floats, start: Floats | float) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Distance and pole weights of what each end of the piece adds to the payment at `start`."""
    _, low, high, cash, shares = piece
    for end, sign in ((low, 1.0), (high, -1.0)):
        if (exists := np.isfinite(end) & (low < high)).any():
            end = np.where(exists, end, start)
            above, weight = end > start, np.where(exists, sign * np.exp(0.5 * (start - end)), 0.0)
            money, stock = weight * cash, weight * shares * np.exp(end)
            yield np.abs(end - start), np.where(above, stock, -money), np.where(above, money, -stock)


def _terms(claims: Claims) -> Iterator[tuple[float, Floats, Floats, Floats]]:
    """A claim is its untouched payoff, plus from each barrier the difference that a touch makes."""
    for piece in claims.pieces.transpose(1, 2, 0):
        alive = piece[0] == ALIVE
        for distance, first, second in _edge_terms(piece, 0.0):
            yield ALIVE, distance, alive * first, alive * second
        for side, barrier in ((DOWN, claims.lower), (UP, claims.upper)):
            start = np.where(np.isfinite(barrier), barrier, 0.0)
            weight = np.isfinite(barrier) * np.exp(-0.5 * start) * ((piece[0] == side) * 1.0 - alive)
            if weight.any():
                payment = np.add(*_payment_at(piece, start))
                for distance, first, second in ((np.zeros(len(start)), payment, payment), *_edge_terms(piece, start)):
                    yield side, distance + np.abs(start), weight * first, weight * second


def contour_claims(
    claims: Claims, kind: int, models: Floats, angle: Floats | float = BEND, reach: Floats | float = 0.0
) -> Floats:
    """Two rows by claims: the expected payoffs, undiscounted and in money, and their errors.

    `kind` and `models` are as in `riskbatch.kernels.pricing.price_transforms`. Only a clock's transform is symmetric in
    w; other models take calls and puts alone.
    """
    found = list(_terms(claims))
    terms = np.zeros((len(claims.lower), len(found), 4))
    for term, cells in zip(found, terms.transpose(1, 2, 0), strict=True):
        cells[0], cells[1], cells[2], cells[3] = term
    side = np.where(log_strike(claims) > 0, 1.0, -1.0)
    paths = np.column_stack(np.broadcast_arrays(claims.maturity, claims.lower, claims.upper, angle, side, reach))
    values = contour_values(kind, models, terms, paths)
    for piece in claims.pieces.transpose(1, 2, 0):
        cash, stock = (piece[0] == ALIVE) * np.array(_payment_at(piece, 0.0))
        values += cash + stock, 1e-15 * (np.abs(cash) + np.abs(stock))
    return values


def log_strike(claims: Claims) -> Floats:
    """ln(strike / forward) of each claim, which must be a call or a put."""
    low, high = claims.pieces[:, 0, 1], claims.pieces[:, 0, 2]
    return np.where(np.isfinite(low), low, high)
