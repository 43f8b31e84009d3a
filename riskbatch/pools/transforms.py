"""Laplace transforms of the clock: E exp(-s * clock), by date and argument s."""

from functools import cache

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.pricing.birth import volatility_corrections
from riskbatch.pools.pool import Pool

_GAUSS_NODES = 7
_VANISHED = -45.0
"""A transform whose logarithm is below this stays negligible whatever its correction."""


def log_clock_transform(pool: Pool, dates: Floats, arguments: Complexes) -> Complexes:
    """Its logarithm by date and argument, without corrections. It also holds at a volatility or argument of 0."""
    reversion, spread, times = pool.clock_reversion, pool.clock_volatility**2, dates[:, None]
    root = np.sqrt(reversion**2 + 2 * spread * arguments)
    elapsed = np.expm1(-root * times) * (-1 / root)
    damped = arguments / (root + reversion)
    shift = 1 - (spread * damped) * elapsed
    # Dividing by the rounded shift - 1 cancels its rounding, as a complex log1p would.
    ratio = np.divide(_log(shift), shift - 1, out=np.ones_like(shift), where=shift != 1)
    from_level = (-2 * reversion * pool.clock_level * damped) * (times - elapsed * ratio)
    return from_level - (pool.clock_start * arguments) * elapsed / shift


def _log(values: Complexes) -> Complexes:
    """Several times faster than `np.log` near 1, and as accurate."""
    real, imaginary = values.real, values.imag
    return 0.5 * np.log1p((real - 1) * (real + 1) + imaginary * imaginary) + 1j * np.arctan2(imaginary, real)


def clock_transform(pool: Pool, dates: Floats, arguments: Complexes) -> Complexes:
    """The transform by date and argument, with the model's corrections. No argument's real part may be negative."""
    logarithm = log_clock_transform(pool, dates, arguments)
    alive = logarithm.real > _VANISHED
    transform = np.exp(logarithm, out=np.zeros_like(logarithm), where=alive)
    if pool.model == "birth" or pool.fast_v1 == pool.slow_v2 == 0:
        return transform
    if pool.model == "birth_level":
        return transform + _level_correction(pool, dates, arguments)
    last_dates = np.where(alive, np.arange(len(dates))[:, None], -1).max(axis=0)
    clock = np.array([pool.clock_start, pool.clock_level, pool.clock_reversion, pool.clock_volatility])
    fast, slow = volatility_corrections(arguments, last_dates, dates, clock, *_panel_rule())
    return transform * (1 + pool.fast_v1 * fast + pool.slow_v2 * slow)


def _level_correction(pool: Pool, dates: Floats, arguments: Complexes) -> Complexes:
    reversion = pool.clock_reversion
    reverted = reversion * dates
    elapsed = -np.expm1(-reverted) / reversion
    series = dates**2 * np.polyval([1 / 720, -1 / 120, 1 / 24, -1 / 6, 1 / 2], reverted)
    lag = np.where(reverted < 0.005, series, (dates - elapsed) / reversion)
    size = pool.fast_v1 * lag + pool.slow_v2 * (dates**2 / 2 - lag)
    mean_clock = pool.clock_level * dates + (pool.clock_start - pool.clock_level) * elapsed
    exponent = np.outer(-mean_clock, arguments)
    noiseless = np.exp(exponent, out=np.zeros_like(exponent), where=exponent.real > _VANISHED)
    return np.outer(size, arguments) * noiseless


@cache
def _panel_rule() -> tuple[Floats, Floats]:
    """Gauss nodes on [0, 1] and then 1, and the matrix that integrates the nodes' interpolant up to each."""
    legendre = np.polynomial.legendre
    nodes = legendre.leggauss(_GAUSS_NODES)[0]
    points = np.append(nodes, 1.0)
    integrals = legendre.legint(np.linalg.inv(legendre.legvander(nodes, _GAUSS_NODES - 1)), lbnd=-1)
    return (points + 1) / 2, np.ascontiguousarray(legendre.legval(points, integrals).T / 2)
