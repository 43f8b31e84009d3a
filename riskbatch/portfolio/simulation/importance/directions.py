"""The directions of the factors' normals in which a book can lose much: all its sectors together, or one alone."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.sampling import FactorSampler
from riskbatch.portfolio.simulation.importance.mixture import unit
from riskbatch.portfolio.simulation.importance.sketch import Sketch

_SEARCH_ROUNDS, _SEARCH_STEP = 7, 0.5
_PROBE_STEP = 0.5
_PROBE_DEPTHS = np.arange(2.0, 7.1, _PROBE_STEP)
_MOST_DIRECTIONS = 64
_PART_OF_COMMON = 0.3


def worst_point(sketch: Sketch, sampler: FactorSampler, depth: float) -> Floats:
    """The factors' part of the unit vector along which the loss is largest at this depth.

    The obligors' own luck is one more normal, so the part is short where they are few or hardly dependent.
    """
    dimension = sampler.dimension
    point = np.append(np.full(dimension, 0.98 / np.sqrt(dimension)), np.sqrt(1 - 0.98**2))
    probes = _SEARCH_STEP * np.concatenate([np.eye(dimension), -np.eye(dimension), np.zeros((1, dimension))])
    visited = []
    for _ in range(_SEARCH_ROUNDS):
        mean, variance = sketch.moments_given(sampler.factors(depth * point[:-1] + probes))
        spread = np.sqrt(variance)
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


class Probes(NamedTuple):
    """The book's mean loss at points far along each direction in which a part of it suffers alone."""

    directions: Floats
    depths: Floats
    masses: Floats
    """By depth, the probability of the stretch that it stands for."""
    losses: Floats
    """By depth and direction, in money."""

    def most_harmful(self, bad_loss: float) -> Floats:
        """The directions that get a shift: all, or those in which the loss passes `bad_loss` by most."""
        harm = self.masses @ (np.maximum(self.losses - bad_loss, 0.0) + 1e-6 * self.losses)
        return self.directions[np.sort(np.argsort(-harm, kind="stable")[:_MOST_DIRECTIONS])]


def probe(sketches: list[Sketch], sampler: FactorSampler) -> Probes:
    """The probes of the book that these sketches make up."""
    sectors, common = sampler.directions()
    directions = np.vstack([unit(sectors + _PART_OF_COMMON * common), common]) if common.any() else sectors
    losses = np.zeros((len(_PROBE_DEPTHS), len(directions)))
    for row, depth in zip(losses, _PROBE_DEPTHS, strict=True):
        factors = sampler.factors(depth * directions)
        row += sum(sketch.moments_given(factors)[0] for sketch in sketches)
    masses = _PROBE_STEP * np.exp(-(_PROBE_DEPTHS**2) / 2) / math.sqrt(2 * math.pi)
    return Probes(directions, _PROBE_DEPTHS, masses, losses)
