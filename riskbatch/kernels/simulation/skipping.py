"""The obligors that may exit on each path of a copula, found without visiting the others.

An obligor exits by its latent value, noise - slope * stress: by default at or below a low threshold, by prepayment
above a high one. The noise is the inverse link of the obligor's uniform. A band's uniforms are made in rising order
as the first points of a Poisson process, up to the largest exit probability in the band. So a scenario with higher
probabilities sees the same uniforms and a few more.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.intrinsics import same_bits
from riskbatch.kernels.maths.special import expm1, log
from riskbatch.kernels.maths.student import is_student, link_degrees, student_quantile
from riskbatch.kernels.recursion.conditional import FRAILTY_LOWER, NORMAL, apply_link
from riskbatch.kernels.simulation.keyed_draws import (
    Key,
    Keys,
    normal_chance,
    normal_quantile,
    scrambled,
    stepped,
    subkey,
    to_normal_quantiles,
    uniform,
)

BANDS, SEVERITIES, TILTED, COMMON_PATH, FIRMS = range(5)
"""What a path's subkeys are for."""

_MOST_SKIPPED_CHANCE = 0.8
_LEAST_UNIFORM = 2.0**-52
_RUN = 16
_LOW_BITS = Key(0xFFFFFFFF)


class CommonDraws(NamedTuple):
    """What all obligors share on each path."""

    keys: Keys
    stress: Floats  # by path and sector; defaults rise with it
    scale: Floats  # multiplies the thresholds
    downturn: Floats  # by path and sector; standard normal, and high in bad years


class Bands(NamedTuple):
    """Runs of obligors of one sector, with bounds on their thresholds and slopes."""

    link: int
    starts: Integers
    sector: Integers
    low: Floats
    high: Floats
    least_slope: Floats
    most_slope: Floats
    drawn_whole: Flags
    two_ended: bool  # whether any obligor can prepay
    slope: Floats  # by obligor


class Candidates(NamedTuple):
    """Room for the obligors that may exit, path after path."""

    starts: Integers
    obligor: Integers
    latent: Floats
    copies: Floats  # how many obligors each stands for; empty if always one
    seen: Keys  # by obligor: the last path on which it was a candidate
    stock: Keys  # this and `gaps` are scratch for one path
    gaps: Floats


class _Reaches(NamedTuple):
    """By band, on one path."""

    reach: Floats  # how far its points must go, in mean gaps
    stocked: Integers  # how many of their draws are made in advance


def candidates(paths: int, most: int, *, is_counted: bool = False) -> Candidates:
    """Empty room for this many paths with at most this many candidates each."""
    room, stock = paths * most + 1, 6 * most + _RUN
    return Candidates(
        starts=np.zeros(paths + 1, np.int64),
        obligor=np.empty(room, np.int64),
        latent=np.empty(room),
        copies=np.empty(room if is_counted else 0),
        seen=np.zeros(most, np.uint64),
        stock=np.empty(stock, Key),
        gaps=np.empty(stock),
    )


@routine
def noise_chances(link: int, values: Floats) -> None:
    """Turns values into the probability that the noise is at most that, in place."""
    if link == NORMAL:
        for i in range(len(values)):
            values[i] = normal_chance(values[i])
        return
    if link == FRAILTY_LOWER:
        for i in range(len(values)):
            values[i] = -values[i]
    apply_link(link, values)


@routine
def invert_link(link: int, values: Floats) -> None:
    """Turns probabilities into the noise that has them, in place."""
    if link == NORMAL:
        for i in range(len(values)):
            values[i] = normal_quantile(values[i])
    elif is_student(link):
        student_quantile(link_degrees(link), values)
    else:
        lower = link == FRAILTY_LOWER
        for i in range(len(values)):
            noise = log(-log(values[i] if lower else 1.0 - values[i]))
            values[i] = -noise if lower else noise


@routine
def _band_chances(bands: Bands, stress: Floats, scale: float, chances: Floats) -> None:
    """For each band, a probability that covers every exit of every obligor; 1 if it is drawn whole."""
    count = len(bands.sector)
    for band in range(count):
        own = stress[bands.sector[band]]
        one, other = bands.least_slope[band] * own, bands.most_slope[band] * own
        chances[band] = bands.low[band] * scale + max(one, other)
        chances[count + band] = bands.high[band] * scale + min(one, other)
    noise_chances(bands.link, chances[: 2 * count if bands.two_ended else count])
    for band in range(count):
        chance = 2.0 * max(chances[band], 1.0 - chances[count + band]) if bands.two_ended else chances[band]
        chances[band] = 1.0 if bands.drawn_whole[band] or chance > _MOST_SKIPPED_CHANCE else chance


