"""Where the parameters of obligor models are usually found. Those not listed are guessed from their ranges."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from riskbatch.calibration.search.fit import Guess
from riskbatch.calibration.search.parameters import Cells, size_of
from riskbatch.tables.schema import Column

Quoted = Sequence[tuple[str, float, float]]
"""The type, maturity and value of each quote, in order of maturity."""
_RATE, _SMALL_JUMP, _SPEED = Guess(0.02, 1e-4, 0.3), Guess(0.1, 0.02, 0.4), Guess(1.0, 0.3, 3.0)
_USUAL = {
    **dict.fromkeys(("pd", "hazard_rate", "hazard_scale", "prepay_rate", "prepay_probability"), _RATE),
    **dict.fromkeys(("jump_std", "jump_up_mean", "jump_down_mean"), _SMALL_JUMP),
    **dict.fromkeys(("clock_start", "clock_level", "clock_reversion", "pd_horizon"), _SPEED),
    **dict.fromkeys(("fast_r3", "slow_r0", "slow_r1", "fast_v1"), Guess(0.0, -0.005, 0.005)),
    **dict.fromkeys(("drift", "barrier_growth", "rate", "dividend_yield"), Guess(0.02, -0.05, 0.1)),
    **dict.fromkeys(("vol_level", "vol_start"), Guess(-1.4, -2.5, -0.5)),
    **dict.fromkeys(("vol_dispersion", "slow_vol_dispersion"), Guess(0.3, 0.05, 0.8, limit=3.0)),
    "volatility": Guess(0.25, 0.05, 0.6, limit=10.0),
    "jump_rate": Guess(0.5, 0.05, 3.0, limit=100.0),
    "jump_mean": Guess(-0.05, -0.3, 0.1),
    "vol_reversion": Guess(10.0, 2.0, 50.0, limit=1000.0),
}


def obligor_guesses(cells: Cells, quoted: Quoted) -> dict[str, Guess]:
    """A guess for each usual parameter, by name. Amounts of money follow the row's others, and a quoted equity."""
    value, prepay = size_of(cells.get("asset_value")), size_of(cells.get("prepay_barrier"))
    barrier = size_of(cells.get("default_barrier")) or value / 2 or prepay / 4 or 1.0
    value = value or min(2 * barrier, math.sqrt(barrier * prepay) or math.inf)
    claim = size_of(cells.get("claim_mean")) or size_of(cells.get("claim_scale")) or 1.0
    guesses = _USUAL | {
        "asset_value": Guess(value, 1.05 * barrier, 6 * barrier),
        "default_barrier": Guess(barrier, 0.15 * value, 0.95 * value),
        "prepay_barrier": _scaled(value, 2, 1.05, 6),
        "initial_reserve": _scaled(claim, 10, 1, 100),
        "premium_rate": _scaled(claim * (size_of(cells.get("claim_rate")) or 1.0), 1.2, 0.9, 2),
    }
    if cells.get("vol_function") == "stein_stein":
        guesses |= dict.fromkeys(("vol_level", "vol_start", "vol_dispersion"), Guess(0.2, 0.0, 0.6))
    by_type = {kind: value for kind, _, value in quoted}
    if equity := by_type.get("equity_value"):
        guesses["asset_value"] = _scaled(equity + barrier, 1, 0.6, 1.5)
        levered = by_type.get("equity_volatility", 0.4) * equity / (equity + barrier)
        guesses["volatility"] = Guess(levered, levered / 3, 4 * levered, limit=10.0)
    return guesses


def tenor_guesses(column: Column, free: Iterable[str], cells: Cells, quoted: Quoted) -> dict[str, Guess]:
    """A guess for each free tenor, by name, from one curve through the row's own tenors or else its quotes.

    One curve serves all because the tenors constrain each other.
    """
    is_spread, lgd = column.name == "cds_spread", size_of(cells.get("lgd")) or 1 - size_of(cells.get("recovery")) or 1.0
    kind = "cds_spread" if is_spread else "default_probability"
    own = [(kind, tenor, cell) for name, cell in cells.items() if (tenor := column.tenor(name)) and size_of(cell)]
    points = [(0.0, 0.0)]
    for kind, time, value in sorted(own) or quoted or [("yield_spread", 1.0, _RATE.start)]:
        hazard = value * time / (lgd if kind == "cds_spread" else 1.0)
        points.append((time, -math.log1p(-min(value, 0.999)) if kind == "default_probability" else hazard))
    times, hazards = np.transpose(points)
    hazards = np.maximum.accumulate(hazards) + 1e-9 * times
    guesses = {}
    for name in free:
        if tenor := column.tenor(name):
            hazard = float(np.interp(tenor, times, hazards, right=hazards[-1] * tenor / times[-1]))
            start = lgd * hazard / tenor if is_spread else -math.expm1(-hazard)
            guesses[name] = Guess(start, start / 1.5, 1.5 * start, limit=10.0)
    return guesses


def _scaled(size: float, *factors: float) -> Guess:
    return Guess(*(size * factor for factor in factors))
