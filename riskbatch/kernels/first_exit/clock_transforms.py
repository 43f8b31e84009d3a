"""log E exp(-u C(t)) of random clocks C, at complex u to the right of minus the moment bound or off the real axis.

A clock is its `kind` and a row of numbers in the order of its columns; `riskbatch.models.firm_value.clocks` packs them.
"""

import math

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.first_exit.regime_transform import fill_regime_transform
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.complex_math import (
    argument,
    complex_expm1,
    complex_log1p,
    complex_sqrt,
    reciprocal,
    scaled,
)
from riskbatch.kernels.maths.special import expm1, log

CIR, ORNSTEIN_UHLENBECK, SHOT_NOISE, REGIME, GAMMA, INVERSE_GAUSSIAN = range(6)
Factor = tuple[float, float, float, float]

_TINY = 1e-60  # stands in for a rate of 0, whose limit the formulas then reach by themselves


@inline
def _beside(u: complex, removable: float) -> complex:
    """Steps off a removable singularity, where the formula would divide rounding by rounding."""
    near = abs(u.real - removable) + abs(u.imag) < -1e-8 * removable
    return complex(removable * (1.0 - 1e-8) if near else u.real, u.imag)


@routine
def fill_cir(factor: Factor, u: Complexes, times: Floats, out: Complexes) -> None:
    """Fills `out` with the log transform of a square-root clock at each pair of `u` and `times`.

    `out` comes in holding what a correlation with the price takes off the reversion: 0 for a clock. The loops are short
    so that the processor can overlap their iterations.
    """
    start, reversion, level, volatility = factor
    variance, steady = (volatility + _TINY) ** 2, np.empty(len(out), np.complex128)
    for point in range(len(out)):
        pull = (reversion + _TINY) - out[point]
        out[point] = complex_sqrt(scaled(2.0 * variance, u[point]) + pull * pull) + _TINY
        steady[point] = u[point] * reciprocal(out[point] + pull)
    for point in range(len(out)):
        out[point] = complex_expm1(scaled(-times[point], out[point])) * reciprocal(out[point])
    for point in range(len(out)):
        bend = scaled(variance, steady[point] * out[point])
        from_start = u[point] * out[point] * reciprocal(complex(1.0 + bend.real, bend.imag))
        from_level = scaled(times[point], steady[point]) + scaled(1.0 / variance, complex_log1p(bend))
        out[point] = scaled(start, from_start) - scaled(2.0 * reversion * level, from_level)


@inline
def _ornstein_uhlenbeck(u: complex, time: float, factor: Factor) -> complex:
    start, reversion, level, volatility = factor
    level = level if reversion > 0.0 else 0.0  # or its terms would leave their rounding
    reversion += _TINY
    twice_variance = 2.0 * volatility * volatility
    u = _beside(u, -reversion * reversion / twice_variance)
    root = complex_sqrt(scaled(twice_variance, u) + reversion * reversion)
    excess, inverse_root = scaled(twice_variance, u) * reciprocal(root + reversion), reciprocal(root)
    fall = complex_expm1(scaled(-time, root))
    span = -fall * inverse_root
    half_span, cross = span * (1.0 + scaled(0.5, fall)), scaled(reversion, span * span)
    damping = reciprocal(1.0 - excess * half_span)
    from_start = (scaled(start * start, half_span) + scaled(start * level, cross)) * damping
    pull = scaled(reversion * level, inverse_root)
    from_level = pull * pull * (time - (half_span + cross) * damping)
    return -u * (from_start + from_level) - scaled(0.5, scaled(time, excess) + complex_log1p(-excess * half_span))


@inline
def _shot_noise(u: complex, time: float, factor: Factor) -> complex:
    start, decay, jump_rate, jump_mean = factor
    decay += _TINY
    span = -expm1(-decay * time) / decay
    # Without jumps their term must vanish even where its logarithm does not exist.
    per_jump = _beside(scaled(jump_mean if jump_rate > 0.0 else 0.0, u), -decay)
    from_jumps = (scaled(time, per_jump) - complex_log1p(scaled(span, per_jump))) * reciprocal(per_jump + decay)
    return scaled(-start * span, u) - scaled(jump_rate, from_jumps)


@inline
def _gamma(u: complex, time: float, variance: float) -> complex:
    variance += _TINY
    return scaled(-time / variance, complex_log1p(scaled(variance, u)))


@inline
def _inverse_gaussian(u: complex, time: float, variance: float) -> complex:
    return scaled(-2.0 * time, u) * reciprocal(1.0 + complex_sqrt(1.0 + scaled(2.0 * variance, u)))


