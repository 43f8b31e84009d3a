"""Where the paths go: strata along the direction in which the factors do most harm, crowded towards the tail.

A path is drawn from the true law within its stratum and weighs what the stratum does. So the estimates are
unbiased wherever the direction points, and no stratum weighs more than 1 / `_BODY` paths of plain sampling.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from riskbatch.arrays import Floats
from riskbatch.dependence.sampling import FactorSampler
from riskbatch.kernels.simulation.skipping import noise_law
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.simulation.copula_paths import Latents

_BODY, _TOP_LEVEL, _ALL_LEVELS, _FAR_TAIL = 0.3, 0.3, 0.35, 0.05
"""The shares of the paths."""
_BEYOND_QUANTILE, _FAR_BEYOND = 0.3, 1.2
_SEARCH_ROUNDS, _SEARCH_STEP = 7, 0.5
_GIANTS, _MOST_GIANTS = 0.2, 64
"""The mean number of boosted defaults on a path, and the most names that share it."""
_STAND_INS = 512


@dataclass(frozen=True)
class Strata:
    """A division of the factors' space along one direction, finer where losses are high."""

    direction: Floats
    places: Floats
    mixture: Floats
    """The distribution function, at the places along the direction, of a mixture of shifted normal laws."""

    def draw(self, paths: int, stream: np.random.Generator) -> tuple[Floats, Floats]:
        """Normals and weights: one path in each of as many strata, which hold equal parts of the mixture.

        The edges move at random. Fixed ones could hide a jump of the loss from every batch alike.
        """
        edges = np.interp((np.arange(paths - 1) + stream.random()) / max(paths - 1, 1), self.mixture, self.places)
        beyond = np.concatenate([[1.0], ndtr(-edges), [0.0]])
        weights = -np.diff(beyond)
        along = -ndtri((beyond[1:] + weights * stream.random(paths)).clip(1e-300, 1 - 2.0**-53))
        normals = stream.standard_normal((paths, len(self.direction)))
        normals += np.outer(along - np.einsum("pd,d->p", normals, self.direction), self.direction)
        return normals, weights


def choose_strata(book: Book, latents: Latents, sampler: FactorSampler, levels: Floats) -> tuple[Strata, Floats]:
    """The strata for these levels; and by name the probability to which a rare default is raised, or 0."""
    depths = np.maximum(ndtri(levels), 0.0) + _BEYOND_QUANTILE
    loss, depth = _ConditionalLoss(book, latents, sampler), max(depths.max(), 1.0)
    point = _worst_point(loss, sampler.dimension, depth)
    systematic = float(np.linalg.norm(point))
    direction = point / systematic if systematic > 1e-9 else np.full(len(point), len(point) ** -0.5)
    strata = Strata(direction, *_mixture(depths, depth, systematic))
    return strata, _boosts(book, float(loss(depth * point[None])[0][0]))


def _mixture(depths: Floats, deepest: float, systematic: float) -> tuple[Floats, Floats]:
    """The more the factors explain of a tail, the further out and the closer together its paths lie."""
    body, far = (_BODY, 0.0, 1.0), (_FAR_TAIL, deepest + _FAR_BEYOND, 1.0)
    top = (_TOP_LEVEL, systematic * deepest, np.sqrt(1 - 0.9 * systematic**2))
    levels = [(_ALL_LEVELS / len(depths), systematic * depth, np.sqrt(1 - 0.6 * systematic**2)) for depth in depths]
    shares, shifts, widths = np.transpose([body, far, top, *levels])
    places = np.linspace(-8, shifts.max() + 8, 1001)
    return places, (ndtr((places[:, None] - shifts) / widths) * shares).sum(axis=1)


def _boosts(book: Book, bad_year_loss: float) -> Floats:
    """For giants: names that seldom default, and alone lose as much as the whole book does in a bad year."""
    rarity = book.default[-1] * book.count
    harm = np.where((book.loss > bad_year_loss) & (rarity < _GIANTS / 4), book.loss * np.sqrt(rarity), 0.0)
    harm[np.argsort(-harm, kind="stable")[_MOST_GIANTS:]] = 0.0
    return _GIANTS * harm / (harm.sum() or 1.0) / book.count


class _ConditionalLoss:
    """Mean and standard deviation of the loss at the horizon given the factors, roughly, from a few names."""

    def __init__(self, book: Book, latents: Latents, sampler: FactorSampler) -> None:
        self._sampler, self._link = sampler, latents.link
        order = np.lexsort((book.default[-1], latents.sector))
        sector, loss, count = latents.sector[order], book.loss[order], book.count[order]
        opens = (np.arange(len(order)) % -(-len(order) // _STAND_INS) == 0) | (np.diff(sector, prepend=-1) > 0)
        firsts = np.flatnonzero(opens)
        names = order[(firsts + np.append(firsts[1:], len(order))) // 2]
        self._low, self._slope = latents.thresholds[0, names, -1], latents.slope[names]
        self._sector = latents.sector[names]
        self._sums, self._squares = np.add.reduceat(loss * count, firsts), np.add.reduceat(loss**2 * count, firsts)

    def __call__(self, normals: Floats) -> tuple[Floats, Floats]:
        stress, scale, _ = self._sampler.factors(normals)
        chances = np.ascontiguousarray(np.outer(scale, self._low) + self._slope * stress[:, self._sector])
        noise_law(self._link, chances.reshape(-1))
        return (chances * self._sums).sum(axis=1), np.sqrt((chances * (1 - chances) * self._squares).sum(axis=1))


def _worst_point(loss: _ConditionalLoss, dimension: int, depth: float) -> Floats:
    """The factors' part of the unit vector along which the loss is largest at this depth.

    The obligors' own luck is one more normal, so the part is short where they are few or hardly dependent.
    """
    point = np.append(np.full(dimension, 0.98 / np.sqrt(dimension)), np.sqrt(1 - 0.98**2))
    probes = _SEARCH_STEP * np.concatenate([np.eye(dimension), -np.eye(dimension), np.zeros((1, dimension))])
    visited = []
    for _ in range(_SEARCH_ROUNDS):
        mean, spread = loss(depth * point[:-1] + probes)
        harm = mean + depth * point[-1] * spread
        visited.append((harm[-1], point[:-1]))
        slope = np.append((harm[:dimension] - harm[dimension:-1]) / (2 * _SEARCH_STEP), spread[-1])
        if not slope.any():
            break
        slope /= np.abs(slope).max()
        point = 0.5 * point + slope / np.linalg.norm(slope)
        point /= np.linalg.norm(point)
    # Where the loss jumps with the factor, the search may step over its best point.
    return max(visited, key=lambda visit: visit[0])[1]
