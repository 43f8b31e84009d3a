"""A sum with one date, made ready for the recursion on a lattice with any unit."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Resolution, select_exits
from riskbatch.kernels.recursion.conditional import Exits
from riskbatch.kernels.recursion.lattice import Lattice
from riskbatch.kernels.recursion.laws import Nodes, lattice_laws
from riskbatch.portfolio.factor.exit_sum import TRIM, ExitSum
from riskbatch.portfolio.factor.moments import matching_binomials, moments_at

NO_GRANULAR_PART = np.empty((4, 0))
_GRANULAR_STEP, _GRANULAR_NAMES = 4.0, 256
"""Names of at most this many cells, if there are more than this many, are summed by their moments."""


class LatticePlan(NamedTuple):
    """A lattice from 0 to `top` cells of `unit` money each, and the resolution of the integral over the factor."""

    unit: float
    top: int
    resolution: Resolution
    exact: bool = False
    """Whether even small names go through the recursion."""


class PlacedSum(NamedTuple):
    """The arguments of the recursion for one sum and lattice. All amounts are in cells."""

    exits: Exits
    nodes: Nodes
    lattice: Lattice
    binomials: Floats
    negligible: float
    granular: ExitSum | None
    granular_moments: Floats

    def laws(self) -> tuple[Floats, Floats]:
        """The probabilities by rule and cell; and by node the whole sum's mean (first row) and variance, in cells."""
        laws, moments = lattice_laws(self.exits, self.nodes, self.lattice, self.binomials, self.negligible)
        return laws[:, 0], moments + self.granular_moments[:2]


def granular_names(exit_sum: ExitSum, unit: float) -> int:
    """How many of the first names are summed by their moments."""
    small = int(np.searchsorted(exit_sum.amounts[-1], _GRANULAR_STEP * unit, side="right"))
    return small if exit_sum.count[:small].sum() > _GRANULAR_NAMES else 0


def place_on_lattice(exit_sum: ExitSum, plan: LatticePlan, tolerance: float) -> PlacedSum:
    """The sum in cells of the plan's lattice, with its nodes, and with many small names replaced by a binomial."""
    small, cells = 0 if plan.exact else granular_names(exit_sum, plan.unit), exit_sum.total / plan.unit
    steps = exit_sum.amounts[:, small:] / plan.unit
    steps = np.where(np.abs(steps - np.rint(steps)) <= 1e-12 * steps, np.rint(steps), steps)
    # Nodes need not resolve a conditional law that is narrower than a cell.
    effective_count = exit_sum.count.copy()
    effective_count[:small] *= min(1.0, (cells / 2) ** 2 / max(effective_count[:small].sum(), 1))
    nodes = exit_sum.copula.rule(exit_sum.exits, effective_count, plan.resolution).nodes
    granular, moments, binomials = None, np.zeros((4, 1)), NO_GRANULAR_PART
    if small:
        granular = exit_sum.part(slice(small), plan.unit)
        moments = moments_at(granular, nodes, tolerance)
        binomials = matching_binomials(moments)
    exits = select_exits(exit_sum.exits, names=slice(small, None))
    lattice = Lattice(steps, exit_sum.count[small:], 0, plan.top)
    return PlacedSum(exits, nodes, lattice, binomials, TRIM * plan.resolution.tail, granular, moments)
