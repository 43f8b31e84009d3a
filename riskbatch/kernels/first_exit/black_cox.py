"""First exit of a Brownian motion with drift. Distances and the drift are in units of the volatility.

`distance` leads to the barrier in question and `other` to the opposite one; a positive `drift` points away from
the first. For prepayment, exchange the distances and change the drift's sign.
"""

import math

import numpy as np

from riskbatch.arrays import Floats, Integers, for_kernel
from riskbatch.kernels.jit import inline, kernel, routine
from riskbatch.kernels.jit.lanes import LANES, whole_vectors
from riskbatch.kernels.maths.complex_math import sine_versine
from riskbatch.kernels.maths.special import erfcx, exp, expm1, normal_cdf

Firms = tuple[Floats, Floats, Floats]
"""Distances, other distances and drifts."""

# Until max(far^2, width^2 / 2) / 14, the images that are left out are below 1e-12 of the first.
# From then on the sines lose no more than that to rounding, and 14 of them are enough.
_IMAGES_UNTIL, _SINES = 1 / 14, 14
_BLOCK = 256
# A block is one array, field after field. Loops run on to the end of a vector, hence the margin.
_FIELD = _BLOCK + LANES
_NEAR, _FAR, _DRIFT, _TIME, _EVER_NEAR, _EVER_FAR, _RATE, _AHEAD, _LAG = range(0, 9 * _FIELD, _FIELD)
_NEAR_LIMIT, _FAR_LIMIT, _MIRROR_LIMIT = range(9 * _FIELD, 12 * _FIELD, _FIELD)
_SINE, _COSINE, _FIRST_SINE, _FIRST_COSINE, _WEIGHTS = range(12 * _FIELD, 17 * _FIELD, _FIELD)


@inline
def _ever(image: float, distance: float, drift: float) -> float:
    """The limit of `_image` in time."""
    return exp(-(drift + abs(drift)) * distance - abs(drift) * (image - distance))


@inline
def _image(image: float, distance: float, drift: float, time: float, ever: float) -> float:
    """Passage from a mirror image of the start. Its two terms share one Gaussian, which cannot overflow."""
    scale = 1.0 / math.sqrt(2.0 * time)
    travel = abs(drift) * time
    gaussian = 0.5 * exp(-((distance + drift * time) ** 2 + (image - distance) * (image + distance)) * scale * scale)
    against, along = erfcx((image + travel) * scale), erfcx(abs(image - travel) * scale)
    return gaussian * (against + along) if image >= travel else ever + gaussian * (against - along)


@inline
def passage_probability(distance: float, drift: float, time: float) -> float:
    """The probability of reaching a single barrier within `time`."""
    return _image(distance, distance, drift, time, _ever(distance, distance, drift))


@inline
def eventual_exit_probability(distance: float, other: float, drift: float) -> float:
    """The probability of reaching the barrier before the other one, given unlimited time."""
    pull = -2.0 * abs(drift) - 1e-100
    return exp(-(drift + abs(drift)) * distance) * expm1(pull * other) / expm1(pull * (distance + other))


@routine
def _sort_rows(firms: Firms, times: Floats, places: Integers, late: Integers) -> None:
    """Gives the rows places such that the `late[date]` rows that need the sines at a date come first."""
    for date in range(len(late)):
        late[date] = 0
    for row in range(len(places)):
        distance, other, own = firms[0][row], firms[1][row], times[min(row, len(times) - 1)]
        until, early = _IMAGES_UNTIL * max(distance * distance, other * other, 0.5 * (distance + other) ** 2), 0
        for date in range(len(own)):
            early += own[date] <= until
        places[row] = early
        late[early] += 1
    total = 0
    for date in range(len(late)):
        late[date], total = total, total + late[date]
    for row in range(len(places)):
        early = places[row]
        places[row], late[early] = late[early], late[early] + 1


@routine
def _load_rows(firms: Firms, places: Integers, block: Floats) -> bool:
    """Returns whether any has two barriers."""
    bounded = False
    for row in range(len(places)):
        distance, other, drift, place = firms[0][row], firms[1][row], firms[2][row], places[row]
        near, far, away = (other, distance, -drift) if other < distance else (distance, other, drift)
        block[_NEAR + place], block[_FAR + place], block[_DRIFT + place] = near, far, away
        bounded |= far != math.inf
    return bounded


