"""Paths of a copula: obligors that are visited one by one and tilted, and bands of the others."""

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.simulation.exits import Candidates, CommonDraws
from riskbatch.kernels.simulation.path_losses import ForcedDefaults
from riskbatch.kernels.simulation.rating_changes import RatedObligors
from riskbatch.kernels.simulation.screening import draw_screened
from riskbatch.kernels.simulation.tilting import Aims, draw_tilted
from riskbatch.portfolio.simulation.importance.plan import Tilts
from riskbatch.portfolio.simulation.importance.sketch import RatingSketch
from riskbatch.portfolio.simulation.latents import Latents, Margins, latents_of
from riskbatch.portfolio.simulation.risks import MOST_COPIES, Risks
from riskbatch.portfolio.simulation.sources.bands import banded, screened_obligors
from riskbatch.portfolio.simulation.sources.paths import Density, PathSource, group_of
from riskbatch.portfolio.simulation.sources.rating_draws import RatingDraws, VisitedRatings
from riskbatch.portfolio.simulation.sources.visited import odds_table, tilted_obligors, with_rating_cuts


class CopulaPaths(PathSource):
    """Draws which obligors of a book exit under its copula. The first group is visited; the second is the rest."""

    def __init__(self, risks: Risks, tilts: Tilts) -> None:
        super().__init__(book := risks.book)
        sector = risks.layout.sector
        latents = latents_of(book.copula, book.default, book.prepay, book.correlation, sector)
        cuts = None if risks.moves is None else risks.moves.cuts(book, latents)
        is_counted = book.count > MOST_COPIES
        singles = np.arange(len(sector)).repeat(np.where(is_counted, 0, book.count).astype(np.int64))
        is_visited = tilts.is_tilted | (tilts.harm > 0) | is_counted
        visited, counted = np.flatnonzero(is_visited[singles]), np.flatnonzero(is_counted)
        visited = visited[np.argsort(sector[singles[visited]], kind="stable")]
        names = np.append(singles[visited], counted)
        cells = self._add_visited(risks, latents, cuts, names, np.append(visited, len(singles) + counted))
        self._odds_table, self._harm = odds_table(risks.sizes, tilts, names), tilts.harm[names]
        if len(visited) < len(singles):
            self._add_rest(risks, latents, cuts, singles, is_visited)
        self._rating_sketch = RatingSketch(risks, np.flatnonzero(is_visited & tilts.is_tilted.any()))
        if self._loans is not None:
            self._margins = Margins(book.copula, book.correlation)
        work = (1 + len(book.default) / 8) * (1 if book.prepay is None else 4) * (1 if self._loans is None else 3)
        self.effort = len(singles) * work + 50 * cells

    def _add_visited(
        self, risks: Risks, latents: Latents, cuts: Floats | None, names: Integers, serial: Integers
    ) -> int:
        """Adds the first group, and returns how many cells its counted rows have."""
        group = group_of(risks.book, names, serial, risks.layout, latents.thresholds)
        obligors, self._ratings = group.obligors, None
        if risks.moves is not None and cuts is not None:
            obligors = with_rating_cuts(obligors, cuts[names], risks.moves.today[names])
            self._ratings = RatedObligors(names, cuts[names]), risks.moves.changes
        singles = int(np.count_nonzero(risks.book.count[names] <= MOST_COPIES))
        self._tilted = tilted_obligors(risks.book, latents, obligors, singles)
        cells = int(np.ptp(self._tilted.cell_starts))
        self.groups = [group._replace(most_candidates=len(names) + cells)]
        return cells

    def _add_rest(
        self, risks: Risks, latents: Latents, cuts: Floats | None, singles: Integers, is_visited: Flags
    ) -> None:
        """Adds the second group. `singles` has the name of every single obligor, and `is_visited` is by name."""
        # A visited name keeps a place in its band, where it never exits, so that the others' draws stay theirs.
        places, is_filled = banded(risks.book, latents, singles)
        serial, is_drawn = places.ravel(), is_filled & ~is_visited[singles[places]]
        self.groups.append(rest := group_of(risks.book, singles[serial], serial, risks.layout, latents.thresholds))
        self._screened = screened_obligors(risks.book, latents, rest.obligors, is_drawn)

    def draw_rest(self, draws: CommonDraws, found: Candidates) -> list[RatingDraws]:
        """Fills `found` with the obligors of the second group that may exit, and their latent values."""
        draw_screened(self._screened, draws, found)
        return []

    def draw(
        self, draws: CommonDraws, aims: Aims, lost: Floats, found: Candidates, stream: np.random.Generator
    ) -> Density:
        """Fills `found` with the visited obligors that exit, tilted towards what `lost` lacks of the aim's target."""
        if not self.groups[0].most_candidates:
            return Density(aims.densities @ np.ones(aims.densities.shape[1]))
        others = lost + self._rating_sketch.moments(draws.stress, draws.scale)[0]
        forced = ForcedDefaults(self._harm, np.empty(len(lost), np.int64), np.empty(len(lost)))
        own = draws._replace(stress=self.groups[0].blended(draws.stress))
        plain, per_harm = draw_tilted(self._tilted, self._odds_table, own, aims, others, found, forced)
        ratings = [] if self._ratings is None else [VisitedRatings(*self._ratings, found, draws.scale)]
        return Density(plain, per_harm, forced, ratings)

    def default_times(self, names: Integers, latents: Floats, date: int) -> Floats:
        """The end of the period in which each name's curve reaches its uniform, in years."""
        assert self._loans is not None
        return self._loans.default_times(names, self._margins.uniforms(names, latents), date)
