"""Each name's share of the value at risk and the shortfall, from one more inverse FFT a factor."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.figures.poisson_defaults import add_losses_on_events
from riskbatch.portfolio.creditrisk_plus.tails import BLUR, Reading, Tail

_SMOOTHING_CELLS = 8
"""On a rounded lattice, shares of the value at risk average over the losses up to this many cells away."""


def tail_shares(tail: Tail) -> tuple[Floats, Floats]:
    """The shares and their errors, each by value at risk or shortfall, level and name, in money."""
    fine, law = _shares(tail.fine, tail.levels), tail.fine.law
    totals = np.array([tail.fine.value_at_risk, tail.fine.expected_shortfall])
    relative = np.divide(tail.errors, totals, out=np.zeros_like(totals), where=totals > 0)
    if tail.coarse is None:
        return fine, fine * (relative[..., None] + 1e-9)
    errors = _shares(tail.coarse, tail.levels)
    for row in np.ndindex(totals.shape):  # row by row, as fresh arrays of a large book cost more than the arithmetic
        errors[row] = 2 * np.abs(fine[row] - errors[row]) + relative[row] * fine[row]
    # Both lattices may put an outcome near the quantile on its wrong side, with or without a name's default.
    for level, nearby in enumerate(tail.nearby):
        errors[1, level] += (nearby * law.losses.means + min(nearby, 1) * fine[0, level]) / (2 * BLUR + 1)
    return fine, errors


def _shares(reading: Reading, levels: Floats) -> Floats:
    """A name's mean loss on an event is its rate times its amount times the event's chance given one more default."""
    law = reading.law
    shares = np.zeros((2 * len(levels), law.losses.names))
    for part, probabilities in law.laws_given_default():
        chances = _chances_by_default(reading, levels, probabilities)
        add_losses_on_events(part.names, law.positions(part), part.rates, chances, shares)
    sums, totals = shares.sum(axis=-1), np.append(reading.value_at_risk, reading.expected_shortfall)
    shares *= np.divide(totals, sums, out=np.zeros_like(sums), where=sums > 0)[:, None]
    return shares.reshape(2, len(levels), -1)


def _chances_by_default(reading: Reading, levels: Floats, probabilities: Floats) -> Floats:
    """The chances that the loss is near each quantile and then in each tail, by event and the cells of one default.

    `probabilities` is the law of the other losses. The last two columns stand for all larger defaults.
    """
    law, reach = reading.law, 0 if reading.law.is_exact else _SMOOTHING_CELLS
    window, padding = reach + 1.0 - np.abs(np.arange(-reach, reach + 1)), np.zeros(reach + 1)
    tied = (1 - levels - law.beyond[reading.cells]) / np.maximum(law.probabilities[reading.cells], 1e-300)
    # A default that is larger than this many cells passes every quantile by itself.
    last = min(int(reading.cells.max()) + reach + 1, int(law.losses.largest / law.step) + 2)
    others = np.maximum(reading.cells[:, None] - np.arange(last + 2), -reach - 1) + reach + 1
    masses = np.concatenate([padding, probabilities[: reading.cells.max() + reach + 1], padding])
    in_tail = np.append(padding + 1, law.beyond_of(probabilities))[others] + tied.clip(0, 1)[:, None] * masses[others]
    return np.concatenate([np.convolve(masses, window, "same")[others], in_tail]).clip(0)
