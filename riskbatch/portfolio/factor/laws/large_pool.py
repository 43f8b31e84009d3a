"""The law of a sum over infinitely fine rows: that of its conditional mean."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.dependence.independent import Independent
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.figures.intervals import bin_segments, segment_quantile
from riskbatch.kernels.recursion.nodes import Nodes, total_moments
from riskbatch.portfolio.distributions import Distribution
from riskbatch.portfolio.factor.laws.measured import (
    DateFigures,
    Measured,
    add_unseen_errors,
    allowed_errors,
    figures_of,
    measure_by_mean,
    unmeasured,
)
from riskbatch.portfolio.factor.sums.exit_sum import ExitSum
from riskbatch.portfolio.factor.sums.factor_sum import (
    FactorSum,
    LawRequest,
    first_resolution,
)
from riskbatch.portfolio.factor.sums.moments import moments_at
from riskbatch.portfolio.factor.sums.ripples import Ripples

_BINS = 2000
_ROUNDS = 5


def certain_sum(mean: Floats, highest: float) -> ExitSum:
    """A sum of one name with this mean by date and this highest value.

    A large pool of independent names is its mean, so one name can stand for them all.
    """
    one, copula = np.ones(1), Independent()
    return ExitSum(
        copula=copula,
        count=one,
        sizes=one * highest,
        mean=mean,
        highest=highest,
        map_blocks=map,
        exits=copula.exits(mean[:, None] / (highest or 1), None, one),
        amounts=one[None] * highest,
        last_ripples=Ripples(lambda: (one * highest, one)),
    )


def measure_large_pool(whole: FactorSum, request: LawRequest) -> Measured:
    """The figures and laws by date of the sum's mean given the factor."""
    first = first_resolution(whole, request)._replace(limit_law=True)
    is_certain = isinstance(whole.copula, Independent)
    measured = measure_by_mean(whole, request) if is_certain else _refined(whole, request, first)
    add_unseen_errors(measured, whole, request, first)
    return measured


def _refined(whole: FactorSum, request: LawRequest, first: Resolution) -> Measured:
    """Halves the gaps between nodes until the figures stand still."""
    measured = unmeasured(len(whole.mean), request)
    for date in reversed(range(len(whole.mean))):
        one_date = whole.at(date)
        resolution = first._replace(spacing=1.3 * first.spacing)
        law, figures, measured.means[date] = _limit_law(one_date, resolution, request)
        measured.record(date, figures)
        for _ in range(_ROUNDS):
            if len(law.values) == 1 and not one_date.telling_exits(whole.count)[0].slope.any():
                break  # nothing depends on the factor, so there are no nodes to refine
            resolution = resolution._replace(spacing=resolution.spacing / 2)
            coarser = figures
            law, figures, measured.means[date] = _limit_law(one_date, resolution, request)
            errors = _halving_errors(figures, coarser, resolution.spacing, is_continuous=len(law.values) > _BINS // 4)
            measured.record(date, figures, errors)
            if (errors.joined() <= allowed_errors(measured, request, date).joined()).all():
                break
        else:
            measured.converged = False
        if date in request.with_distribution:
            measured.laws[date] = law
    return measured


def _halving_errors(fine: DateFigures, coarse: DateFigures, spacing: float, is_continuous: bool) -> DateFigures:
    # Interpolating between nodes errs by the square of their gap, whatever one change happens to show.
    least = DateFigures._make(1e-6 * spacing**2 * np.abs(figure) * is_continuous for figure in fine)
    least = least._replace(value_at_risk=15 * least.value_at_risk)
    return DateFigures._make(np.abs(new - old) + floor for new, old, floor in zip(fine, coarse, least, strict=True))


class ConditionalMeans(NamedTuple):
    """The conditional mean along the factor. Each node stands for the values from `low` to `high`."""

    nodes: Nodes
    means: Floats
    low: Floats
    high: Floats
    joined: Flags
    """Whether the factor runs on from each node to the next."""


def conditional_means(whole: FactorSum, resolution: Resolution, tolerance: float) -> ConditionalMeans:
    """For a sum with one date, its mean in money at each node, and the range that the node stands for."""
    nodes, widths = whole.rule(whole.count, resolution)
    means = whole.origin + moments_at(whole, nodes, tolerance * resolution.spacing**4)[0]
    joined = (widths[:-1] > 0) & (widths[1:] > 0) & (np.diff(nodes.factor) >= 0)
    halfway = (means[:-1] + means[1:]) / 2
    before = np.append(means[0], np.where(joined, halfway, means[1:]))
    after = np.append(np.where(joined, halfway, means[:-1]), means[-1])
    return ConditionalMeans(nodes, means, np.minimum(before, after), np.maximum(before, after), joined)


def _limit_law(
    whole: FactorSum, resolution: Resolution, request: LawRequest
) -> tuple[Distribution, DateFigures, float]:
    nodes, means, low, high, _ = conditional_means(whole, resolution, request.tolerance)
    mass = nodes.weights[0]
    # Each bin's mass sits at its mean, so a thin bin at each quantile and an edge at each bound lose nothing.
    quantiles = np.array([segment_quantile(low, high, mass, level) for level in request.levels])
    distinct = np.unique(high)
    marks = [distinct[:: math.ceil(len(distinct) / _BINS)], quantiles * (1 - 1e-9), quantiles * (1 + 1e-9)]
    edges = np.unique(np.concatenate([*marks, request.layers.reshape(-1), distinct[-1:]]))
    masses, moments = bin_segments(low, high, mass, edges)
    held = masses > 0
    # Rounding must not move a bin's mean out of the bin, or the values would not rise.
    lowest = np.nextafter(np.append(-np.inf, edges[:-1]), np.inf)
    values = np.clip(moments[held] / masses[held], lowest[held], edges[held])
    law = Distribution(values, masses[held])
    total_means, std, _ = total_moments(nodes, means.copy(), np.zeros(len(means)))
    return law, figures_of(law, std[0], request), total_means[0, 0]
