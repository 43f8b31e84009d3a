"""Claims that pay only inside a corridor which almost every path leaves, on a clock.

The contour integral finds such a value as a small difference of large terms. In the sine series of the density each
term holds the clock's transform at one real point, and the first is nearly the whole value.
"""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.contracts.claims import Claims
from riskbatch.kernels.pricing.images import ALIVE
from riskbatch.models.firm_value.clocks import Clock

_ORDERS = np.arange(1, 129)
_SMALL = 1e-4
"""As a share of the claim's largest payment."""
_ROUNDING = 1e-13


def with_small_values_refined(values: Floats, claims: Claims, clock: Clock, clocks: Floats, variance: Floats) -> Floats:
    """The two rows of expected payoffs and errors, with the series' in place of a small one whose error is larger.

    `clocks` are packed, and `variance` is that of log price in a unit of clock time; both are by claim.
    """
    in_corridor = np.isfinite(claims.upper - claims.lower) & (claims.pieces[:, :, 0] == ALIVE).all(axis=1)
    for row in np.flatnonzero(in_corridor & (values[0] < _SMALL * claims.scale)):
        value, error = _sine_series(claims.take(int(row)), clock, clocks[row], variance[row])
        if error < values[1, row]:
            values[:, row] = value, error
    return values


def _sine_series(claim: Claims, clock: Clock, packed: Floats, variance: float) -> tuple[float, float]:
    width = claim.upper - claim.lower
    frequency = _ORDERS * np.pi / width
    squares = frequency**2 + 0.25
    exponent = clock.log_transform(packed, 0.5 * variance * squares, claim.maturity).real
    paid, size = np.zeros((2, len(_ORDERS)))
    for _, low, high, cash, shares in claim.pieces[claim.pieces[:, 1] < claim.pieces[:, 2]]:
        for slope, amount in ((-0.5, cash), (0.5, shares)):  # The drift of -1/2 tilts the density.
            for end, sign in ((high, 1.0), (low, -1.0)):
                angle, weight = frequency * (end - claim.lower), amount * np.exp(slope * end)
                paid += sign * weight * (slope * np.sin(angle) - frequency * np.cos(angle))
                size += abs(weight) * (0.5 + frequency)
    weights = 2 * np.exp(exponent) / (width * squares)
    # Rounding grows with the exponent, and that of the barriers as the corridor narrows.
    rounding = _ROUNDING * (1 + np.abs(exponent[0])) * (1 + 0.01 / width) * (weights @ size)
    left_out = (weights * size)[len(_ORDERS) // 2 :].sum()
    return float(weights * np.sin(-frequency * claim.lower) @ paid), float(rounding + left_out)
