"""From latent values to what each path has lost at each date, and to each obligor's part in it."""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import kernel, routine
from riskbatch.kernels.maths.special import normal_cdf
from riskbatch.kernels.simulation.keyed_draws import Key, beta, binomial, subkey
from riskbatch.kernels.simulation.skipping import COUNTED, SEVERITIES, Candidates, CommonDraws, noise_chances

LOSS, LOSS_AT_MEAN_LGD, DEFAULTED, PREPAID = range(4)
"""The first axis of the amounts; the others are path and date. The last two are exposures."""

_SEPARATE_DRAWS = 16.0
_MOST_BOOSTED = 1e6


class Obligors(NamedTuple):
    """Single obligors, or groups of identical ones."""

    name: Integers  # the place in the book
    serial: Integers  # keys its draws
    sector: Integers
    exposure: Floats
    loss: Floats
    low: Floats  # by obligor and date; a latent value up to this has defaulted
    high: Floats  # one above this has prepaid


class Severities(NamedTuple):
    """Random LGD, by name. In a downturn d the mean is Phi(offset + slope * d)."""

    lgd: Floats
    offset: Floats
    slope: float
    concentration: Floats  # of the beta law; 0 for none


@routine
def _summed_lgd(severities: Severities, name: int, copies: float, downturn: float, key: Key) -> float:
    """The mean of many draws is taken from the beta law that has its variance."""
    mean, concentration = severities.lgd[name], severities.concentration[name]
    if severities.slope:
        mean = normal_cdf(severities.offset[name] + severities.slope * downturn)
    if concentration == 0.0:
        return copies * mean
    if copies > _SEPARATE_DRAWS:
        return copies * beta(key, mean, (concentration + 1.0) * copies - 1.0)
    total = 0.0
    for copy in range(int(copies)):
        total += beta(subkey(key, copy), mean, concentration)
    return total


@kernel
def draw_losses(obligors: Obligors, severities: Severities, draws: CommonDraws, found: Candidates) -> Floats:
    """The loss of each candidate that has defaulted at some date."""
    losses, low = np.zeros(found.starts[len(draws.keys)]), obligors.low
    for path in range(len(draws.keys)):
        key, scale = subkey(draws.keys[path], SEVERITIES), draws.scale[path]
        for at in range(found.starts[path], found.starts[path + 1]):
            obligor, date = found.obligor[at], low.shape[1] - 1
            while date >= 0 and found.latent[at] > low[obligor, date] * scale:
                date -= 1
            if date >= 0:
                downturn, own = draws.downturn[path, obligors.sector[obligor]], subkey(key, obligors.serial[obligor])
                lgd = _summed_lgd(severities, obligors.name[obligor], 1.0, downturn, own)
                losses[at] = obligors.exposure[obligor] * lgd
    return losses


@kernel
def sum_exits(obligors: Obligors, scale: Floats, found: Candidates, drawn: Floats) -> Floats:
    """The amounts by kind, path and date, in money. `drawn` has the candidates' random losses, or is empty."""
    last, is_random = obligors.low.shape[1] - 1, len(drawn) > 0
    amounts = np.zeros((4, len(scale), last + 1))
    low, high, exposures, losses = obligors.low, obligors.high, obligors.exposure, obligors.loss
    for path in range(len(scale)):
        start, end, factor = found.starts[path], found.starts[path + 1], scale[path]
        chosen, latents = found.obligor[start:end], found.latent[start:end]
        # The horizon is summed apart, in registers, since it is often the only date.
        lost, plain, defaulted, prepaid = 0.0, 0.0, 0.0, 0.0
        for i in range(len(chosen)):
            obligor = Key(chosen[i])
            hit = np.float64(latents[i] <= low[obligor, Key(last)] * factor)
            lost += hit * (drawn[start + i] if is_random else losses[obligor])
            plain += hit * losses[obligor]
            defaulted += hit * exposures[obligor]
            prepaid += np.float64(latents[i] > high[obligor, Key(last)] * factor) * exposures[obligor]
        amounts[LOSS, path, last], amounts[LOSS_AT_MEAN_LGD, path, last] = lost, plain
        amounts[DEFAULTED, path, last], amounts[PREPAID, path, last] = defaulted, prepaid
        for i in range(len(chosen) if last else 0):
            obligor, latent, row = Key(chosen[i]), latents[i], Key(path)
            exposure, at_mean = exposures[obligor], losses[obligor]
            loss = drawn[start + i] if is_random else at_mean
            for date in range(last):
                hit = np.float64(latent <= low[obligor, date] * factor)
                amounts[LOSS, row, date] += hit * loss
                amounts[LOSS_AT_MEAN_LGD, row, date] += hit * at_mean
                amounts[DEFAULTED, row, date] += hit * exposure
                amounts[PREPAID, row, date] += np.float64(latent > high[obligor, date] * factor) * exposure
    return amounts


