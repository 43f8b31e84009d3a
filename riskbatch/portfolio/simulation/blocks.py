"""Blocks of paths. What a block draws depends on the seed, the portfolio's id and its own number alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.sampling import FactorSampler
from riskbatch.kernels.simulation.exits import CommonDraws
from riskbatch.kernels.simulation.keyed_draws import stratum_keys
from riskbatch.kernels.simulation.streams import random_stream
from riskbatch.portfolio.simulation.importance.plan import Plan
from riskbatch.portfolio.simulation.sources.paths import PathLosses, PathSource

BATCHES = 32
"""Independent, equal parts of a run, whose spread gives the standard errors."""
_BLOCKS_A_TASK = 16
_AMOUNTS_AT_ONCE = 2**22


class Blocks(NamedTuple):
    """Some blocks of one batch: the work of one task."""

    batch: int
    numbers: range


def tasks(first: int, end: int) -> Iterator[Blocks]:
    """The tasks for the blocks from `first` to before `end` of every batch, batch after batch."""
    for batch in range(BATCHES):
        for start in range(first, end, _BLOCKS_A_TASK):
            yield Blocks(batch, range(start, min(start + _BLOCKS_A_TASK, end)))


@dataclass(frozen=True)
class Experiment:
    """All that decides a portfolio's paths, so that any block of them can be drawn on any worker."""

    seed: int
    portfolio_id: str
    source: PathSource
    sampler: FactorSampler
    plan: Plan
    block_size: int

    def block(self, batch: int, number: int) -> Iterator[PathLosses]:
        """The weighted paths of one block, a few at a time."""
        stream = random_stream(self.seed, self.portfolio_id, "paths", batch, number)
        keys = np.asarray(stream.bit_generator.random_raw(self.block_size), np.uint64)
        normals, aims = self.plan.draw(self.block_size, stream)
        return self.source.exits(CommonDraws(keys, stratum_keys(keys), *self.sampler.factors(normals)), aims, stream)

    def amounts(self, batch: int, number: int) -> Iterator[tuple[Floats, Floats]]:
        """A block's amounts by kind, path and date, in money, and its weights by path.

        All at once unless the dates are very many.
        """
        parts = ((part.amounts, part.weights) for part in self.block(batch, number))
        for first in parts:
            more = islice(parts, _AMOUNTS_AT_ONCE // first[0].size)
            amounts, weights = zip(first, *more, strict=True)
            yield np.concatenate(amounts, axis=1), np.concatenate(weights)
