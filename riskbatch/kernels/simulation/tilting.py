"""Obligors whose default probabilities are raised given the factors, and the likelihood ratios that make up for it.

A path follows one of several aims. The first keeps the true probabilities. The last makes one giant default, chosen
in proportion to its harm times its probability. Each of the others has a target loss, and multiplies every obligor's
odds of default by about exp(rate * loss), at the rate that best brings their mean loss to what the rest of the book
leaves of the target (after Glasserman and Li, 2005). There are `LANES` rates to choose from, so that one pass over the
obligors gives the normalisers of all.
"""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, reduction, routine
from riskbatch.kernels.jit.lanes import LANES, Lanes, lane_rows, load, splat, store
from riskbatch.kernels.maths.special import exp, log
from riskbatch.kernels.simulation.exits import TILTED, Candidates, CommonDraws
from riskbatch.kernels.simulation.keyed_draws import Key, subkey, uniform
from riskbatch.kernels.simulation.path_losses import ForcedDefaults
from riskbatch.kernels.simulation.visiting import PathState, TiltedObligors, draw_counted, draw_singles, fill_chances

MOST_LOG_ODDS = 20.0
_FACTORS_A_PRODUCT = 32  # of at most exp(MOST_LOG_ODDS) each, so the product cannot overflow
_LEAST_HARM = 1e-200


class OddsTable(NamedTuple):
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


@inline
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
def _less_spared(table: OddsTable, aim: int, sums: Lanes, terms: Floats, counts: Floats) -> Lanes:
    """Sums over all obligors without the giants that the aim spares. `terms` is by giant and `counts` by obligor."""
    for place in range(len(table.giants)):
        sums = sums - splat(table.spared[aim, place] * counts[table.giants[place]]) * load(terms, place)
    return sums


@inline
def _fill_giant_terms(table: OddsTable, chances: Floats, terms: Floats) -> None:
    for place in range(len(table.giants)):
        giant = table.giants[place]
        store(terms, place, splat(1.0) + splat(chances[giant]) * load(table.growth, giant))
    flat = terms.reshape(-1)
    for i in range(len(flat)):
        flat[i] = log(flat[i])


@inline
def _best_rate(rates: Floats, target: float, normalisers: Floats) -> int:
    """The place of the rate at which Chernoff's bound on passing the target is least."""
    best, most = 0, 0.0
    for place in range(1, LANES):
        exponent = rates[place] * target - normalisers[place]
        best, most = place if exponent > most else best, max(exponent, most)
    return best


@inline
def _pick_giant(table: OddsTable, harm: Floats, copies: Floats, chances: Floats, level: float) -> tuple[int, float]:
    """A giant, for a uniform `level`, and the giants' mean harm."""
    mean, picked = 0.0, -1
    for giant in table.giants:
        mean += harm[giant] * copies[giant] * chances[giant]
    left = level * mean
    for giant in table.giants:
        part = harm[giant] * copies[giant] * chances[giant]
        picked = giant if left >= 0.0 and part > 0.0 else picked
        left -= part
    return picked, mean


class _Scratch(NamedTuple):
    """For one path at a time."""

    chances: Floats  # by cut
    uniforms: Floats  # this and `defaults` are by obligor
    defaults: Floats
    products: Floats  # this and the next two are rows of lanes
    giant_terms: Floats
    normalisers: Floats  # by aim, without the last
    best_rates: Integers  # by aim: the place of its rate


@inline
def _choose_rates(names: TiltedObligors, table: OddsTable, others: float, scratch: _Scratch) -> None:
    """Fills in each aim's normalisers and rate, for a path on which the rest of the book has lost `others`."""
    whole = _normalisers(names, table.growth, scratch.chances, scratch.products)
    _fill_giant_terms(table, scratch.chances, scratch.giant_terms)
    for aim in range(1, len(scratch.normalisers)):
        store(scratch.normalisers, aim, _less_spared(table, aim, whole, scratch.giant_terms, names.copies))
        scratch.best_rates[aim] = _best_rate(table.rates, table.targets[aim - 1] - others, scratch.normalisers[aim])


@inline
def _tilted_density(table: OddsTable, densities: Floats, log_odds: Lanes, scratch: _Scratch) -> float:
    """The sum over the aims with targets of their density at the path. `log_odds` are summed over its defaults."""
    total, exponents = 0.0, scratch.normalisers
    for aim in range(1, len(exponents)):
        own = _less_spared(table, aim, log_odds, table.giant_log_odds, scratch.defaults)
        store(exponents, aim, own - load(exponents, aim))
        total += densities[aim] * exp(min(exponents[aim, scratch.best_rates[aim]], 300.0))
    return total


@routine
def _draw_paths(
    names: TiltedObligors,
    table: OddsTable,
    draws: CommonDraws,
    aims: Aims,
    others: Floats,
    found: Candidates,
    forced: ForcedDefaults,
    scratch: _Scratch,
    densities: Floats,
) -> None:
    last_aim, chances, uniforms, defaults = (
        len(scratch.normalisers),
        scratch.chances,
        scratch.uniforms,
        scratch.defaults,
    )
    for path in range(len(draws.keys)):
        key, chosen = subkey(draws.keys[path], TILTED), aims.chosen[path]
        fill_chances(names, draws.stress[path], draws.scale[path], chances)
        _choose_rates(names, table, others[path], scratch)
        giant, mean_harm = _pick_giant(table, forced.harm, names.copies, chances, uniform(key, -2))
        giant = giant if chosen == last_aim and mean_harm > _LEAST_HARM else -1

        odds = table.multipliers[0 if chosen == last_aim else chosen, scratch.best_rates[chosen]]
        state = PathState(key, path, giant, chances, odds, uniforms, defaults)
        end, log_odds, forced.candidate[path] = draw_singles(names, table.log_odds, draws, state, found)
        if len(names.copies) > names.singles:
            end, more = draw_counted(names, table.log_odds, draws.scale[path], state, found, end)
            log_odds = log_odds + more
        found.starts[path + 1], forced.done[path] = end, 0.0

        for one in table.giants:
            if one < names.singles:
                defaults[one] = np.float64(uniforms[one] <= chances[one])
            forced.done[path] += defaults[one] * forced.harm[one]
        by_aim = aims.densities[path]
        densities[0, path] = by_aim[0] + _tilted_density(table, by_aim, log_odds, scratch)
        if mean_harm > _LEAST_HARM:
            densities[1, path] = by_aim[last_aim] / mean_harm
        else:
            densities[0, path] += by_aim[last_aim]


@kernel
def draw_tilted(
    names: TiltedObligors,
    table: OddsTable,
    draws: CommonDraws,
    aims: Aims,
    others: Floats,
    found: Candidates,
    forced: ForcedDefaults,
) -> Floats:
    """Fills `found` and `forced`. `others` is by path: what the rest of the book has lost, in money.

    Returns two rows by path. A path's density over its true one is the first, plus the second times `forced.done`.
    """
    last_aim, rows, densities = aims.densities.shape[1] - 1, len(names.copies), np.zeros((2, len(draws.keys)))
    scratch = _Scratch(
        np.empty(len(names.cuts)),
        np.empty(rows),
        np.empty(rows),
        lane_rows(-(-names.singles // _FACTORS_A_PRODUCT) + rows - names.singles),
        lane_rows(len(table.giants)),
        lane_rows(last_aim),
        np.zeros(last_aim + 1, np.int64),
    )
    _draw_paths(names, table, draws, aims, others, found, forced, scratch, densities)
    return densities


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
