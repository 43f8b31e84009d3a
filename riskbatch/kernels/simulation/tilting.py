"""Obligors whose default probabilities are raised given the factors, and the likelihood ratios that make up for it.

A path follows one of several aims. The first keeps the true probabilities. The last makes one giant default, chosen
in proportion to its harm times its probability. Each of the others has a target loss, and multiplies every obligor's
odds of default by about exp(rate * loss), at the rate that best brings the mean to the target (Glasserman and Li,
2005). The rates come from a ladder of `LANES`, so that one pass over the obligors gives the normalisers of all.

Only the default by the horizon is tilted. On either side of that threshold the obligor's uniform stays even.
"""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, reduction, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, load, splat, store
from riskbatch.kernels.maths.special import exp, log
from riskbatch.kernels.simulation.keyed_draws import Key, binomial, subkey, uniform
from riskbatch.kernels.simulation.path_losses import ForcedDefaults
from riskbatch.kernels.simulation.skipping import TILTED, Candidates, CommonDraws, invert_link, noise_chances

MOST_LOG_ODDS = 20.0
_FACTORS_A_PRODUCT = 32  # of at most exp(MOST_LOG_ODDS) each, so the product cannot overflow
_LEAST_UNIFORM, _MOST_UNIFORM = 2.0**-60, 1.0 - 2.0**-53
_LEAST_HARM = 1e-200


class TiltedObligors(NamedTuple):
    """Single obligors, then rows whose many identical obligors are counted.

    `cuts` are thresholds of latent values. They start with each obligor's at the horizon. With `has_other_exits`, each
    single obligor's highest low threshold follows, and then its lowest high one. Last come all those of each counted
    row, rising to infinity; they divide its obligors into cells.
    """

    link: int
    singles: int
    has_other_exits: bool
    is_timed: bool  # whether more counts than that an obligor defaults by the horizon
    serial: Integers
    copies: Floats
    cuts: Floats  # this and the next three are by cut
    slope: Floats
    sector: Integers
    inside: Floats  # a latent value in the cell that ends at the cut
    runs: Integers  # where the sector of the cuts changes, with 0 and their number
    cell_starts: Integers  # by counted row: its first cut, and the end of the last row's
    first_alive: Integers  # by counted row: its first cell that has not defaulted by the horizon


class Ladder(NamedTuple):
    """The rates of tilting, of which the first is 0, and what they do to each obligor's odds."""

    rates: Floats
    targets: Floats  # by aim, without the first and the last
    log_odds: Floats  # by obligor and rate
    growth: Floats  # the odds' multiplier less 1, by obligor and rate
    multipliers: Floats  # by rate and obligor
    giants: Integers


class Aims(NamedTuple):
    """By path: the aim that it follows, and each aim's density at its factors, over the true one, times its share."""

    chosen: Integers
    densities: Floats


@routine
def _fill_chances(names: TiltedObligors, stress: Floats, scale: float, chances: Floats) -> None:
    """By cut, the probability of a latent value at or below it."""
    for run in range(len(names.runs) - 1):
        first, end = names.runs[run], names.runs[run + 1]
        own, cuts, slope, out = stress[names.sector[first]], names.cuts[first:end], names.slope[first:], chances[first:]
        for i in range(len(cuts)):
            out[i] = cuts[i] * scale + slope[i] * own
    noise_chances(names.link, chances)


@routine
def _normalisers(names: TiltedObligors, growth: Floats, chances: Floats, products: Floats) -> Lanes:
    """By rate, the sum of log(1 + chance * growth). `products` is scratch, with a row for each that is formed."""
    one, row = splat(1.0), 0
    for first in range(0, names.singles, _FACTORS_A_PRODUCT):
        end, even, odd = min(first + _FACTORS_A_PRODUCT, names.singles), one, one
        for i in range(first, end - 1, 2):
            even = even * (one + splat(chances[Key(i)]) * load(growth, i))
            odd = odd * (one + splat(chances[Key(i + 1)]) * load(growth, i + 1))
        if (end - first) & 1:
            even = even * (one + splat(chances[end - 1]) * load(growth, end - 1))
        store(products, row, even * odd)
        row += 1
    for i in range(names.singles, len(names.copies)):
        store(products, row + i - names.singles, one + splat(chances[i]) * load(growth, i))
    flat, sums = products.reshape(-1), splat(0.0)
    for i in range(len(flat)):
        flat[i] = log(flat[i])
    for i in range(len(products)):
        sums = sums + splat(1.0 if i < row else names.copies[names.singles + i - row]) * load(products, i)
    return sums


