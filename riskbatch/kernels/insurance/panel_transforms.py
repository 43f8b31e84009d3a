"""1 - E exp(-sY) for a claim whose survival function is a polynomial on each of some adjoining panels.

That is s times the Laplace transform of the survival function, which is exact on a panel however fast exp(-sy)
turns: by a power series where it turns little, and by parts where it turns much.
"""

import math

from riskbatch.arrays import Complexes, Floats
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.complex_math import complex_exp, reciprocal, scaled, squared_size

DEGREE, SERIES_TERMS = 15, 24
_SERIES_REACH = 2.0
_LOG_NEGLIGIBLE = 40.0


@inline
def _power_series(coefficients: Floats, terms: int, z: complex) -> complex:
    """By the remainder after dividing by (x - z)(x - conj z), which takes real arithmetic alone."""
    trace, size, last, before = 2.0 * z.real, squared_size(z), 0.0, 0.0
    for power in range(terms - 1, 0, -1):
        last, before = (coefficients[power] - size * before) + trace * last, last
    return scaled(last, z) + (coefficients[0] - size * before)


@kernel
def fill_leading_series(edges: Floats, places: Floats, masses: Floats, series: Floats) -> None:
    """Adds to zeros in series[e, n] the integral of survival * (y / edges[e])^n / n! from 0 to edges[e].

    `places` and `masses` are a quadrature of the survival function, as panels by points.
    """
    for panel in range(len(edges) - 1):
        end, shrink = edges[panel + 1], 1.0
        for power in range(SERIES_TERMS):
            series[panel + 1, power] = series[panel, power] * shrink
            shrink *= edges[panel] / end
        for point in range(places.shape[1]):
            term, share = masses[panel, point], places[panel, point] / end
            for power in range(SERIES_TERMS):
                series[panel + 1, power] += term
                term *= share / (power + 1)


@routine
def _transform(s: complex, first: int, edges: Floats, leading: Floats, centred: Floats, derivatives: Floats) -> complex:
    """The panels below edges[first] make one power series."""
    exponent = scaled(-edges[first], s)
    value, left = s * _power_series(leading[first], SERIES_TERMS, exponent), complex_exp(exponent)
    for panel in range(first, len(edges) - 1):
        if s.real * edges[panel] > _LOG_NEGLIGIBLE:
            break
        turn = scaled(0.5 * (edges[panel + 1] - edges[panel]), s)
        half_way = complex_exp(-turn)
        centre = left * half_way
        right = centre * half_way
        if squared_size(turn) <= _SERIES_REACH**2:
            value += turn * centre * _power_series(centred[panel], SERIES_TERMS, -turn)
        else:
            inverse = reciprocal(turn)
            value += left * _power_series(derivatives[panel, 0], DEGREE + 1, inverse)
            value -= right * _power_series(derivatives[panel, 1], DEGREE + 1, inverse)
        left = right
    return value


@kernel
def panel_transforms(
    edges: Floats, leading: Floats, centred: Floats, derivatives: Floats, nodes: Complexes, values: Complexes
) -> None:
    """Fills `values` with 1 - E exp(-sY) at each of `nodes`.

    `leading` is from `fill_leading_series`. With a panel mapped to x in [-1, 1], centred[panel, n] is the integral of
    survival * x^n / n!, and derivatives[panel, end, n] is the survival's nth derivative at the left and right end.
    """
    first = 0
    for index in range(len(nodes)):
        reach = _SERIES_REACH / math.sqrt(squared_size(nodes[index]))
        while first + 1 < len(edges) and edges[first + 1] <= reach:
            first += 1
        while edges[first] > reach:
            first -= 1
        values[index] = _transform(nodes[index], first, edges, leading, centred, derivatives)
