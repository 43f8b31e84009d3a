"""Ruin probabilities by Laplace inversion, whose cost does not grow with the number of claims."""

import math
from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np

from riskbatch.arrays import Complexes
from riskbatch.insurance.ruin.claims import ClaimLaw
from riskbatch.insurance.ruin.counts import ClaimCounts
from riskbatch.insurance.ruin.process import UNKNOWN, Approximation, RiskProcess
from riskbatch.kernels.insurance.ruin import pole_sums

FEWEST_TERMS = 32
MOST_TERMS = 4096
NOISE = 2e-12
"""Aliasing and rounding of a probability."""
_REFINEMENT = 3  # nodes in each half-turn; the plain rule, with 1, amplifies rounding too much to be nested
_AVERAGED = 15
# They differ so that no money node falls on a root when claims are rare and the reserve equals the premiums.
_MONEY_DAMPING, _TIME_DAMPING = 28.0, 28.7
_ROOT_STEPS = 200


@cache
def euler_rule(terms: int, damping: float = _MONEY_DAMPING) -> tuple[Complexes, Complexes]:
    """Nodes and weights with f(x) = Re sum(weights * F(nodes / x)) / x. A longer rule extends a shorter one's nodes."""
    index = np.arange(_REFINEMENT * (terms + _AVERAGED + 1) + 1)
    taper = np.cumsum([math.comb(_AVERAGED, count) for count in range(_AVERAGED + 1)])[::-1] / 2**_AVERAGED
    half_turn = (index + _REFINEMENT - 1) // _REFINEMENT
    shares = taper[np.maximum(half_turn - terms - 1, 0)]
    shares[0] = 0.5
    phases = np.exp(1j * np.pi * (index % (2 * _REFINEMENT)) / _REFINEMENT)
    weights = math.exp(damping / (2 * _REFINEMENT)) / _REFINEMENT * shares * phases
    return np.asarray((damping / 2 + 1j * np.pi * index) / _REFINEMENT, dtype=np.complex128), weights


def _shorter(terms: int) -> tuple[int, int]:
    """Two rules to compare with: near a kink, one alone may agree by chance."""
    return terms // 2, 3 * terms // 4


def _weighted(values: Complexes, terms: int, damping: float = _MONEY_DAMPING) -> float:
    weights = euler_rule(terms, damping)[1]
    return float((weights * values[: len(weights)]).real.sum())


def euler_sum(values: Complexes, terms: int, damping: float = _MONEY_DAMPING) -> Approximation:
    """The inverse and its error, from a transform's values at the nodes of `euler_rule`, divided by x."""
    value = _weighted(values, terms, damping)
    return Approximation(value, 2 * max(abs(value - _weighted(values, fewer, damping)) for fewer in _shorter(terms)))


def invert(
    transform: Callable[[Complexes], Complexes],
    at: float,
    goal: Callable[[Approximation], bool],
    terms: int = FEWEST_TERMS,
    most_terms: int = MOST_TERMS,
) -> Approximation:
    """The value at `at` of the function with this Laplace transform, and its error.

    The terms are doubled until the estimate meets `goal`, or there are `most_terms`.
    """
    values = np.zeros(0, dtype=np.complex128)
    while True:
        values = np.append(values, transform(euler_rule(terms)[0][len(values) :] / at) / at)
        estimate = euler_sum(values, terms)
        if goal(estimate) or terms >= most_terms:
            return estimate
        terms *= 2


def ruin_ever(process: RiskProcess, reserve: float, goal: Callable[[Approximation], bool]) -> Approximation:
    """The probability of ruin at any time and its error, by the Pollaczek-Khinchine transform.

    The reserve must be positive, and the loss ratio below 1.
    """

    def transform(nodes: Complexes) -> Complexes:
        ladder = process.claim_rate / process.premium_rate * process.law.transform(nodes) / nodes
        return (process.loss_ratio - ladder) / (nodes * (1 - ladder))

    value, error = invert(transform, reserve, goal)
    gap = process.claim_rate / process.premium_rate * process.law.condensing_error(reserve)
    sensitivity = min(1 / (1 - process.loss_ratio), reserve / process.law.typical)
    return Approximation(value, error + gap + NOISE + 1e-14 * sensitivity)


@lru_cache(maxsize=8)
def _at_money_nodes(law: ClaimLaw, terms: int, reserve: float, premiums: float) -> Complexes:
    """The claim's transform. Under a random claim rate every rate asks for the same one."""
    return law.transform(euler_rule(terms)[0] / reserve / premiums)