@routine
def fill_transform(kind: int, clock: Floats, u: Complexes, times: Floats, out: Complexes) -> None:
    """Fills `out` with one clock's log transform at each pair of `u` and `times`."""
    if kind == REGIME:
        fill_regime_transform(clock, u, times, out)
        return
    factor = (clock[0], clock[1], clock[2], clock[3])
    if kind == CIR:
        for point in range(len(out)):
            out[point] = 0.0
        fill_cir(factor, u, times, out)
    elif kind == ORNSTEIN_UHLENBECK:
        for point in range(len(out)):
            out[point] = _ornstein_uhlenbeck(u[point], times[point], factor)
    elif kind == SHOT_NOISE:
        for point in range(len(out)):
            out[point] = _shot_noise(u[point], times[point], factor)
    elif kind == GAMMA:
        for point in range(len(out)):
            out[point] = _gamma(u[point], times[point], factor[0])
    else:
        for point in range(len(out)):
            out[point] = _inverse_gaussian(u[point], times[point], factor[0])


@routine
def _fill_real_cir(clock: Floats, u: Floats, times: Floats, out: Floats) -> None:
    """Leaves in `u` what the second loop takes the logarithm of, less 1."""
    start, reversion, pull, variance = clock[0], clock[1] + _TINY, 2.0 * clock[1] * clock[2], (clock[3] + _TINY) ** 2
    for point in range(len(out)):
        root = math.sqrt(2.0 * variance * u[point] + reversion * reversion)
        steady, span = u[point] / (root + reversion), expm1(-times[point] * root) / root
        bend = variance * steady * span
        out[point], u[point] = start * u[point] * span / (1.0 + bend) - pull * times[point] * steady, bend
    for point in range(len(out)):
        shifted = 1.0 + u[point]
        out[point] -= pull / variance * (log(shifted) + (u[point] - (shifted - 1.0)) / shifted)


@routine
def fill_real_transform(kind: int, clock: Floats, u: Floats, times: Floats, out: Floats, spare: Complexes) -> None:
    """`fill_transform` at positive `u`, which may be overwritten. `spare` has two rows as long as `out`."""
    if kind == CIR:
        _fill_real_cir(clock, u, times, out)
        return
    for point in range(len(out)):
        spare[0, point] = u[point]
    fill_transform(kind, clock, spare[0], times, spare[1][: len(out)])
    for point in range(len(out)):
        out[point] = spare[1, point].real


@routine
def rounding_rates(kind: int, clock: Floats) -> tuple[float, float]:
    """(a, b) such that the parts which cancel in the log transform at positive u are below time (a + b u).

    A chain's rounding grows with the norm of its exponent instead, as each squaring doubles it.
    """
    if kind == CIR:
        return 0.0, clock[2]
    if kind == ORNSTEIN_UHLENBECK:
        return clock[3], clock[3] + 2.0 * clock[2] * clock[2]
    if kind == SHOT_NOISE:
        return 2.0 * clock[2], 0.0
    regimes, rate, speed = int(clock[0]) if kind == REGIME else 0, 0.0, 0.0
    for regime in range(regimes):
        rate = max(rate, -clock[1 + 2 * regimes + regime * (regimes + 1)])
        speed = max(speed, clock[1 + regime])
    return 16.0 * rate, 8.0 * speed


@routine
def _fill_explosions(reversion: float, volatility: float, share: float, times: Floats, out: Floats) -> None:
    """The argument at which the Riccati equation of a mean-reverting factor blows up at `share` of each time."""
    for date in range(len(out)):
        out[date] = 0.75 * math.pi
    for _ in range(4):
        for date in range(len(out)):
            phase, damping = out[date], reversion * share * times[date]
            excess = phase - 0.5 * math.pi - argument(phase, damping)
            out[date] -= excess / (1.0 + damping / (phase**2 + damping**2))
    for date in range(len(out)):
        out[date] = (reversion**2 + (out[date] / (share * times[date])) ** 2) / (2.0 * volatility**2)


@routine
def fill_moment_bounds(kind: int, clock: Floats, times: Floats, out: Floats) -> None:
    """Fills `out` with the smallest p at which E exp(p C(time)) may be infinite, at each time."""
    if kind == CIR or kind == ORNSTEIN_UHLENBECK:  # noqa: SIM109
        _fill_explosions(clock[1], clock[3], 0.5 if kind == CIR else 1.0, times, out)
    elif kind == SHOT_NOISE and clock[2] > 0.0:
        decay = clock[1] + _TINY
        for date in range(len(out)):
            out[date] = decay / (clock[3] * abs(expm1(-decay * times[date])))
    else:
        bound = 1.0 / clock[0] if kind == GAMMA else 0.5 / clock[0] if kind == INVERSE_GAUSSIAN else math.inf
        for date in range(len(out)):
            out[date] = bound


@kernel
def log_transforms(kind: int, clock: Floats, u: Complexes, times: Floats) -> Complexes:
    """One clock's log E exp(-u C(t)) at each pair of `u` and `times` (in years)."""
    out = np.empty(len(u), np.complex128)
    fill_transform(kind, clock, u, times, out)
    return out


@kernel
def moment_bounds(kind: int, clocks: Floats, times: Floats) -> Floats:
    """The smallest p at which E exp(p C(t)) may be infinite, as clocks by dates like `times`."""
    out = np.empty(times.shape)
    for row in range(len(clocks)):
        fill_moment_bounds(kind, clocks[row], times[row], out[row])
    return out