@inline
def _gap(bits: Key) -> float:
    """An exponential variate from the high half of the bits."""
    return -log((float(np.int64(bits >> Key(32))) + 0.5) * 2.0**-32)


@routine
def _band_reaches(starts: Integers, chances: Floats, reaches: _Reaches) -> None:
    """A reach is at least -size * log(1 - chance). Roots are slow, so all bands take them in one vectorised loop."""
    for band in range(len(starts) - 1):
        size, chance = starts[band + 1] - starts[band], chances[band]
        reach = size * chance / math.sqrt(1.0 - chance) if chance < 1.0 else 0.0
        reaches.reach[band], reaches.stocked[band] = reach, int(reach + 1.5 * math.sqrt(reach) + 1.5)


@routine
def _fill_stock(key: Key, stocked: Integers, stock: Keys, gaps: Floats) -> None:
    """The draws that each band will probably need, made in one loop that is long enough to vectorise."""
    end = 0
    for band in range(len(stocked)):
        own, size = subkey(key, band), stocked[band]
        for first in range(0, size, _RUN):
            for lane in range(_RUN):
                stock[Key(end + first + lane)] = stepped(own, first + lane)
        end += size
    for i in range(end):
        stock[i] = scrambled(stock[i])
    for i in range(end):  # short loops overlap their rounds better than one long one
        gaps[i] = _gap(stock[i])


@routine
def _skip_through(bands: Bands, key: Key, reaches: _Reaches, found: Candidates, end: int) -> int:
    """Adds each obligor's first Poisson point, negated for an obligor near the prepayment end."""
    obligors, points, seen, stock, gaps = found.obligor, found.latent, found.seen, found.stock, found.gaps
    _fill_stock(key, reaches.stocked, stock, gaps)
    starts, used = bands.starts, 0
    for band in range(len(bands.sector)):
        first, size = Key(starts[band]), starts[band + 1] - starts[band]
        reach, stocked = reaches.reach[band], reaches.stocked[band]
        mean_gap, point, counter = 1.0 / size, 0.0, 0
        while True:
            if counter < stocked:
                bits = stock[Key(used + counter)]
                point += gaps[Key(used + counter)]
            else:
                bits = subkey(subkey(key, band), counter)
                point += _gap(bits)
            if point > reach:
                break
            obligor = first + (((bits & _LOW_BITS) * Key(size)) >> Key(32))
            obligors[Key(end)] = obligor
            points[Key(end)] = same_bits(same_bits(point * mean_gap) | np.int64(bits << Key(63)))
            end += seen[obligor] != key
            seen[obligor] = key
            counter += 1
        used += stocked
    return end


@routine
def _points_to_uniforms(points: Floats, two_ended: bool) -> None:
    for i in range(len(points)):
        chance = max(-expm1(-abs(points[i])), _LEAST_UNIFORM)
        folded = 1.0 - 0.5 * chance if points[i] < 0.0 else 0.5 * chance
        points[i] = folded if two_ended else chance


@inline
def _draw_whole(key: Key, first: int, obligors: Integers, uniforms: Floats) -> None:
    for i in range(len(obligors)):
        obligors[i], uniforms[i] = first + i, uniform(key, i)


@kernel
def draw_candidates(bands: Bands, sector: Integers, draws: CommonDraws, found: Candidates) -> None:
    """Fills `found` with each path's obligors that may exit, and their latent values. `sector` is by obligor."""
    chances, end = np.empty(2 * len(bands.sector)), found.starts[0]
    reaches = _Reaches(np.empty(len(bands.sector)), np.empty(len(bands.sector), np.int64))
    obligors, latent, slope = found.obligor, found.latent, bands.slope
    for path in range(len(draws.keys)):
        key, stress, start = subkey(draws.keys[path], BANDS), draws.stress[path], end
        _band_chances(bands, stress, draws.scale[path], chances)
        _band_reaches(bands.starts, chances, reaches)
        end = _skip_through(bands, key, reaches, found, end)
        _points_to_uniforms(latent[start:end], bands.two_ended)
        for band in range(len(bands.sector)):
            if chances[band] == 1.0:
                stop = end + bands.starts[band + 1] - bands.starts[band]
                _draw_whole(subkey(key, band), bands.starts[band], obligors[end:stop], latent[end:stop])
                end = stop
        drawn, noise = obligors[start:end], latent[start:end]
        if bands.link == NORMAL:
            to_normal_quantiles(noise, found.gaps)
        else:
            invert_link(bands.link, noise)
        for i in range(len(drawn)):
            obligor = Key(drawn[i])
            noise[i] -= slope[obligor] * stress[Key(sector[obligor])]
        found.starts[path + 1] = end


@kernel
def noise_law(link: int, values: Floats) -> None:
    """`noise_chances` for callers in Python."""
    noise_chances(link, values)