@inline
def _best_rung(rates: Floats, target: float, normalisers: Floats, others: Floats) -> int:
    """The rate at which Chernoff's bound on passing the target is least."""
    best, most = 0, 0.0
    for rung in range(1, LANES):
        exponent = rates[rung] * target - normalisers[rung] - others[rung]
        best, most = rung if exponent > most else best, max(exponent, most)
    return best


@inline
def _pick_giant(ladder: Ladder, harm: Floats, copies: Floats, chances: Floats, level: float) -> tuple[int, float]:
    """A giant, for a uniform `level`, and the giants' mean harm."""
    mean, picked = 0.0, -1
    for giant in ladder.giants:
        mean += harm[giant] * copies[giant] * chances[giant]
    left = level * mean
    for giant in ladder.giants:
        part = harm[giant] * copies[giant] * chances[giant]
        picked = giant if left >= 0.0 and part > 0.0 else picked
        left -= part
    return picked, mean


@routine
def _fill_uniforms(key: Key, serial: Integers, chances: Floats, multipliers: Floats, uniforms: Floats) -> None:
    """Uniforms that fall below their chances at the multiplied odds."""
    for i in range(len(uniforms)):
        drawn, normaliser = uniform(key, serial[i]), 1.0 + chances[i] * (multipliers[i] - 1.0)
        uniforms[i] = max(drawn * normaliser / multipliers[i], 1.0 - (1.0 - drawn) * normaliser)


@routine
def _keep_exits(names: TiltedObligors, chances: Floats, uniforms: Floats, kept: Integers, end: int) -> int:
    """Appends the single obligors that exit at some date."""
    if names.has_other_exits:
        low, high = chances[len(names.copies) :], chances[len(names.copies) + names.singles :]
        for i in range(names.singles):
            kept[Key(end)] = i
            end += (uniforms[i] <= low[i]) | (uniforms[i] > high[i])
    else:
        for i in range(names.singles):
            kept[Key(end)] = i
            end += uniforms[i] <= chances[i]
    return end


@routine
def _fill_latents(
    names: TiltedObligors, stress: Floats, scale: float, chances: Floats, uniforms: Floats, kept: Integers, out: Floats
) -> None:
    if not names.is_timed:
        for i in range(len(out)):
            out[i] = -np.inf
        return
    for i in range(len(kept)):
        out[i] = min(max(uniforms[Key(kept[i])], _LEAST_UNIFORM), _MOST_UNIFORM)
    invert_link(names.link, out)
    for i in range(len(kept)):
        obligor = Key(kept[i])
        # A default stays one however far out its uniform lies.
        ceiling = names.cuts[obligor] * scale if uniforms[obligor] <= chances[obligor] else np.inf
        out[i] = min(out[i] - names.slope[obligor] * stress[Key(names.sector[obligor])], ceiling)


@routine
def _split_into_cells(
    names: TiltedObligors, key: Key, row: int, defaults: float, alive: float, below: Floats, found: Candidates, end: int
) -> int:
    """Appends a counted row's occupied cells. `below` is by cut, and the latent values are yet to be scaled."""
    counted = row - names.singles
    first, middle, stop = names.cell_starts[counted], names.first_alive[counted], names.cell_starts[counted + 1]
    left = defaults
    for step in range(stop - first):
        if step < middle - first:
            cell = middle - 1 - step
            chance = below[cell - 1] / below[cell] if cell > first else 0.0
        else:
            cell = first + step
            left = alive if cell == middle else left
            chance = (1.0 - below[cell]) / (1.0 - (below[cell - 1] if cell > first else 0.0))
        further = binomial(subkey(key, step + 1), left, chance)
        found.obligor[end], found.latent[end], found.copies[end] = row, names.inside[cell], left - further
        end += left > further
        left = further
    return end


