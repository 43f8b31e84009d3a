"""Each name's contribution to the risk at one date, under the recursion or in a large pool."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.figures.intervals import segment_quantile
from riskbatch.kernels.figures.measures import TIE
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.portfolio.estimates import Estimate
from riskbatch.portfolio.factor.laws.exact_lattice import MOST_CELLS, is_workable
from riskbatch.portfolio.factor.laws.large_pool import conditional_means
from riskbatch.portfolio.factor.laws.lattice_plan import LatticePlan, PlacedSum, lowest_cell
from riskbatch.portfolio.factor.laws.measured import Measured
from riskbatch.portfolio.factor.laws.rounded_lattice import WIDER_NODES
from riskbatch.portfolio.factor.shares.holders import Holders
from riskbatch.portfolio.factor.sums.factor_sum import FactorSum, LawRequest, finer, first_resolution
from riskbatch.portfolio.factor.sums.moments import moments_at

_SMALL_BOOK_CELLS, _CHEAP = 5e4, 2e7
_CHECK_RATIO = 1.618
"""Nested lattices can round a name alike, and so agree on a wrong share."""
_UNSEEN = 0.5
"""Of the tolerance. Any two lattices mix up the order of outcomes that lie close together at the quantile."""
_MOST_MISORDERED = 10.0
"""Times the tolerance, for a tail that ends near its quantile."""
_SMOOTHING_CELLS, _LEAST_SMOOTHING_CELLS = 8, 2
"""VaR contributions average over losses up to this many cells away: where a rounded law is lumpy, and where smooth."""


class Share(NamedTuple):
    """Each holder's part of a figure, in money; by level for a tail measure. Its error is |change| + doubt."""

    value: Floats
    change: Floats
    """From a coarser computation. It keeps its sign, so that it can cancel in a sum of holders."""
    doubt: Floats


def contributions(
    loss: FactorSum, holders: Holders, measured: Measured, request: LawRequest, large_pool: bool
) -> tuple[Share, Share, Share]:
    """The part that each holder's steps have in the last date's deviation, VaR and shortfall, less the origin.

    `loss` is a sum with one date.
    """
    first, tolerance, levels = first_resolution(loss, request), request.tolerance, request.levels
    quantiles, resolution = measured.value_at_risk.value[-1], finer(first)
    # Each share is computed twice, the second time more coarsely: by precision, VaR or shortfall, level and holder.
    shares = np.zeros((2, 2, len(levels), len(holders.is_name)))
    is_whole_mean = (quantiles == loss.lowest) & (loss.lowest == loss.origin)
    if is_whole_mean.any():
        shares[:, 1, is_whole_mean] = _mean_steps(loss, holders, resolution, tolerance)[:, None] / (
            1 - levels[is_whole_mean, None]
        )
    others, unseen = np.flatnonzero(~is_whole_mean), 1e-9
    # The horizon alone may have a workable unit where all dates together had none. A rounded VaR is on no cell of it.
    is_rounded = measured.smooth_units is not None
    if large_pool:
        spacings = [resolution._replace(spacing=spacing, limit_law=True) for spacing in (0.25, 0.5)]
        for index in others:
            shares[:, :, index] = [
                _pool_shares(loss, holders, levels[index], spacing, tolerance) for spacing in spacings
            ]
    elif len(others) and not is_rounded and is_workable(loss, unit := loss.shared_unit()):
        bottom, top = (round((value - loss.origin) / unit) for value in (loss.lowest, quantiles.max()))
        placed = PlacedSum(loss, LatticePlan(unit, bottom, top, resolution, exact=True), tolerance)
        shares[:, :, others] = _shares_on(placed, holders, levels[others], quantiles[others], 1, tolerance)
    elif len(others):
        shares[:, :, others] = _rounded_shares(loss, holders, measured, request, others, first)
        unseen = _UNSEEN * tolerance
    of_std = _covariances(loss, holders, first, tolerance, large_pool) / (measured.std.value[-1] or np.inf)
    of_quantile = _shared_out(measured.value_at_risk, loss.origin, shares[:, 0], holders.is_name, unseen)
    of_shortfall = _shared_out(measured.expected_shortfall, loss.origin, shares[:, 1], holders.is_name, unseen)
    of_quantile.doubt[:] += _erratic(of_quantile, holders.is_name)
    of_shortfall.doubt[:] += _misordered(measured, tolerance)[:, None] * np.abs(of_quantile.value)
    return _shared_out(measured.std, 0.0, of_std, holders.is_name), of_quantile, of_shortfall


