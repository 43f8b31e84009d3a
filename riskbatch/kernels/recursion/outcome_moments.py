"""The conditional moments of a sum over very many names with outcomes.

Summed by parts, a name's k-th moment is the sum over its cuts of the probability there times the fall in step^k.
That probability is smooth in the cut's offset, so the many close cuts of a loan that pays monthly can hand their
weights to eight Chebyshev points.
"""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, larger, load, root, splat, store
from riskbatch.kernels.recursion.conditional import NORMAL, STEP, apply_link_to_rows
from riskbatch.kernels.recursion.nodes import gather_lanes
from riskbatch.kernels.recursion.outcomes import Cuts

_CHEBYSHEV = np.cos(np.pi * (np.arange(LANES) + 0.5) / LANES)
_LAGRANGE = np.ascontiguousarray(np.linalg.inv(np.vander(_CHEBYSHEV)))
"""By falling power and point, the polynomials that interpolate from those points."""
_NAMES_A_PASS = 64
_SHORTER_STRETCH = 0.6  # for the other smooth links, which bend more sharply than the normal one


class _Points(NamedTuple):
    """Some names' cuts at one end, or the points that stand for them."""

    starts: Integers  # by name
    offset: Floats
    slope: Floats
    weights: Floats  # by point and moment


@inline
def _falls(cuts: Cuts, cut: int, end: int) -> tuple[float, float, float]:
    """How far the step and its square and cube fall across a cut. Inside the last cut is the middle, with no step."""
    outer, inner = cuts.step[cut], cuts.step[cut + 1] if cut + 1 < end else 0.0
    return outer - inner, outer * outer - inner * inner, outer * outer * outer - inner * inner * inner


@routine
def _condense(cuts: Cuts, stretch: tuple[int, int], end: int, points: _Points, used: int, scratch: Floats) -> None:
    """Writes from the place `used` on the LANES points that stand for a stretch of cuts."""
    first, stop = stretch
    centre, radius = (cuts.offset[stop - 1] + cuts.offset[first]) / 2, (cuts.offset[stop - 1] - cuts.offset[first]) / 2
    inverse = 1 / radius if radius else 0.0
    means = squares = cubes = splat(0.0)
    for cut in range(first, stop):
        place, shares = splat((cuts.offset[cut] - centre) * inverse), load(_LAGRANGE, 0)
        for power in range(1, LANES):
            shares = shares * place + load(_LAGRANGE, power)
        fall, square_fall, cube_fall = _falls(cuts, cut, end)
        means, squares = means + shares * splat(fall), squares + shares * splat(square_fall)
        cubes = cubes + shares * splat(cube_fall)
    store(scratch, 0, means)
    store(scratch, 1, squares)
    store(scratch, 2, cubes)
    for point in range(LANES):
        points.offset[used + point], points.slope[used + point] = centre + radius * _CHEBYSHEV[point], cuts.slope[first]
        for moment in range(3):
            points.weights[used + point, moment] = scratch[moment, point]


@routine
def _fill_points(cuts: Cuts, names: tuple[int, int], side: int, width: float, points: _Points, scratch: Floats) -> None:
    """Fills in the points of these names at one end. Cuts whose offsets lie within `width` can share theirs."""
    width *= 1.0 if cuts.link[side] == NORMAL else 0.0 if cuts.link[side] == STEP else _SHORTER_STRETCH
    used = points.starts[0] = 0
    for name in range(names[0], names[1]):
        outermost, end = cuts.starts[2 * name + side], cuts.starts[2 * name + side + 1]
        stop = end
        while stop > outermost:
            first = stop - 1
            while first > outermost and abs(cuts.offset[first - 1] - cuts.offset[stop - 1]) < width:
                first -= 1
            if stop - first > LANES:
                _condense(cuts, (first, stop), end, points, used, scratch)
                used += LANES
            else:
                for cut in range(first, stop):
                    points.offset[used], points.slope[used] = cuts.offset[cut], cuts.slope[cut]
                    points.weights[used, 0], points.weights[used, 1], points.weights[used, 2] = _falls(cuts, cut, end)
                    used += 1
            stop = first
        points.starts[name + 1 - names[0]] = used


@routine
def _add_raw_moments(
    points: _Points, names: int, link: int, at: tuple[Lanes, Lanes], chances: Floats, raw: Floats
) -> None:
    """Adds to three rows a name of `raw` what one end gives at these values of the factor and the scale."""
    for point in range(points.starts[names]):
        store(chances, point, splat(points.offset[point]) * at[1] + splat(points.slope[point]) * at[0])
    apply_link_to_rows(link, chances[: points.starts[names]])
    for name in range(names):
        mean, square, cube = load(raw, 3 * name), load(raw, 3 * name + 1), load(raw, 3 * name + 2)
        for point in range(points.starts[name], points.starts[name + 1]):
            chance, weights = load(chances, point), points.weights[point]
            mean, square = mean + chance * splat(weights[0]), square + chance * splat(weights[1])
            cube = cube + chance * splat(weights[2])
        store(raw, 3 * name, mean)
        store(raw, 3 * name + 1, square)
        store(raw, 3 * name + 2, cube)


@routine
def _summed(raw: Floats, copies: Floats) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """As `summed_moments`, from three rows a name. It leaves them 0."""
    means = variances = thirds = reaches = zero = splat(0.0)
    for name in range(len(copies)):
        mean, square, count = load(raw, 3 * name), load(raw, 3 * name + 1), splat(copies[name])
        variance = larger(splat(1 - 1e-15) * square - mean * mean, zero)  # a certain step keeps none from rounding
        third = load(raw, 3 * name + 2) - mean * (splat(3.0) * variance + mean * mean)
        means, variances, thirds = means + count * mean, variances + count * variance, thirds + count * third
        reaches = reaches + count * root(third * third + splat(4.0) * variance * variance * variance)
        for row in range(3 * name, 3 * name + 3):
            store(raw, row, zero)
    return means, variances, thirds, reaches


@routine
def _empty_points(room: int) -> _Points:
    return _Points(np.empty(_NAMES_A_PASS + 1, np.int64), np.empty(room), np.empty(room), np.empty((room, 3)))


@kernel
def outcome_moments(cuts: Cuts, factor: Floats, scale: Floats, width: float) -> Floats:
    """The four rows of `conditional_moments` by node, for the sum of all steps, in powers of their unit.

    The probabilities at a name's cuts are interpolated over stretches of offsets up to `width` long; 0 for none.
    """
    nodes, names, room = len(factor), len(cuts.copies), 0
    for first in range(0, names, _NAMES_A_PASS):
        room = max(room, cuts.starts[2 * min(first + _NAMES_A_PASS, names)] - cuts.starts[2 * first])
    moments, chances, sums = np.zeros((4, nodes)), lane_rows(room), lane_rows(4)
    ends, raw = (_empty_points(room), _empty_points(room)), np.zeros((3 * _NAMES_A_PASS, LANES))
    for first in range(0, names, _NAMES_A_PASS):
        stop = min(first + _NAMES_A_PASS, names)
        for side in range(2):
            _fill_points(cuts, (first, stop), side, width, ends[side], sums)
        for node in range(0, nodes, LANES):
            at = gather_lanes(factor, node, nodes, sums), gather_lanes(scale, node, nodes, sums)
            for side in range(2):
                _add_raw_moments(ends[side], stop - first, cuts.link[side], at, chances, raw)
            found = _summed(raw, cuts.copies[first:stop])
            for moment in range(4):
                store(sums, moment, found[moment])
                for lane in range(min(LANES, nodes - node)):
                    moments[moment, node + lane] += sums[moment, lane]
    return moments
