"""The law of a sum over infinitely fine rows: that of its conditional mean."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.dependence.independent import Independent
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.recursion.intervals import bin_segments, segment_quantile
from riskbatch.kernels.recursion.laws import Nodes
from riskbatch.portfolio.distributions import Distribution, measure
from riskbatch.portfolio.factor.exit_sum import (
    ExitSum,
    LawRequest,
    Measured,
    allowed_errors,
    finish,
    first_resolution,
    total_moments,
    unmeasured,
)
from riskbatch.portfolio.factor.moments import moments_at

_BINS = 2000
_ROUNDS = 5


def certain_sum(mean: Floats, total: float) -> ExitSum:
    """A large pool of independent names is its mean, so one name can stand for them all."""
    one, copula = np.ones(1), Independent()
    return ExitSum(
        copula, copula.exits(mean[:, None] / (total or 1), None, one), one[None] * total, one, total, mean, map
    )


def measure_large_pool(exit_sum: ExitSum, request: LawRequest) -> Measured:
    first = first_resolution(exit_sum, request)._replace(limit_law=True)
    is_certain = isinstance(exit_sum.copula, Independent)
    measured = _measure_certain(exit_sum, request) if is_certain else _refined(exit_sum, request, first)
    finish(measured, exit_sum, request, first)
    return measured


def _measure_certain(exit_sum: ExitSum, request: LawRequest) -> Measured:
    measured = unmeasured(len(exit_sum.mean), request)
    measured.means = np.minimum(exit_sum.mean, exit_sum.total)
    laws = [Distribution(np.array([mean]), np.ones(1)) for mean in measured.means]
    measured.figures[:, :-1] = [measure(law, request.levels, request.layers) for law in laws]
    measured.laws = {date: laws[date] for date in request.with_distribution.tolist()}
    return measured


def _refined(exit_sum: ExitSum, request: LawRequest, first: Resolution) -> Measured:
    """Halves the gaps between nodes until the figures stand still."""
    measured = unmeasured(len(exit_sum.mean), request)
    for date in reversed(range(len(exit_sum.mean))):
        one_date = exit_sum.at(slice(date, date + 1))
        resolution = first._replace(spacing=1.3 * first.spacing)
        law, measured.figures[date], measured.means[date] = _limit_law(one_date, resolution, request)
        for _ in range(_ROUNDS):
            if not one_date.exits.slope.any() and len(law.values) == 1:
                break  # nothing depends on the factor, so there are no nodes to refine
            resolution = resolution._replace(spacing=resolution.spacing / 2)
            law, figures, measured.means[date] = _limit_law(one_date, resolution, request)
            # Interpolating between nodes errs by the square of their gap, whatever one change happens to show.
            least = 1e-6 * resolution.spacing**2 * np.abs(figures) * (len(law.values) > _BINS // 4)
            least[: len(request.levels)] *= 15
            measured.errors[date] = np.abs(figures - measured.figures[date]) + least
            measured.figures[date] = figures
            if (measured.errors[date] <= allowed_errors(measured.figures, request)[date]).all():
                break
        else:
            measured.converged = False
        if date in request.with_distribution:
            measured.laws[date] = law
    return measured


class Trace(NamedTuple):
    """The conditional mean along the factor. Each node stands for the values from `low` to `high`."""

    nodes: Nodes
    means: Floats
    low: Floats
    high: Floats
    joined: Flags
    """Whether the factor runs on from each node to the next."""


def trace_means(exit_sum: ExitSum, resolution: Resolution, tolerance: float) -> Trace:
    nodes, widths = exit_sum.copula.rule(exit_sum.exits, exit_sum.count, resolution)
    means = moments_at(exit_sum, nodes, tolerance * resolution.spacing**4)[0]
    joined = (widths[:-1] > 0) & (widths[1:] > 0) & (np.diff(nodes.factor) >= 0)
    halfway = (means[:-1] + means[1:]) / 2
    before = np.append(means[0], np.where(joined, halfway, means[1:]))
    after = np.append(np.where(joined, halfway, means[:-1]), means[-1])
    return Trace(nodes, means, np.minimum(before, after), np.maximum(before, after), joined)


def _limit_law(exit_sum: ExitSum, resolution: Resolution, request: LawRequest) -> tuple[Distribution, Floats, float]:
    nodes, means, low, high, _ = trace_means(exit_sum, resolution, request.tolerance)
    mass = nodes.weights[0]
    # Each bin's mass sits at its mean, so a thin bin at each quantile and an edge at each bound lose nothing.
    quantiles = np.array([segment_quantile(low, high, mass, level) for level in request.levels])
    distinct = np.unique(high)
    marks = [distinct[:: -(-len(distinct) // _BINS)], quantiles * (1 - 1e-9), quantiles * (1 + 1e-9)]
    edges = np.unique(np.concatenate([*marks, request.layers.reshape(-1), distinct[-1:]]))
    masses, moments = bin_segments(low, high, mass, edges)
    held = masses > 0
    values = np.clip(moments[held] / masses[held], np.nextafter(np.append(-1.0, edges[:-1]), np.inf)[held], edges[held])
    law = Distribution(values, masses[held])
    mean, std, _ = total_moments(nodes, means, 0.0)
    return law, np.append(measure(law, request.levels, request.layers), std), mean[0]
