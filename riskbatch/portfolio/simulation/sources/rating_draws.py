"""The ratings that some obligors have drawn on some paths: what they lose in all, and each one's part in it."""

from typing import Protocol

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.simulation.every_name import Changes, LaneDraws, LaneObligors, share_every_change
from riskbatch.kernels.simulation.exits import Candidates
from riskbatch.kernels.simulation.rating_changes import RatedObligors, share_changes, sum_changes


class RatingDraws(Protocol):
    """`total` is by path: what the obligors lose beyond the default model's loss, in money."""

    total: Floats

    def share_out(self, changes: Changes, weights: Floats, shares: Floats) -> None:
        """Adds to `shares` what each row of `changes` loses, times each column of the paths' weights but the first."""


class VisitedRatings:
    """Those of candidates with latent values."""

    def __init__(self, rated: RatedObligors, changes: Changes, found: Candidates, scale: Floats) -> None:
        self._rated, self._found, self._scale = rated, found, scale
        self.total = sum_changes(rated, changes, found, scale)

    def share_out(self, changes: Changes, weights: Floats, shares: Floats) -> None:
        """See `RatingDraws`."""
        share_changes(self._rated, changes, self._found, self._scale, weights, shares)


class LaneRatings:
    """Those of obligors in vector lanes. They are not kept, but drawn again when they are shared out."""

    def __init__(self, obligors: LaneObligors, name: Integers, draws: LaneDraws, total: Floats) -> None:
        self._obligors, self._name, self._draws, self.total = obligors, name, draws, total

    def share_out(self, changes: Changes, weights: Floats, shares: Floats) -> None:
        """See `RatingDraws`."""
        by_column = np.zeros((weights.shape[1], len(self._draws.strata)))
        by_column[:, : len(weights)] = weights.T
        share_every_change(self._obligors, self._name, changes, self._draws, by_column, shares)
