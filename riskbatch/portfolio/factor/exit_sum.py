"""A sum of amounts that fall due when names exit, and the accuracy asked of its law.

The loss is one such sum. The reduction of the notional, by recoveries and prepayments, is another.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Copula, Resolution, select_exits
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.laws import Nodes
from riskbatch.portfolio.distributions import Distribution

TRIM = 1e-4
"""Cells are dropped below this share of `Resolution.tail`."""
LEFT_OUT = 10.0
"""Cut tails and dropped cells together hold less than this many times `Resolution.tail`."""
_MOST_MISPLACED = 1e-12


@dataclass(frozen=True)
class ExitSum:
    copula: Copula
    exits: Exits
    amounts: Floats
    """By kind of exit and name. Names are in rising order of their largest amount, which is positive."""
    count: Floats
    total: float
    """The largest value of the sum."""
    mean: Floats
    """By date, exact."""
    map_blocks: BlockMap

    def at(self, dates: Integers | slice) -> "ExitSum":
        return replace(self, exits=select_exits(self.exits, dates=dates), mean=self.mean[dates])

    def part(self, names: slice, unit: float = 1.0) -> "ExitSum":
        """Some of the names, with amounts in `unit`. Its total and mean stay those of the whole, as bounds."""
        exits, amounts = select_exits(self.exits, names=names), self.amounts[:, names] / unit
        return replace(self, exits=exits, amounts=amounts, count=self.count[names], total=self.total / unit)


class LawRequest(NamedTuple):
    levels: Floats
    layers: Floats
    """Bottoms in the first row and tops in the second."""
    layer_ends: Integers
    """The last date at which each layer is used. Its value there sets the scale of its errors."""
    layer_floors: Floats
    """The least such scale."""
    with_distribution: Integers
    tolerance: float


@dataclass
class Measured:
    """`figures` and `errors` are by date; their columns are those of `distribution.measure`, and then the std."""

    figures: Floats
    errors: Floats
    means: Floats
    """By date, as the rule over the factor gives them."""
    laws: dict[int, Distribution] = field(default_factory=dict)
    converged: bool = True


def unmeasured(dates: int, request: LawRequest) -> Measured:
    shape = (dates, 2 * len(request.levels) + len(request.layer_ends) + 1)
    return Measured(np.zeros(shape), np.zeros(shape), np.zeros(dates))


def first_resolution(exit_sum: ExitSum, request: LawRequest) -> Resolution:
    spacing = math.sqrt(math.log(1e-5) / math.log(min(request.tolerance, 1e-3)))
    if not len(request.levels) and request.layer_floors.all():
        # Write-downs alone need no far tail.
        return Resolution(spacing, request.tolerance * 1e-4)
    # What is left out may be the whole sum, and must be small beside a shortfall, which is at least the mean.
    rarest = min(1e-3, 1 - request.levels.max(initial=0.0)) * min(1.0, 100 * exit_sum.mean[-1] / exit_sum.total)
    return Resolution(spacing, max(request.tolerance * 1e-4 * rarest, 1e-30))


def finer(resolution: Resolution) -> Resolution:
    return resolution._replace(spacing=0.6 * resolution.spacing, tail=0.01 * resolution.tail)


def allowed_errors(figures: Floats, request: LawRequest) -> Floats:
    """What the tolerance allows each figure, by date."""
    allowed = request.tolerance * np.abs(figures)
    if len(ends := request.layer_ends):
        first = 2 * len(request.levels)
        filled = figures[ends, np.arange(first, first + len(ends))]
        # A layer that is nearly full matters by what is left of it, and a remote one only down to a floor.
        scale = np.maximum(np.minimum(filled, np.maximum(1 - filled, 0.01)), request.layer_floors)
        scale = 0.5 * request.tolerance * np.maximum(scale, 0.1 * request.tolerance)
        allowed[:, first:-1] = np.where(np.arange(len(figures))[:, None] <= ends, scale, np.inf)
    if not len(request.levels):
        allowed[:, -1] = np.inf  # only the layers are used
    return allowed + 1e-15 * np.abs(figures)


def finish(measured: Measured, exit_sum: ExitSum, request: LawRequest, resolution: Resolution) -> None:
    """Adds to the errors what comparing two rules cannot show: the probability that both leave out or misplace."""
    figures, errors, levels, total = measured.figures, measured.errors, len(request.levels), exit_sum.total
    tails, left_out = slice(levels, 2 * levels), LEFT_OUT * resolution.tail
    # Far out a factor's density is rounding noise. It shows in the mean, and matters only to the rarest exits.
    misplaced = np.minimum(np.abs(measured.means - exit_sum.mean), _MOST_MISPLACED * total)
    errors[:, tails] += (left_out * total + misplaced[:, None]) / (1 - request.levels)
    errors[:, -1] += misplaced * total / np.maximum(2 * figures[:, -1], np.sqrt(misplaced * total) + 1e-300)
    errors[:, levels:] += 1e-14 * figures[:, levels:]
    # After its last date a layer is not refined, and nothing uses it.
    used = np.arange(len(figures))[:, None] <= request.layer_ends
    errors[:, 2 * levels : -1] = np.where(used, errors[:, 2 * levels : -1] + left_out + misplaced[:, None] / total, 0)
    if (nothing := (figures[:, :levels] == 0) & (errors[:, :levels] == 0)).any():
        figures[:, tails] = np.where(nothing, exit_sum.mean[:, None] / (1 - request.levels), figures[:, tails])
        errors[:, tails] = np.where(nothing, 1e-14 * figures[:, tails], errors[:, tails])
    measured.converged &= bool((errors[:, tails] <= 2 * request.tolerance * figures[:, tails]).all())


def total_moments(nodes: Nodes, mean: Floats, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
    """Mean, standard deviation and its error by date, from the conditional moments at the nodes."""
    firsts, sizes = nodes.starts[:-1], nodes.starts[1:] - nodes.starts[:-1]
    centre = np.add.reduceat(nodes.weights[0] * mean, firsts)
    stds = np.sqrt(np.add.reduceat(nodes.weights * (variance + (mean - centre.repeat(sizes)) ** 2), firsts, axis=1))
    return centre, stds[0], np.abs(stds[0] - stds[1]) + 1e-15 * centre * (stds[0] > 0)
