"""The obligors that may exit on each path of a copula, found without working out the others' probabilities.

The leading digit of an obligor's uniform, in base `STRATA`, is one byte of a word, so a few integer operations
compare eight obligors with the largest exit probability in their band. Only those that pass get the rest of their
uniform. From path to path of a run, each digit moves by an odd step of its own, as in `stratified_uniform`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from riskbatch.arrays import Floats, Integers
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.simulation.exits import (
    MOST_UNIFORM,
    SCREENED,
    WORD_BITS,
    Candidates,
    CommonDraws,
    invert_link,
    list_marked,
    noise_chances,
)
from riskbatch.kernels.simulation.keyed_draws import STRATA, Key, Keys, place_in_run, subkey, uniform

Bytes = NDArray[np.uint8]
OBLIGORS_A_WORD = 8

_EACH_BYTE = Key(0x0101010101010101)
_DIGITS, _TOP_BITS = _EACH_BYTE * Key(STRATA - 1), _EACH_BYTE * Key(STRATA)
_EVEN_DIGITS = _DIGITS & Key(0x00FF00FF00FF00FF)
_PACK_TOP_BITS = Key(0x0002040810204081)  # a product with it has the top bits of the eight bytes in its highest byte
_CANDIDATES_AT_ONCE = 400
_SLACK = 1e-6  # of a digit, for the rounding of probabilities


class Bands(NamedTuple):
    """Sets of like obligors of one sector, with the extremes of their thresholds and slopes."""

    sector: Integers
    low: Floats
    high: Floats  # empty if no obligor can prepay
    least_slope: Floats
    most_slope: Floats


class ScreenedObligors(NamedTuple):
    """Single obligors. Their places are by layer, band and byte of a word; each layer has one word of every band."""

    link: int
    is_timed: bool  # whether more counts than that an obligor defaults by the horizon
    bands: Bands
    present: Bytes  # by layer and band: a bit for each place whose obligor is drawn here
    sector: Integers  # this and the next two are by place
    slope: Floats
    threshold: Floats  # of default by the horizon


class _Scratch(NamedTuple):
    """For one path at a time."""

    chances: Floats  # by end and band, in one row
    limits: Keys  # by end and band
    digits: Keys  # this and `steps` are by word
    steps: Keys
    marks: Keys  # a bit for each place


class _Waiting(NamedTuple):
    """By candidate of the latest paths, whose latent values are worked out together so that the loops are long."""

    keys: Keys
    digits: Bytes
    shifts: Floats  # slope times stress; unless `is_timed`, plus the threshold


@inline
def _fill_limits(link: int, bands: Bands, stress: Floats, scale: float, chances: Floats, limits: Keys) -> None:
    """By end and band, in every byte: the highest digit that may default, and the lowest that may prepay."""
    count = len(bands.sector)
    for band in range(count):
        own = stress[Key(bands.sector[band])]
        chances[band] = bands.low[band] * scale + max(bands.least_slope[band] * own, bands.most_slope[band] * own)
    high = chances[count:]
    for band in range(len(bands.high)):
        own = stress[Key(bands.sector[band])]
        high[band] = bands.high[band] * scale + min(bands.least_slope[band] * own, bands.most_slope[band] * own)
    noise_chances(link, chances)
    for band in range(count):
        limits[0, band] = Key(min(int(STRATA * chances[band] + _SLACK), STRATA - 1)) * _EACH_BYTE
    for band in range(len(high)):
        limits[1, band] = Key(int(STRATA * high[band] - _SLACK)) * _EACH_BYTE


@routine
def _start_run(stratum: Key, digits: Keys, steps: Keys) -> None:
    """The digits of a path anywhere in its run. Even and odd bytes are multiplied apart, so that none carries over."""
    place = place_in_run(stratum)
    key = subkey(stratum - place, SCREENED)
    for word in range(len(digits)):
        steps[word] = step = (subkey(key, 2 * word) | _EACH_BYTE) & _DIGITS
        even, odd = (step & _EVEN_DIGITS) * place, ((step >> Key(8)) & _EVEN_DIGITS) * place
        moved = (even & _EVEN_DIGITS) | ((odd & _EVEN_DIGITS) << Key(8))
        digits[word] = ((subkey(key, 2 * word + 1) & _DIGITS) + moved) & _DIGITS


@inline
def _mark(digits: Keys, low: Keys, high: Keys, present: Bytes, marks: Bytes) -> None:
    """A bit for each digit at or beyond a limit. A byte keeps its top bit unless more is taken than its digit."""
    for band in range(len(present)):
        passed = ((low[band] | _TOP_BITS) - digits[band]) | ((digits[band] | _TOP_BITS) - high[band])
        marks[band] = (((passed & _TOP_BITS) * _PACK_TOP_BITS) >> Key(56)) & Key(present[band])


@inline
def _note_candidates(
    names: ScreenedObligors, draws: CommonDraws, path: int, digits: Bytes, kept: Integers, waiting: _Waiting, at: int
) -> None:
    key, stress = subkey(draws.keys[path], SCREENED), draws.stress[path]
    keys, leading, shifts = waiting.keys[at:], waiting.digits[at:], waiting.shifts[at:]
    for i in range(len(kept)):
        place = Key(kept[i])
        keys[i], leading[i] = key, digits[place]
        shifts[i] = names.slope[place] * stress[Key(names.sector[place])]
        if not names.is_timed:
            shifts[i] += names.threshold[place] * draws.scale[path]


@routine
def _fill_latents(link: int, is_timed: bool, waiting: _Waiting, kept: Integers, latents: Floats) -> None:
    keys, digits, shifts = waiting.keys, waiting.digits, waiting.shifts[: len(kept)]
    for i in range(len(kept)):
        latents[i] = min((digits[i] + uniform(keys[i], kept[i])) * (1 / STRATA), MOST_UNIFORM)
    if is_timed:
        invert_link(link, latents)
        for i in range(len(kept)):
            latents[i] -= shifts[i]
    else:
        noise_chances(link, shifts)
        for i in range(len(kept)):
            latents[i] = -np.inf if latents[i] <= shifts[i] else np.inf


@routine
def _draw_paths(
    names: ScreenedObligors, draws: CommonDraws, found: Candidates, scratch: _Scratch, waiting: _Waiting
) -> None:
    (layers, count), (chances, limits, digits, steps, marks), done = names.present.shape, scratch, found.starts[0]
    digit_by_place, marks_by_word = digits.view(np.uint8), marks.view(np.uint8)
    for path in range(len(draws.keys)):
        if path == 0 or place_in_run(draws.strata[path]) == 0:
            _start_run(draws.strata[path], digits, steps)
        else:
            for word in range(len(digits)):
                digits[word] = (digits[word] + steps[word]) & _DIGITS
        _fill_limits(names.link, names.bands, draws.stress[path], draws.scale[path], chances, limits)
        for layer in range(layers):
            _mark(digits[layer * count :], limits[0], limits[1], names.present[layer], marks_by_word[layer * count :])
        start = found.starts[path]
        end = found.starts[path + 1] = list_marked(marks, found.obligor, start)
        _note_candidates(names, draws, path, digit_by_place, found.obligor[start:end], waiting, start - done)
        if end - done >= _CANDIDATES_AT_ONCE or path == len(draws.keys) - 1:
            _fill_latents(names.link, names.is_timed, waiting, found.obligor[done:end], found.latent[done:end])
            done = end


@kernel
def draw_screened(names: ScreenedObligors, draws: CommonDraws, found: Candidates) -> None:
    """Fills `found` with each path's obligors that may exit, and their latent values; infinite unless `is_timed`."""
    count, words, room = len(names.bands.low), names.present.size, len(names.slope) + _CANDIDATES_AT_ONCE
    scratch = _Scratch(
        np.empty(count + len(names.bands.high)),
        np.full((2, count), _TOP_BITS),
        np.empty(words, Key),
        np.empty(words, Key),
        np.zeros(-(-len(names.slope) // WORD_BITS), Key),
    )
    _draw_paths(names, draws, found, scratch, _Waiting(np.empty(room, Key), np.empty(room, np.uint8), np.empty(room)))
