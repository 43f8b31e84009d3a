"""Where a book's paths go. The estimates are unbiased whatever the plan; a good one makes them exact sooner.

Each path follows an aim, as `riskbatch.kernels.simulation.tilting` describes: the true probabilities, the tail of one
level, or the default of a giant. Each aim has shifts of the factors of its own. A path's weight is one over the
density of the whole mixture at it, whichever part drew it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.simulation.tilting import Aims
from riskbatch.portfolio.simulation.importance.mixture import Mixture

_FEWEST_VISITS = 3


class RareStates(NamedTuple):
    """Far stretches of the factors that add to a shortfall, those that add most for each visit first."""

    visits: Floats
    """The probability that a path falls into this stretch or an earlier one."""
    parts: Floats
    """The share of the shortfall that they hold together."""

    def unseen(self, paths: int) -> float:
        """The share of the shortfall that lies where so many paths have hardly been."""
        return float(np.append(0.0, self.parts)[np.searchsorted(self.visits, _FEWEST_VISITS / paths)])


class Tilts(NamedTuple):
    """How default probabilities are raised given the factors."""

    rates: Floats
    """The rates to choose from, per unit of money."""
    targets: Floats
    """The loss at which each level's aim points."""
    is_tilted: Flags
    """By name."""
    harm: Floats
    """By name; above 0 for the giants."""
    giants: list[Integers]
    """For each level's aim, the names that are giants beside its target."""


@dataclass(frozen=True)
class Plan:
    """The mixture of factor shifts, and the aim that the paths of each shift follow."""

    mixture: Mixture
    aim: Integers
    """By shift."""
    aims: int
    rare_states: RareStates

    def draw(self, paths: int, stream: np.random.Generator) -> tuple[Floats, Aims]:
        """The normals of so many paths, by path and dimension, and their aims."""
        normals, shift = self.mixture.draw(paths, stream)
        densities = self.mixture.shifts.densities(normals).T @ np.eye(self.aims)[self.aim]
        densities[:, 0] += self.mixture.true_share
        return normals, Aims(np.append(self.aim, 0)[shift], np.ascontiguousarray(densities))
