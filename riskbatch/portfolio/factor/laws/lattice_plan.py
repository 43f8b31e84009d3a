"""A sum with one date, made ready for the recursion and the backward sweep on a lattice with any unit."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Resolution
from riskbatch.kernels.recursion.binomials import matching_binomials
from riskbatch.kernels.recursion.lattice import Lattice, steps_in_cells
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.kernels.recursion.outcome_laws import OutcomeLattice
from riskbatch.kernels.recursion.outcomes import Cuts
from riskbatch.kernels.recursion.sweep import Probes, Swept
from riskbatch.portfolio.factor.laws.node_blocks import exit_laws, laws_of_outcomes, swept_outcomes
from riskbatch.portfolio.factor.sums.exit_sum import ExitSum
from riskbatch.portfolio.factor.sums.factor_sum import TRIM, FactorSum
from riskbatch.portfolio.factor.sums.moments import LeadingMoments

NO_GRANULAR_PART = np.empty((4, 0))
_NO_MOMENTS = np.zeros((4, 1))
_MOMENT_POWERS = np.array([[1.0], [2.0], [3.0], [3.0]])
_GRANULAR_STEP, _GRANULAR_NAMES = 4.0, 256
"""Names of at most this many cells, if there are more than this many, are summed by their moments."""


class LatticePlan(NamedTuple):
    """A lattice with cells of `unit` money, counted from the sum's origin; and the integral over the factor."""

    unit: float
    bottom: int
    """At most a negligible mass may lie below this cell."""
    top: int
    resolution: Resolution
    exact: bool = False
    """Whether all steps are multiples of the unit. Even small names then go through the recursion."""
    largest_granular: float = math.inf
    """A name with a larger range, in money, goes through the recursion however few cells that is."""
    is_check: bool = False
    """Whether the coarser rule over the factor stands for both, so that the other nodes are spared."""


class PlacedLaws(NamedTuple):
    """What the recursion gives on one lattice."""

    probabilities: Floats
    """By rule, date and cell."""
    moments: Floats
    """By node, the steps' mean (first row) and variance, in cells."""
    splits_steps: bool
    """Whether any name that goes through the recursion has a step with a fraction of a cell."""


def granular_names(whole: FactorSum, unit: float, largest: float = math.inf) -> int:
    """How many of the first names are summed by their moments."""
    small = int(whole.sizes.searchsorted(min(_GRANULAR_STEP * unit, largest), side="right"))
    return small if whole.count[:small].sum() > _GRANULAR_NAMES else 0


def can_share_lattices(whole: FactorSum) -> bool:
    """Whether one lattice can serve several dates: the steps stay the same, and none is ever summed by moments."""
    return isinstance(whole, ExitSum) and whole.count.sum() <= _GRANULAR_NAMES


def lowest_cell(whole: FactorSum, unit: float, largest_granular: float = math.inf) -> int:
    """A cell that the sum's steps do not pass, even if all are rounded down."""
    if whole.lowest == whole.origin:
        return 0
    rounded = whole.count[granular_names(whole, unit, largest_granular) :].sum() + 1
    return math.floor((whole.lowest - whole.origin) / unit - rounded)


def _check_alone(nodes: Nodes) -> Nodes:
    kept = np.flatnonzero(nodes.weights[1])
    weights = np.tile(nodes.weights[1, kept], (2, 1))
    return Nodes(kept.searchsorted(nodes.starts), nodes.factor[kept], nodes.scale[kept], weights)