class RuinInversion:
    """Ruin by one date, from the transform in reserve and time. Money is counted in premiums up to that date."""

    def __init__(self, process: RiskProcess, time: float) -> None:
        self.law, self.count, self.premiums = process.law, process.claim_rate * time, process.premium_rate * time
        self._offsets = np.zeros(0, dtype=np.complex128)

    def ruin(self, reserve: float, goal: Callable[[Approximation], bool], budget: int) -> Approximation:
        """The probability of ruin from this initial reserve and its error; `UNKNOWN` if either is not finite.

        The terms in money or in time are doubled until the estimate meets `goal`, while their product is within
        `budget`.
        """
        money_terms = time_terms = FEWEST_TERMS
        while True:
            by_time, money_error = self._transformed_in_time(reserve / self.premiums, money_terms, time_terms)
            value, time_error = euler_sum(by_time, time_terms, _TIME_DAMPING)
            money_spacing, time_spacing = 2 * reserve / money_terms, 2 * self.premiums / time_terms
            growth = _weighted(by_time * euler_rule(time_terms, _TIME_DAMPING)[0], time_terms, _TIME_DAMPING)
            smoothed = self.law.bunching_error(ClaimCounts(self.count), max(money_spacing, time_spacing))
            bunching_error = abs(growth) * smoothed / self.premiums
            found = Approximation(value, money_error + time_error + bunching_error)
            if not math.isfinite(found.value + found.error):
                return UNKNOWN
            in_money = money_spacing > time_spacing if 2 * bunching_error > found.error else money_error > time_error
            at_limit = 2 * money_terms * time_terms > budget or (money_terms if in_money else time_terms) >= MOST_TERMS
            if goal(found) or at_limit:
                gap = self.count / self.premiums * self.law.condensing_error(reserve)
                return Approximation(value, found.error + gap + NOISE * (1 + 0.1 * math.sqrt(self.count)))
            money_terms, time_terms = (2 * money_terms, time_terms) if in_money else (money_terms, 2 * time_terms)

    def _outgo(self, nodes: Complexes) -> Complexes:
        """Minus the logarithm of the transform of the total claims."""
        return self.count * self.law.transform(nodes / self.premiums)

    def _transformed_in_time(self, reserve: float, money_terms: int, time_terms: int) -> tuple[Complexes, float]:
        """The values at the time nodes, and the error that the inversion in money leaves in the probability."""
        poles = euler_rule(time_terms, _TIME_DAMPING)[0]
        if len(self._offsets) < len(poles):
            self._offsets = np.append(self._offsets, self._outgo_at_roots(poles[len(self._offsets) :]))
        offsets = self._offsets[: len(poles)]
        if reserve == 0:
            return offsets / poles, 0.0
        nodes = euler_rule(money_terms)[0] / reserve
        outgo = self.count * _at_money_nodes(self.law, money_terms, reserve, self.premiums)
        places, values = nodes - outgo, outgo / nodes

        def inverted(terms: int) -> Complexes:
            weights = euler_rule(terms)[1] / (2 * reserve)
            parts = places[: len(weights)], values[: len(weights)], weights
            sums = np.empty_like(poles)
            pole_sums(poles, offsets, np.array([half for part in parts for half in (part.real, part.imag)]), sums)
            return sums / poles

        by_time = inverted(money_terms)
        changes = [_weighted(by_time - inverted(fewer), time_terms, _TIME_DAMPING) for fewer in _shorter(money_terms)]
        return by_time, 2 * max(map(abs, changes))

    def _outgo_at_roots(self, poles: Complexes) -> Complexes:
        """outgo(R) / R at the one root of R - outgo(R) = pole in the right half-plane; NaN where none is found."""
        roots = poles + self.count
        outgo = self._outgo(roots)
        slopes = np.ones_like(poles)
        unsolved = np.arange(len(poles))
        for _ in range(_ROOT_STEPS):
            old, pole = roots[unsolved], poles[unsolved]
            miss = old - outgo[unsolved] - pole
            with np.errstate(all="ignore"):
                new = old - miss / slopes[unsolved]
                # The fixed-point step is slower than the secant's, but never leaves the region of the root.
                new = np.where(np.isfinite(new) & (new.real >= pole.real), new, old - miss)
                roots[unsolved], outgo[unsolved] = new, self._outgo(new)
                slopes[unsolved] = (new - outgo[unsolved] - pole - miss) / (new - old)
            left = np.abs(new - outgo[unsolved] - pole)
            # Done at rounding level, or where the quadrature's noise stops the progress just above it.
            size = np.abs(new)
            stalled = (left <= 1e-13 * size) & (np.abs(miss) <= 1e-13 * size)
            done = (left <= 4e-16 * size) | stalled
            unsolved = unsolved[~done]
            if not len(unsolved):
                break
        outgo[unsolved] = np.nan
        return outgo / roots
