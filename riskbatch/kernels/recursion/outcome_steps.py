"""From the two ends of names' outcomes to steps from their middles, and what those steps are like."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel
from riskbatch.kernels.recursion.outcomes import Cuts

End = tuple[Integers, Floats, Floats]
"""By name where its outcomes start, and by outcome the cumulative probability and the amount."""


class Steps(NamedTuple):
    """Some names' outcomes in the order of `Cuts`, measured from each name's middle."""

    starts: Integers
    name: Integers  # by cut, counted among these names
    is_upper: Integers
    cumulative: Floats
    probability: Floats
    step: Floats
    middle: Floats


class Survey(NamedTuple):
    """By name, for one copy and in money: its middle amount, and what its steps from there are like."""

    middle: Floats
    lowest: Floats
    highest: Floats
    least_rise: Floats
    mean: Floats
    mean_size: Floats


@kernel
def fill_steps(ends: tuple[End, End], sign: float, steps: Steps) -> None:
    """Fills in all of `steps` but the middles. Amounts are taken times `sign`; an impossible outcome has no step."""
    cut = steps.starts[0] = 0
    for name in range(len(steps.middle)):
        for side in range(2):
            (starts, cumulative, amount), further_out = ends[side], 0.0
            for outcome in range(starts[name], starts[name + 1]):
                own = min(max(cumulative[outcome], 0.0), 1.0)
                steps.name[cut], steps.is_upper[cut] = name, side
                steps.cumulative[cut], steps.probability[cut] = own, own - further_out
                steps.step[cut] = sign * amount[outcome] - steps.middle[name] if own > further_out else 0.0
                cut, further_out = cut + 1, own
            steps.starts[2 * name + side + 1] = cut


@kernel
def surveyed(steps: Steps) -> Floats:
    """The fields of `Survey`, as rows."""
    found = np.empty((6, len(steps.middle)))
    for name in range(len(steps.middle)):
        lowest, highest, least_rise, mean, mean_size = 0.0, 0.0, math.inf, 0.0, 0.0
        for cut in range(steps.starts[2 * name], steps.starts[2 * name + 2]):
            step, probability = steps.step[cut], steps.probability[cut]
            lowest, highest = min(lowest, step), max(highest, step)
            least_rise = min(least_rise, step if step > 0 else math.inf)
            mean, mean_size = mean + step * probability, mean_size + abs(step) * probability
        for row, value in enumerate((steps.middle[name], lowest, highest, least_rise, mean, mean_size)):
            found[row, name] = value
    return found


@kernel
def spaced_cuts(cuts: Cuts, gap: float) -> Integers:
    """The positions of the innermost cut in each stretch of offsets of this length, counted from each name's middle.

    Cuts without a finite offset are passed over; a gap of 0 keeps all others.
    """
    kept, first = np.empty(len(cuts.offset), np.int64), len(cuts.offset)
    for end in range(len(cuts.starts) - 2, -1, -1):
        innermost, next_stretch = math.nan, 0.0
        for cut in range(cuts.starts[end + 1] - 1, cuts.starts[end] - 1, -1):
            if math.isfinite(cuts.offset[cut]):
                innermost = cuts.offset[cut] if math.isnan(innermost) else innermost
                distance = abs(cuts.offset[cut] - innermost)
                if distance >= next_stretch:
                    first -= 1
                    kept[first] = cut
                    if gap:
                        next_stretch = gap * (np.floor(distance / gap) + 1)
    return kept[first:]
