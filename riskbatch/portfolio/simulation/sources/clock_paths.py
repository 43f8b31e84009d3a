"""Readings of the clock that the firms of a structural portfolio share."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import exprel

from riskbatch.arrays import Floats
from riskbatch.models.firm_value.regimes import reachable_chain

Settings = Mapping[str, Any]
_FEWEST_STEPS, _MOST_STEPS, _STEPS_A_REVERSION = 128, 4096, 16


def clock_readings(model: str, clock: Settings, times: Floats, paths: int, stream: Generator) -> Floats:
    """The clock's readings by path and time, at rising times in years. A model without one reads the calendar."""
    if model == "black_cox" or clock.get("clock_variance") == 0:
        return np.tile(times, (paths, 1))
    return np.ascontiguousarray(_READINGS[model](clock, times, paths, stream))


def _gamma(clock: Settings, times: Floats, paths: int, stream: Generator) -> Floats:
    variance = clock["clock_variance"]
    return stream.gamma(np.diff(times, prepend=0.0) / variance, variance, (paths, len(times))).cumsum(axis=1)


def _inverse_gaussian(clock: Settings, times: Floats, paths: int, stream: Generator) -> Floats:
    periods = np.diff(times, prepend=0.0)
    # The larger root of Michael, Schucany and Haas, over the mean; NumPy's smaller one cancels in short periods.
    term = stream.standard_normal((paths, len(times))) ** 2 * clock["clock_variance"] / (2 * periods)
    ratio = 1 + term + np.sqrt(term * (term + 2))
    return (periods * np.where(stream.random(ratio.shape) * (1 + ratio) < 1, ratio, 1 / ratio)).cumsum(axis=1)


def _integrated(clock: Settings, times: Floats, paths: int, stream: Generator, is_squared: bool) -> Floats:
    """Exact moves of a reverting factor, and the trapezoid rule for its speed, on steps that no date moves."""
    reversion, level, volatility = (clock[f"clock_{name}"] for name in ("reversion", "level", "volatility"))
    steps = int(np.clip(_STEPS_A_REVERSION * reversion * times[-1], _FEWEST_STEPS, _MOST_STEPS))
    step = times[-1] / steps
    decay, reach = math.exp(-reversion * step), step * exprel(-reversion * step * (2 if is_squared else 1))
    factor, reading = np.full(paths, clock["clock_start"]), np.zeros(paths)
    readings = np.empty((paths, len(times)))
    owners = np.minimum(times // step, steps - 1)
    for number in range(steps):
        moved = level + (factor - level) * decay
        if is_squared:
            moved += volatility * math.sqrt(reach) * stream.standard_normal(paths)
        elif (scale := volatility**2 * reach / 2) > 1e-14 * (level + clock["clock_start"]):
            shape = 2 * reversion * level / volatility**2 + stream.poisson(factor * decay / scale)
            moved = scale * stream.standard_gamma(shape)
        before, after = (factor**2, moved**2) if is_squared else (factor, moved)
        for at in np.flatnonzero(owners == number):
            part = times[at] - number * step
            readings[:, at] = reading + part * (before + (after - before) * part / (2 * step))
        factor, reading = moved, reading + step * (before + after) / 2
    return readings


def _shot_noise(clock: Settings, times: Floats, paths: int, stream: Generator) -> Floats:
    def passed(age: Floats) -> Floats:
        return age * exprel(-clock["clock_decay"] * age)

    readings = np.tile(clock["clock_start"] * passed(times), (paths, 1))
    jumps = stream.poisson(clock["clock_jump_rate"] * times[-1], paths)
    for number in range(jumps.max()):
        count = int((jumping := jumps > number).sum())
        ages = np.maximum(times - stream.uniform(0, times[-1], (count, 1)), 0.0)
        readings[jumping] += stream.exponential(clock["clock_jump_mean"], (count, 1)) * passed(ages)
    return readings


def _regimes(clock: Settings, times: Floats, paths: int, stream: Generator) -> Floats:
    chain = reachable_chain(clock["regime_generator"], clock["regime_start"])
    speeds, leaving = clock["regime_clock_speed"][chain.regimes], np.abs(chain.generator.diagonal())
    moves = np.maximum(chain.generator, 0.0).cumsum(axis=1)
    readings, since, running = np.zeros((paths, len(times))), np.zeros(paths), np.arange(paths)
    regime = stream.choice(len(speeds), paths, p=chain.start)
    while len(running):
        with np.errstate(divide="ignore"):
            stay = stream.standard_exponential(len(running)) / leaving[regime]
        readings[running] += speeds[regime, None] * (times - since[:, None]).clip(0, stay[:, None])
        going = since + stay < times[-1]
        running, since, regime = running[going], (since + stay)[going], regime[going]
        regime = (moves[regime] <= stream.random((len(running), 1)) * moves[regime, -1:]).sum(axis=1)
    return readings


_READINGS: dict[str, Callable[[Settings, Floats, int, Generator], Floats]] = {
    "gamma_clock": _gamma,
    "inverse_gaussian_clock": _inverse_gaussian,
    "cir_clock": partial(_integrated, is_squared=False),
    "ou_clock": partial(_integrated, is_squared=True),
    "shot_noise_clock": _shot_noise,
    "regime_clock": _regimes,
}
