"""Unbiased simulation of first exit: paths go from event to event, and a Brownian bridge fills the time between.

Positions are measured from the default barrier; `width` is the prepay barrier's, or infinite.
"""

import math

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine

NORMAL, DOUBLE_EXPONENTIAL = 0.0, 1.0
DEFAULTED, PREPAID, SURVIVED = range(3)
_NEGLIGIBLE = -40.0


@routine
def _exp(exponent: float) -> float:
    return math.exp(exponent) if exponent > _NEGLIGIBLE else 0.0


@routine
def _images(width: float, variance: float) -> int:
    return int(4.5 * math.sqrt(variance) / width) + 1 if width < math.inf else 0


@routine
def _touches_first(start: float, end: float, width: float, variance: float) -> float:
    """The probability that a bridge which ends at or above 0 touches 0, and before `width`."""
    scale = -2.0 / variance
    total = _exp(scale * start * end)
    for image in range(1, _images(width, variance) + 1):
        shift = image * width
        total += _exp(scale * (shift + start) * (shift + end)) - _exp(scale * shift * (shift + end - start))
    return total


@routine
def bridge_exits(start: float, end: float, width: float, variance: float) -> tuple[float, float]:
    """The probabilities that a bridge leaves first through the lower and first through the upper barrier."""
    low = _touches_first(start, end, width, variance) if end > 0.0 else 0.0
    high = _touches_first(width - start, width - end, width, variance) if end < width < math.inf else 0.0
    return low if end > 0.0 else 1.0 - high, high if end < width else 1.0 - low


@routine
def passage_fraction(rng: np.random.Generator, start: float, end: float, variance: float) -> float:
    """The share of its step at which a bridge that touches 0 first does so: Z / (1 + Z), Z inverse Gaussian."""
    half_square = 0.5 * rng.standard_normal() ** 2 * variance / start
    larger = abs(end) + half_square + math.sqrt(half_square * (half_square + 2.0 * abs(end)))
    if rng.random() * (larger + abs(end)) <= larger:
        return start / (start + larger)
    return start * larger / (start * larger + end * end)


@routine
def exit_fraction(rng: np.random.Generator, start: float, end: float, width: float, variance: float) -> float:
    """As `passage_fraction`, given that 0 comes before `width`: a time is kept with the probability that it did."""
    while True:
        fraction = passage_fraction(rng, start, end, variance)
        scale, first = -2.0 / (variance * fraction), 1.0
        for image in range(1, _images(width, variance) + 1):
            for shift in (image * width, -image * width):
                first += (1.0 + 2.0 * shift / start) * _exp(scale * shift * (shift + start))
        if not rng.random() > first:
            return fraction


@routine
def draw_jump(rng: np.random.Generator, law: Floats) -> float:
    """One random jump of log value.

    `law` is (NORMAL, mean, deviation) or (DOUBLE_EXPONENTIAL, probability up, mean up, mean down).
    """
    if law[0] == NORMAL:
        return law[1] + law[2] * rng.standard_normal()
    return (law[2] if rng.random() < law[1] else -law[3]) * rng.standard_exponential()


@routine
def _choose(weights: Floats, target: float) -> int:
    """The entry whose share of the positive weights holds `target`."""
    chosen = 0
    for entry in range(len(weights)):
        if weights[entry] > 0.0 and target >= 0.0:
            chosen, target = entry, target - weights[entry]
    return chosen


@routine
def draw_exit(
    rng: np.random.Generator, regimes: Floats, law: Floats, place: tuple[float, float], horizon: float
) -> tuple[int, float]:
    """How one path ends (`DEFAULTED`, `PREPAID` or `SURVIVED`) and when, in years. `place` is its start and the width.

    The rows of `regimes` are the log drifts, volatilities, jump rates and starting probabilities, then the generator.
    """
    position, width = place
    regime, time = _choose(regimes[3], rng.random()), 0.0
    while time < horizon:
        volatility, jump_rate = regimes[1, regime], regimes[2, regime]
        event_rate = jump_rate - regimes[4 + regime, regime]
        wait = rng.standard_exponential() / event_rate if event_rate > 0.0 else math.inf
        step = min(wait, horizon - time, (width / volatility) ** 2)  # the last bound keeps the image series short
        variance = volatility * volatility * step
        end = position + regimes[0, regime] * step + math.sqrt(variance) * rng.standard_normal()
        low, high = bridge_exits(position, end, width, variance)
        chance = rng.random()
        if chance < low:
            return DEFAULTED, time + step * exit_fraction(rng, position, end, width, variance)
        if chance < low + high:
            return PREPAID, time + step * exit_fraction(rng, width - position, width - end, width, variance)
        position, time = end, horizon if step == horizon - time else time + step
        if step == wait:
            event = rng.random() * event_rate
            if event >= jump_rate:
                regime = _choose(regimes[4 + regime], event - jump_rate)
            else:
                position += draw_jump(rng, law)
        if not 0.0 < position < width:
            return DEFAULTED if position <= 0.0 else PREPAID, time
    return SURVIVED, horizon


@kernel
def count_exits(
    rng: np.random.Generator, regimes: Floats, law: Floats, place: tuple[float, float], dates: Floats, paths: int
) -> Integers:
    """The paths that default, prepay and survive (rows) in the period up to each date."""
    counts = np.zeros((3, len(dates)), np.int64)
    for _ in range(paths):
        outcome, time = draw_exit(rng, regimes, law, place, dates[-1])
        period, last = 0, len(dates) - 1
        while period < last:
            middle = (period + last) // 2
            period, last = (middle + 1, last) if dates[middle] < time else (period, middle)
        counts[outcome, period] += 1
    return counts
