"""Each name's contribution to the risk at one date, under the recursion or in a large pool."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.recursion.contributions import payoff_shares
from riskbatch.kernels.recursion.intervals import segment_quantile
from riskbatch.kernels.recursion.measures import TIE
from riskbatch.portfolio.estimates import Contributions, Estimate
from riskbatch.portfolio.factor.exact_lattice import MOST_CELLS, is_workable
from riskbatch.portfolio.factor.exit_sum import (
    ExitSum,
    LawRequest,
    finer,
    first_resolution,
)
from riskbatch.portfolio.factor.large_pool import conditional_means
from riskbatch.portfolio.factor.lattice_plan import LatticePlan, PlacedSum, place_on_lattice
from riskbatch.portfolio.factor.measured import (
    Measured,
)
from riskbatch.portfolio.factor.moments import moments_at, moments_by_name

_SMALL_BOOK_CELLS, _CHEAP = 5e4, 5e7
_CHECK_RATIO = 1.618
"""Nested lattices can round a name alike, and so agree on a wrong share."""
_SMOOTHING_CELLS = 8
"""On a rounded lattice, VaR contributions average over losses up to this many cells away."""


def contributions(loss: ExitSum, measured: Measured, request: LawRequest, large_pool: bool) -> Contributions:
    """The part that each name of `loss`, a sum with one date, has in the last date's figures; in money."""
    resolution, tolerance = finer(first_resolution(loss, request)), request.tolerance
    # Each share is computed twice, the second time more coarsely: by precision, level and name.
    at_quantile, in_tail = np.zeros((2, 2, len(request.levels), len(loss.count)))
    for index, level in enumerate(request.levels):
        quantile = measured.value_at_risk.value[-1, index]
        if quantile == 0:
            in_tail[:, index] = _expected_losses(loss, resolution, tolerance) / (1 - level)
            continue
        if large_pool:
            spacings = (resolution._replace(spacing=spacing, limit_law=True) for spacing in (0.25, 0.5))
            shares = np.array([_pool_shares(loss, level, spacing, tolerance) for spacing in spacings])
        else:
            shares = _lattice_shares(loss, level, quantile, resolution, tolerance)
        at_quantile[:, index], in_tail[:, index] = shares.swapaxes(0, 1)
    return Contributions(
        loss_std=_shared_out(measured.std, _covariances(loss, resolution, tolerance, large_pool)),
        value_at_risk=_shared_out(measured.value_at_risk, at_quantile),
        expected_shortfall=_shared_out(measured.expected_shortfall, in_tail),
    )


def _shared_out(figure: Estimate, shares: Floats) -> Estimate:
    """The last date's figure, split over the names in proportion to the fine shares. The coarse ones give the error."""
    total, total_error = figure.value[-1, ..., None], figure.error[-1, ..., None]
    sums = shares.sum(axis=-1, keepdims=True)
    fine, coarse = np.divide(shares, sums, out=np.zeros_like(shares), where=sums > 0)
    error = total * np.abs(fine - coarse) + (total_error + 1e-9 * total) * np.abs(fine)
    return Estimate(total * fine, error[None])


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
    if is_workable(loss, unit := loss.shared_unit()):
        return _shares_on(loss, level, LatticePlan(unit, round(quantile / unit), resolution, exact=True), tolerance)
    cells, nodes = 4 / tolerance, len(loss.copula.rule(loss.exits, loss.count, resolution).widths)
    # A small book has few outcomes near the quantile, and rounding must not change their order.
    while cells < _SMALL_BOOK_CELLS and cells * nodes * len(loss.count) < _CHEAP:
        cells *= 2
    unit = quantile / min(cells, MOST_CELLS / 2)
    plans = [
        LatticePlan(step, math.ceil(1.05 * quantile / step) + 4 * _SMOOTHING_CELLS, resolution)
        for step in (unit, _CHECK_RATIO * unit)
    ]
    return np.stack([_shares_on(loss, level, plan, tolerance)[0] for plan in plans])


def _shares_on(loss: ExitSum, level: float, plan: LatticePlan, tolerance: float) -> Floats:
    placed = place_on_lattice(loss, plan, tolerance)
    law, cells = placed.laws()[0][0], np.arange(plan.top + 1)
    beyond = 1 - np.cumsum(law)
    cell = plan.top if plan.exact else min(int((beyond > (1 - level) * (1 + TIE)).sum()), plan.top)
    # The body is what the tail leaves: all below the quantile, and the part of it that the level needs.
    body = (cells < cell).astype(np.float64)
    body[cell] = np.clip(1 - (1 - level - beyond[cell]) / max(law[cell], 1e-300), 0, 1)
    near = np.maximum(1 - np.abs(cells - cell) / (1 if plan.exact else _SMOOTHING_CELLS), 0)
    at_quantile, in_body = plan.unit * _shares_of(placed, np.stack([near, body]), tolerance).swapaxes(0, 1)
    # The means must come from the same nodes and interpolation as the body's part, or the difference is noise.
    nodes, small = placed.nodes, len(loss.count) - len(placed.lattice.copies)
    parts = [(loss.part(slice(small)), tolerance), (loss.part(slice(small, None)), None)]
    means = np.concatenate([moments_by_name(part, nodes, nodes.weights, slack)[0] for part, slack in parts], axis=1)
    return np.maximum(np.stack([at_quantile, (means - in_body) / (1 - level)], axis=1), 0)


def _shares_of(placed: PlacedSum, payoffs: Floats, tolerance: float) -> Floats:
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
    nodes, means, low, high, joined = conditional_means(loss, resolution, tolerance)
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
