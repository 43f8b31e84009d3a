"""Laws of the logarithm of a positive factor."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from riskbatch.arrays import Complexes, Floats
from riskbatch.dependence.interface import FactorRule, Resolution
from riskbatch.dependence.quadrature import atom_rule, density_limits, density_rule, normalised
from riskbatch.kernels.quadrature.node_placement import GROWTH
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.nodes import Nodes

DEPTH = 37.0
"""A factor's range ends where exp(-DEPTH) of its probability is left."""
_CUT = 0.1
"""A rule leaves out this share of `Resolution.tail` at each end."""
_SPLINE_ORDER = 8


def _spline_basis(order: int) -> Floats:
    """By falling power of the place within a cell, the polynomials of the even B-splines that cover the cell."""

    def term(power: int, shift: int) -> int:
        return sum((-1) ** knot * math.comb(order, knot) * (shift - knot) ** power for knot in range(shift + 1))

    rows = [[math.comb(order - 1, power) * term(power, shift) for shift in range(order)] for power in range(order)]
    return np.array(rows)[:, ::-1] / math.factorial(order - 1)


_SPLINE_BASIS = _spline_basis(_SPLINE_ORDER)


@dataclass(frozen=True)
class ContinuousLaw:
    """The law of log Y by its density. `limits` has two rows: points across its range, and the widest gap at each."""

    density: Callable[[Floats], Floats]
    limits: Floats
    outside: Floats
    """For each point of the limits, a bound on the probability below it (first row) and above it."""

    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """Nodes in log Y for each date, with weights that add up to 1, over the range that `resolution.tail` leaves."""
        below, above = (self.outside <= _CUT * resolution.tail).sum(axis=1).tolist()
        # The innermost of the negligible points at each end stays, as the end of the range.
        first, stop = max(below - 1, 0), self.limits.shape[1] - max(above - 1, 0)
        limits = self.limits[:, first:stop].copy()
        return normalised(density_rule(exits, count, self.density, limits, resolution))


def _tabulated_law(density: Callable[[Floats], Floats], points: Floats, values: Floats) -> ContinuousLaw:
    """`values` is the density on an even grid across its range."""
    limits, masses = density_limits(points, values), np.abs(values) * (points[1] - points[0])
    outside = np.stack([np.cumsum(masses), np.cumsum(masses[::-1])[::-1]])
    return ContinuousLaw(density, limits, outside[:, np.searchsorted(points, limits[0])])


def log_gamma_range(shape: float) -> tuple[float, float]:
    """The lowest and highest log(G / shape) that matter for a gamma variate G, by Chernoff's inequality."""
    depth = DEPTH / shape
    return -depth - min(1.0, math.sqrt(2 * depth)), math.log1p(depth + math.sqrt(2 * depth))


def log_gamma_law(shape: float) -> ContinuousLaw:
    """The law of log(G / shape), for a gamma variate G of this shape and scale 1."""
    if shape > 1e3:  # Stirling's series, as the terms of the exact form cancel
        log_peak = 0.5 * math.log(shape) - 1 / (12 * shape) - 0.5 * math.log(2 * math.pi)
    else:
        log_peak = 0.5 * math.log(shape) - (math.lgamma(shape) - (shape - 0.5) * math.log(shape) + shape)

    def density(x: Floats) -> Floats:
        return np.exp(log_peak + shape * (x - np.expm1(np.minimum(x, 700))))

    low, high = log_gamma_range(shape)
    points = np.linspace(low, high, max(400, int(8 * (high - low))))
    return _tabulated_law(density, points, density(points))


def law_from_moments(log_moment: Callable[[Complexes], Complexes], low: float, high: float) -> ContinuousLaw:
    """The law of log Y on [low, high], from log E[Y^s] at imaginary s, by one FFT."""
    frequency = 1 / (high - low)
    while log_moment(np.array([1j * frequency]))[0].real > -DEPTH:
        frequency *= 1.25
    terms = math.ceil(frequency * (high - low) / (2 * math.pi)) + 1
    size = 1 << (5 * terms).bit_length()
    exponents = np.arange(terms, dtype=np.complex128) * (-2j * math.pi / (high - low))
    step = (high - low) / size
    spectrum = np.exp(log_moment(exponents) - exponents * low) / step
    # Dividing by the transform of a B-spline gives the coefficients of the spline that has this spectrum.
    coefficients = np.fft.irfft(spectrum / np.sinc(np.arange(terms) / size) ** _SPLINE_ORDER, size)
    half = _SPLINE_ORDER // 2
    pieces = sliding_window_view(np.pad(coefficients, (half - 1, half), mode="wrap"), _SPLINE_ORDER)

    def density(x: Floats) -> Floats:
        place = np.clip((x - low) / step, 0, size - 1)
        cell = place.astype(np.int64)
        within, values = place - cell, np.zeros(len(x))
        for term in _SPLINE_BASIS @ pieces[cell].T:
            values *= within
            values += term
        return np.where((x >= low) & (x <= high - step), np.maximum(values, 0), 0.0)

    return _tabulated_law(density, low + step * np.arange(size), np.fft.irfft(spectrum, size))


@dataclass(frozen=True)
class WholeNumberLaw:
    """A factor on 1, 2, 3, ...

    Where neighbouring values give nearly the same conditional law, the sum over them equals the integral of the
    same formula. So the first values are kept as atoms and fade smoothly into a density.
    """

    density: Callable[[Floats], Floats]
    """k P(Y = k) as a smooth function of log k."""
    high: float
    """The end of the range of log Y."""
    tail_gap: float = math.inf
    """The gap in log Y that the last part of the density needs."""

    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """Nodes in log Y for each date, with weights that add up to 1: first the atoms, then those of the density."""
        width = 1.5
        resolved_values = 20_000 if resolution.limit_law else 1.5 * math.sqrt(min(count.sum(), 1e8))
        middle = 9 * width + resolved_values / resolution.spacing
        values = np.arange(1.0, min(middle + 9 * width, math.exp(min(self.high, 50)) + 1))
        atoms = np.log(values), self.density(np.log(values)) / values * ndtr((middle - values) / width)
        dates = exits.offset.shape[1]
        low, fade = math.log(middle - 8.5 * width), math.log(middle + 5 * width)
        if self.high <= low:
            return normalised(atom_rule([atoms] * dates))

        def density(x: Floats) -> Floats:
            return self.density(x) * ndtr((np.exp(np.minimum(x, 50)) - middle) / width)

        points = np.linspace(fade, max(self.high, fade + 1), 200)
        gap = 0.55 * width / (middle + 2 * width)
        gaps = np.minimum(
            gap + GROWTH * (points - fade), self.tail_gap + GROWTH * np.maximum(self.high - 6 - points, 0)
        )
        rest = density_rule(exits, count, density, np.array([[low, *points], [gap, *gaps]]), resolution)
        return normalised(_with_atoms(rest, *atoms))


def _with_atoms(rule: FactorRule, factor: Floats, weight: Floats) -> FactorRule:
    """Puts the same atoms before each date's nodes."""
    nodes, dates = rule.nodes, len(rule.nodes.starts) - 1
    places = nodes.starts[:-1].repeat(len(factor))
    merged = Nodes(
        nodes.starts + len(factor) * np.arange(dates + 1),
        np.insert(nodes.factor, places, np.tile(factor, dates)),
        np.insert(nodes.scale, places, 1.0),
        np.ascontiguousarray(np.insert(nodes.weights, places, np.tile(weight, (2, dates)), axis=1)),
    )
    return FactorRule(merged, np.insert(rule.widths, places, 0.0))
