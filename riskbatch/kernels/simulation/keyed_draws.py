"""Random numbers that are functions of a key and a counter.

A path's draw for one obligor is then the same whatever else was drawn, which keeps scenarios on common numbers.
"""

import math

import numpy as np
from numpy.typing import NDArray

from riskbatch.arrays import Floats
from riskbatch.kernels.jit import inline, routine
from riskbatch.kernels.jit.intrinsics import polynomial
from riskbatch.kernels.maths.special import exp, log

Key = np.uint64
Keys = NDArray[np.uint64]
STRATA = 128
"""The paths of a run: neighbours in a block, whose factors are alike, and over which each obligor is stratified."""
_BITS_WITHIN_A_STRATUM = Key(57)

# The increment and the finaliser of SplitMix64 (Steele, Lea and Flood, 2014).
_INCREMENT, _FIRST, _SECOND = Key(0x9E3779B97F4A7C15), Key(0xBF58476D1CE4E5B9), Key(0x94D049BB133111EB)
# Chebyshev fit of quantile * y / (2u - 1) in y = (6 - log(4u(1 - u)))^(-1/2), highest power first.
_QUANTILE_FIT = (
    0.0007059956678067861, -5.726300119219915e-06, -0.005139963182559968, -0.0006250182157837902,
    0.017608403944430636, 0.0049883934589161055, -0.038186787800204125, -0.018493394074816337,
    0.05922941103416752, 0.04383638860570935, -0.06893676025984148, -0.0759563029665569,
    0.05759282451212447, 0.10293557806661709, -0.02157364221797927, -0.109952727611847,
    -0.03463558751154726, 0.07972282289128735, 0.0954726429590341, 0.025329301916237314,
    -0.1349136515837213, -0.44354765569419535, 0.9762088083558371,
)  # fmt: skip
_FIT_LOW, _FIT_HIGH = 48**-0.5, 6**-0.5
_FIT_SLOPE, _FIT_MIDDLE = 2 / (_FIT_HIGH - _FIT_LOW), (_FIT_HIGH + _FIT_LOW) / (_FIT_HIGH - _FIT_LOW)
# Chebyshev fit of Phi(-x)^(1/16) in 2x / _FARTHEST_SCORE - 1, highest power first.
_TAIL_FIT = (
    -5.6707566626654525e-06, 6.300271934378543e-06, 2.19780552520711e-05, -3.6035273492668945e-05,
    8.459589474164708e-06, -1.7406638489900473e-05, -1.6638226190776916e-05, 0.0002668834292403548,
    7.210118900990997e-05, -0.0022725594164287382, 0.0003933304014693705, 0.018957776729973515,
    -0.027601904697958562, -0.06349865865542723, 0.17137173156001093, 0.07955083916114414,
    -0.5798912126396596, 0.4889983155118189,
)  # fmt: skip
_FARTHEST_SCORE = 8.5
_SEARCHED_MEAN = 10.0
_MOST_CONCENTRATION = 1e12  # beyond it, rounding would decide which attempts fail


@inline
def scrambled(bits: Key) -> Key:
    """64 bits of which each depends on all those given."""
    bits = (bits ^ (bits >> Key(30))) * _FIRST
    bits = (bits ^ (bits >> Key(27))) * _SECOND
    return bits ^ (bits >> Key(31))


@inline
def subkey(key: Key, counter: int) -> Key:
    """64 random bits, which also serve as the key of further draws."""
    return scrambled(key + Key(counter + 1) * _INCREMENT)


@inline
def _as_uniform(bits: Key) -> float:
    return (float(np.int64(bits >> Key(12))) + 0.5) * 2.0**-52


@inline
def uniform(key: Key, counter: int) -> float:
    """A uniform variate, strictly between 0 and 1."""
    return _as_uniform(subkey(key, counter))


def stratum_keys(keys: Keys) -> Keys:
    """By path, a key for `stratified_uniform`: that of its run of `STRATA` paths, plus its place in the run."""
    place = np.arange(len(keys)) % STRATA
    of_run = ~(keys[np.arange(len(keys)) - place] | Key(STRATA - 1))  # inverted, so that it is no path's own key
    return np.asarray(of_run + place.astype(Key))


@inline
def place_in_run(stratum: Key) -> Key:
    """Which path of its run this key of `stratum_keys` is for, from 0."""
    return stratum & Key(STRATA - 1)


@inline
def stratified_uniform(stratum: Key, counter: int) -> float:
    """A uniform variate that, over the paths of a run, falls once into each of `STRATA` equal intervals.

    It moves by an odd number of intervals a path. On any one path, those of different counters are independent.
    """
    place = place_in_run(stratum)
    return _moved_uniform(subkey(stratum - place, counter), place)


@inline
def _moved_uniform(bits: Key, place: Key) -> float:
    return _as_uniform(bits + (bits | Key(1)) * (place << _BITS_WITHIN_A_STRATUM))


@inline
def fill_stratified(strata: Keys, counter: int, uniforms: Floats) -> None:
    """`stratified_uniform` for each of some consecutive paths, with one hash for each run."""
    first = 0
    while first < len(strata):
        place = place_in_run(strata[first])
        bits, out = subkey(strata[first] - place, counter), uniforms[first : first + STRATA - int(place)]
        for path in range(len(out)):
            out[path] = _moved_uniform(bits, place + Key(path))
        first += len(out)


