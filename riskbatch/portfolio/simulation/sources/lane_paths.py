"""Paths of a book whose names have their own blends of factors, or whose ratings migrate.

The riskiest obligors are visited and tilted as in any copula's book. The others are all drawn, in vector lanes.
"""

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.jit.lanes import LANES
from riskbatch.kernels.simulation.every_name import Changes, LaneDraws, LaneObligors, draw_every_name
from riskbatch.kernels.simulation.exits import Candidates, CommonDraws
from riskbatch.portfolio.simulation.latents import Latents
from riskbatch.portfolio.simulation.risks import Risks
from riskbatch.portfolio.simulation.sources.copula_paths import CopulaPaths
from riskbatch.portfolio.simulation.sources.paths import group_of
from riskbatch.portfolio.simulation.sources.rating_draws import LaneRatings, RatingDraws
from riskbatch.tables.rows import distinct_rows

_NO_CHANGES = Changes(np.empty(0, np.int64), np.empty((0, 0)))
_PATHS_A_TURN, _MOST_TURNS = 4 * LANES, 4
"""The compiler's loops take four vectors at a time."""
_PATHS_OF_A_SMALL_BOOK = 1024
"""There the calls cost more than the cache saves."""


class LanePaths(CopulaPaths):
    """Draws every obligor of a book on every path."""

    def _add_rest(
        self, risks: Risks, latents: Latents, cuts: Floats | None, singles: Integers, is_visited: Flags
    ) -> None:
        book, layout, serial = risks.book, risks.layout, np.flatnonzero(~is_visited[singles])
        low, high = latents.thresholds[0].max(axis=1), latents.thresholds[1].min(axis=1)
        can_leave = bool((high < np.inf).any())
        table = np.column_stack([low if cuts is None else cuts, *[high] * can_leave])
        run = singles[serial]
        if layout.weights is None:
            run = distinct_rows([layout.sector, latents.slope, *table.T])[1][run]
        order = np.argsort(run, kind="stable")
        serial, starts = serial[order], np.append(np.flatnonzero(np.diff(run[order], prepend=-1)), len(run))
        self.groups.append(group_of(book, singles[serial], serial, layout, latents.thresholds))
        firsts = singles[serial[starts[:-1]]]
        self._obligors = LaneObligors(
            link=latents.link,
            serial=serial,
            run=np.arange(len(firsts)).repeat(np.diff(starts)),
            starts=starts,
            blends=layout.blends(firsts, latents.slope[firsts]),
            cuts=np.ascontiguousarray(table[firsts]),
            can_leave=can_leave,
            is_timed=can_leave or len(book.default) > 1 or book.outcomes is not None,
        )
        self._changes = _NO_CHANGES if risks.moves is None else risks.moves.changes

    def _paths_at_once(self) -> int:
        fitting = super()._paths_at_once()
        if len(self.groups) == 1:
            return fitting
        if fitting >= _PATHS_OF_A_SMALL_BOOK:
            return _PATHS_OF_A_SMALL_BOOK
        # Most of the room for candidates is never touched.
        return _PATHS_A_TURN * int(np.clip(4 * fitting // _PATHS_A_TURN, 1, _MOST_TURNS))

    def draw_rest(self, draws: CommonDraws, found: Candidates) -> list[RatingDraws]:
        """Fills `found` with the obligors of the second group that exit, and returns their ratings if they migrate."""
        paths, name = len(draws.keys), self.groups[1].obligors.name
        filled = np.arange(paths + -paths % LANES).clip(max=paths - 1)
        lanes = LaneDraws(draws.strata[filled], np.ascontiguousarray(draws.stress[filled].T), draws.scale[filled])
        total = draw_every_name(self._obligors, name, self._changes, lanes, draws.stress, found)
        return [LaneRatings(self._obligors, name, lanes, total[:paths])] if len(self._changes.amounts) else []
