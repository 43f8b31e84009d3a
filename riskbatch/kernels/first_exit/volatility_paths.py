"""First passage of a firm whose log volatility is the sum of two Ornstein-Uhlenbeck factors, by simulation."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.special import erfcx, exp, normal_cdf

DISTANCE, FAST, SLOW, _DEFAULT, _ROOT, _FIRST, _LAST, STATE_ROWS = range(8)
"""A row of the state holds one number of each path. It starts as ln(value / barrier), the two factors, and zeros."""


class StepRun(NamedTuple):
    """A run of equal steps. The slow factor has mean 0 and the fast one is measured from its level."""

    number: int
    length: float
    growth: float
    """The drift of the value less the barrier's growth."""
    level: float
    fast_decay: float
    slow_decay: float
    fast_loadings: tuple[float, float]
    """On the value's shock and on a second, independent one."""
    slow_loadings: tuple[float, float, float]
    variance: float
    """Of the step in log volatility."""


@inline
def _touched_within(start: float, end: float, share: float) -> float:
    """The probability that a standard Brownian bridge touches 0 in the first `share` of its step."""
    deviation = math.sqrt(share * (1.0 - share)) + 1e-150
    direct, mirror = (
        (start * (1.0 - share) + end * share) / deviation,
        (start * (1.0 - share) - end * share) / deviation,
    )
    tail = 0.5 * exp(-0.5 * direct * direct) * erfcx(abs(mirror) * math.sqrt(0.5))
    reflected = tail if mirror >= 0.0 else exp(-2.0 * start * end) - tail
    return min(1.0, normal_cdf(-direct) + reflected)


@routine
def _draw(random: np.random.Generator, shocks: Floats) -> None:
    """The second half of the paths mirrors the first."""
    pairs = len(shocks) // 2
    for path in range(pairs):
        shocks[path] = random.standard_normal()
        shocks[pairs + path] = -shocks[path]


@routine
def _move_factors(steps: StepRun, shocks: Floats, fast: Floats, slow: Floats) -> None:
    own, second, third = shocks[0], shocks[1], shocks[2]
    fast_own, fast_second = steps.fast_loadings
    slow_own, slow_second, slow_third = steps.slow_loadings
    for path in range(len(fast)):
        fast[path] = steps.fast_decay * fast[path] + fast_own * own[path] + fast_second * second[path]
    for path in range(len(slow)):
        shock = slow_own * own[path] + slow_second * second[path] + slow_third * third[path]
        slow[path] = steps.slow_decay * slow[path] + shock


@inline
def _root_of_deviation(steps: StepRun, factors: float) -> float:
    """The square root of a step's standard deviation."""
    return exp(0.5 * (steps.level + factors)) * math.sqrt(math.sqrt(steps.length))


@routine
def _move_value(steps: StepRun, shocks: Floats, state: Floats) -> None:
    """Follows the factors' move, at the geometric mean of the volatilities before and after it.

    The scales stand for the moves in between, and make the step's moments right to the second order.
    The step's ends are left in `_FIRST` and `_LAST` as distances for a bridge of unit variance.
    """
    distance, fast, slow, root = state[DISTANCE], state[FAST], state[SLOW], state[_ROOT]
    first, last, leverage = state[_FIRST], state[_LAST], steps.fast_loadings[0] + steps.slow_loadings[0]
    shock_scale, variance_scale = exp(steps.variance / 4 - leverage**2 / 8), exp(steps.variance / 2)
    bridge_scale = exp((steps.variance - leverage**2) / 3)
    for path in range(len(distance)):
        last[path] = _root_of_deviation(steps, fast[path] + slow[path])
    for path in range(len(distance)):
        before, after, old = root[path], last[path], distance[path]
        deviation = before * after
        shock = shock_scale * (shocks[path] - 0.5 * leverage) - 0.5 * variance_scale * deviation
        new = old + steps.growth * steps.length + deviation * shock
        # With leverage, a path that visits the barrier does so at another volatility than that of its ends.
        tilt = 0.5 * leverage * (old + new) / deviation
        inverse_root = math.sqrt((1.0 + max(tilt, 0.0)) / (bridge_scale * deviation * (1.0 - min(tilt, 0.0))))
        first[path], last[path] = old * inverse_root / before, new * inverse_root / after
        distance[path], root[path] = max(new, 0.0), after


@kernel
def advance_paths(random: np.random.Generator, steps: StepRun, state: Floats, dates: Floats) -> Floats:
    """Each path's probability of default, as dates by paths. The second half of the paths is antithetic to the first.

    `dates` are counted in steps from the start of the run, and do not move the steps.
    """
    fast, slow, default, first, last = state[FAST], state[SLOW], state[_DEFAULT], state[_FIRST], state[_LAST]
    shocks, values, date = np.zeros((3, len(fast))), np.empty((len(dates), len(fast))), 0
    for path in range(len(fast)):
        state[_ROOT, path] = _root_of_deviation(steps, fast[path] + slow[path])
    for step in range(steps.number):
        for source in range(3 if steps.slow_loadings[2] else 2):
            _draw(random, shocks[source])
        _move_factors(steps, shocks, fast, slow)
        _move_value(steps, shocks[0], state)
        while date < len(dates) and dates[date] <= step + 1:
            share, recorded = dates[date] - step, values[date]
            for path in range(len(default)):
                recorded[path] = default[path] + (1.0 - default[path]) * _touched_within(first[path], last[path], share)
            date += 1
        for path in range(len(default)):
            default[path] += (1.0 - default[path]) * exp(-2.0 * first[path] * max(last[path], 0.0))
    return values
