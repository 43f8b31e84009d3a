"""A portfolio's figures by `simulation`: how many paths it takes, and where they run."""

import math

import numpy as np
from numpy.typing import ArrayLike

from riskbatch.arrays import Flags, Integers
from riskbatch.dependence.structural import Structural
from riskbatch.job.settings import Method
from riskbatch.job.workload import BlockMap, Shard
from riskbatch.portfolio.book.book import Book
from riskbatch.portfolio.estimates import FigureRequest, Figures
from riskbatch.portfolio.simulation.blocks import BATCHES, Experiment, tasks
from riskbatch.portfolio.simulation.contributions import contributions
from riskbatch.portfolio.simulation.estimates import Sample
from riskbatch.portfolio.simulation.importance.search import search
from riskbatch.portfolio.simulation.risks import Risks, risks_of
from riskbatch.portfolio.simulation.sources.copula_paths import CopulaPaths
from riskbatch.portfolio.simulation.sources.firm_paths import FirmPaths
from riskbatch.portfolio.simulation.sources.lane_paths import LanePaths
from riskbatch.portfolio.simulation.sources.paths import PathSource
from riskbatch.portfolio.simulation.sums import Accumulator, accumulator_for

DEFAULT_TOLERANCE = 5e-3
_LARGEST_BLOCK = 4096
_MANY_NAMES, _MANY_FIRMS = 50_000, 250
_MOST_PATHS, _MOST_EFFORT = 2**24, 2**38
_EFFORT_WORTH_OTHER_WORKERS = 2**26
_EFFORT_OF_A_PATH = 200


def simulate(book: Book, request: FigureRequest, shard: Shard) -> Figures:
    """The portfolio's figures with standard errors, from as many paths as the tolerance or `method.paths` asks."""
    method, risks = shard.settings.method, risks_of(book, shard.tables.get("factors"))
    if risks.moves is None:
        book = risks.book
    accumulator, most = _prepare(risks, book, request, shard)
    tolerance = method.tolerance or (math.inf if method.paths else DEFAULT_TOLERANCE)
    run = _Run(book, accumulator, shard.map_blocks)
    sample = run.extend_to(most if tolerance == math.inf else 1)
    while (excess := sample.relative_error() / tolerance) > 1 and run.blocks < most:
        # Powers of two, so that a scenario and its base case mostly stop at the same path.
        doublings = math.ceil(2 * math.log2(min(excess, 4.0)))  # the error falls with the root of the paths
        sample = run.extend_to(min(most, run.blocks * 2**doublings))
    figures = sample.figures
    figures.warnings = [*sample.warnings(), *accumulator.experiment.source.warnings]
    if excess > 1:
        figures.warnings.append(
            f"the simulation stopped at {run.paths(most):,} paths, short of the tolerance {tolerance:g}; the error "
            "columns show what was reached, and method.paths sets another limit"
        )
    if request.contributions or request.segments is not None:
        by_name, figures.segments = contributions(sample, risks, run.blocks, run.block_map_for(run.blocks))
        figures.contributions = by_name if request.contributions else None
    return figures


def _prepare(risks: Risks, book: Book, request: FigureRequest, shard: Shard) -> tuple[Accumulator, int]:
    """The accumulator, and the most blocks that a batch may have."""
    sampler = risks.layout.sampler(book.copula, np.sqrt(risks.default_variances + risks.rating_variances))
    source: PathSource
    if isinstance(book.copula, Structural):
        plan, tilts = search(risks, sampler, request.levels, can_tilt=False)
        source = FirmPaths(risks.book, request.dates, tilts.harm)
        first = first_paths(book.count.sum(), structural=True)
    else:
        plan, tilts = search(risks, sampler, request.levels, can_tilt=True)
        can_screen = risks.moves is None and risks.layout.weights is None
        source = CopulaPaths(risks, tilts) if can_screen else LanePaths(risks, tilts)
        first = first_paths(len(book.count), structural=False)
    size, most = _block_plan(shard.settings.method, int(first) // BATCHES, source.effort + _EFFORT_OF_A_PATH)
    experiment = Experiment(shard.settings.method.seed, book.portfolio_id, source, sampler, plan, size)
    return accumulator_for(book, risks, request, experiment), most


def first_paths(rows: ArrayLike, *, structural: Flags | bool) -> Integers:
    """The paths with which a run to a tolerance starts, for books of so many rows or firms."""
    # A large book's own luck averages out, so it reaches a tolerance with few paths.
    return BATCHES * np.where(np.greater(rows, np.where(structural, _MANY_FIRMS, _MANY_NAMES)), 256, 2048)


def _block_plan(method: Method, size: int, effort: float) -> tuple[int, int]:
    """The paths in a block, which no scenario changes, and the most blocks of a batch."""
    if method.paths is None:
        return size, max(1, int(min(_MOST_PATHS, _MOST_EFFORT / effort) / (BATCHES * size)))
    paths = math.ceil(method.paths / BATCHES)
    blocks = math.ceil(paths / (size if method.tolerance else _LARGEST_BLOCK))
    return math.ceil(paths / blocks), blocks


class _Run:
    def __init__(self, book: Book, accumulator: Accumulator, map_blocks: BlockMap) -> None:
        self._book, self._accumulator, self._map_blocks = book, accumulator, map_blocks
        self._sums = accumulator.empty(BATCHES)
        self.blocks = 0

    def paths(self, blocks: int) -> int:
        """The number of paths when every batch has this many blocks."""
        return BATCHES * blocks * self._accumulator.experiment.block_size

    def block_map_for(self, blocks: int) -> BlockMap:
        """The workers' map if this many blocks a batch are worth sending away, or else the plain one."""
        effort = self.paths(blocks) * (self._accumulator.experiment.source.effort + _EFFORT_OF_A_PATH)
        return self._map_blocks if effort > _EFFORT_WORTH_OTHER_WORKERS else map

    def extend_to(self, blocks: int) -> Sample:
        """The sample once every batch has this many blocks."""
        results = self.block_map_for(blocks - self.blocks)(self._accumulator, tasks(self.blocks, blocks))
        for task, result in zip(tasks(self.blocks, blocks), results, strict=True):
            for sums, part in zip(self._sums, result, strict=True):
                sums[task.batch] += part
        self.blocks = blocks
        return Sample(self._book, self._accumulator, self._sums)
