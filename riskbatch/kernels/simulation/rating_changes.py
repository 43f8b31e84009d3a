"""What the changes of rating lose among obligors that were visited, from their latent values."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel
from riskbatch.kernels.simulation.every_name import Changes
from riskbatch.kernels.simulation.exits import Candidates
from riskbatch.kernels.simulation.keyed_draws import Key


class RatedObligors(NamedTuple):
    """By obligor. Any that is no candidate has kept its rating."""

    name: Integers
    cuts: Floats  # the thresholds between its states, rising from that of default


@inline
def _state(cuts: Floats, obligor: Key, latent: float, scale: float) -> Key:
    state = 0
    for cut in range(cuts.shape[1]):
        state += latent > cuts[obligor, cut] * scale
    return Key(state)


@kernel
def sum_changes(rated: RatedObligors, changes: Changes, found: Candidates, scale: Floats) -> Floats:
    """By path, the sum of the candidates' changes, in money. `changes` has a row for each name."""
    changed = np.empty(len(scale))
    for path in range(len(scale)):
        total = 0.0
        for at in range(found.starts[path], found.starts[path + 1]):
            obligor, copies = Key(found.obligor[at]), found.copies[at] if len(found.copies) else 1.0
            state = _state(rated.cuts, obligor, found.latent[at], scale[path])
            total += copies * changes.amounts[Key(rated.name[obligor]), state]
        changed[path] = total
    return changed


@kernel
def share_changes(
    rated: RatedObligors, changes: Changes, found: Candidates, scale: Floats, weights: Floats, shares: Floats
) -> None:
    """Adds the candidates' changes to `shares` by row, as `share_out` does for defaults."""
    for path in range(len(scale)):
        for at in range(found.starts[path], found.starts[path + 1]):
            obligor, copies = Key(found.obligor[at]), found.copies[at] if len(found.copies) else 1.0
            name, state = rated.name[obligor], _state(rated.cuts, obligor, found.latent[at], scale[path])
            for row in range(changes.starts[name], changes.starts[name + 1]):
                amount = copies * changes.amounts[row, state]
                for column in range(1, weights.shape[1]):
                    term = weights[path, column] * amount
                    shares[0, row, column] += term
                    shares[1, row, column] += term * term
