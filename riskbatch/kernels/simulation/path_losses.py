"""From latent values to what each path has lost at each date, and to each obligor's part in it."""

from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.maths.special import normal_cdf
from riskbatch.kernels.simulation.exits import SEVERITIES, Candidates, CommonDraws
from riskbatch.kernels.simulation.keyed_draws import Key, Keys, fill_betas, subkey, uniform

LOSS, LOSS_AT_MEAN_LGD, DEFAULTED, REPAID = range(4)
"""The first axis of the amounts; the others are path and date. The last two are exposures: those that have defaulted,
and those that have been prepaid or repaid."""

_SEPARATE_DRAWS, _SERIAL_BITS = 16, 32
_BETAS_AT_ONCE = 512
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

    harm: Floats  # by obligor: a giant's mean loss over the sizes of the tails that it dwarfs; 0 for the others
    candidate: Integers  # by path: the one that was made to default, or -1
    done: Floats  # by path: the harm of the giants that have defaulted


class _Betas(NamedTuple):
    """Beta variates that wait to be drawn together. Each adds its multiple to the loss of a candidate."""

    keys: Keys
    means: Floats
    concentrations: Floats
    candidate: Integers
    multiple: Floats
    losses: Floats  # by candidate


@routine
def _settle(betas: _Betas, count: int) -> None:
    drawn = np.empty(count)
    fill_betas(betas.keys, betas.means, betas.concentrations, drawn)
    for i in range(count):
        betas.losses[Key(betas.candidate[i])] += betas.multiple[i] * drawn[i]


@inline
def _has_defaulted(obligors: Obligors, obligor: Key, latent: float, scale: float) -> bool:
    date = obligors.low.shape[1] - 1
    while not obligors.is_final and date > 0 and latent > obligors.low[obligor, date] * scale:
        date -= 1
    return bool(latent <= obligors.low[obligor, Key(date)] * scale)


@inline
def _mean_lgd(obligors: Obligors, claims: Claims, downturn: Floats, obligor: Key, row: Key) -> float:
    if not claims.slope:
        return float(claims.lgd[row])
    return normal_cdf(claims.offset[row] + claims.slope * downturn[obligors.sector[obligor]])


@inline
def _is_spread(mean: float, concentration: float) -> bool:
    return concentration > 0.0 and 1e-100 < mean < 1.0


@inline
def _size_harms(
    obligors: Obligors, claims: Claims, draws: CommonDraws, found: Candidates, losses: Floats, forced: ForcedDefaults
) -> None:
    """Scales a share of the harm of each giant in default by its LGD over the mean."""
    for path in range(len(draws.keys)):
        for at in range(found.starts[path], found.starts[path + 1] if forced.done[path] else 0):
            obligor, copies = Key(found.obligor[at]), found.copies[at] if len(found.copies) else 1.0
            if forced.harm[obligor] and found.latent[at] <= obligors.low[obligor, -1] * draws.scale[path]:
                row = Key(at) if claims.by_candidate else obligor
                mean = _mean_lgd(obligors, claims, draws.downturn[path], obligor, row)
                if _is_spread(mean, claims.concentration[row]):
                    surplus = losses[at] / (claims.exposure[row] * mean) - copies
                    forced.done[path] += _SHARE_BY_SIZE * forced.harm[obligor] * surplus


@routine
def _fill_losses(
    obligors: Obligors, claims: Claims, draws: CommonDraws, found: Candidates, forced: ForcedDefaults, betas: _Betas
) -> None:
    waiting = Key(0)
    for path in range(len(draws.keys)):
        key, scale, downturn = subkey(draws.keys[path], SEVERITIES), draws.scale[path], draws.downturn[path]
        by_size = forced.candidate[path] if len(forced.harm) and uniform(key, -2) < _SHARE_BY_SIZE else -1
        previous, first = -1, 0
        for at in range(found.starts[path], found.starts[path + 1]):
            obligor = Key(found.obligor[Key(at)])
            if not _has_defaulted(obligors, obligor, found.latent[Key(at)], scale):
                continue
            row = Key(at) if claims.by_candidate else obligor
            mean, concentration = _mean_lgd(obligors, claims, downturn, obligor, row), claims.concentration[row]
            multiple, copies = claims.exposure[row], int(found.copies[at]) if len(found.copies) else 1
            if not _is_spread(mean, concentration):
                betas.losses[at] = multiple * copies * mean
                continue
            if at == by_size:
                mean, concentration = mean + (1.0 - mean) / (concentration + 1.0), concentration + 1.0
            if copies > _SEPARATE_DRAWS:  # the mean of many draws is taken from the beta law that has its variance
                multiple, copies, concentration = multiple * copies, 1, (concentration + 1.0) * copies - 1.0
            # A counted row may have several candidates on a path, and each copy needs a key of its own.
            previous, first = found.obligor[at], first + _SEPARATE_DRAWS if found.obligor[at] == previous else 0
            for copy in range(first, first + copies):
                betas.keys[waiting] = subkey(key, obligors.serial[obligor] + (copy << _SERIAL_BITS))
                betas.means[waiting], betas.concentrations[waiting] = mean, concentration
                betas.candidate[waiting], betas.multiple[waiting] = at, multiple
                waiting += Key(1)
            if waiting >= _BETAS_AT_ONCE:
                _settle(betas, int(waiting))
                waiting = Key(0)
    _settle(betas, int(waiting))


@kernel
def draw_losses(
    obligors: Obligors, claims: Claims, draws: CommonDraws, found: Candidates, forced: ForcedDefaults
) -> Floats:
    """The loss of each candidate that has defaulted at some date, in money, for all its copies.

    Unless `forced` is empty, most forced defaults draw their LGD in proportion to its size, and that share of each
    giant's harm is scaled by its LGD over the mean.
    """
    losses, room = np.zeros(found.starts[len(draws.keys)]), _BETAS_AT_ONCE + _SEPARATE_DRAWS
    keys, candidate = np.empty(room, Key), np.empty(room, np.int64)
    betas = _Betas(keys, np.empty(room), np.empty(room), candidate, np.empty(room), losses)
    _fill_losses(obligors, claims, draws, found, forced, betas)
    if len(forced.harm):
        _size_harms(obligors, claims, draws, found, losses, forced)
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