def _erratic(share: Share, is_name: Flags) -> Floats:
    """By level and holder, the change that a share of its size typically shows between the two precisions.

    With few outcomes near the quantile, one share can agree by chance while the others do not.
    """
    sizes = np.abs(share.value)
    total, moved = (np.abs(part[:, is_name]).sum(axis=1, keepdims=True) for part in (share.value, share.change))
    typical = np.divide(moved, total, out=np.zeros_like(total), where=total > 0)
    return typical * np.sqrt(sizes * sizes[:, is_name].max(axis=1, keepdims=True))


def _misordered(measured: Measured, tolerance: float) -> Floats:
    """By level, the part of the tail that rounding may swap with outcomes just below the quantile."""
    quantiles, errors = measured.value_at_risk.value[-1], measured.value_at_risk.error[-1]
    if measured.smooth_units is None:  # nothing is rounded
        return np.zeros(len(quantiles))
    # The tail thins out over about its mean excess.
    excess = np.maximum(measured.expected_shortfall.value[-1] - quantiles, errors / (_MOST_MISORDERED * tolerance))
    return np.divide(errors, excess, out=np.zeros(len(errors)), where=errors > 0)


def _shared_out(figure: Estimate, origin: float, held: Floats, is_name: Flags, unseen: float = 1e-9) -> Share:
    """The fine shares, made to add up to the last date's figure. The coarse ones give the error.

    What is missing goes to the names in proportion to the size of their shares. Both precisions may be off alike
    by the part `unseen` of a share, and of a tenth of the mean share.
    """
    total, total_error = figure.value[-1, ..., None] - origin, figure.error[-1, ..., None]
    shares = held.compress(is_name, axis=-1)
    sizes = np.abs(shares).sum(axis=-1, keepdims=True)
    parts = np.divide(np.abs(shares), sizes, out=np.zeros_like(shares), where=sizes > 0)
    fine, coarse = shares + (total - shares.sum(axis=-1, keepdims=True)) * parts
    hidden = unseen * sizes[0] * (parts[0] + 0.1 * (parts[0] > 0) / shares.shape[-1])
    share = Share(held[0].copy(), held[0] - held[1], unseen * np.abs(held[0]))
    for whole, of_names in zip(share, (fine, fine - coarse, total_error * parts[0] + hidden), strict=True):
        whole[..., is_name] = of_names
    return share


def _mean_steps(loss: FactorSum, holders: Holders, resolution: Resolution, tolerance: float) -> Floats:
    nodes = loss.rule(np.full(len(loss.count), 1 / len(loss.count)), resolution).nodes
    return holders.moments(loss, nodes, nodes.weights, tolerance)[0]


def _covariances(
    loss: FactorSum, holders: Holders, resolution: Resolution, tolerance: float, large_pool: bool
) -> Floats:
    nodes = loss.rule(np.full(len(loss.count), 2 / len(loss.count)), finer(resolution)).nodes
    means = moments_at(loss, nodes, tolerance)[0]
    centred = nodes.weights * (means - (nodes.weights @ means)[:, None])
    systematic, own = holders.moments(loss, nodes, np.concatenate([centred, nodes.weights]), tolerance)
    return systematic[:2] + (0 if large_pool else own[2:])


def _rounded_shares(
    loss: FactorSum, holders: Holders, measured: Measured, request: LawRequest, chosen: Integers, resolution: Resolution
) -> Floats:
    """By precision, VaR or shortfall, chosen level and holder. Levels with one unit share their sweeps."""
    levels, quantiles, tolerance = request.levels[chosen], measured.value_at_risk.value[-1, chosen], request.tolerance
    smooth_units = np.zeros(len(chosen)) if measured.smooth_units is None else measured.smooth_units[chosen]
    sizes = np.maximum(np.abs(quantiles - loss.origin), measured.std.value[-1] * (loss.lowest < loss.origin))
    units, nodes = smooth_units, dict[object, Nodes]()
    if smooth_units.all():
        resolution = resolution._replace(spacing=WIDER_NODES * resolution.spacing)
    else:
        cells, work = 4 / tolerance, len(loss.rule(loss.count, resolution).widths) * loss.cut_count()
        # A small book has few outcomes near the quantile, and rounding must not change their order.
        while cells < _SMALL_BOOK_CELLS and cells * work < _CHEAP:
            cells *= 2
        units = np.where(smooth_units > 0, smooth_units, sizes / min(cells, MOST_CELLS / 2))
    shares = np.empty((2, 2, len(chosen), len(holders.is_name)))
    for unit in np.unique(units):
        group = np.flatnonzero(units == unit)
        is_smooth = smooth_units[group].all()
        farthest = quantiles[group].max() - loss.origin
        for precision, ratio in enumerate((1.0, _CHECK_RATIO)):
            # Near a lump, mean and variance tell a name's share only if it is tiny beside the figure.
            step, granular = ratio * unit, math.inf if is_smooth else ratio * tolerance * sizes[group].min()
            top = math.ceil((farthest + 0.02 * abs(farthest)) / step) + 4 * _SMOOTHING_CELLS
            plan = LatticePlan(step, lowest_cell(loss, step, granular), top, resolution, largest_granular=granular)
            placed = PlacedSum(loss, plan._replace(is_check=ratio > 1), tolerance, nodes)
            # The check averages over a narrower window, so that the error shows how much the window matters.
            window = _LEAST_SMOOTHING_CELLS if is_smooth or precision else _SMOOTHING_CELLS
            # Rounding moves a lump, so each lattice must find it anew.
            centres = quantiles[group] if is_smooth else _lattice_quantiles(placed, levels[group])
            by_rule = _shares_on(placed, holders, levels[group], centres, window, tolerance)
            # The coarse shares take the coarse rule too, so that the error shows both.
            shares[precision][:, group] = by_rule[precision]
    return shares


