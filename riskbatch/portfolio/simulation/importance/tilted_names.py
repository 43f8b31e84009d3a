"""Which names are worth tilting. One that is tilted costs several times as much on every path as one that is not."""

import numpy as np

from riskbatch.arrays import Flags, Integers
from riskbatch.portfolio.simulation.importance.conditional_tail import Tail
from riskbatch.portfolio.simulation.risks import MOST_COPIES, Risks

_COUNTS = np.rint(2 ** np.arange(6, 15.1, 0.5))
"""The numbers of single obligors that may be tilted. They are few, so that a scenario mostly takes its base case's."""
_PATH_COST, _TILTED_COST = 2500, 1.5
"""Of a path and of tilting one obligor on it, in untilted obligors. The second is nearer 4, but the sketch understates
the gain of tilting."""
_BAD_YEAR_POWER = 0.7
"""A PD to this power is roughly that of a bad year."""


def worth_tilting(risks: Risks, tail: Tail, giants: Integers) -> Flags:
    """By name, whether it is among those whose tilting gives this tail the least variance times cost.

    Counted rows are always among them, as are the first few obligors. The giants never are.
    """
    count, chance = risks.book.count, risks.book.default[-1] ** _BAD_YEAR_POWER
    singles, is_candidate = np.where(count > MOST_COPIES, 0.0, count), np.ones(len(count), np.bool_)
    is_candidate[giants] = False
    if singles.sum() <= _COUNTS[0]:
        return is_candidate
    growth = risks.sizes.growth(np.array([tail.usual_rate]))[0]
    variance = is_candidate * chance * (1 - chance) * (growth / (1 + chance * growth)) ** 2
    ranked = np.argsort(-variance * (singles > 0))
    falling, copies = variance[ranked] * (singles[ranked] > 0), singles[ranked]
    # Names that tie at a cut stay together, so that identical names are drawn alike.
    cuts = np.append(falling, 0.0)[np.searchsorted(copies.cumsum(), _COUNTS, side="right")]
    ends = np.searchsorted(-falling, -cuts)
    tilted, covered = (np.append(0.0, values.cumsum())[ends] for values in (copies, copies * falling))
    untilted = ((copies @ falling - covered) / (count @ variance + 1e-300)).clip(0, 1)
    best = np.argmin((_PATH_COST + singles.sum() + _TILTED_COST * tilted) * tail.variance_if_untilted(untilted))
    return is_candidate & ((singles == 0) | (variance > cuts[best]))
