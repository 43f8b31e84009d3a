"""The claims and premiums of a reserve, and figures that carry their error."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from riskbatch.insurance.ruin.claims import ClaimLaw

_LOG_REACH = 300.0


@dataclass(frozen=True)
class RiskProcess:
    """Premiums flow in steadily, and independent claims arrive as a Poisson process."""

    premium_rate: float
    claim_rate: float
    law: ClaimLaw
    claim_rate_cv: float = 0.0
    """If above 0, the rate is drawn once from a gamma law with this coefficient of variation."""

    @property
    def loss_ratio(self) -> float:
        """Expected claims over premiums. From 1 on, ruin at some time is certain."""
        return self.claim_rate * self.law.mean / self.premium_rate


class Approximation(NamedTuple):
    """A computed value and an estimate of its absolute error, in one unit."""

    value: float
    error: float

    def within(self, relative: float, absolute: float = 0.0) -> bool:
        """Whether the error is at most `absolute` plus the share `relative` of the value."""
        return self.error <= absolute + relative * abs(self.value)

    def or_better(self, other: "Approximation") -> "Approximation":
        """The more accurate of two; if they contradict each other, its error grows to say so."""
        if not math.isfinite(other.value + other.error):
            return self
        if not math.isfinite(self.value + self.error):
            return other
        best, worst = (self, other) if self.error <= other.error else (other, self)
        return Approximation(best.value, max(best.error, abs(best.value - worst.value) - 3 * worst.error))


UNKNOWN = Approximation(0.0, math.inf)


def amount_at(tail: Callable[[float], Approximation], target: float, guess: float, stride: float) -> Approximation:
    """The positive amount at which a falling probability meets `target`.

    The search leaves `guess` with a relative step of `stride`, and stops once the miss is within the tail's error.
    """
    from scipy.optimize import brentq

    seen: dict[float, Approximation] = {}

    def miss(log_ratio: float) -> float:
        if log_ratio not in seen:
            seen[log_ratio] = tail(guess * math.exp(log_ratio))
        value, error = seen[log_ratio]
        if not abs(value - target) > min(error, 0.1 * target):
            return 0.0
        return math.log(max(value, 1e-3 * target) / target)

    direction = 1.0 if miss(0.0) > 0 else -1.0
    near, far = 0.0, direction * stride
    while miss(far) * direction > 0 and miss(near) != 0:
        near, far = far, far + 3 * (far - near)
        if abs(far) > _LOG_REACH:
            return UNKNOWN
    root = brentq(miss, near, far, xtol=1e-13, disp=False)
    for step in (stride, 10 * stride, 100 * stride, 1000 * stride):
        if (error := _root_error(seen, root, target)) < math.inf:
            break
        miss(root - min(step, 5.0))
    amount = guess * math.exp(root)
    return Approximation(amount, amount * (error + 1e-13))


def _root_error(seen: dict[float, Approximation], root: float, target: float) -> float:
    """From the slope towards the nearest point that differs clearly, or, at a jump, from the points around it."""
    uncertainty = seen[root].error + abs(seen[root].value - target)
    below = max((at for at, (value, error) in seen.items() if value - error > target), default=-math.inf)
    above = min((at for at, (value, error) in seen.items() if value + error < target), default=math.inf)
    bracket = max(abs(above - root), abs(root - below))
    clear = [at for at, (value, error) in seen.items() if abs(value - target) > 2 * (uncertainty + error)]
    if not clear:
        return bracket
    nearest = min(clear, key=lambda at: abs(at - root))
    return min(bracket, uncertainty * abs((nearest - root) / (seen[nearest].value - seen[root].value)))
