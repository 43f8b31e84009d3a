"""Paths of a copula: obligors that are visited one by one and tilted, and in a large book bands of the others."""

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.dependence.sampling import Factors
from riskbatch.kernels.simulation.path_losses import ForcedDefaults
from riskbatch.kernels.simulation.rating_changes import RatedObligors
from riskbatch.kernels.simulation.skipping import Candidates, CommonDraws, draw_candidates
from riskbatch.kernels.simulation.tilting import Aims, draw_tilted
from riskbatch.portfolio.simulation.importance.plan import Tilts
from riskbatch.portfolio.simulation.importance.sketch import Sketch
from riskbatch.portfolio.simulation.latents import Latents, Margins, latents_of
from riskbatch.portfolio.simulation.risks import Risks
from riskbatch.portfolio.simulation.sources.bands import band_bounds, banded
from riskbatch.portfolio.simulation.sources.paths import Density, PathSource, group_of
from riskbatch.portfolio.simulation.sources.rating_draws import RatingDraws, VisitedRatings
from riskbatch.portfolio.simulation.sources.visited import ladder_of, tilted_obligors, with_rating_cuts

MOST_COPIES = 8
"""A row with a larger count has its defaults counted, not drawn one by one."""
MOST_VISITED = 2500
"""A book of more single obligors is skipped through, but for its riskiest."""
_FEWEST_TILTED, _SHARE_TILTED = 512, 1 / 16


def tiltable(risks: Risks) -> Flags:
    """By name, whether it may be tilted: all but, in a large book, the single obligors that add least variance."""
    book, sizes = risks.book, risks.sizes
    copies = np.where(book.count > MOST_COPIES, 0.0, book.count)
    if copies.sum() <= MOST_VISITED:
        return np.ones(len(copies), np.bool_)
    variance = np.where(copies > 0, book.default[-1] * sizes.moment(2), 0.0)
    most = min(max(_FEWEST_TILTED, int(_SHARE_TILTED * len(copies))), MOST_VISITED, len(copies) - 1)
    # Names that tie at the cut stay together, so that identical names are drawn alike.
    return (copies == 0) | (variance > -np.partition(-variance, most)[most])


class CopulaPaths(PathSource):
    """Draws which obligors of a book exit under its copula. The first group is visited; the second is the rest."""

    def __init__(self, risks: Risks, tilts: Tilts) -> None:
        super().__init__(book := risks.book)
        sector = risks.layout.sector
        latents = latents_of(book.copula, book.default, book.prepay, book.correlation, sector)
        cuts = None if risks.moves is None else risks.moves.cuts(book, latents)
        is_counted = book.count > MOST_COPIES
        singles = np.arange(len(sector)).repeat(np.where(is_counted, 0, book.count).astype(np.int64))
        is_visited = tilts.is_tilted | (tilts.harm > 0) | is_counted | self._visits_all(len(singles))
        visited, counted = np.flatnonzero(is_visited[singles]), np.flatnonzero(is_counted)
        visited = visited[np.argsort(sector[singles[visited]], kind="stable")]
        names = np.append(singles[visited], counted)
        cells = self._add_visited(risks, latents, cuts, names, np.append(visited, len(singles) + counted))
        self._ladder, self._harm = ladder_of(risks.sizes, tilts, names), tilts.harm[names]
        if len(visited) < len(singles):
            self._add_rest(risks, latents, cuts, singles, is_visited)
        self._others = None
        if tilts.is_tilted.any() and (len(visited) < len(singles) or cuts is not None):
            self._others = Sketch(risks, np.flatnonzero(~is_visited), rated=np.arange(len(sector)))
        if self._loans is not None:
            self._margins = Margins(book.copula, book.correlation)
        work = (1 + len(book.default) / 8) * (1 if book.prepay is None else 4) * (1 if self._loans is None else 3)
        self.effort = len(singles) * work + 50 * cells

    def _visits_all(self, singles: int) -> bool:
        return singles <= MOST_VISITED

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
        order, starts = banded(risks.book, latents, singles)
        self.groups.append(skipped := group_of(risks.book, singles[order], order, risks.layout, latents.thresholds))
        # A visited name keeps a place in its band, where it never exits, so that the others' draws stay theirs.
        absent = is_visited[skipped.obligors.name]
        skipped.obligors.low[absent], skipped.obligors.high[absent] = -np.inf, np.inf
        self._bands = band_bounds(risks.book, latents, skipped.obligors, starts)

    def _draw_rest(self, draws: CommonDraws, found: Candidates) -> list[RatingDraws]:
        draw_candidates(self._bands, self.groups[1].obligors.sector, draws, found)
        return []

    def draw(self, draws: CommonDraws, aims: Aims, found: list[Candidates], stream: np.random.Generator) -> Density:
        """Fills `found` with each path's obligors that may exit, and their latent values."""
        ratings = self._draw_rest(draws, found[1]) if len(found) > 1 else []
        if not self.groups[0].most_candidates:
            return Density(aims.densities.sum(axis=1), ratings=ratings)
        paths, rates = len(draws.keys), self._ladder.rates
        others = np.zeros((paths, len(rates)))
        if self._others is not None:
            mean, variance = self._others.moments_given(Factors(*draws[1:]))
            others = np.outer(mean, rates) + np.outer(variance, rates**2 / 2)
        forced = ForcedDefaults(self._harm, np.empty(paths, np.int64), np.empty(paths))
        own = draws._replace(stress=self.groups[0].blended(draws.stress))
        plain, per_harm = draw_tilted(self._tilted, self._ladder, own, aims, others, found[0], forced)
        if self._ratings is not None:
            ratings.append(VisitedRatings(*self._ratings, found[0], draws.scale))
        return Density(plain, per_harm, forced, ratings)

    def default_times(self, names: Integers, latents: Floats, date: int) -> Floats:
        """The end of the period in which each name's curve reaches its uniform, in years."""
        assert self._loans is not None
        return self._loans.default_times(names, self._margins.uniforms(names, latents), date)