def _lattice_quantiles(placed: PlacedSum, levels: Floats) -> Floats:
    """By level, the quantile of the lattice's own law in money, with each cell's mass spread over its width."""
    law = placed.swept_laws()[0][0]
    beyond, rarity = 1 - np.cumsum(law), 1 - levels
    cell = np.minimum((beyond > rarity[:, None] * (1 + TIE)).sum(axis=1), len(law) - 1)
    in_tail = np.clip((rarity - beyond[cell]) / np.maximum(law[cell], 1e-300), 0, 1)
    return placed.values[cell] + placed.plan.unit * (0.5 - in_tail)


def _shares_on(
    placed: PlacedSum, holders: Holders, levels: Floats, quantiles: Floats, smoothing: int, tolerance: float
) -> Floats:
    """By rule, VaR or shortfall, level and holder. The quantiles are in money, and may lie between cells."""
    nodes, unit = placed.nodes, placed.plan.unit
    above = (placed.values - quantiles[:, None]) / unit
    above = np.rint(above) if placed.plan.exact else above
    # The body is what the tail leaves: all below the quantile, where a cell stands for half a unit on either side.
    near, body = np.maximum(1 - np.abs(above) / smoothing, 0), np.clip(0.5 - above, 0, 1)
    in_cells, masses = _shares_of(placed, holders, np.concatenate([near, body]), tolerance)
    (at_quantile, in_body), (near_mass, body_mass) = np.split(unit * in_cells, 2, axis=1), np.split(masses, 2, axis=1)
    at_quantile /= np.maximum(near_mass, 1e-300)[:, :, None]
    # The means must come from the same nodes and interpolation as the body's part, or the difference is noise.
    means = holders.moments(placed.large, nodes, nodes.weights, None)[0]
    if placed.granular is not None:
        means = np.concatenate([holders.moments(placed.granular, nodes, nodes.weights, tolerance)[0], means], axis=1)
    # The body must hold the level. What it lacks or has too much lies at the quantile.
    in_body += at_quantile * (levels - body_mass)[:, :, None]
    shares = np.stack([at_quantile, (means[:, None] - in_body) / (1 - levels[:, None])], axis=1)
    return np.maximum(shares, 0, out=shares, where=holders.is_name & (placed.whole.lowest == placed.whole.origin))


def _shares_of(placed: PlacedSum, holders: Holders, payoffs: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """E[step of the holder * g(sum)] in cells, by rule, payoff and holder; and E[g(sum)] by rule and payoff."""
    nodes, unit = placed.nodes, placed.plan.unit
    by_cut, _, (payoff, weighted) = placed.sweep(payoffs, with_middle=False)
    shares, masses = holders.weighted_steps(placed, by_cut), nodes.weights @ payoff.T
    if placed.granular is None:
        return shares, masses
    # Within the granular part, a name follows the part's own surprise in proportion to its variance.
    mean, variance = placed.granular_moments[:2]
    slope = np.divide(weighted - mean * payoff, variance, out=np.zeros_like(payoff), where=variance > 1e-9)
    weights = nodes.weights[:, None] * np.stack([payoff, slope])[:, None]
    means, variances = holders.moments(placed.granular, nodes, weights.reshape(-1, len(mean)), tolerance)
    small = means[: len(means) // 2] / unit + variances[len(means) // 2 :] / unit**2
    return np.concatenate([small.reshape(2, len(payoffs), -1), shares], axis=2), masses


def _pool_shares(loss: FactorSum, holders: Holders, level: float, resolution: Resolution, tolerance: float) -> Floats:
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
    return holders.moments(loss, nodes, np.stack([at_quantile, tail / (1 - level)]), tolerance)[0]
