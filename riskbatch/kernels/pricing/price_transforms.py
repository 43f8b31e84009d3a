"""log E exp(z y) of a log price y with E exp(y) = 1, at z = 1/2 + w.

A model is a kind and a row of numbers: the variance per unit of clock time, and then
- a clock of `riskbatch.kernels.first_exit.clock_transforms`, under its own kind;
- for `HESTON`, the row of a CIR clock and the correlation;
- for `JUMPS`, a jump law in four numbers, and a regime clock whose speeds are variances, followed by the jump rates.
"""

import numpy as np

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.first_exit.bridge import NORMAL
from riskbatch.kernels.first_exit.clock_transforms import fill_cir, fill_transform
from riskbatch.kernels.first_exit.regime_transform import fill_chain_transform
from riskbatch.kernels.jit import inline, routine
from riskbatch.kernels.maths.complex_math import complex_expm1, reciprocal, scaled

HESTON, JUMPS = -1, -2


@inline
def _jump_growth(law: tuple[float, float, float, float], z: complex) -> complex:
    """E exp(z jump) - 1."""
    if law[0] == NORMAL:
        return complex_expm1(z * (scaled(0.5 * law[2] * law[2], z) + law[1]))
    up, down = scaled(law[2], z), scaled(-law[3], z)
    return scaled(law[1], up * reciprocal(1.0 - up)) + scaled(1.0 - law[1], down * reciprocal(1.0 - down))


@routine
def _fill_jumps(model: Floats, w: Complexes, u: Complexes, times: Floats, out: Complexes) -> None:
    law, chain = (model[1], model[2], model[3], model[4]), model[5:]
    regimes, compensator = int(chain[0]), _jump_growth(law, 1.0 + 0j).real
    for point in range(len(out)):
        out[point] = scaled(compensator, w[point] + 0.5) - _jump_growth(law, w[point] + 0.5)
    decay = np.empty((regimes, len(out)), np.complex128)
    for regime in range(regimes):
        variance, jump_rate = chain[1 + regime], chain[1 + regimes * (regimes + 2) + regime]
        for point in range(len(out)):
            decay[regime, point] = scaled(variance, u[point]) + scaled(jump_rate, out[point])
    if regimes > 1:
        fill_chain_transform(chain, decay, times, out)
        return
    for point in range(len(out)):
        out[point] = scaled(-times[point], decay[0, point])


@routine
def fill_log_moments(kind: int, model: Floats, w: Complexes, times: Floats, out: Complexes) -> None:
    """Fills `out` with one model's log E exp((1/2 + w) y) at each pair of `w` and `times` (in years)."""
    u = np.empty(len(out), np.complex128)
    for point in range(len(out)):
        u[point] = scaled(0.5 * model[0], (0.5 - w[point]) * (0.5 + w[point]))
    if kind == HESTON:
        leverage = model[5] * model[4] * np.sqrt(model[0])
        for point in range(len(out)):
            out[point] = scaled(leverage, w[point] + 0.5)
        fill_cir((model[1], model[2], model[3], model[4]), u, times, out)
    elif kind == JUMPS:
        _fill_jumps(model, w, u, times, out)
    else:
        fill_transform(kind, model[1:], u, times, out)
