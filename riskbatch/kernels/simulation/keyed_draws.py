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


@inline
def stepped(key: Key, counter: int) -> Key:
    """The generator's state after `counter + 1` steps from the key, not yet scrambled."""
    return key + Key(counter + 1) * _INCREMENT


@inline
def scrambled(bits: Key) -> Key:
    """64 bits of which each depends on all those given."""
    bits = (bits ^ (bits >> Key(30))) * _FIRST
    bits = (bits ^ (bits >> Key(27))) * _SECOND
    return bits ^ (bits >> Key(31))


@inline
def subkey(key: Key, counter: int) -> Key:
    """64 random bits, which also serve as the key of further draws."""
    return scrambled(stepped(key, counter))


@inline
def uniform(key: Key, counter: int) -> float:
    """A uniform variate, strictly between 0 and 1."""
    return (float(np.int64(subkey(key, counter) >> Key(12))) + 0.5) * 2.0**-52


@inline
def normal_quantile(chance: float) -> float:
    """The standard normal quantile.

    To 2e-10 relative, for chances at least 2e-19 from 0 and 1. Loops over it vectorise.
    """
    return _quantile_given_log(chance, log(4.0 * chance * (1.0 - chance)))


@routine
def to_normal_quantiles(chances: Floats, scratch: Floats) -> None:
    """`normal_quantile` of each chance, in place. Two short loops overlap their rounds better than one long one."""
    for i in range(len(chances)):
        scratch[i] = log(4.0 * chances[i] * (1.0 - chances[i]))
    for i in range(len(chances)):
        chances[i] = _quantile_given_log(chances[i], scratch[i])


@inline
def _quantile_given_log(chance: float, logarithm: float) -> float:
    root = math.sqrt(6.0 - logarithm)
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
def normal(key: Key, counter: int) -> float:
    """A standard normal variate."""
    return normal_quantile(uniform(key, counter))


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
def _log_gamma_variate(key: Key, shape: float) -> float:
    """By Marsaglia and Tsang (2000). The logarithm keeps variates of a tiny shape apart."""
    centre = shape + (2.0 / 3.0 if shape < 1.0 else -1.0 / 3.0)
    counter = 1
    while True:
        shock = normal(key, counter)
        root = 1.0 + shock / math.sqrt(9.0 * centre)
        if root > 0.0:
            cube = root * root * root
            height, square = uniform(key, counter + 1), shock * shock
            squeezed = height < 1.0 - 0.0331 * square * square
            if squeezed or log(height) < 0.5 * square + centre * (1.0 - cube + log(cube)):
                return log(centre * cube) + (log(uniform(key, 0)) / shape if shape < 1.0 else 0.0)
        counter += 2


@routine
def beta(key: Key, mean: float, concentration: float) -> float:
    """A beta variate with this mean. The concentration is the sum of the two shapes."""
    if not 1e-100 < mean < 1.0:
        return mean
    lost = _log_gamma_variate(subkey(key, 0), mean * concentration)
    kept = _log_gamma_variate(subkey(key, 1), (1.0 - mean) * concentration)
    return 1.0 / (1.0 + math.exp(kept - lost))


@routine
def _try_log_gammas(keys: Keys, part: int, shapes: Floats, logs: Floats) -> None:
    """The first try of `_log_gamma_variate` for each key, or NaN where it fails. The loop vectorises."""
    for i in range(len(logs)):
        key, shape = subkey(keys[i], part), shapes[i]
        centre, shock = shape + (2.0 / 3.0 if shape < 1.0 else -1.0 / 3.0), normal_quantile(uniform(key, 1))
        root = 1.0 + shock / math.sqrt(9.0 * centre)
        cube = max(root * root * root, 1e-300)
        is_kept = log(uniform(key, 2)) < 0.5 * shock * shock + centre * (1.0 - cube + log(cube))
        value = log(centre * cube) + (log(uniform(key, 0)) / shape if shape < 1.0 else 0.0)
        logs[i] = value if is_kept else math.nan


@routine
def fill_betas(keys: Keys, means: Floats, concentrations: Floats, scratch: Floats, betas: Floats) -> None:
    """`beta` for each key, with means strictly between 0 and 1. `scratch` has two rows of their length or more."""
    shapes, kept = scratch[0, : len(betas)], scratch[1, : len(betas)]
    for part in range(2):
        logs = kept if part else betas
        for i in range(len(betas)):
            shapes[i] = (1.0 - means[i] if part else means[i]) * concentrations[i]
        _try_log_gammas(keys, part, shapes, logs)
        for i in range(len(betas)):
            if math.isnan(logs[i]):
                logs[i] = _log_gamma_variate(subkey(keys[i], part), shapes[i])
    for i in range(len(betas)):
        betas[i] = 1.0 / (1.0 + exp(kept[i] - betas[i]))
