"""Default of a stock whose intensity is a power of its price: finite differences on the Laplace transform in time.

Log price is measured from today's. The nodes of the inversion are solved side by side in vector lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.maths.special import exp

_NODES, _AVERAGED = 40, 14
_DAMPING = 22.0  # the inversion's aliasing error is exp(-_DAMPING)
_LEVELS = 11
_TOLERANCE, _ACCEPTED, _FLOOR = 2e-8, 1e-6, 1e-13


def _euler_weights(nodes: int) -> list[float]:
    """Alternating weights that average the last partial sums binomially."""
    tail = [sum(math.comb(_AVERAGED, j) for j in range(k, _AVERAGED + 1)) / 2**_AVERAGED for k in range(_AVERAGED + 1)]
    weights = [0.5, *[1.0] * (nodes - _AVERAGED - 2), *tail, *[0.0] * (_NODES - nodes)]
    return [(-1) ** node * weight * math.exp(_DAMPING / 2) for node, weight in enumerate(weights)]


_WEIGHTS = np.array([_euler_weights(_NODES), _euler_weights(_NODES - 3)])


class Stock(NamedTuple):
    """A stock whose intensity is a power of its price. Rates are per unit of time, which for the solver is the date."""

    hazard: float
    """Today's intensity."""
    power: float
    variance: float
    drift: float
    """Of log price, without the intensity that is added to it."""


@routine
def log_price_range(stock: Stock) -> tuple[float, float]:
    """How far below and above today's log price the paths that matter can get in one unit of time."""
    reach, fall = 6.5 * math.sqrt(stock.variance) + 0.05 / (1.0 + stock.power), max(0.0, -stock.drift)
    # The intensity adds to the drift, so that it throws the price back up where it is high.
    wall = math.log(2.0 + (2.0 * fall + 14.0 * stock.power * stock.variance) / stock.hazard) / stock.power
    below = min(wall, reach + fall + stock.power * stock.variance)
    return below, reach + max(0.0, stock.drift) + math.log1p(stock.power * stock.hazard) / stock.power


@routine
def _eliminate(stock: Stock, cell: float, cells: int, state: Floats) -> None:
    """Sweeps from `cells` * `cell` to today's price. Leaves (a, b) with: next value = a * today's value + b."""
    factor_real, factor_imag, shift_real, shift_imag = state[0], state[1], state[2], state[3]
    for node in range(_NODES):
        factor_real[node], factor_imag[node], shift_real[node], shift_imag[node] = 0.0, 0.0, 0.0, 0.0
    diffusion = 0.5 * stock.variance / (cell * cell)
    for index in range(cells, 0, -1):
        hazard = stock.hazard * exp(-stock.power * index * cell)
        flow = 0.5 * (stock.drift + hazard) / cell
        outer, inner = diffusion + flow, diffusion - flow
        if index == cells:  # No diffusion at the ends: a fixed value there would leave a boundary layer.
            outer, inner = 0.0, max(0.0, -2.0 * flow)
        diagonal = outer + inner + hazard + 0.5 * _DAMPING
        for node in range(_NODES):
            real, imag = diagonal - outer * factor_real[node], math.pi * node - outer * factor_imag[node]
            scale = 1.0 / (real * real + imag * imag)
            source_real, source_imag = hazard + outer * shift_real[node], outer * shift_imag[node]
            factor_real[node], factor_imag[node] = inner * real * scale, -inner * imag * scale
            shift_real[node] = (source_real * real + source_imag * imag) * scale
            shift_imag[node] = (source_imag * real - source_real * imag) * scale


@routine
def _solve(stock: Stock, cell: float, below: int, above: int, state: Floats) -> tuple[float, float, float]:
    """The default probability, its derivative in log intensity, and the error of the inversion."""
    _eliminate(stock, -cell, below, state[0])
    _eliminate(stock, cell, above, state[1])
    diffusion, flow = 0.5 * stock.variance / (cell * cell), 0.5 * (stock.drift + stock.hazard) / cell
    value, slope, shorter = 0.0, 0.0, 0.0
    for node in range(_NODES):
        rate = complex(0.5 * _DAMPING, math.pi * node)
        down, down_shift = complex(state[0, 0, node], state[0, 1, node]), complex(state[0, 2, node], state[0, 3, node])
        up, up_shift = complex(state[1, 0, node], state[1, 1, node]), complex(state[1, 2, node], state[1, 3, node])
        source = stock.hazard + (diffusion - flow) * down_shift + (diffusion + flow) * up_shift
        today = source / (rate + stock.hazard + (diffusion - flow) * (1.0 - down) + (diffusion + flow) * (1.0 - up))
        value += _WEIGHTS[0, node] * (today / rate).real
        shorter += _WEIGHTS[1, node] * (today / rate).real
        slope += _WEIGHTS[0, node] * (((down - up) * today + down_shift - up_shift) / rate).real
    return value, slope / (2.0 * cell * stock.power), abs(value - shorter)


@routine
def _refined(stock: Stock, shift: float, state: Floats) -> tuple[float, float]:
    """Halves the cells until two Richardson extrapolations agree; NaN if they never do."""
    below, above = log_price_range(stock)
    cell = min(0.5 / stock.power, below / 2.0, (below + above) / 24.0)
    if not (below + above) / cell < 1e4:
        return math.nan, math.nan
    cells_below, cells_above = math.ceil(below / cell), math.ceil(above / cell)
    value, slope, once_value, once_slope, twice_value, twice_slope = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    best, least = (math.nan, math.nan), _ACCEPTED
    for level in range(_LEVELS):
        fine_value, fine_slope, error = _solve(
            stock, cell / 2**level, cells_below << level, cells_above << level, state
        )
        better_value, better_slope = (4.0 * fine_value - value) / 3.0, (4.0 * fine_slope - slope) / 3.0
        best_value, best_slope = (16.0 * better_value - once_value) / 15.0, (16.0 * better_slope - once_slope) / 15.0
        error += abs(best_value - twice_value) + abs(shift * (best_slope - twice_slope))
        value, slope, once_value, once_slope = fine_value, fine_slope, better_value, better_slope
        twice_value, twice_slope = best_value, best_slope
        error /= abs(best_value) + _FLOOR / _ACCEPTED
        if level >= 3 and error <= least:
            best, least = (best_value, shift * best_slope), error
            if error <= _TOLERANCE:
                break
    return best


@kernel
def power_intensity_terms(stocks: Floats, shifts: Floats, times: Floats) -> Floats:
    """The default probability, and its first-order change when the intensity rises by the share `shifts`.

    `stocks` has a row for each obligor with the fields of `Stock`, per year. Both results are rows by dates, and
    NaN where the solver did not converge.
    """
    terms, state = np.empty((2, *times.shape)), np.empty((2, 4, _NODES))
    for row in range(len(times)):
        for date in range(times.shape[1]):
            time = times[row, date]
            stock = Stock(stocks[row, 0] * time, stocks[row, 1], stocks[row, 2] * time, stocks[row, 3] * time)
            found = _refined(stock, shifts[row], state) if stock.hazard > 0.0 else (0.0, 0.0)
            terms[0, row, date], terms[1, row, date] = found
    return terms