@kernel
def draw_tilted(
    names: TiltedObligors,
    ladder: Ladder,
    draws: CommonDraws,
    aims: Aims,
    others: Floats,
    found: Candidates,
    forced: ForcedDefaults,
) -> tuple[Floats, Floats]:
    """Fills `found` and `forced`. `others` has the cumulants of the rest of the book, by path and rate.

    Returns two arrays by path. The density of a path over its true one is the first, plus the second times
    `forced.done`.
    """
    paths, last_aim, singles, end = len(draws.keys), aims.densities.shape[1] - 1, names.singles, 0
    densities, per_harm, rungs = np.empty(paths), np.zeros(paths), np.zeros(last_aim + 1, np.int64)
    chances, uniforms = np.empty(len(names.cuts)), np.empty(len(names.copies))
    products = lane_rows(-(-singles // _FACTORS_A_PRODUCT) + len(names.copies) - singles)
    scratch, normalisers, is_counted = np.empty((1, LANES)), np.empty((1, LANES)), len(found.copies) > 0
    for path in range(paths):
        key, stress, scale, start = subkey(draws.keys[path], TILTED), draws.stress[path], draws.scale[path], end
        _fill_chances(names, stress, scale, chances)
        store(normalisers, 0, _normalisers(names, ladder.growth, chances, products))
        for aim in range(1, last_aim):
            rungs[aim] = _best_rung(ladder.rates, ladder.targets[aim - 1], normalisers[0], others[path])
        giant, mean_harm = _pick_giant(ladder, forced.harm, names.copies, chances, uniform(key, -2))
        giant = giant if aims.chosen[path] == last_aim and mean_harm > _LEAST_HARM else -1
        multipliers = ladder.multipliers[rungs[aims.chosen[path]]]

        _fill_uniforms(key, names.serial, chances, multipliers, uniforms[:singles])
        if giant >= 0:
            uniforms[giant] = chances[giant] * uniform(key, -3)
        end = _keep_exits(names, chances, uniforms, found.obligor, end)
        found.obligor[end] = giant
        end += giant >= singles  # one copy of a counted row
        _fill_latents(names, stress, scale, chances, uniforms, found.obligor[start:end], found.latent[start:end])
        log_odds, harm, forced_at = splat(0.0), 0.0, -1
        for at in range(start, end):
            obligor = found.obligor[Key(at)]
            hit = np.float64(uniforms[Key(obligor)] <= chances[Key(obligor)])
            log_odds = log_odds + splat(hit) * load(ladder.log_odds, obligor)
            harm += hit * forced.harm[Key(obligor)]
            forced_at = at if obligor == giant else forced_at
        for at in range(start, end if is_counted else start):
            found.copies[at] = 1.0

        first_cell = end
        for row in range(singles, len(names.copies)):
            own, copies, odds = subkey(key, names.serial[row]), names.copies[row] - (row == giant), multipliers[row]
            defaults = binomial(subkey(own, 0), copies, chances[row] * odds / (1.0 + chances[row] * (odds - 1.0)))
            log_odds = log_odds + splat(defaults) * load(ladder.log_odds, row)
            harm += defaults * forced.harm[row]
            end = _split_into_cells(names, own, row, defaults, copies - defaults, chances, found, end)
        for at in range(first_cell, end):
            found.latent[at] *= scale
        found.starts[path + 1], forced.candidate[path], forced.done[path] = end, forced_at, harm

        store(scratch, 0, log_odds - load(normalisers, 0))
        densities[path] = aims.densities[path, 0]
        for aim in range(1, last_aim):
            densities[path] += aims.densities[path, aim] * exp(min(scratch[0, rungs[aim]], 300.0))
        if mean_harm > _LEAST_HARM:
            per_harm[path] = aims.densities[path, last_aim] / mean_harm
        else:
            densities[path] += aims.densities[path, last_aim]
    return densities, per_harm


@reduction
def _cumulant(chances: Floats, copies: Floats, growth: Floats) -> float:
    total = 0.0
    for i in range(len(chances)):
        total += copies[i] * log(1.0 + chances[i] * growth[i])
    return total


@kernel
def cumulants(chances: Floats, copies: Floats, growth: Floats) -> Floats:
    """log E exp(rate * loss) by path and rate, from chances by path and name, and `growth` by rate and name."""
    found = np.empty((len(chances), len(growth)))
    for path in range(len(chances)):
        for rate in range(len(growth)):
            found[path, rate] = _cumulant(chances[path], copies, growth[rate])
    return found
