"""Poisson defaults on a lattice. An amount is split over its two neighbouring cells, which keeps its mean."""

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel


@kernel
def rates_by_cell(positions: Floats, rates: Floats, size: int) -> Floats:
    """The rate of defaults in each of so many cells, from amounts in cells. Those past the last but one count there."""
    by_cell = np.zeros(size)
    for entry in range(len(rates)):
        position = min(positions[entry], size - 2.0)
        cell = int(position)
        moved = rates[entry] * (position - cell)
        by_cell[cell] += rates[entry] - moved
        by_cell[cell + 1] += moved
    return by_cell


@kernel
def add_losses_on_events(names: Integers, positions: Floats, rates: Floats, chances: Floats, losses: Floats) -> None:
    """Adds each entry's mean loss on each event, in cells, to `losses`, which is by event and name.

    `chances` has each event's chance given one more default, by event and that default's cells. Its last two columns
    stand for all larger defaults.
    """
    for entry in range(len(names)):
        cell = np.floor(positions[entry])
        place, moved = int(min(cell, chances.shape[1] - 2)), rates[entry] * (positions[entry] - cell)
        lower, upper = (rates[entry] - moved) * cell, moved * (cell + 1)
        for event in range(len(chances)):
            losses[event, names[entry]] += lower * chances[event, place] + upper * chances[event, place + 1]
