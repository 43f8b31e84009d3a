"""The law of the number of defaults, by uniformisation.

A Poisson stream ticks in clock time at the highest default rate, and each tick is a default with the ratio of the
current rate to that one. The law of the ticks comes from the clock's transform by one FFT a date. No weight is
negative, so nothing cancels, unlike in the textbook's alternating sum.
"""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.pricing.birth import mix_chain
from riskbatch.pools.pool import Pool
from riskbatch.pools.transforms import clock_transform, log_clock_transform

NOISE = 1e-14
"""About what rounding does to a probability. Smaller ones cannot be told from 0."""
_LEFT_OUT = 37.0
"""Minus the logarithm of the probability that is ignored."""
_AMPLIFICATION = 3.0
"""The logarithm of the most by which undoing the FFT's damping may raise its rounding."""
_MOST_TICKS = 400_000
_CELLS_AT_ONCE = 50_000


class TooFastError(Exception):
    """The pool's rates are too far apart for the chain of ticks."""


def count_laws(pool: Pool, dates: Floats) -> Floats:
    """By date, the probability of each number of defaults from 0 to `names`. Negative ones are kept."""
    rates = pool.default_rates
    chances = rates / rates[-1]
    moments, growths = _tick_moments(pool, dates[-1], rates[-1])
    reach = np.min((moments + _LEFT_OUT) / growths, initial=np.inf) + 10
    ticks = mix_chain(chances, np.empty((int(min(reach, _MOST_TICKS)), 0)))[1]
    if ticks == _MOST_TICKS:
        raise TooFastError
    # Ticks beyond the FFT's length fold back. Where the chain ends before the ticks do, damping keeps it short.
    damping = _AMPLIFICATION / ticks if reach > 1.5 * ticks else 0.0
    length = np.min((moments + _LEFT_OUT) / (growths + damping), initial=_LEFT_OUT / damping if damping else reach)
    laws = _mixed_laws(pool, dates, chances, ticks, damping, math.ceil(max(length, ticks)))
    laws[:, -1] = 1 - laws.sum(axis=1)
    laws[:, :-1][np.abs(laws[:, :-1]) < 0.01 * NOISE] = 0.0
    laws[:, -1][np.abs(laws[:, -1]) < NOISE] = 0.0
    return laws


def _tick_moments(pool: Pool, horizon: float, rate: float) -> tuple[Floats, Floats]:
    """Pairs with log P(ticks >= i) <= moment - i * growth, from exponential moments of the clock that are finite."""
    spread = pool.clock_volatility**2
    explosion = (pool.clock_reversion**2 + (math.pi / horizon) ** 2) / (2 * spread) if spread else math.inf
    powers = 0.9 * min(10 * rate, explosion) * 0.7 ** np.arange(24)
    with np.errstate(all="ignore"):
        moments = log_clock_transform(pool, np.array([horizon]), -powers + 0j)[0].real
    finite = np.isfinite(moments) & (powers > 0)
    return moments[finite], np.log1p(powers[finite] / rate)


def _mixed_laws(pool: Pool, dates: Floats, chances: Floats, ticks: int, damping: float, length: int) -> Floats:
    from scipy.fft import irfft, next_fast_len

    length = next_fast_len(length, real=True)
    arguments = -pool.default_rates[-1] * np.expm1(-damping - 2j * np.pi / length * np.arange(length // 2 + 1))
    # The corrections of birth_sv are swept over all dates at once, so the work is cut along the arguments.
    blocks = np.array_split(arguments, math.ceil(len(arguments) * len(dates) / _CELLS_AT_ONCE))
    transform = np.concatenate([clock_transform(pool, dates, block) for block in blocks], axis=1)
    tick_laws = irfft(transform, length)[:, :ticks] * np.exp(damping * np.arange(ticks))
    return mix_chain(chances, np.ascontiguousarray(tick_laws.T))[0]
