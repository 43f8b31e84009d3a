"""First exit of a diffusion with double-exponential jumps, by Euler inversion of its Laplace transform in time."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.complex_math import complex_exp, complex_sqrt, reciprocal, scaled, squared_size

# The inversion errs by exp(-_ABSCISSA). It is no round number, so that round inputs do not meet a double root.
_ABSCISSA = 8 * math.pi
_NODES, _MOST_BLOCKS = 48, 200
_AVERAGED = 15
_TAPER = np.array([sum(math.comb(_AVERAGED, j) for j in range(k, _AVERAGED + 1)) for k in range(1, _AVERAGED + 1)])
_SETTLED = 2e-10
_MOST_ITERATIONS, _ROOT_STEP = 200, 1e-9
_FAR = 1e100

Four = tuple[complex, complex, complex, complex]


class _Firm(NamedTuple):
    below: float
    above: float
    drift: float
    half_variance: float
    up_rate: float
    down_rate: float
    up_pole: float
    """1 / the mean jump up."""
    down_pole: float


@inline
def _firm(row: Floats, time: float) -> _Firm:
    """A side without jumps keeps a root, exactly on its pole, where it has no weight. The pole moves out of the way."""
    below, above, drift, volatility, rate, up_share = row[0], row[1], row[2], row[3], row[4], row[5]
    half_variance = 0.5 * volatility * volatility
    reach = math.sqrt(drift * drift + 4.0 * half_variance * (0.5 * _ABSCISSA / time + rate))
    up_rate = rate * up_share if row[6] > 0.0 else 0.0
    down_rate = rate * (1.0 - up_share) if row[7] > 0.0 else 0.0
    up_pole = 1.0 / row[6] if up_rate > 0.0 else 2.0 * (reach - drift) / half_variance
    down_pole = 1.0 / row[7] if down_rate > 0.0 else 2.0 * (reach + drift) / half_variance
    return _Firm(below, min(above, _FAR), drift, half_variance, up_rate, down_rate, up_pole, down_pole)


@inline
def _quartic(z: complex, s: complex, firm: _Firm) -> complex:
    """(Laplace exponent - s) times both poles' factors; its leading coefficient is -half_variance."""
    up, down = firm.up_pole - z, firm.down_pole + z
    jumps = z * (scaled(firm.up_rate, down) - scaled(firm.down_rate, up))
    return (z * (scaled(firm.half_variance, z) + firm.drift) - s) * (up * down) + jumps


@routine
def _guess_roots(firm: _Firm, s: Complexes, roots: Complexes) -> None:
    """The poles, and the roots of the diffusion that every jump kills."""
    for node in range(_NODES):
        killed = s[node] + (firm.up_rate + firm.down_rate)
        reach = complex_sqrt(scaled(4.0 * firm.half_variance, killed) + firm.drift * firm.drift)
        roots[node] = scaled(-0.5 / firm.half_variance, reach + firm.drift)
        roots[_NODES + node] = complex(-firm.down_pole, 1e-3 * firm.down_pole)
        roots[2 * _NODES + node] = scaled(0.5 / firm.half_variance, reach - firm.drift)
        roots[3 * _NODES + node] = complex(firm.up_pole, -1e-3 * firm.up_pole)


@inline
def _four(roots: Complexes, node: int) -> Four:
    return roots[node], roots[_NODES + node], roots[2 * _NODES + node], roots[3 * _NODES + node]


@inline
def _improved(z: complex, gaps: complex, s: complex, firm: _Firm) -> tuple[complex, bool]:
    step = _quartic(z, s, firm) * reciprocal(scaled(firm.half_variance, gaps))
    return z + step, squared_size(step) <= _ROOT_STEP**2 * squared_size(z)


@routine
def _find_roots(firm: _Firm, s: Complexes, roots: Complexes) -> bool:
    """The Durand-Kerner iteration, for all nodes in step."""
    for _ in range(_MOST_ITERATIONS):
        settled = 0
        for node in range(_NODES):
            a, b, c, d = _four(roots, node)
            ab, ac, ad, bc, bd, cd = a - b, a - c, a - d, b - c, b - d, c - d
            roots[node], first = _improved(a, ab * ac * ad, s[node], firm)
            roots[_NODES + node], second = _improved(b, -ab * bc * bd, s[node], firm)
            roots[2 * _NODES + node], third = _improved(c, ac * bc * cd, s[node], firm)
            roots[3 * _NODES + node], fourth = _improved(d, -ad * bd * cd, s[node], firm)
            settled += first & second & third & fourth
        if settled == _NODES:
            return True
    return False


@inline
def _ordered(a: complex, b: complex) -> tuple[complex, complex]:
    swap = a.real > b.real
    left = complex(min(a.real, b.real), b.imag if swap else a.imag)
    right = complex(max(a.real, b.real), a.imag if swap else b.imag)
    return left, right


@inline
def _split(roots: Four) -> Four:
    """The two roots with negative real parts, then the other two."""
    a, b = _ordered(roots[0], roots[1])
    c, d = _ordered(roots[2], roots[3])
    a, d = _ordered(a, d)
    b, c = _ordered(b, c)
    return a, b, c, d


