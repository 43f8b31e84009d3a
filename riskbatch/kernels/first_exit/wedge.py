"""The probability that two correlated Brownian motions with drift have both reached their barriers.

Without their correlation the firms are one planar motion in a wedge, with the first firm's barrier at angle 0.
Carslaw's heat kernel of the wedge is a sum of mirror images and a wave diffracted at the apex. The free term and
each firm's own image cancel on paper, so no survival probability is subtracted and small results keep their digits.
Drift only weights the end points (Girsanov), and the radial integrals are closed. Time is scaled to 1.
"""

import math
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.first_exit.black_cox import passage_probability
from riskbatch.kernels.jit import kernel, reduction, routine
from riskbatch.kernels.maths.plane_sectors import ray_mass, sector_mass
from riskbatch.kernels.maths.special import exp

_THINNEST = 1e-6  # the sine of the wedge's angle that stands for a correlation of 1 or -1
_MOST_IMAGES = 200_000
_WAVE_STEP, _WAVE_NODES = 0.2, 512
_LEVELS = 10


class _Wedge(NamedTuple):
    distances: tuple[float, float]
    drifts: tuple[float, float]
    correlation: float
    sine: float
    angle: float
    start_angle: float


class _Wave(NamedTuple):
    angle: float
    start_angle: float
    drift_angle: float
    speed: float
    lead: float
    """The speed less the start's distance from the apex."""
    at_apex: float
    log_nearest: float
    """Of the density on the ray along the drift."""


@routine
def _image_mass(wedge: _Wedge, first: float, second: float, log_weight: float, start: float, end: float) -> float:
    """The mass between two angles of the end points of an image at these distances from the barriers."""
    first, second = first + wedge.drifts[0], second + wedge.drifts[1]
    return sector_mass((second - wedge.correlation * first) / wedge.sine, first, log_weight, start, end)


@routine
def _reflections(wedge: _Wedge, side: int, total: float) -> float:
    """Adds the images whose first reflection is in the barrier `side`. Each counts only where it can be seen."""
    first, second = wedge.distances
    angle, log_weight = wedge.start_angle, 0.0
    for order in range(_MOST_IMAGES):
        if (side + order) % 2 == 0:
            log_weight -= 2.0 * wedge.drifts[0] * first
            first, second, angle = -first, second - 2.0 * wedge.correlation * first, -angle
        else:
            log_weight -= 2.0 * wedge.drifts[1] * second
            first, second, angle = first - 2.0 * wedge.correlation * second, -second, 2.0 * wedge.angle - angle
        start, end = max(0.0, angle - math.pi), min(wedge.angle, angle + math.pi)
        if order == 0:  # A firm's own image counts where it is hidden, and where only the other firm ends in default.
            start, end = (end, math.pi) if side == 0 else (wedge.angle - math.pi, start)
        mass = _image_mass(wedge, first, second, log_weight, start, end) if start < end else 0.0
        total += -mass if order and order % 2 == 0 else mass
        if order and not mass > 1e-15 * abs(total):
            return total
    return math.nan


@reduction
def _wave_integral(wave: _Wave, lag: float, level: float, phases: Floats, nodes: Floats, count: int) -> float:
    """The integral along the diffracted wave of its kernel times the ray's mass less `level`."""
    weights, lags, rises = nodes[0], nodes[1], nodes[2]
    sines, versines = (phases[0], phases[1], phases[2], phases[3]), (phases[4], phases[5], phases[6], phases[7])
    total = 0.0
    for node in range(count):
        rise, behind = rises[node], lag + lags[node]
        poles = sines[0] / (rise + versines[0]) + sines[1] / (rise + versines[1])
        poles += sines[2] / (rise + versines[2]) + sines[3] / (rise + versines[3])
        mass = ray_mass(wave.lead - behind, wave.at_apex, wave.log_nearest - behind * (wave.lead - 0.5 * behind))
        total += weights[node] * poles * (mass - level)
    return total