@routine
def _fill_series(block: Floats, count: int) -> None:
    """What all dates of the sine series share."""
    for row in range(count):
        near, far, drift = block[_NEAR + row], block[_FAR + row], block[_DRIFT + row]
        block[_EVER_NEAR + row] = eventual_exit_probability(near, far, drift)
        block[_EVER_FAR + row] = eventual_exit_probability(far, near, -drift)
    for row in range(count):
        near, far, drift = block[_NEAR + row], block[_FAR + row], block[_DRIFT + row]
        wave = math.pi / (near + far)
        block[_RATE + row], block[_LAG + row] = min(0.5 * wave * wave, 1e300), exp(-abs(drift) * (near + far))
        block[_AHEAD + row] = far if drift > 0.0 else near
        sine, versine = sine_versine(wave * near)
        block[_SINE + row] = block[_FIRST_SINE + row] = sine
        block[_COSINE + row] = block[_FIRST_COSINE + row] = 1.0 - versine
    for term in range(1, _SINES + 1):
        weights = block[_WEIGHTS + (term - 1) * _FIELD :]
        for row in range(count):
            sine, cosine, rate = block[_SINE + row], block[_COSINE + row], term * block[_RATE + row]
            weights[row] = 2 / math.pi * rate * sine / (0.5 * block[_DRIFT + row] ** 2 + term * rate)
            block[_SINE + row] = sine * block[_FIRST_COSINE + row] + cosine * block[_FIRST_SINE + row]
            block[_COSINE + row] = cosine * block[_FIRST_COSINE + row] - sine * block[_FIRST_SINE + row]


@inline
def _every_other_term(block: Floats, first: int, ratio: float, growth: float) -> float:
    """Seven weights, each scaled by `ratio` more than the one before, while `ratio` is scaled by `growth`."""
    second = ratio * growth
    third = second * growth
    fourth = third * growth
    fifth = fourth * growth
    total = block[first + 10 * _FIELD] + fifth * growth * block[first + 12 * _FIELD]
    total = block[first + 6 * _FIELD] + fourth * (block[first + 8 * _FIELD] + fifth * total)
    return block[first] + ratio * (block[first + 2 * _FIELD] + second * (block[first + 4 * _FIELD] + third * total))


@routine
def _fill_late(block: Floats, count: int, at_near: Floats, at_far: Floats) -> None:
    """The sine series. The drift's factor is that of the barrier ahead, as the other's follows without overflow."""
    for row in range(count):
        time, speed = block[_TIME + row], abs(block[_DRIFT + row])
        at_near[row] = exp(-block[_RATE + row] * time)
        at_far[row] = exp(speed * (block[_AHEAD + row] - 0.5 * speed * time))
    for row in range(count):
        decay = at_near[row] if at_near[row] > 1e-30 else 0.0  # subnormal powers would be slow
        fourth = (decay * decay) * (decay * decay)
        eighth = fourth * fourth if fourth > 1e-20 else 0.0
        odd = decay * _every_other_term(block, _WEIGHTS + row, eighth, eighth)
        even = fourth * _every_other_term(block, _WEIGHTS + _FIELD + row, eighth * fourth, eighth)
        ahead, behind, leaving = at_far[row], at_far[row] * block[_LAG + row], block[_DRIFT + row] > 0.0
        at_near[row] = block[_EVER_NEAR + row] - (behind if leaving else ahead) * (odd + even)
        at_far[row] = block[_EVER_FAR + row] - (ahead if leaving else behind) * (odd - even)


@routine
def _fill_limits(block: Floats, count: int, bounded: bool) -> None:
    """What all dates of the images share."""
    for row in range(count):
        block[_NEAR_LIMIT + row] = _ever(block[_NEAR + row], block[_NEAR + row], block[_DRIFT + row])
    for row in range(count if bounded else 0):
        near, far, drift = block[_NEAR + row], block[_FAR + row], block[_DRIFT + row]
        block[_FAR_LIMIT + row], block[_MIRROR_LIMIT + row] = (
            _ever(far, far, -drift),
            _ever(far + 2 * near, far, -drift),
        )


