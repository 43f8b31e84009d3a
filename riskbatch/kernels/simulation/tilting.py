"""Obligors whose default probabilities are raised given the factors, and the likelihood ratios that make up for it.

A path follows one of several aims. The first keeps the true probabilities. The last makes one giant default, chosen
in proportion to its harm times its probability. Each of the others has a target loss, and multiplies every obligor's
odds of default by about exp(rate * loss), at the rate that best brings the mean to the target (Glasserman and Li,
2005). The rates come from a ladder of `LANES`, so that one pass over the obligors gives the normalisers of all.
"""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, reduction, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, load, splat, store
from riskbatch.kernels.maths.special import exp, log
from riskbatch.kernels.simulation.keyed_draws import Key, subkey, uniform
from riskbatch.kernels.simulation.path_losses import ForcedDefaults
from riskbatch.kernels.simulation.skipping import TILTED, Candidates, CommonDraws
from riskbatch.kernels.simulation.visiting import PathState, TiltedObligors, draw_counted, draw_singles, fill_chances

MOST_LOG_ODDS = 20.0
_FACTORS_A_PRODUCT = 32  # of at most exp(MOST_LOG_ODDS) each, so the product cannot overflow
_LEAST_HARM = 1e-200


class Ladder(NamedTuple):
    """The rates of tilting, of which the first is 0, and what they do to each obligor's odds."""

    rates: Floats
    targets: Floats  # by aim, without the first and the last
    log_odds: Floats  # by obligor and rate
    growth: Floats  # the odds' multiplier less 1, by obligor and rate
    multipliers: Floats  # by aim, rate and obligor
    giants: Integers
    giant_log_odds: Floats  # their rows of `log_odds`
    spared: Floats  # by aim and giant: 1 if it is a giant beside that aim's target, and so not tilted for it


class Aims(NamedTuple):
    """By path: the aim that it follows, and each aim's density at its factors, over the true one, times its share."""

    chosen: Integers
    densities: Floats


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
def _less_spared(ladder: Ladder, aim: int, sums: Lanes, terms: Floats, counts: Floats) -> Lanes:
    """Sums over all obligors without the giants that the aim spares. `terms` is by giant and `counts` by obligor."""
    for place in range(len(ladder.giants)):
        sums = sums - splat(ladder.spared[aim, place] * counts[ladder.giants[place]]) * load(terms, place)
    return sums


@routine
def _fill_giant_terms(ladder: Ladder, chances: Floats, terms: Floats) -> None:
    for place in range(len(ladder.giants)):
        giant = ladder.giants[place]
        store(terms, place, splat(1.0) + splat(chances[giant]) * load(ladder.growth, giant))
    flat = terms.reshape(-1)
    for i in range(len(flat)):
        flat[i] = log(flat[i])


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
    paths, last_aim, rows = len(draws.keys), aims.densities.shape[1] - 1, len(names.copies)
    densities, per_harm, rungs = np.empty(paths), np.zeros(paths), np.zeros(last_aim + 1, np.int64)
    chances, uniforms, defaults = np.empty(len(names.cuts)), np.empty(rows), np.empty(rows)
    products = lane_rows(-(-names.singles // _FACTORS_A_PRODUCT) + rows - names.singles)
    giant_terms, normalisers, scratch = lane_rows(len(ladder.giants)), lane_rows(last_aim), lane_rows(1)
    for path in range(paths):
        key, chosen = subkey(draws.keys[path], TILTED), aims.chosen[path]
        fill_chances(names, draws.stress[path], draws.scale[path], chances)
        whole = _normalisers(names, ladder.growth, chances, products)
        _fill_giant_terms(ladder, chances, giant_terms)
        for aim in range(1, last_aim):
            store(normalisers, aim, _less_spared(ladder, aim, whole, giant_terms, names.copies))
            rungs[aim] = _best_rung(ladder.rates, ladder.targets[aim - 1], normalisers[aim], others[path])
        giant, mean_harm = _pick_giant(ladder, forced.harm, names.copies, chances, uniform(key, -2))
        giant = giant if chosen == last_aim and mean_harm > _LEAST_HARM else -1

        odds = ladder.multipliers[0 if chosen == last_aim else chosen, rungs[chosen]]
        state = PathState(key, path, giant, chances, odds, uniforms, defaults)
        end, log_odds, forced.candidate[path] = draw_singles(names, ladder.log_odds, draws, state, found)
        found.starts[path + 1], more = draw_counted(names, ladder.log_odds, draws.scale[path], state, found, end)

        densities[path], forced.done[path] = aims.densities[path, 0], 0.0
        for one in ladder.giants:
            if one < names.singles:
                defaults[one] = np.float64(uniforms[one] <= chances[one])
            forced.done[path] += defaults[one] * forced.harm[one]
        for aim in range(1, last_aim):
            own = _less_spared(ladder, aim, log_odds + more, ladder.giant_log_odds, defaults)
            store(scratch, 0, own - load(normalisers, aim))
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
