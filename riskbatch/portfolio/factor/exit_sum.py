"""A sum of amounts that fall due when names exit, and the accuracy asked of its law.

The loss is one such sum. The reduction of the notional, by recoveries and prepayments, is another.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.dependence.interface import Copula, Resolution, select_exits
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.laws import Nodes
from riskbatch.portfolio.book.units import shared_unit

TRIM = 1e-4
"""Cells are dropped below this share of `Resolution.tail`."""
LEFT_OUT = 10.0
"""Cut tails and dropped cells together hold less than this many times `Resolution.tail`."""


@dataclass(frozen=True)
class ExitSum:
    """A sum over names of the amounts, in money, that their exits bring about."""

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

    def shared_unit(self) -> float:
        """The largest unit of which all amounts are multiples, or 0."""
        # Judged by the smallest name, so that one huge loan does not hide the unit of the others.
        return shared_unit(self.amounts, self.amounts[:, 0].max())

    def at(self, dates: Integers | slice) -> "ExitSum":
        """The same sum at some of its dates, given as positions."""
        return replace(self, exits=select_exits(self.exits, dates=dates), mean=self.mean[dates])

    def part(self, names: slice, unit: float = 1.0) -> "ExitSum":
        """Some of the names, with amounts in `unit`. Its total and mean stay those of the whole, as bounds."""
        exits, amounts = select_exits(self.exits, names=names), self.amounts[:, names] / unit
        return replace(self, exits=exits, amounts=amounts, count=self.count[names], total=self.total / unit)


class LawRequest(NamedTuple):
    """What is asked of the law of one sum. Layers are in money, and dates are given as positions."""

    levels: Floats
    layers: Floats
    """Bottoms in the first row and tops in the second."""
    layer_ends: Integers
    """The last date at which each layer is used. Its value there sets the scale of its errors."""
    layer_floors: Floats
    """The least such scale."""
    with_distribution: Integers
    tolerance: float


def first_resolution(exit_sum: ExitSum, request: LawRequest) -> Resolution:
    """The spacing of nodes and the tail left out that usually meet the request's tolerance at once."""
    spacing = math.sqrt(math.log(1e-5) / math.log(min(request.tolerance, 1e-3)))
    if not len(request.levels) and request.layer_floors.all():
        # Write-downs alone need no far tail.
        return Resolution(spacing, request.tolerance * 1e-4)
    # What is left out may be the whole sum, and must be small beside a shortfall, which is at least the mean.
    rarest = min(1e-3, 1 - request.levels.max(initial=0.0)) * min(1.0, 100 * exit_sum.mean[-1] / exit_sum.total)
    return Resolution(spacing, max(request.tolerance * 1e-4 * rarest, 1e-30))


def finer(resolution: Resolution) -> Resolution:
    """The next resolution to try: closer nodes, and less of the tails left out."""
    return resolution._replace(spacing=0.6 * resolution.spacing, tail=0.01 * resolution.tail)


def total_moments(nodes: Nodes, mean: Floats, variance: Floats | float) -> tuple[Floats, Floats, Floats]:
    """Mean, standard deviation and its error by date, from the conditional moments at the nodes."""
    firsts, sizes = nodes.starts[:-1], nodes.starts[1:] - nodes.starts[:-1]
    centre = np.add.reduceat(nodes.weights[0] * mean, firsts)
    stds = np.sqrt(np.add.reduceat(nodes.weights * (variance + (mean - centre.repeat(sizes)) ** 2), firsts, axis=1))
    return centre, stds[0], np.abs(stds[0] - stds[1]) + 1e-15 * centre * (stds[0] > 0)
