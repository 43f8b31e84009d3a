"""Each name's contribution to the risk at one date, under the recursion or in a large pool."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.recursion.contributions import payoff_shares
from riskbatch.kernels.recursion.intervals import segment_quantile
from riskbatch.kernels.recursion.measures import TIE
from riskbatch.portfolio.factor.exact_lattice import MOST_CELLS, is_workable, shared_unit
from riskbatch.portfolio.factor.exit_sum import ExitSum, LawRequest, Measured, finer, first_resolution
from riskbatch.portfolio.factor.grid import LatticePlan, Placed, place_on_grid
from riskbatch.portfolio.factor.large_pool import trace_means
from riskbatch.portfolio.factor.moments import moments_at, moments_by_name

_SMALL_BOOK_CELLS, _CHEAP = 5e4, 5e7
_CHECK_RATIO = 1.618
"""Nested lattices can round a name alike, and so agree on a wrong share."""
_SMOOTHING_CELLS = 8
"""On a rounded lattice, VaR contributions average over losses up to this many cells away."""


def attribute(loss: ExitSum, measured: Measured, request: LawRequest, large_pool: bool) -> Floats:
    """Contributions and then their errors, by name, to each VaR, each shortfall and the standard deviation."""
    levels, resolution = request.levels, finer(first_resolution(loss, request))
    columns = [*range(2 * len(levels)), -1]
    totals, total_errors = measured.figures[-1, columns, None], measured.errors[-1, columns, None]
    # Each is computed twice, the second time more coarsely.
    shares = np.zeros((2, len(columns), len(loss.count)))
    shares[:, -1] = _covariances(loss, resolution, request.tolerance, large_pool)
    for index, level in enumerate(levels):
        rows = [index, len(levels) + index]
        if totals[index, 0] == 0:
            shares[:, rows[1]] = _expected_losses(loss, resolution, request.tolerance) / (1 - level)
        elif large_pool:
            spacings = (resolution._replace(spacing=spacing, limit_law=True) for spacing in (0.25, 0.5))
            shares[:, rows] = [_pool_shares(loss, level, spacing, request.tolerance) for spacing in spacings]
        else:
            shares[:, rows] = _lattice_shares(loss, level, totals[index, 0], resolution, request.tolerance)
    sums = shares.sum(axis=2, keepdims=True)
    fine, coarse = np.divide(shares, sums, out=np.zeros_like(shares), where=sums > 0)
    return np.stack([totals * fine, totals * np.abs(fine - coarse) + (total_errors + 1e-9 * totals) * np.abs(fine)])


def _expected_losses(loss: ExitSum, resolution: Resolution, tolerance: float) -> Floats:
    nodes = loss.copula.rule(loss.exits, np.full(len(loss.count), 1 / len(loss.count)), resolution).nodes
    return moments_by_name(loss, nodes, nodes.weights, tolerance)[0]


def _covariances(loss: ExitSum, resolution: Resolution, tolerance: float, large_pool: bool) -> Floats:
    nodes = loss.copula.rule(loss.exits, np.full(len(loss.count), 2 / len(loss.count)), resolution).nodes
    means = moments_at(loss, nodes, tolerance)[0]
    centred = nodes.weights * (means - (nodes.weights @ means)[:, None])
    systematic, own = moments_by_name(loss, nodes, np.concatenate([centred, nodes.weights]), tolerance)
    return systematic[:2] + (0 if large_pool else own[2:])


def _lattice_shares(loss: ExitSum, level: float, quantile: float, resolution: Resolution, tolerance: float) -> Floats:
    """By precision, then VaR (up to a common factor) and shortfall, then name."""
    if is_workable(loss, unit := shared_unit(loss)):
        return _grid_shares(loss, level, LatticePlan(unit, round(quantile / unit), resolution, exact=True), tolerance)
    cells, nodes = 4 / tolerance, len(loss.copula.rule(loss.exits, loss.count, resolution).widths)
    # A small book has few outcomes near the quantile, and rounding must not change their order.
    while cells < _SMALL_BOOK_CELLS and cells * nodes * len(loss.count) < _CHEAP:
        cells *= 2
    unit = quantile / min(cells, MOST_CELLS / 2)
    grids = [
        LatticePlan(step, math.ceil(1.05 * quantile / step) + 4 * _SMOOTHING_CELLS, resolution)
        for step in (unit, _CHECK_RATIO * unit)
    ]
    return np.stack([_grid_shares(loss, level, grid, tolerance)[0] for grid in grids])


def _grid_shares(loss: ExitSum, level: float, grid: LatticePlan, tolerance: float) -> Floats:
    placed = place_on_grid(loss, grid, tolerance)
    law, cells = placed.laws()[0][0], np.arange(grid.top + 1)
    beyond = 1 - np.cumsum(law)
    cell = grid.top if grid.exact else min(int((beyond > (1 - level) * (1 + TIE)).sum()), grid.top)
    # The body is what the tail leaves: all below the quantile, and the part of it that the level needs.
    body = (cells < cell).astype(np.float64)
    body[cell] = np.clip(1 - (1 - level - beyond[cell]) / max(law[cell], 1e-300), 0, 1)
    near = np.maximum(1 - np.abs(cells - cell) / (1 if grid.exact else _SMOOTHING_CELLS), 0)
    at_quantile, in_body = grid.unit * _shares_of(placed, np.stack([near, body]), tolerance).swapaxes(0, 1)
    # The means must come from the same nodes and interpolation as the body's part, or the difference is noise.
    nodes, small = placed.nodes, len(loss.count) - len(placed.lattice.copies)
    parts = [(loss.part(slice(small)), tolerance), (loss.part(slice(small, None)), None)]
    means = np.concatenate([moments_by_name(part, nodes, nodes.weights, slack)[0] for part, slack in parts], axis=1)
    return np.maximum(np.stack([at_quantile, (means - in_body) / (1 - level)], axis=1), 0)


def _shares_of(placed: Placed, payoffs: Floats, tolerance: float) -> Floats:
    """E[L_i g(L)] in cells, by rule, payoff and name."""
    nodes = placed.nodes
    shares, (payoff, weighted) = payoff_shares(
        placed.exits, nodes, placed.lattice, placed.binomials, payoffs, placed.negligible
    )
    if placed.granular is None:
        return shares
    # Within the granular part, a name follows the part's own surprise in proportion to its variance.
    mean, variance = placed.granular_moments[:2]
    slope = np.divide(weighted - mean * payoff, variance, out=np.zeros_like(payoff), where=variance > 1e-9)
    weights = nodes.weights[:, None] * np.stack([payoff, slope])[:, None]
    means, variances = moments_by_name(placed.granular, nodes, weights.reshape(-1, len(mean)), tolerance)
    small = means[: len(means) // 2] + variances[len(means) // 2 :]
    return np.concatenate([small.reshape(2, len(payoffs), -1), shares], axis=2)


def _pool_shares(loss: ExitSum, level: float, resolution: Resolution, tolerance: float) -> Floats:
    nodes, means, low, high, joined = trace_means(loss, resolution, tolerance)
    mass = nodes.weights[0]
    quantile = segment_quantile(low, high, mass, level)
    with np.errstate(divide="ignore", invalid="ignore"):
        tail = mass * np.where(high > low, np.clip((high - quantile) / (high - low), 0, 1), low > quantile)
        at_quantile = mass * ((low == high) & (high == quantile))
        if not at_quantile.any():
            # Where the mean crosses the quantile between two nodes, each counts by its nearness and the density.
            rise = np.diff(means)
            crossing = (quantile - means[:-1]) / rise
            density = np.where(joined & (crossing >= 0) & (crossing <= 1), (mass[1:] + mass[:-1]) / np.abs(rise), 0)
            crossing = np.where(density > 0, crossing, 0)
            at_quantile = np.append(density * (1 - crossing), 0) + np.append(0, density * crossing)
    at_quantile /= at_quantile.sum()
    tail += (1 - level - tail.sum()) * at_quantile
    return moments_by_name(loss, nodes, np.stack([at_quantile, tail / (1 - level)]), tolerance)[0]
