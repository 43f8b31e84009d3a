"""One law from lattices that grow finer and reach less far."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.figures.lattice_figures import LowerLaw
from riskbatch.portfolio.distributions import Distribution, occupied

_SMOOTH_END = 16
"""The fewest cells beyond a joint that count as a smooth tail."""


def spliced_law(parts: list[LowerLaw]) -> Distribution:
    """The law that has each part's cells in place of those of the parts before it, and the last one's mean."""
    law = Distribution(np.array([parts[0].highest]), np.ones(1))
    for part in parts:
        law = _splice(part, law)
    return _not_below(law, parts[0].lowest)


def _splice(part: LowerLaw, upper: Distribution) -> Distribution:
    """A law with the part's cells first, and beyond them as much of the far end of `upper` as gives the right mean.

    The mass that remains goes to the joint.
    """
    lower, noise, highest = part.laws[0], part.left_out + 1e-13, part.highest
    values, last = part.start + part.unit * np.arange(len(lower)), highest - 1e-12 * (highest - part.start)
    beyond = 1 - np.cumsum(lower)
    excess = np.maximum(part.means[0] - part.start - part.unit * (np.cumsum(beyond) - beyond), 0.0)
    if beyond[-1] <= noise and excess[-1] <= noise * (values[-1] - part.start) + 1e-15 * abs(part.start):
        return occupied(values, lower)
    # Rounding up can carry mass past the highest value. The joint then moves down until the mean fits below that.
    fits = (excess <= (lower + beyond + noise) * (highest - values)) & (values < last)
    joint = int(np.flatnonzero(fits).max(initial=0))
    between = (upper.values > values[joint] + 1e-6 * part.unit) & (upper.values < last)
    if between.sum() > _SMOOTH_END and beyond[joint] > noise:
        end = Distribution(upper.values[between], upper.probabilities[between])
        if (end_law := _shifted_end(end, values[joint], beyond[joint], excess[joint], highest)) is not None:
            masses = np.append(lower[: joint + 1], end_law.probabilities)
            return occupied(np.append(values[: joint + 1], end_law.values), masses)
    support = np.append(upper.values[between], highest)
    masses = np.append(upper.probabilities[between], upper.probabilities[upper.values >= last].sum())
    kept = _far_end(support - values[joint], masses, excess[joint])
    room, fewest = lower[joint] + beyond[joint] + noise, excess[joint] / (highest - values[joint])
    if not fewest <= kept.sum() * (1 + 1e-9) <= room:
        # The coarser law lies too close in to give that mean, so part of it moves out to the highest value.
        stays = np.clip((room - fewest) / (kept.sum() - fewest), 0, 1) if kept.sum() > fewest else 0.0
        kept *= stays
        kept[-1] += (1 - stays) * fewest
    rest = max(room - noise - kept.sum(), 0.0)
    return occupied(np.append(values[: joint + 1], support), np.concatenate([lower[:joint], [rest], kept]))


def _shifted_end(end: Distribution, joint: float, mass: float, excess: float, highest: float) -> Distribution | None:
    """The end with this mass and this mean excess over the joint, if moving it by less than a cell gives that.

    A smooth tail then runs on across the joint without a gap.
    """
    for first in range(2):
        values, masses = end.values[first:], end.probabilities[first:]
        shift = joint + excess / mass - values @ masses / masses.sum()
        is_slight = abs(shift) < np.diff(values).min() and abs(masses.sum() / mass - 1) < 0.2
        if is_slight and joint < values[0] + shift and values[-1] + shift <= highest:
            return Distribution(values + shift, masses * (mass / masses.sum()))
    return None


def _far_end(distances: Floats, masses: Floats, moment: float) -> Floats:
    """The farthest of the masses that together have this first moment; all of them, scaled, if they fall short."""
    moments = distances * masses
    if 0 < moments.sum() < moment:
        return masses * (moment / moments.sum())
    farther = np.cumsum(moments[::-1])[::-1] - moments
    return np.clip((moment - farther) / distances, 0, masses)


def _not_below(law: Distribution, lowest: float) -> Distribution:
    """Rounding down can carry mass past the lowest value. It goes there, with as much of the next as keeps the mean."""
    values, masses = law.values, law.probabilities
    if values[0] >= lowest:
        return law
    moments = np.cumsum((values - lowest) * masses)
    if moments[-1] <= 0:
        return Distribution(np.array([lowest]), np.ones(1))
    first = int(np.argmax(moments > 0))
    kept = masses[first:].copy()
    kept[0] = moments[first] / (values[first] - lowest)
    return occupied(np.append(lowest, values[first:]), np.append(max(masses[: first + 1].sum() - kept[0], 0.0), kept))


def with_quantiles(law: Distribution, levels: Floats, quantiles: Floats) -> Distribution:
    """The law with the cell of each level moved to a quantile that was interpolated within it. The mean is kept."""
    values, masses, moved = law.values.copy(), law.probabilities.copy(), set[int]()
    for cell, quantile in zip(np.cumsum(masses).searchsorted(levels).tolist(), quantiles, strict=True):
        if not 0 < cell < len(values) - 1 or cell in moved or not values[cell - 1] < quantile < values[cell + 1]:
            continue
        other = cell - 1 if quantile > values[cell] else cell + 1
        given = masses[cell] * (quantile - values[cell]) / (quantile - values[other])
        masses[other], masses[cell], values[cell] = masses[other] + given, masses[cell] - given, quantile
        moved.add(cell)
    return Distribution(values, masses)