@kernel
def share_out(
    obligors: Obligors, scale: Floats, found: Candidates, drawn: Floats, weights: Floats, shares: Floats
) -> None:
    """Adds to `shares`, by name, its losses at the horizon times each column of the paths' `weights`.

    The first column multiplies only what a random loss has beyond the loss at the mean LGD.
    """
    for path in range(len(scale)):
        for at in range(found.starts[path], found.starts[path + 1]):
            obligor = found.obligor[at]
            if found.latent[at] <= obligors.low[obligor, -1] * scale[path]:
                name, loss = obligors.name[obligor], drawn[at] if len(drawn) else obligors.loss[obligor]
                shares[name, 0] += weights[path, 0] * (loss - obligors.loss[obligor])
                for column in range(1, weights.shape[1]):
                    shares[name, column] += weights[path, column] * loss


class CountedNames(NamedTuple):
    """Rows whose many identical obligors are counted, not drawn; and giants, whose rare defaults are oversampled."""

    link: int
    obligors: Obligors
    copies: Floats
    slope: Floats
    boost: Floats  # the default probability at the horizon is raised to this, and the path's weight makes up for it


@routine
def _earlier_defaults(key: Key, count: float, defaults: float, chance: float, later_chance: float) -> float:
    """The defaults at one date from those at the next, also where the curve falls."""
    if chance <= later_chance:
        return binomial(key, defaults, chance / later_chance)
    return defaults + binomial(key, count - defaults, (chance - later_chance) / (1.0 - later_chance))


@routine
def _last_defaults(key: Key, count: float, chance: float, boost: float) -> tuple[float, float]:
    """The defaults at the horizon, and their likelihood ratio."""
    drawn_at = max(chance, min(boost, _MOST_BOOSTED * chance))
    defaults = binomial(key, count, drawn_at)
    if drawn_at == chance:
        return defaults, 1.0
    odds = math.log1p(-chance) - math.log1p(-drawn_at)
    return defaults, math.exp(defaults * math.log(chance / drawn_at) + (count - defaults) * odds)


@routine
def _counted_chances(counted: CountedNames, stress: Floats, scale: float, chances: Floats) -> None:
    """By end, counted name and date, the probability of a latent value at or below the threshold."""
    low, high, sector, slope = counted.obligors.low, counted.obligors.high, counted.obligors.sector, counted.slope
    for row in range(len(slope)):
        shift = slope[row] * stress[sector[row]]
        for date in range(low.shape[1]):
            chances[0, row, date] = low[row, date] * scale + shift
            chances[1, row, date] = high[row, date] * scale + shift
    noise_chances(counted.link, chances.reshape(-1))


@kernel
def add_counted(
    counted: CountedNames, severities: Severities, draws: CommonDraws, amounts: Floats, weights: Floats
) -> Floats:
    """Adds the counted names to the amounts and weights.

    Returns their losses at the horizon in money, by (drawn, at mean LGD), path and counted name.
    """
    obligors, dates, is_random = counted.obligors, amounts.shape[2], len(severities.lgd) > 0
    at_horizon, chances = np.empty((2, len(weights), len(counted.copies))), np.empty((2, len(counted.copies), dates))
    for path in range(len(weights)):
        _counted_chances(counted, draws.stress[path], draws.scale[path], chances)
        for row in range(len(counted.copies)):
            count, exposure, chance = counted.copies[row], obligors.exposure[row], chances[0, row, dates - 1]
            key = subkey(subkey(draws.keys[path], COUNTED), obligors.serial[row])
            defaults, ratio = _last_defaults(subkey(key, 1), count, chance, counted.boost[row])
            weights[path] *= ratio
            for back in range(dates):
                date = dates - 1 - back
                later_chance, chance = chance, chances[0, row, date]
                defaults = _earlier_defaults(subkey(key, 2 * back + 1), count, defaults, chance, later_chance)
                leaving = (1.0 - chances[1, row, date]) / (1.0 - chance)
                amounts[PREPAID, path, date] += exposure * binomial(
                    subkey(key, 2 * back + 2), count - defaults, leaving
                )
                loss = plain = defaults * obligors.loss[row]
                if is_random and defaults > 0.0:
                    downturn = draws.downturn[path, obligors.sector[row]]
                    loss = exposure * _summed_lgd(severities, obligors.name[row], defaults, downturn, subkey(key, 0))
                amounts[LOSS, path, date] += loss
                amounts[LOSS_AT_MEAN_LGD, path, date] += plain
                amounts[DEFAULTED, path, date] += defaults * exposure
                if back == 0:
                    at_horizon[0, path, row], at_horizon[1, path, row] = loss, plain
    return at_horizon
