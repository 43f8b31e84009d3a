"""From latent values to what each path has lost at each date, and to each obligor's part in it."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.special import normal_cdf
from riskbatch.kernels.simulation.keyed_draws import Key, Keys, fill_betas, subkey, uniform
from riskbatch.kernels.simulation.skipping import SEVERITIES, Candidates, CommonDraws

LOSS, LOSS_AT_MEAN_LGD, DEFAULTED, REPAID = range(4)
"""The first axis of the amounts; the others are path and date. The last two are exposures: those that have defaulted,
and those that have been prepaid or repaid."""

_SEPARATE_DRAWS = 16.0
_BETAS_AT_ONCE = 256
_SHARE_BY_SIZE = 0.75


class Obligors(NamedTuple):
    """Single obligors, or groups of identical ones."""

    name: Integers  # the place in the book
    serial: Integers  # keys its draws
    sector: Integers
    low: Floats  # by obligor and date; a latent value up to this has defaulted
    high: Floats  # one above this has prepaid
    balance: Floats  # by obligor and date; no rows if exposures never change
    is_final: bool  # whether every exit holds at all later dates
    can_leave: bool  # whether any high threshold is finite


class Claims(NamedTuple):
    """What one default is owed and loses, by obligor or by candidate.

    The last four describe random LGD, and are empty without it. In a downturn d its mean is Phi(offset + slope * d).
    """

    by_candidate: bool
    exposure: Floats
    loss: Floats
    lgd: Floats
    offset: Floats
    concentration: Floats  # of the beta law; 0 for none
    slope: float


class ForcedDefaults(NamedTuple):
    """The giants' part in the paths' likelihood ratios; see `riskbatch.kernels.simulation.tilting`."""

    harm: Floats  # by obligor; 0 but for giants
    candidate: Integers  # by path: the one that was made to default, or -1
    done: Floats  # by path: the harm of the giants that have defaulted


class _Betas(NamedTuple):
    """Beta variates that wait to be drawn together. Each adds its multiples to a candidate's loss and a path's harm."""

    keys: Keys
    places: Integers  # the candidates, and the paths
    terms: Floats  # means, concentrations, and the multiples for loss and for harm
    scratch: Floats


@routine
def _settle(betas: _Betas, count: int, losses: Floats, harms: Floats) -> None:
    drawn = betas.scratch[2, :count]
    fill_betas(betas.keys, betas.terms[0], betas.terms[1], betas.scratch, drawn)
    for i in range(count):
        losses[betas.places[0, i]] += betas.terms[2, i] * drawn[i]
        if betas.terms[3, i]:
            harms[betas.places[1, i]] += betas.terms[3, i] * drawn[i]


@kernel
def draw_losses(
    obligors: Obligors, claims: Claims, draws: CommonDraws, found: Candidates, forced: ForcedDefaults
) -> Floats:
    """The loss of each candidate that has defaulted at some date, in money, for all its copies.

    Unless `forced` is empty, most forced defaults draw their LGD in proportion to its size, and that share of each
    giant's harm is scaled by its LGD over the mean.
    """
    losses, low, has_giants = np.zeros(found.starts[len(draws.keys)]), obligors.low, len(forced.harm) > 0
    last, waiting, room = low.shape[1] - 1, 0, _BETAS_AT_ONCE + int(_SEPARATE_DRAWS)
    betas = _Betas(np.empty(room, Key), np.empty((2, room), np.int64), np.empty((4, room)), np.empty((3, room)))
    for path in range(len(draws.keys)):
        key, scale, previous, repeats = subkey(draws.keys[path], SEVERITIES), draws.scale[path], -1, 0
        for at in range(found.starts[path], found.starts[path + 1]):
            obligor, date = found.obligor[at], last
            while date >= 0 and found.latent[at] > low[obligor, date] * scale:
                date = -1 if obligors.is_final else date - 1
            if date < 0:
                continue
            repeats, previous = repeats + 1 if obligor == previous else 0, obligor
            row, copies = at if claims.by_candidate else obligor, found.copies[at] if len(found.copies) else 1.0
            mean, concentration = claims.lgd[row], claims.concentration[row]
            if claims.slope:
                mean = normal_cdf(claims.offset[row] + claims.slope * draws.downturn[path, obligors.sector[obligor]])
            if concentration == 0.0 or not 1e-100 < mean < 1.0:
                losses[at] = claims.exposure[row] * copies * mean
                continue
            harm = _SHARE_BY_SIZE * forced.harm[obligor] / mean if has_giants and date == last else 0.0
            if harm:
                forced.done[path] -= harm * mean * copies
            if has_giants and at == forced.candidate[path] and uniform(key, -2) < _SHARE_BY_SIZE:
                mean, concentration = mean + (1.0 - mean) / (concentration + 1.0), concentration + 1.0
            each = 1.0
            if copies > _SEPARATE_DRAWS:  # the mean of many draws is taken from the beta law that has its variance
                each, copies, concentration = copies, 1.0, (concentration + 1.0) * copies - 1.0
            own = subkey(key, obligors.serial[obligor])
            for copy in range(int(copies)):
                betas.keys[waiting] = subkey(own, repeats * int(_SEPARATE_DRAWS) + copy)
                betas.places[0, waiting], betas.places[1, waiting] = at, path
                betas.terms[0, waiting], betas.terms[1, waiting] = mean, concentration
                betas.terms[2, waiting], betas.terms[3, waiting] = each * claims.exposure[row], each * harm
                waiting += 1
            if waiting >= _BETAS_AT_ONCE:
                _settle(betas, waiting, losses, forced.done)
                waiting = 0
    _settle(betas, waiting, losses, forced.done)
    return losses


@inline
def _add_date(
    obligors: Obligors,
    claims: Claims,
    found: Candidates,
    drawn: Floats,
    scale: Floats,
    date: int,
    is_plain: bool,
    amounts: Floats,
) -> None:
    """One date is summed in registers; it is often the only one. `is_plain` lets the compiler drop the choices."""
    low, high, column, is_random = obligors.low, obligors.high, Key(date), not is_plain and len(drawn) > 0
    is_counted, is_dated = not is_plain and len(found.copies) > 0, not is_plain and len(obligors.balance) > 0
    for path in range(len(scale)):
        factor, lost, plain, defaulted, repaid = scale[path], 0.0, 0.0, 0.0, 0.0
        for place in range(found.starts[path], found.starts[path + 1]):
            at = Key(place)
            obligor, latent = Key(found.obligor[at]), found.latent[at]
            row, copies = at if is_dated else obligor, found.copies[at] if is_counted else 1.0
            hit = np.float64(latent <= low[obligor, column] * factor)
            exposure, at_mean = copies * claims.exposure[row], copies * claims.loss[row]
            plain += hit * at_mean
            defaulted += hit * exposure
            if not is_plain:
                gone = np.float64(latent > high[obligor, column] * factor)
                balance = copies * obligors.balance[obligor, column] if is_dated else exposure
                lost += hit * (drawn[at] if is_random else at_mean)
                repaid += gone * balance + hit * (balance - exposure)  # a defaulted loan makes no more payments
        amounts[LOSS, path, date] += plain if is_plain else lost
        amounts[LOSS_AT_MEAN_LGD, path, date] += plain
        amounts[DEFAULTED, path, date] += defaulted
        amounts[REPAID, path, date] += repaid


@inline
def _dates_before_exit(thresholds: Floats, obligor: int, sign: float, latent: float, scale: float) -> int:
    """By bisection. `sign` is 1 for the low thresholds, which rise, and -1 for the high ones, which fall."""
    first, length = 0, thresholds.shape[1]
    while length > 1:
        half = length >> 1
        is_above = latent > thresholds[obligor, first + half - 1] * scale
        first += half if is_above == (sign > 0.0) else 0
        length -= half
    return first


@routine
def _add_earlier_dates(
    obligors: Obligors, claims: Claims, found: Candidates, drawn: Floats, scale: Floats, amounts: Floats
) -> None:
    """Each exit is entered once, at its date, and the entries are added up through time."""
    last, is_dated = obligors.low.shape[1] - 1, len(obligors.balance) > 0
    entries = np.zeros((last + 1, 4))
    for path in range(len(scale)):
        repaid = amounts[REPAID, path]
        for at in range(found.starts[path], found.starts[path + 1]):
            obligor, latent = found.obligor[at], found.latent[at]
            row, copies = at if claims.by_candidate else obligor, found.copies[at] if len(found.copies) else 1.0
            exposure, at_mean = copies * claims.exposure[row], copies * claims.loss[row]
            if latent <= obligors.low[obligor, last] * scale[path]:
                first = _dates_before_exit(obligors.low, obligor, 1.0, latent, scale[path])
                entries[first, LOSS] += drawn[at] if len(drawn) else at_mean
                entries[first, LOSS_AT_MEAN_LGD] += at_mean
                entries[first, DEFAULTED] += exposure
                entries[first, REPAID] -= exposure if is_dated else 0.0
            elif latent > obligors.high[obligor, last] * scale[path]:
                first = _dates_before_exit(obligors.high, obligor, -1.0, latent, scale[path])
                entries[first, REPAID] += 0.0 if is_dated else exposure
            else:
                continue
            for date in range(first, last if is_dated else first):
                repaid[date] += copies * obligors.balance[obligor, date]
        for kind in range(4):
            total = 0.0
            for date in range(last):
                total += entries[date, kind]
                entries[date, kind] = 0.0
                amounts[kind, path, date] += total


@kernel
def add_exits(
    obligors: Obligors, claims: Claims, found: Candidates, drawn: Floats, scale: Floats, date: int, amounts: Floats
) -> None:
    """Adds the candidates' exits to the amounts by kind, path and date, in money; at one date, or at all for -1.

    `drawn` has the candidates' random losses, or is empty. What falls due without any exit is left out.
    """
    last = obligors.low.shape[1] - 1
    first, end = (date, date + 1) if date >= 0 else (last if obligors.is_final else 0, last + 1)
    for one in range(first, end):
        if obligors.can_leave or len(drawn) or len(found.copies) or len(obligors.balance):
            _add_date(obligors, claims, found, drawn, scale, one, False, amounts)
        else:
            _add_date(obligors, claims, found, drawn, scale, one, True, amounts)
    if date < 0 and first > 0:
        _add_earlier_dates(obligors, claims, found, drawn, scale, amounts)


@kernel
def share_out(
    obligors: Obligors, claims: Claims, found: Candidates, drawn: Floats, scale: Floats, weights: Floats, shares: Floats
) -> None:
    """Adds each name's losses at the horizon times each column of the paths' `weights` to `shares`.

    Its axes are the power (the products, then their squares), the name and the column. The first column multiplies
    only what a random loss has beyond the loss at the mean LGD.
    """
    for path in range(len(scale)):
        for at in range(found.starts[path], found.starts[path + 1]):
            obligor = found.obligor[at]
            if found.latent[at] <= obligors.low[obligor, -1] * scale[path]:
                copies = found.copies[at] if len(found.copies) else 1.0
                at_mean = copies * claims.loss[at if claims.by_candidate else obligor]
                name, loss = obligors.name[obligor], drawn[at] if len(drawn) else at_mean
                shares[0, name, 0] += weights[path, 0] * (loss - at_mean)
                for column in range(1, weights.shape[1]):
                    term = weights[path, column] * loss
                    shares[0, name, column] += term
                    shares[1, name, column] += term * term
