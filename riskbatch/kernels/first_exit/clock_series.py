"""Exit through either of two barriers on a random clock, by the sine series, where its error is shown to be small.

The series takes the later exits off the eventual ones, so it loses small probabilities. Both barriers share its terms:
those of the farther one alternate in sign. A date takes a vector of terms at a time, until the rest is below rounding.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Complexes, Floats, Integers
from riskbatch.kernels.first_exit.clock_transforms import fill_real_transform, rounding_rates
from riskbatch.kernels.jit import routine
from riskbatch.kernels.jit.lanes import LANES, load, splat, store, total
from riskbatch.kernels.maths.complex_math import sine_versine
from riskbatch.kernels.maths.special import exp, expm1

Firm = tuple[float, float, float]
"""Distance, other distance and drift, as in `riskbatch.kernels.first_exit.black_cox`."""

_TOLERANCE, _ROUNDING, _SMALLEST = 2e-11, 2.0**-52, 1e-200
_MOST_TERMS, _SLOWEST_DECAY = 128, -25.0
# Rows of `terms`. A term's rounding is _SIZE times that of its transform, plus _SLIP from the angle of its sine.
_RATE, _WEIGHT, _SIZE, _SLIP, _SIGN = range(5)


class SeriesScratch(NamedTuple):
    """The work arrays of the series, which one row after another reuses."""

    terms: Floats
    u: Floats
    times: Floats
    logs: Floats
    transform: Floats
    """Like the three before it, a vector of terms for each open date."""
    sums: Floats
    noises: Floats
    rests: Floats
    """By date, the last term's transform over its number."""
    open_dates: Integers
    spare: Complexes


@routine
def series_scratch(dates: int) -> SeriesScratch:
    """Work arrays for rows of this many dates."""
    terms, reals = np.zeros((_SIGN + 1, LANES)), np.zeros((7, dates * LANES))
    for lane in range(LANES):
        terms[_SIGN, lane] = -1.0 if lane % 2 else 1.0
    open_dates, spare = np.empty(dates, np.int64), np.empty((2, dates * LANES), np.complex128)
    return SeriesScratch(terms, reals[0], reals[1], reals[2], reals[3], reals[4], reals[5], reals[6], open_dates, spare)


@routine
def _fill_terms(firm: Firm, first: int, terms: Floats) -> None:
    width, rates, weights = firm[0] + firm[1], terms[_RATE], terms[_WEIGHT]
    sizes, slips, near = terms[_SIZE], terms[_SLIP], min(firm[0], firm[1])
    for lane in range(len(rates)):
        wave = (first + lane) * (math.pi / width)
        rates[lane] = 0.5 * (firm[2] * firm[2] + wave * wave)
        size, angle = wave / (width * rates[lane]), wave * near
        weights[lane] = size * sine_versine(angle)[0]
        sizes[lane], slips[lane] = abs(weights[lane]), size * angle


@routine
def _add_terms(kind: int, clock: Floats, times: Floats, scratch: SeriesScratch, count: int) -> None:
    terms, logs, transform = scratch.terms, scratch.logs, scratch.transform
    for place in range(count):
        store(scratch.u, place, load(terms, _RATE))
        store(scratch.times, place, splat(times[scratch.open_dates[place]]))
    fill_real_transform(kind, clock, scratch.u, scratch.times, logs[: count * LANES], scratch.spare)
    for point in range(count * LANES):
        transform[point] = exp(logs[point])
    by_time, by_rate = rounding_rates(kind, clock)
    growth = splat(by_time) + splat(by_rate) * load(terms, _RATE)
    for place in range(count):
        date, values = scratch.open_dates[place], load(transform, place)
        error = splat(3.0) - splat(2.0) * load(logs, place) + growth * load(scratch.times, place)
        store(scratch.sums, date, load(scratch.sums, date) + values * load(terms, _WEIGHT))
        store(
            scratch.noises,
            date,
            load(scratch.noises, date) + values * (error * load(terms, _SIZE) + load(terms, _SLIP)),
        )


@routine
def _sum_series(kind: int, clock: Floats, firm: Firm, times: Floats, scratch: SeriesScratch, enough: float) -> None:
    """A date is given up early if it cannot end in time: the log transform is convex, so it falls ever more slowly."""
    count = len(times)
    for date in range(count):
        scratch.open_dates[date] = date
        store(scratch.sums, date, splat(0.0))
        store(scratch.noises, date, splat(0.0))
    last = 0
    while count and last < _MOST_TERMS:
        _fill_terms(firm, last + 1, scratch.terms)
        _add_terms(kind, clock, times, scratch, count)
        last, kept = last + LANES, 0
        share, hopeless = 1.0 / last, _SLOWEST_DECAY * (last / _MOST_TERMS) ** 2
        for place in range(count):
            date, point = scratch.open_dates[place], (place + 1) * LANES - 1
            scratch.rests[date], scratch.open_dates[kept] = share * scratch.transform[point], date
            kept += (scratch.rests[date] > enough) & (scratch.logs[point] < hopeless)
        count = kept


@routine
def _side(distance: float, other: float, drift: float) -> tuple[float, float]:
    """The eventual probability without its factor exp(-drift distance), and the tail's bound in units of `rests`.

    The bound is Abel's, taken twice: the transform over the term's number falls, and the rest of its weight rises.
    """
    pull, width = -2.0 * abs(drift) - 1e-100, distance + other
    eventual = exp(-abs(drift) * distance) * expm1(pull * other) / expm1(pull * width)
    return eventual, 4.0 / math.pi * width / distance


@routine
def fill_series(kind: int, clock: Floats, firm: Firm, times: Floats, scratch: SeriesScratch, out: Floats) -> None:
    """Fills `out`, both barriers by dates, with exit probabilities; NaN where their error may pass the tolerance."""
    sides = (_side(firm[0], firm[1], firm[2]), _side(firm[1], firm[0], firm[2]))
    _sum_series(
        kind, clock, firm, times, scratch, _ROUNDING * min(sides[0][0] / sides[0][1], sides[1][0] / sides[1][1])
    )
    for side in range(2):
        (eventual, tail), distance = sides[side], firm[1] if side else firm[0]
        signs = load(scratch.terms, _SIGN) if distance > min(firm[0], firm[1]) else splat(1.0)
        factor, noise = exp((firm[2] if side else -firm[2]) * distance), eventual * (4.0 + abs(firm[2]) * distance)
        for date in range(len(times)):
            value = eventual - total(signs * load(scratch.sums, date))
            error = _ROUNDING * (noise + total(load(scratch.noises, date))) + tail * scratch.rests[date] + _SMALLEST
            out[side, date] = factor * value if error < _TOLERANCE * value else math.nan
