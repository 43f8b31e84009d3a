"""A heavy lattice's nodes in blocks, which can go to other workers.

The blocks depend on the lattice alone and are added in order, so the bits are the same for any number of workers.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.job.workload import BlockMap
from riskbatch.kernels.jit.lanes import LANES
from riskbatch.kernels.recursion.lattice import Lattice
from riskbatch.kernels.recursion.laws import lattice_laws
from riskbatch.kernels.recursion.nodes import Nodes
from riskbatch.kernels.recursion.outcome_laws import OutcomeLattice, outcome_laws
from riskbatch.kernels.recursion.sweep import Probes, Swept, sweep
from riskbatch.portfolio.factor.sums.exit_sum import ExitSum

WORK_A_BLOCK = 2e9
"""In nodes times passes times cells: about a tenth of a second, ten times what it takes to send a block."""
_MOST_BLOCKS = 64
_CELLS_A_CUT = 50
"""A probability takes as long as a pass over this many cells."""


def exit_laws(
    whole: ExitSum, nodes: Nodes, lattice: Lattice, granular: Floats, negligible: float
) -> tuple[Floats, Floats]:
    """What `lattice_laws` gives for the sum's exits."""
    cells, passes = lattice.top - lattice.bottom + _CELLS_A_CUT, float(lattice.steps.size)
    if len(nodes.factor) * passes * cells > WORK_A_BLOCK:
        # Names with equal steps are added in one go, with about the root of their number of taps.
        passes = np.sqrt(np.unique(lattice.steps, return_counts=True)[1]).sum()
    blocks = _blocks(nodes, passes * cells)
    if len(blocks) == 1:
        return lattice_laws(whole.exits, nodes, lattice, granular, negligible)
    calls = ((whole.exits, _some(nodes, block), lattice, granular[:, block].copy(), negligible) for block in blocks)
    laws, moments = _gathered(whole.map_blocks(_exit_block, calls))
    return laws, moments


def laws_of_outcomes(lattice: OutcomeLattice, nodes: Nodes, map_blocks: BlockMap) -> tuple[Floats, Floats]:
    """What `outcome_laws` gives."""
    laws, moments = _over_outcomes(_outcome_block, lattice, nodes, (), 2, map_blocks)
    return laws, moments


def swept_outcomes(
    lattice: OutcomeLattice, nodes: Nodes, payoffs: Floats, probes: Probes, map_blocks: BlockMap
) -> Swept:
    """What `sweep` gives."""
    return Swept(*_over_outcomes(_sweep_block, lattice, nodes, (payoffs, probes), 2 + len(payoffs), map_blocks))


def _over_outcomes(
    function: Callable[[Any], tuple[Floats, ...]],
    lattice: OutcomeLattice,
    nodes: Nodes,
    arguments: tuple[Any, ...],
    passes_a_name: int,
    map_blocks: BlockMap,
) -> tuple[Floats, ...]:
    passes = passes_a_name * len(lattice.cuts.copies)
    blocks = _blocks(nodes, passes * (lattice.top - lattice.bottom) + _CELLS_A_CUT * len(lattice.cuts.step))
    if len(blocks) == 1:
        return function((lattice, nodes, *arguments))
    calls = (
        (lattice._replace(granular=lattice.granular[:, block].copy()), _some(nodes, block), *arguments)
        for block in blocks
    )
    return _gathered(map_blocks(function, calls))


def _blocks(nodes: Nodes, work_a_node: float) -> list[slice]:
    """Stretches of whole vectors of nodes."""
    count = len(nodes.factor)
    if count * work_a_node < 2 * WORK_A_BLOCK or count <= LANES:
        return [slice(0, count)]
    size = LANES * math.ceil(max(WORK_A_BLOCK / work_a_node, count / _MOST_BLOCKS) / LANES)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def _some(nodes: Nodes, block: slice) -> Nodes:
    starts = nodes.starts.clip(block.start, block.stop) - block.start
    return Nodes(starts, nodes.factor[block], nodes.scale[block], nodes.weights[:, block].copy())


def _gathered(results: Iterator[tuple[Floats, ...]]) -> tuple[Floats, ...]:
    """The blocks' sums over their nodes, added up; and last their values by node, side by side."""
    *sums, first_by_node = next(results)
    by_node = [first_by_node]
    for *parts, more_by_node in results:
        sums = [total + part for total, part in zip(sums, parts, strict=True)]
        by_node.append(more_by_node)
    return *sums, np.concatenate(by_node, axis=-1)


def _exit_block(arguments: tuple[Any, ...]) -> tuple[Floats, ...]:
    return lattice_laws(*arguments)


def _outcome_block(arguments: tuple[Any, ...]) -> tuple[Floats, ...]:
    return outcome_laws(*arguments)


def _sweep_block(arguments: tuple[Any, ...]) -> tuple[Floats, ...]:
    return sweep(*arguments)