@inline
def _one_root(z: complex, poles: tuple[float, float], near: float, far: float) -> tuple[complex, complex, complex]:
    """Wald's identity for exp(z x), which decays from the near barrier: at the start, and its two far terms."""
    at_start = (z + poles[0]) * complex_exp(scaled(near, z))
    at_far = at_start * complex_exp(scaled(far, z))
    return at_start, at_far, at_far * z * reciprocal(z - poles[1])


@inline
def _one_side(
    a: complex, b: complex, poles: tuple[float, float], near: float, far: float
) -> tuple[complex, complex, complex, complex, complex, complex]:
    """The near barrier's (exit, overshoot) transforms as a constant less multiples of the far barrier's two."""
    first, second = _one_root(a, poles, near, far), _one_root(b, poles, near, far)
    inverse = reciprocal(scaled(poles[0], b - a))
    exit_a, exit_b = b * inverse, -a * inverse
    over_a, over_b = -(b + poles[0]) * inverse, (a + poles[0]) * inverse
    return (
        exit_a * first[0] + exit_b * second[0],
        exit_a * first[1] + exit_b * second[1],
        exit_a * first[2] + exit_b * second[2],
        over_a * first[0] + over_b * second[0],
        over_a * first[1] + over_b * second[1],
        over_a * first[2] + over_b * second[2],
    )


@routine
def _fill_terms(firm: _Firm, s: Complexes, roots: Complexes, terms: Floats) -> None:
    """Re(E[exp(-s tau); that exit comes first] / s), for default and then for prepayment."""
    for node in range(_NODES):
        a, b, c, d = _split(_four(roots, node))
        low = _one_side(a, b, (firm.down_pole, firm.up_pole), firm.below, firm.above)
        high = _one_side(-c, -d, (firm.up_pole, firm.down_pole), firm.above, firm.below)
        # Putting the upper pair into the lower leaves two equations.
        exit_free, over_free = (
            low[0] - low[1] * high[0] - low[2] * high[3],
            low[3] - low[4] * high[0] - low[5] * high[3],
        )
        exit_exit, exit_over = 1.0 - low[1] * high[1] - low[2] * high[4], low[1] * high[2] + low[2] * high[5]
        over_exit, over_over = low[4] * high[1] + low[5] * high[4], 1.0 - low[4] * high[2] - low[5] * high[5]
        inverse = reciprocal(exit_exit * over_over - exit_over * over_exit)
        default = (exit_free * over_over + exit_over * over_free) * inverse
        overshoot = (exit_exit * over_free + over_exit * exit_free) * inverse
        prepay = high[0] - high[1] * default - high[2] * overshoot
        per_s = reciprocal(s[node])
        terms[node], terms[_NODES + node] = (default * per_s).real, (prepay * per_s).real


@routine
def _euler_sum(terms: Floats, earlier: float) -> tuple[float, float, float]:
    """The plain sum so far, the binomial average of the last partial sums, and how far that average still moves."""
    whole, average, change = earlier, earlier, 0.0
    for node in range(0, _NODES, 2):
        whole += terms[node] - terms[node + 1]
    for dropped in (0, 1, 4):
        trimmed, first = whole, _NODES - dropped - _AVERAGED
        for node in range(first, _NODES):
            kept = _TAPER[node - first] / 2**_AVERAGED if node < _NODES - dropped else 0.0
            trimmed -= (1.0 - kept) * (-terms[node] if node & 1 else terms[node])
        average = trimmed if dropped == 0 else average
        change += abs(trimmed - average)
    return whole, average, change


@routine
def _invert(firm: _Firm, time: float, s: Complexes, roots: Complexes, terms: Floats) -> tuple[float, float]:
    scale, default_sum, prepay_sum = math.exp(0.5 * _ABSCISSA) / time, 0.0, 0.0
    for block in range(_MOST_BLOCKS):
        for node in range(_NODES):
            s[node] = complex(0.5 * _ABSCISSA / time, math.pi / time * (block * _NODES + node))
        _guess_roots(firm, s, roots)
        if not _find_roots(firm, s, roots):
            break
        _fill_terms(firm, s, roots, terms)
        if block == 0:
            terms[0], terms[_NODES] = 0.5 * terms[0], 0.5 * terms[_NODES]
        default_sum, default, default_change = _euler_sum(terms[:_NODES], default_sum)
        prepay_sum, prepay, prepay_change = _euler_sum(terms[_NODES:], prepay_sum)
        if scale * (default_change + prepay_change) <= _SETTLED:
            return scale * default, scale * prepay
    return math.nan, math.nan


@kernel
def kou_exit_probabilities(firms: Floats, times: Floats) -> tuple[Floats, Floats]:
    """The probabilities of default and of prepayment, each rows by dates; NaN where the inversion does not converge.

    A row of `firms` holds the log distances down and up, the log drift, the volatility, the jump rate, the probability
    that a jump is up, and the mean sizes up and down.
    """
    default, prepay = np.empty(times.shape), np.empty(times.shape)
    s, roots, terms = np.empty(_NODES, np.complex128), np.empty(4 * _NODES, np.complex128), np.empty(2 * _NODES)
    for row in range(len(times)):
        for date in range(times.shape[1]):
            time = times[row, date]
            default[row, date], prepay[row, date] = _invert(_firm(firms[row], time), time, s, roots, terms)
    return default, prepay
