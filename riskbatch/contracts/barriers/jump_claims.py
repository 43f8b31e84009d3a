"""Barrier claims on a jump diffusion with regimes, one at a time, from their backward equation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.kernels.pricing.images import ALIVE, DOWN, UP
from riskbatch.models.jumps.mesh import after_jump
from riskbatch.models.jumps.process import DoubleExponentialJumps, JumpLaw, JumpProcess, NormalJumps
from riskbatch.numerics.backward import DEGREES, Stage, evolve, graded_edges, refined
from riskbatch.numerics.mesh import Mesh

_AGREEMENT, _ERROR_FLOOR = 2e-8, 1e-9
_LOG_ODDS, _JUMPS_THAT_BLUR = 25.0, 8.0
_MOST_UNKNOWNS = 2000


class Period(NamedTuple):
    """A stretch of `duration` years with constant barriers, in log price. An absent barrier is infinitely far."""

    duration: float
    lower: float
    upper: float


@dataclass(frozen=True)
class JumpClaim:
    """One barrier claim, the process of its log price, and its periods in order of time."""

    process: JumpProcess
    pieces: Floats
    """As in `Claims`, for one row."""
    periods: list[Period]
    rate: float = 0.0
    """Discounts until a touch, at which the claim is then paid."""
    coupon: float = 0.0
    in_shares: bool = False
    """Payments are counted in units of exp(y)."""

    def payment(self, when: int, log_prices: Floats) -> Floats:
        """What the claim pays at each log price, if the path's fate is `when` (`ALIVE`, `DOWN` or `UP`)."""
        total = np.zeros(len(log_prices))
        for fate, low, high, cash, shares in self.pieces:
            inside = (fate == when) & (low <= log_prices) & (log_prices < high)
            own = log_prices[inside]
            if self.in_shares:
                total[inside] += shares + (cash * np.exp(-own) if cash else 0.0)
            else:
                total[inside] += cash + (shares * np.exp(own) if shares else 0.0)
        return total

    @property
    def moves_after_touch(self) -> bool:
        """Whether the payment after a touch still depends on the final price."""
        return bool(np.isfinite(self.pieces[self.pieces[:, 0] != ALIVE, 1:3]).any())


def _tilted(law: JumpLaw) -> JumpLaw:
    """The law weighted by exp(jump)."""
    if isinstance(law, NormalJumps):
        return NormalJumps(law.mean + law.deviation**2, law.deviation)
    up, down = law.up_probability / (1 - law.up_mean), (1 - law.up_probability) / (1 + law.down_mean)
    return DoubleExponentialJumps(
        up / (up + down), law.up_mean / (1 - law.up_mean), law.down_mean / (1 + law.down_mean)
    )


def _in_shares(claim: JumpClaim) -> JumpClaim:
    """The claim with the stock as the unit of account, in which a payment that grows with the price is bounded."""
    process = claim.process
    jump_rate = process.jump_rate * process.law.moment(np.ones(1))
    tilted = replace(
        process, drift=process.drift + process.volatility**2, jump_rate=jump_rate, law=_tilted(process.law)
    )
    return replace(claim, process=tilted, in_shares=True)


def _edges(claim: JumpClaim, index: int) -> Floats:
    """One period's element edges. They end at its barriers, unless the price matters beyond or cannot get there."""
    process, period, following = claim.process, claim.periods[index], claim.periods[index + 1 : index + 2]
    horizon = sum(period.duration for period in claim.periods)
    low, high = -process.reach_down(horizon, _LOG_ODDS), process.mirrored().reach_down(horizon, _LOG_ODDS)
    if not claim.moves_after_touch:
        low, high = max(low, period.lower), min(high, period.upper)
    barriers = [level for own in (period, *following) for level in (own.lower, own.upper)]
    marks = [*claim.pieces[:, 1:3].ravel(), *barriers]
    if process.jump_rate.any():
        marks += [mark - shift for mark in marks for shift in process.law.sharp_shifts()]
    shortest = min(own.duration for own in (period, *following))
    event_rate = (
        1 / shortest + process.jump_rate - np.diag(process.generator) + (process.drift / process.volatility) ** 2
    )
    diffusion_time = horizon / np.maximum(process.jump_rate * horizon / _JUMPS_THAT_BLUR, 1.0)
    deviations, travels = process.volatility * np.sqrt(diffusion_time), np.abs(process.drift) * diffusion_time

    def longest(distance: float) -> float:
        """A drift carries the marks' features along, smoothed by the diffusion alone until jumps blur them."""
        return float(np.where(distance < travels + 3 * deviations, 5 * deviations, np.inf).min())

    layer = float((process.volatility / np.sqrt(event_rate)).min())
    return graded_edges((low, high), marks, layer, longest) if low < high else np.array([low, low + layer])