@routine
def _wave_density(wave: _Wave, direction: float, phases: Floats, nodes: Floats, count: int) -> float:
    """The diffracted mass per unit of angle. The kernel's poles, at the images' shadows, are integrated exactly."""
    frequency, poles = math.pi / wave.angle, 0.0
    for term in range(4):
        turn, mirror = 1 - 2 * (term // 2), 1 - 2 * (term % 2)
        phase = frequency * (math.pi + turn * (direction - mirror * wave.start_angle)) % (2.0 * math.pi)
        phases[term], phases[4 + term] = mirror * math.sin(phase), 2.0 * math.sin(0.5 * phase) ** 2
        poles += mirror * (math.pi - phase) / frequency
    lag = 2.0 * wave.speed * math.sin(0.5 * (direction - wave.drift_angle)) ** 2
    level = ray_mass(wave.lead - lag, wave.at_apex, wave.log_nearest - lag * (wave.lead - 0.5 * lag))
    return -(level * poles + _wave_integral(wave, lag, level, phases, nodes, count)) / (2.0 * wave.angle)


@routine
def _fill_wave_nodes(wave: _Wave, radius: float, nodes: Floats) -> int:
    """A trapezoid rule that is geometric near 0, where the poles come close, and even further out."""
    frequency = math.pi / wave.angle
    place = math.log(1e-5 / max(frequency, math.sqrt(radius * (1.0 + max(wave.lead, 0.0)))))
    for node in range(_WAVE_NODES):
        growth = math.exp(place + node * _WAVE_STEP)
        depth = 2.0 * math.log1p(growth)
        if frequency * depth > 28.0:
            return node
        nodes[0, node] = 2.0 * _WAVE_STEP * growth / (1.0 + growth)
        nodes[1, node] = 2.0 * radius * math.sinh(0.5 * depth) ** 2
        nodes[2, node] = 2.0 * math.sinh(0.5 * frequency * depth) ** 2
    return _WAVE_NODES


@routine
def _wave_between(wave: _Wave, start: float, end: float, scale: float, nodes: Floats, count: int) -> float:
    """The tanh-sinh rule, refined until it is accurate beside itself or `scale`."""
    phases, total, change = np.empty(8), 0.0, 0.0
    for level in range(_LEVELS):
        step, reach, added = 0.5 ** (level + 1), 6 << level, 0.0
        for index in range(-reach + min(level, 1), reach + 1, 1 + min(level, 1)):
            share = 1.0 / (1.0 + math.exp(math.pi * math.sinh(abs(index) * step)))
            direction = start + (end - start) * share if index < 0 else end - (end - start) * share
            weight = math.pi * math.cosh(index * step) * share * (1.0 - share) * (end - start) * step
            added += weight * _wave_density(wave, direction, phases, nodes, count)
        change, total = abs(added - 0.5 * total), added + 0.5 * total
        if level >= 2 and change <= 1e-10 * (scale + abs(total)):
            return total
    return total if change <= 1e-7 * (scale + abs(total)) else math.nan


@routine
def _diffraction(wedge: _Wedge, scale: float, nodes: Floats) -> float:
    (first, second), (first_drift, second_drift) = wedge.distances, wedge.drifts
    across, drift_across = second - wedge.correlation * first, second_drift - wedge.correlation * first_drift
    radius, speed = math.hypot(across / wedge.sine, first), math.hypot(drift_across / wedge.sine, first_drift)
    drift_angle = math.atan2(first_drift * wedge.sine, drift_across)
    at_apex = exp(-0.5 * (((across + drift_across) / wedge.sine) ** 2 + (first + first_drift) ** 2))
    log_nearest = -2.0 * radius * speed * math.cos(0.5 * (drift_angle - wedge.start_angle)) ** 2
    wave = _Wave(wedge.angle, wedge.start_angle, drift_angle, speed, speed - radius, at_apex, log_nearest)
    if 7.0 * wedge.angle * ray_mass(wave.lead, at_apex, log_nearest) <= 1e-13 * scale:
        return 0.0
    count = _fill_wave_nodes(wave, radius, nodes)
    # The integrand jumps at the edges of the images' shadows, and peaks along the drift.
    early = abs((math.pi - wedge.start_angle + wedge.angle) % (2.0 * wedge.angle) - wedge.angle)
    late = abs((math.pi + wedge.start_angle + wedge.angle) % (2.0 * wedge.angle) - wedge.angle)
    start, total = 0.0, 0.0
    while start < wedge.angle:
        end = wedge.angle
        for edge in (early, late, drift_angle if speed > 3.0 else 0.0):
            end = edge if start < edge < end else end
        total += _wave_between(wave, start, end, scale, nodes, count)
        start = end
    return total


@routine
def _joint_passage(
    distances: tuple[float, float], drifts: tuple[float, float], correlation: float, nodes: Floats
) -> float:
    first, second = distances
    alone = passage_probability(first, drifts[0], 1.0), passage_probability(second, drifts[1], 1.0)
    most, least = min(alone), max(0.0, alone[0] + alone[1] - (1.0 + 1e-14))  # allows for the sum's rounding
    never_cross = (second - first) * (second + drifts[1] - first - drifts[0]) >= 0.0
    if most - least <= 1e-13 * most + 1e-290 or (correlation == 1.0 and never_cross):
        return most
    if correlation == 0.0:
        return alone[0] * alone[1]
    sine = math.sqrt((1.0 - correlation) * (1.0 + correlation))
    if sine < _THINNEST:
        sine, correlation = _THINNEST, math.copysign(math.sqrt(1.0 - _THINNEST**2), correlation)
    angle, start_angle = math.atan2(sine, -correlation), math.atan2(first * sine, second - correlation * first)
    wedge = _Wedge(distances, drifts, correlation, sine, angle, start_angle)
    total = _image_mass(wedge, first, second, 0.0, math.pi, math.pi + angle)
    for side in range(2):
        total = _reflections(wedge, side, total)
    total += _diffraction(wedge, abs(total) + 1e-290, nodes)
    if not least - 1e-6 * most <= total <= most * (1.0 + 1e-6):
        return math.nan
    return min(max(total, least), most)


@kernel
def joint_passage(firms: Floats, times: Floats) -> Floats:
    """The probability that both firms have defaulted, as pairs by dates like `times`; NaN if it did not converge.

    A row of `firms` holds two positive distances to the barriers and two drifts away from them, all in units of the
    volatilities, and the correlation.
    """
    joint, nodes = np.empty(times.shape), np.empty((3, _WAVE_NODES))
    for row in range(len(firms)):
        for date in range(times.shape[1]):
            root = math.sqrt(times[row, date])
            distances, drifts = (
                (firms[row, 0] / root, firms[row, 1] / root),
                (firms[row, 2] * root, firms[row, 3] * root),
            )
            joint[row, date] = _joint_passage(distances, drifts, firms[row, 4], nodes)
    return joint