@inline
def normal_quantile(chance: float) -> float:
    """The standard normal quantile.

    To 2e-10 relative, for chances at least 2e-19 from 0 and 1. Loops over it vectorise.
    """
    root = math.sqrt(6.0 - log(4.0 * chance * (1.0 - chance)))
    return (2.0 * chance - 1.0) * root * polynomial(_QUANTILE_FIT, _FIT_SLOPE / root - _FIT_MIDDLE)


@inline
def normal_chance(score: float) -> float:
    """The standard normal distribution function, with each tail right to 4e-9 relative, and 0 beyond 1e-17.

    It takes a third of the work of `normal_cdf`.
    """
    tail = polynomial(_TAIL_FIT, min(abs(score), _FARTHEST_SCORE) * (2.0 / _FARTHEST_SCORE) - 1.0)
    tail *= tail
    tail *= tail
    tail *= tail
    tail = tail * tail if abs(score) < _FARTHEST_SCORE else 0.0
    return 1.0 - tail if score > 0.0 else tail


@routine
def binomial(key: Key, trials: float, chance: float) -> float:
    """A binomial number of successes, as a float.

    Rises with the chance for most keys. Large means use Hörmann's transformed rejection (1993).
    """
    if trials <= 0.0 or not chance > 0.0:
        return 0.0
    if chance >= 1.0:
        return trials
    mirrored = chance > 0.5
    rare = 1.0 - chance if mirrored else chance
    if trials * rare < _SEARCHED_MEAN:
        found = _searched_binomial(1.0 - uniform(key, 0) if mirrored else uniform(key, 0), trials, rare)
    else:
        found = _rejected_binomial(key, trials, rare, -1.0 if mirrored else 1.0)
    return trials - found if mirrored else found


@inline
def _searched_binomial(level: float, trials: float, chance: float) -> float:
    successes, mass, odds = 0.0, math.exp(trials * math.log1p(-chance)), chance / (1.0 - chance)
    while level > mass and successes < trials and mass > 1e-18:
        level -= mass
        mass *= odds * (trials - successes) / (successes + 1.0)
        successes += 1.0
    return successes


@inline
def _rejected_binomial(key: Key, trials: float, chance: float, direction: float) -> float:
    spread = math.sqrt(trials * chance * (1.0 - chance))
    slope = 1.15 + 2.53 * spread
    bend = -0.0873 + 0.0248 * slope + 0.01 * chance
    mode, counter = np.floor((trials + 1.0) * chance), 0
    while True:
        place, height = direction * (uniform(key, counter) - 0.5), uniform(key, counter + 1)
        counter += 2
        margin = 0.5 - abs(place)
        successes = np.floor((2.0 * bend / margin + slope) * place + trials * chance + 0.5)
        if margin >= 0.07 and height <= 0.92 - 4.2 / slope:
            return successes
        if 0.0 <= successes <= trials:
            allowed = math.lgamma(mode + 1.0) + math.lgamma(trials - mode + 1.0)
            allowed -= math.lgamma(successes + 1.0) + math.lgamma(trials - successes + 1.0)
            allowed += (successes - mode) * math.log(chance / (1.0 - chance))
            if math.log(height * (2.83 + 5.1 / slope) * spread / (bend / margin**2 + slope)) <= allowed:
                return successes


@routine
def _try_betas(keys: Keys, attempt: int, means: Floats, concentrations: Floats, tried: Floats) -> None:
    """One attempt of Cheng's algorithm BA (1978) for each place of `tried`; -1 where it fails. The loops vectorise."""
    for i in range(len(tried)):
        concentration, level = min(concentrations[i], _MOST_CONCENTRATION), uniform(keys[i], 2 * attempt)
        first, second = means[i] * concentration, (1.0 - means[i]) * concentration
        rate = min(first, second)
        if rate > 1.0:
            rate = math.sqrt((2.0 * first * second - concentration) / (concentration - 2.0))
        tried[i] = log(level / (1.0 - level)) / rate
    for i in range(len(tried)):
        concentration, mean, shift = min(concentrations[i], _MOST_CONCENTRATION), means[i], tried[i]
        # The odds are those of the mean times exp(shift), which may overflow.
        damping = exp(-abs(shift))
        lost, kept = mean * (1.0 if shift > 0.0 else damping), (1.0 - mean) * (damping if shift > 0.0 else 1.0)
        allowed = concentration * (min(mean * shift, (mean - 1.0) * shift) - log(lost + kept))
        level, height = uniform(keys[i], 2 * attempt), uniform(keys[i], 2 * attempt + 1)
        tried[i] = lost / (lost + kept) if log(4.0 * level * (1.0 - level) * height) <= allowed else -1.0


@routine
def fill_betas(keys: Keys, means: Floats, concentrations: Floats, betas: Floats) -> None:
    """A beta variate for each place of `betas`. The first three arrays are overwritten.

    Means are above 1e-100 and below 1. A concentration is the sum of the two shapes.
    """
    left, attempt = len(betas), 0
    places, tried = np.arange(left), np.empty(left)
    while left:
        _try_betas(keys, attempt, means, concentrations, tried[:left])
        failed = Key(0)
        for i in range(left):
            betas[Key(places[i])] = tried[i]
            keys[failed], places[failed] = keys[i], places[i]
            means[failed], concentrations[failed] = means[i], concentrations[i]
            failed += Key(tried[i] < 0.0)
        left, attempt = int(failed), attempt + 1
