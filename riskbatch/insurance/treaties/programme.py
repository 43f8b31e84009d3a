"""A reserve's treaties, and the piecewise linear functions by which they share out an amount."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.insurance.ruin.process import Approximation

EXCESS_OF_LOSS, QUOTA_SHARE, STOP_LOSS = KINDS = ("excess_of_loss", "quota_share", "stop_loss")
"""In the order in which they apply."""
SHARE_SLACK = 1e-9
"""Shares that add up to 1 within this are the whole."""
_SAME_AMOUNT = 1e-12


class Treaty(NamedTuple):
    """Pays share * min(max(x - retention, 0), limit). A quota share has a retention of 0 and an infinite limit."""

    treaty_id: str
    kind: str
    retention: float
    limit: float
    share: float
    cost_rate: float

    def covers(self, amounts: Floats) -> Floats:
        """The treaty's share of the next unit of money, at each of these amounts."""
        return np.where((amounts > self.retention) & (amounts < self.retention + self.limit), self.share, 0.0)


@dataclass(frozen=True)
class Payout:
    """A continuous function of an amount that is 0 at 0 and never falls. Piece j begins at starts[j], from 0 on."""

    starts: Floats
    slopes: Floats

    @cached_property
    def values(self) -> Floats:
        """The payout at the start of each piece, in money."""
        return np.append(0.0, np.cumsum(self.slopes[:-1] * np.diff(self.starts)))

    @property
    def ceiling(self) -> float:
        """The largest payout, in money; it may be infinite."""
        return math.inf if self.slopes[-1] else float(self.values[-1])

    @property
    def threshold(self) -> float:
        """The amount above which something is paid, in money; infinite if nothing ever is."""
        return float(np.min(self.starts, where=self.slopes > 0, initial=math.inf))

    @property
    def is_whole(self) -> bool:
        """Whether every amount is paid in full."""
        return bool((self.slopes == 1).all())

    def pieces(self, amounts: Floats) -> Integers:
        """The position of the piece that holds each finite amount."""
        return np.searchsorted(self.starts, amounts, side="right") - 1

    def __call__(self, amounts: Floats) -> Floats:
        piece = self.pieces(amounts)
        return self.values[piece] + self.slopes[piece] * (amounts - self.starts[piece])

    def of_estimate(self, amount: Approximation) -> Approximation:
        """The payout on an amount that is known within its error, and the payout's own error."""
        if self.is_whole or not math.isfinite(amount.error):
            return amount
        low, paid, high = self(np.maximum(amount.value + amount.error * np.array([-1.0, 0.0, 1.0]), 0.0)).tolist()
        return Approximation(paid, max(high - paid, paid - low))

    def times(self, share: float) -> "Payout":
        """That share of this payout."""
        return Payout(self.starts, share * self.slopes)


def pieces_between(layers: Sequence[Treaty]) -> tuple[Floats, Floats]:
    """Where the pieces begin into which these layers cut the amounts, and an amount inside each, in money.

    Ends that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one.
    """
    ends = {0.0, *(end for layer in layers for end in (layer.retention, layer.retention + layer.limit))}
    starts = np.array(sorted(ends - {math.inf}))
    starts = starts[np.append(True, np.diff(starts) > _SAME_AMOUNT * starts[1:])]
    return starts, np.append((starts[:-1] + starts[1:]) / 2, 2 * starts[-1] + 1)


def _left_by(layers: Sequence[Treaty]) -> Payout:
    starts, inside = pieces_between(layers)
    slopes = 1 - sum((layer.covers(inside) for layer in layers), np.zeros(len(starts)))
    return Payout(starts, np.where(slopes > SHARE_SLACK, slopes, 0.0))


@dataclass(frozen=True)
class Programme:
    """The treaties of one reserve, in the order of their ids."""

    treaties: tuple[Treaty, ...] = ()

    def of_kind(self, kind: str) -> list[Treaty]:
        """The treaties of one of the `KINDS`."""
        return [treaty for treaty in self.treaties if treaty.kind == kind]

    def without(self, treaty: Treaty) -> "Programme":
        """The programme of the other treaties."""
        return Programme(tuple(other for other in self.treaties if other != treaty))

    @cached_property
    def by_claim(self) -> "Programme":
        """The programme of the treaties that pay on each claim: all but the stop losses."""
        return Programme(tuple(treaty for treaty in self.treaties if treaty.kind != STOP_LOSS))

    @property
    def cost_rate(self) -> float:
        """The premium of all the treaties, in money per year."""
        return math.fsum(treaty.cost_rate for treaty in self.treaties)

    @cached_property
    def _below_layers(self) -> Payout:
        return _left_by(self.of_kind(EXCESS_OF_LOSS))

    @cached_property
    def net_claim(self) -> Payout:
        """What the reserve pays of a gross claim, after the excess-of-loss layers and then the quota shares."""
        kept = 1 - math.fsum(treaty.share for treaty in self.of_kind(QUOTA_SHARE))
        return self._below_layers.times(kept if kept > SHARE_SLACK else 0.0)

    @cached_property
    def net_sum(self) -> Payout:
        """What the reserve bears of the sum of its net claims, after the stop-loss layers."""
        return _left_by(self.of_kind(STOP_LOSS))

    def ceded_claim(self, treaty: Treaty) -> Payout:
        """What an excess-of-loss layer or a quota share pays of a gross claim, on the pieces of `net_claim`."""
        if treaty.kind == QUOTA_SHARE:
            return self._below_layers.times(treaty.share)
        starts, inside = pieces_between(self.of_kind(EXCESS_OF_LOSS))
        return Payout(starts, treaty.covers(inside))


NO_TREATIES = Programme()
