"""First passage of correlated firms. A firm's path is bisected only where it could come near the barrier.

Node 1 is the whole of the clock's time, and the halves of node n are 2n and 2n + 1; the leaves are the steps. Each
node's draw is keyed by its number, so leaving out a node changes no other draw.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.special import exp
from riskbatch.kernels.simulation.exits import COMMON_PATH, FIRMS, Candidates, CommonDraws
from riskbatch.kernels.simulation.keyed_draws import Key, normal_quantile, subkey, uniform
from riskbatch.kernels.simulation.tilting import Aims

_OUT_OF_REACH = 21.0  # a stretch whose chance of a touch is below exp(-this) is not looked into
_LARGEST_PUSH = 8.0
_TRIALS, _PLAIN_TRIALS = 48, 4


class Firms(NamedTuple):
    """By firm, with distances and drifts in units of the volatility."""

    distance: Floats
    drift: Floats
    loading: Floats
    matures: Flags  # such a firm is a candidate also if it survives
    share: Floats  # of the paths that aim at a giant, those that make this firm default


class Bisections(NamedTuple):
    """On a clock that reads 1 at the horizon. All but `times` are by node."""

    times: Floats
    first: Integers
    last: Integers
    share: Floats  # of the node's time that its first half takes
    spread: Floats  # of a Brownian bridge at the end of that half


@inline
def _fill_common_path(steps: Bisections, key: Key, end: float, common: Floats, dips: Floats) -> None:
    """The common Brownian motion, and by node how far at most it falls below its chord."""
    leaves = len(common) - 1
    for node in range(leaves):
        dips[node] = normal_quantile(uniform(key, node))
    common[0], common[leaves] = 0.0, end
    for node in range(1, leaves):
        first, last = steps.first[node], steps.last[node]
        dips[node] *= -steps.spread[node]
        common[(first + last) >> 1] = common[first] + steps.share[node] * (common[last] - common[first]) - dips[node]
    for node in range(leaves - 1, 0, -1):
        dips[node] = max(dips[node], 0.0) + max(dips[2 * node], dips[2 * node + 1])


@inline
def _touch_share(key: Key, start: float, end: float, length: float) -> float:
    """When in its step a bridge first touches; the odds of that share are inverse Gaussian."""
    ratio = max(abs(end), 1e-12 * start) / start
    term = normal_quantile(uniform(key, 1)) ** 2 * length / (2.0 * start * start)
    inverse_odds = ratio + term + math.sqrt(term * (term + 2.0 * ratio))
    if uniform(key, 2) * (inverse_odds + ratio) > inverse_odds:
        inverse_odds = ratio * ratio / inverse_odds
    return 1.0 / (1.0 + inverse_odds)


@routine
def _first_touch(steps: Bisections, key: Key, loading: float, common: Floats, dips: Floats, values: Floats) -> float:
    """The time of the touch, or infinity. `values` holds the distances at both ends and is filled as needed."""
    leaves, own, node = len(common) - 1, math.sqrt(1.0 - loading * loading), 1
    while node:
        first, last = steps.first[node], steps.last[node]
        start, end, length = values[first], values[last], steps.times[last] - steps.times[first]
        dip = loading * dips[node]
        if min(start, end) <= dip or 2.0 * (start - dip) * (end - dip) < _OUT_OF_REACH * length:
            if node < leaves:
                middle, share = (first + last) >> 1, steps.share[node]
                bow = common[middle] - common[first] - share * (common[last] - common[first])
                noise = own * steps.spread[node] * normal_quantile(uniform(key, node))
                values[middle] = start + share * (end - start) + loading * bow + noise
                node *= 2
                continue
            leaf = subkey(key, node)
            if uniform(leaf, 0) < exp(-2.0 * start * end / length):
                return steps.times[first] + length * _touch_share(leaf, start, end, length)
        while node & 1:
            node >>= 1
        node += node > 0
    return math.inf


@routine
def _forced_touch(
    steps: Bisections, key: Key, loading: float, drift: float, common: Floats, dips: Floats, values: Floats
) -> tuple[float, float]:
    """The time of a touch that is made to happen, and an unbiased estimate of its chance given the common path.

    Most of several trials are pushed to end where paths that touch mostly do. One that touches is kept, in proportion
    to its weight. `values` starts with the firm's distance.
    """
    own, plain, total, kept = math.sqrt(1.0 - loading * loading), _PLAIN_TRIALS / _TRIALS, 0.0, math.inf
    push = min(max(values[0] + min(drift, values[0]), 0.0) / own, _LARGEST_PUSH) if own > 0.0 else 0.0
    for trial in range(_TRIALS):
        draws, pushed = subkey(key, -2 - trial), trial - _PLAIN_TRIALS
        shock = normal_quantile(uniform(draws, 0))
        if pushed >= 0:
            shock = normal_quantile((pushed + uniform(draws, 0)) / (_TRIALS - _PLAIN_TRIALS)) - push
        values[-1] = values[0] + drift + own * shock
        touch = _first_touch(steps, draws, loading, common, dips, values)
        if touch < math.inf:
            weight = 1.0 / (plain + (1.0 - plain) * exp(-push * (shock + 0.5 * push)))
            total += weight
            if uniform(draws, -2) * total < weight:
                kept = touch
    return kept, total / _TRIALS


@inline
def _weight(densities: Floats, aim: int, chance: float, shares_defaulted: float) -> float:
    """Several giants that default together could each have been the forced one, so they divide the weight."""
    last_aim, others = len(densities) - 1, 0.0
    if aim == last_aim:
        return chance / (densities[last_aim] * shares_defaulted) if chance > 0.0 else 0.0
    for other in range(last_aim):
        others += densities[other]
    return 0.0 if shares_defaulted > 0.0 and densities[last_aim] > 0.0 else 1.0 / others


@kernel
def draw_first_passages(
    firms: Firms, steps: Bisections, draws: CommonDraws, aims: Aims, readings: Floats, found: Candidates
) -> Floats:
    """Fills `found` with each path's firms that touch their barrier or mature.

    A candidate's latent value is the number of its path's rising clock `readings` that it has survived. Paths of the
    last aim make one giant default, and they alone stand for the states in which any does. Returns each path's weight.
    """
    leaves, end, last_aim, weights = len(steps.times) - 1, 0, aims.densities.shape[1] - 1, np.empty(len(draws.keys))
    common, values, dips = np.empty(leaves + 1), np.empty(leaves + 1), np.zeros(2 * leaves)
    for path in range(len(draws.keys)):
        key, clock = draws.keys[path], readings[path]
        root = math.sqrt(max(clock[-1], 1e-200))
        _fill_common_path(steps, subkey(key, COMMON_PATH), -draws.stress[path, 0], common, dips)
        pick = uniform(key, -2) if aims.chosen[path] == last_aim else -1.0
        chance, shares_defaulted = 0.0, 0.0
        for firm in range(len(firms.distance)):
            own, loading = subkey(subkey(key, FIRMS), firm), firms.loading[firm]
            values[0], drift = firms.distance[firm] / root, firms.drift[firm] * root + loading * common[leaves]
            if pick >= 0.0 and pick < firms.share[firm]:
                touch, chance = _forced_touch(steps, own, loading, drift, common, dips, values)
            else:
                values[leaves] = values[0] + drift + math.sqrt(1.0 - loading**2) * normal_quantile(uniform(own, 0))
                touch = _first_touch(steps, own, loading, common, dips, values)
            pick -= firms.share[firm]
            shares_defaulted += firms.share[firm] if touch < math.inf else 0.0
            touch *= root * root
            if touch < math.inf or firms.matures[firm]:
                survived, beyond = 0, len(clock)
                while survived < beyond:
                    middle = (survived + beyond) >> 1
                    if clock[middle] < touch * (1.0 - 1e-15):
                        survived = middle + 1
                    else:
                        beyond = middle
                found.obligor[end], found.latent[end] = firm, survived
                end += 1
        found.starts[path + 1] = end
        weights[path] = _weight(aims.densities[path], aims.chosen[path], chance, shares_defaulted)
    return weights