@routine
def _fill_early(block: Floats, count: int, bounded: bool, at_near: Floats, at_far: Floats) -> None:
    """One image for the nearer barrier, and two for the other."""
    for row in range(count):
        near = block[_NEAR + row]
        passage = _image(near, near, block[_DRIFT + row], block[_TIME + row], block[_NEAR_LIMIT + row])
        at_near[row], at_far[row] = 0.0 if near == math.inf else passage, 0.0
    for mirrored in range(2 if bounded else 0):
        limits = block[_MIRROR_LIMIT if mirrored else _FAR_LIMIT :]
        for row in range(count):
            near, far, drift, time = block[_NEAR + row], block[_FAR + row], block[_DRIFT + row], block[_TIME + row]
            passage = _image(far + 2.0 * near if mirrored else far, far, -drift, time, limits[row])
            at_far[row] += 0.0 if far == math.inf else -passage if mirrored else passage


@routine
def _fill_dates(block: Floats, times: Floats, places: Integers, late: Integers, bounded: bool, exits: Floats) -> None:
    """`exits` is the nearer barrier and the other, by dates by places."""
    count = len(places)
    for date in range(times.shape[1]):
        shared, split = times[0, date], late[date]
        for row in range(count if len(times) == 1 else 0):
            block[_TIME + row] = shared
        for row in range(count if len(times) > 1 else 0):
            block[_TIME + places[row]] = times[row, date]
        at_near, at_far = exits[0, date], exits[1, date]
        _fill_late(block, whole_vectors(split), at_near, at_far)
        _fill_early(block[split:], whole_vectors(count - split), bounded, at_near[split:], at_far[split:])


@routine
def _store_rows(firms: Firms, places: Integers, exits: Floats, mirrored: bool, out: Floats) -> None:
    for row in range(len(out)):
        side, place = np.uint64((firms[1][row] < firms[0][row]) != mirrored), np.uint64(places[row])
        for date in range(out.shape[1]):
            out[row, date] = exits[side, date, place]


@kernel
def _fill_exits(firms: Firms, times: Floats, default: Floats, prepay: Floats) -> None:
    """`times` may have one row for all, and `prepay` none."""
    rows, dates = default.shape
    block, exits = np.zeros(_WEIGHTS + _SINES * _FIELD), np.empty((2, dates, min(rows, _BLOCK) + LANES))
    room, late = np.empty(_BLOCK, np.int64), np.empty(dates + 1, np.int64)
    for first in range(0, rows, _BLOCK):
        end = min(first + _BLOCK, rows)
        own, places = (firms[0][first:end], firms[1][first:end], firms[2][first:end]), room[: end - first]
        own_times = times[first:end] if len(times) > 1 else times
        _sort_rows(own, own_times, places, late)
        bounded = _load_rows(own, places, block)
        _fill_series(block, whole_vectors(late[dates - 1]))
        _fill_limits(block[late[0] :], whole_vectors(end - first - late[0]), bounded)
        _fill_dates(block, own_times, places, late, bounded, exits)
        _store_rows(own, places, exits, False, default[first:end])
        _store_rows(own, places, exits, True, prepay[first:end])


def _exits(firms: Firms, times: Floats, prepay_rows: int) -> tuple[Floats, Floats]:
    # Made by NumPy, which asks for huge pages, and in one piece: that saves most of the page faults.
    out = np.empty((len(times) + prepay_rows, times.shape[1]))
    default, prepay = out[: len(times)], out[len(times) :]
    _fill_exits(firms, for_kernel(times if times.strides[0] else times[:1]), default, prepay)
    return default, prepay


def exit_probabilities(distance: Floats, other: Floats, drift: Floats, times: Floats) -> Floats:
    """The probability of having left through the barrier first, as rows by dates like `times` (in years).

    Between two barriers a row's times may not fall. An absent barrier is infinitely far.
    """
    return _exits((distance, other, drift), times, 0)[0]


def both_exit_probabilities(distance: Floats, other: Floats, drift: Floats, times: Floats) -> tuple[Floats, Floats]:
    """`exit_probabilities` of the barrier and of the other one, for little more than the cost of one."""
    return _exits((distance, other, drift), times, len(times))


@kernel
def terminal_probabilities(distance: Floats, drift: Floats, times: Floats) -> Floats:
    """The probability of being beyond the barrier, whatever happened before, as rows by dates like `times`."""
    out = np.empty(times.shape)
    for row in range(len(distance)):
        start, slope, dates, values = distance[row], drift[row], times[row], out[row]
        for date in range(len(dates)):
            values[date] = normal_cdf(-(start + slope * dates[date]) / math.sqrt(dates[date]))
    return out