class PlacedSum:
    """A sum with one date on a lattice. Many small names are replaced by a binomial, the granular part.

    `laws` also takes a sum with several dates, if `can_share_lattices` allows it.
    `nodes` can pass on those of another lattice. They are used if they have the resolution that this one needs.
    `moments` likewise passes on what is known of the small names.
    """

    def __init__(
        self,
        whole: FactorSum,
        plan: LatticePlan,
        tolerance: float,
        nodes: dict[object, Nodes] | None = None,
        moments: LeadingMoments | None = None,
    ) -> None:
        self.whole, self.plan = whole, plan
        small = 0 if plan.exact else granular_names(whole, plan.unit, plan.largest_granular)
        self.large = whole.part(slice(small, None)) if small else whole
        """The names that go through the recursion."""
        self.granular = whole.part(slice(small)) if small else None
        self.nodes = self._nodes(small, {} if nodes is None else nodes)
        self.granular_moments, self._binomials, self._granular_bottom = _NO_MOMENTS, NO_GRANULAR_PART, 0
        """The four rows of `conditional_moments` by node, in powers of the cell."""
        if self.granular is not None:
            lowest = self.granular.lowest / plan.unit
            powers = plan.unit**_MOMENT_POWERS
            self.granular_moments = (moments or LeadingMoments(whole, tolerance)).at(self.granular, self.nodes) / powers
            self._binomials = matching_binomials(self.granular_moments, lowest)
            self._granular_bottom = math.floor(lowest)

    def _nodes(self, small: int, known: dict[object, Nodes]) -> Nodes:
        # Nodes need not resolve a conditional law that is narrower than a cell.
        whole, resolution = self.whole, self.plan.resolution
        share = min(1.0, (whole.span / self.plan.unit / 2) ** 2 / whole.count[:small].sum()) if small else 1.0
        key = (resolution, share)
        if key not in known:
            count = whole.count.copy()
            count[:small] *= max(share, 1e-300)
            known[key] = whole.rule(count, resolution).nodes
        return _check_alone(known[key]) if self.plan.is_check else known[key]

    @property
    def values(self) -> Floats:
        """The sum in money at each cell from the bottom to the top."""
        return self.whole.origin + self.plan.unit * np.arange(self.plan.bottom, self.plan.top + 1.0)

    @cached_property
    def lattice(self) -> OutcomeLattice:
        """The arguments of the kernels for names with outcomes."""
        cuts, (_, bottom, top, resolution, *_) = self.in_cells(self.large.cuts()), self.plan
        return OutcomeLattice(cuts, bottom, top, self._binomials, self._granular_bottom, TRIM * resolution.tail)

    def in_cells(self, cuts: Cuts) -> Cuts:
        """These cuts with their steps, which are in money, in cells."""
        return cuts._replace(step=self._cells(cuts.step)[0])

    def _cells(self, amounts: Floats) -> tuple[Floats, bool]:
        return steps_in_cells(amounts.ravel(), self.plan.unit, self.plan.exact)

    def laws(self) -> PlacedLaws:
        """The law on this lattice, by the quickest kernel for the sum."""
        large, plan = self.large, self.plan
        if not isinstance(large, ExitSum):
            steps, (laws, moments) = self.lattice.cuts.step, self.swept_laws()
            return PlacedLaws(laws[:, None], moments, bool((steps != np.rint(steps)).any()))
        steps, splits_steps = self._cells(large.amounts)
        lattice = Lattice(steps.reshape(large.amounts.shape), large.count, 0, plan.top)
        laws, moments = exit_laws(large, self.nodes, lattice, self._binomials, TRIM * plan.resolution.tail)
        return PlacedLaws(laws, moments + self.granular_moments[:2], splits_steps)

    def swept_laws(self) -> tuple[Floats, Floats]:
        """The probabilities by rule and cell, rounded just as `sweep` rounds; and the moments of `PlacedLaws`."""
        laws, moments = laws_of_outcomes(self.lattice, self.nodes, self.whole.map_blocks)
        return laws, moments + self.granular_moments[:2]

    def sweep(self, payoffs: Floats, probes: Cuts | None = None, *, with_middle: bool = True) -> Swept:
        """What each outcome is worth to each payoff: E[g(sum) if the outcome happens to one copy, else 0].

        A payoff is a row with g at `values`; it is flat below them and 0 above. The outcomes are those of the
        `large` names. `probes`, with steps in money from the same middles, can give each of those names one or more
        stand-ins. A stand-in's outcomes then add up to the mean payoff of the sum with that one change.
        """
        lattice, margin = self.lattice, 0
        cuts = lattice.cuts if probes is None else self.in_cells(probes)
        if probes is not None:
            steps = np.concatenate([cuts.step, lattice.cuts.step, [0.0]])
            margin = math.ceil(min(steps.max(), lattice.top - lattice.bottom) - steps.min()) + 2
        return swept_outcomes(lattice, self.nodes, payoffs, Probes(cuts, margin, with_middle), self.whole.map_blocks)