def _generator(process: JumpProcess, mesh: Mesh, inner: Flags) -> Floats:
    """On regimes by nodes. The rows of the edges hold slopes: no kink between elements, and flat at the ends."""
    (first, second), jumps = mesh.derivatives(), np.zeros((mesh.size, mesh.size))
    if process.jump_rate.any():
        jumps[inner] = after_jump(mesh, process.law) - np.eye(mesh.size)[inner]
    operator = np.kron(process.generator, np.diag(inner)).astype(np.float64, copy=False)
    for regime, (drift, volatility) in enumerate(zip(process.drift, process.volatility, strict=True)):
        local = drift * first + 0.5 * volatility**2 * second + process.jump_rate[regime] * jumps
        block = slice(regime * mesh.size, (regime + 1) * mesh.size)
        operator[block, block] += np.where(inner[:, None], local, first)
    return operator


def _stages(claim: JumpClaim, period: Period, mesh: Mesh, final: Floats) -> list[Stage]:
    """What the claim is worth after each touch, if that varies, and last what it is worth before."""
    from scipy.sparse import diags_array

    regimes, inner = len(claim.process.start), np.arange(mesh.size) % mesh.degree > 0
    operator = _generator(claim.process, mesh, inner)
    inner, log_prices = np.tile(inner, regimes), np.tile(mesh.positions, regimes)
    # An edge may stand for a barrier and for a kink that is all but equal to it.
    lower, upper = (
        mesh.edges[np.abs(mesh.edges - level).argmin()] if mesh.edges[0] < level < mesh.edges[-1] else level
        for level in (period.lower, period.upper)
    )
    beyond = {DOWN: log_prices <= lower, UP: log_prices >= upper}
    touched = beyond[DOWN] | beyond[UP]
    free = inner & ~touched
    before = np.where(touched[:, None], 0.0, operator) - np.diag(touched + claim.rate * free)
    alive = Stage(before, free, final, np.where(free, claim.coupon, 0.0))
    stages: list[Stage] = []
    for side, nodes in beyond.items():
        if claim.moves_after_touch:
            alive.inputs[len(stages)] = diags_array(nodes * 1.0)
            stages.append(Stage(operator, inner, claim.payment(side, log_prices)))
        else:
            alive.source = alive.source + nodes * claim.payment(side, np.zeros(1))
    return [*stages, alive]


def _read(mesh: Mesh, values: Floats, log_prices: Floats) -> Floats:
    """Regimes by `log_prices`; beyond the mesh a value stays that of its end."""
    readings = np.array([mesh.reading(point) for point in np.clip(log_prices, mesh.edges[0], mesh.edges[-1])])
    return values.reshape(-1, mesh.size) @ readings.T


def _estimates(claim: JumpClaim) -> Iterator[float]:
    edges, start = [_edges(claim, index) for index in range(len(claim.periods))], claim.process.start
    for degree in DEGREES:
        meshes = [Mesh(own, degree) for own in edges]
        if not all(0 < mesh.size * len(start) <= _MOST_UNKNOWNS for mesh in meshes):
            return
        values = np.tile(claim.payment(ALIVE, meshes[-1].positions), len(start))
        for index, mesh in reversed(list(enumerate(meshes))):
            period = claim.periods[index]
            values = evolve(_stages(claim, period, mesh, values), period.duration, degree)[-1]
            values = _read(mesh, values, meshes[index - 1].positions if index else np.zeros(1)).ravel()
        yield float(start @ values)


def jump_value(claim: JumpClaim, carry: float) -> tuple[float, float]:
    """The expected payoff and its error, when E exp(y) grows at the rate `carry`."""
    _, low, high, cash, shares = claim.pieces.T
    scale, growth = float(np.abs([cash, shares]).max()), 1.0
    if not ((low < high).any() and claim.periods[0].lower < 0 < claim.periods[0].upper):
        return 0.0, 0.0
    if ((high == math.inf) & (shares != 0)).any():
        claim, growth = _in_shares(claim), math.exp(carry * sum(period.duration for period in claim.periods))
    value, error = refined(_estimates(claim), _AGREEMENT * scale)
    return growth * value, growth * (error + _ERROR_FLOOR * scale)
