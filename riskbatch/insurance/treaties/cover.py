"""Claims split between a reserve and its excess-of-loss and quota-share treaties."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Complexes, Floats, Integers
from riskbatch.insurance.ruin.claims import NARROW, ClaimLaw, Empirical, Gamma, Smooth
from riskbatch.insurance.ruin.process import RiskProcess
from riskbatch.insurance.treaties.panels import Panels, PanelTransform, survival_panels
from riskbatch.insurance.treaties.programme import Payout, Programme

_NEVER = 1e-100
"""A share of claims below which there are none."""
_ANY_LAW = Gamma(1.0, 1.0)


class Payment(NamedTuple):
    """What one party pays of a gross claim: two moments in money, and the probability that it pays anything."""

    mean: float
    mean_square: float
    probability: float


class NetClaim(ClaimLaw):
    """The positive payouts on claims with a density. They have an atom wherever a layer is ceded in full."""

    def __init__(self, gross: Smooth, panels: Panels, payout: Payout, payment: Payment) -> None:
        self._gross, self._payout, self._share = gross, payout, payment.probability
        self._transform = PanelTransform(panels.paid(payout, self._share))
        self.mean, self.mean_square = payment.mean / self._share, payment.mean_square / self._share
        self.typical = min(self.mean, gross.typical * float(payout.slopes.max()))
        masses = -np.diff(gross.survival(payout.starts), append=0.0) / self._share
        is_atom = (payout.slopes == 0) & (payout.values > 0) & (masses > 0)
        self.atoms, places = np.unique(payout.values[is_atom], return_inverse=True)
        self.atom_masses = np.bincount(places, masses[is_atom]).astype(np.float64)
        self._limited_at_starts = gross.limited_mean(payout.starts)
        self._paid_at_starts = np.append(0.0, np.cumsum(payout.slopes[:-1] * np.diff(self._limited_at_starts)))

    @property
    def lattice_point(self) -> float:
        """The atom that carries the most money, or without atoms the typical claim."""
        return float(self.atoms[np.argmax(self.atoms * self.atom_masses)]) if len(self.atoms) else self.typical

    def transform(self, nodes: Complexes) -> Complexes:
        """1 - E exp(-sY) at each node s."""
        return self._transform(nodes)

    def survival(self, amounts: Floats) -> Floats:
        """P(Y > amount) at each amount."""
        below_ceiling = amounts < self._payout.ceiling
        return below_ceiling * self._gross.survival(self._gross_amounts(amounts)[1]) / self._share

    def limited_mean(self, limits: Floats) -> Floats:
        """E min(Y, limit) at each limit, in money."""
        piece, gross_limits = self._gross_amounts(limits)
        within = self._gross.limited_mean(gross_limits) - self._limited_at_starts[piece]
        return (self._paid_at_starts[piece] + self._payout.slopes[piece] * within) / self._share

    def _gross_amounts(self, amounts: Floats) -> tuple[Integers, Floats]:
        """The piece and the size of the largest claim that pays each amount; from the ceiling on, the last start."""
        payout = self._payout
        # Of pieces that begin at one value this is the last, which rises unless it is the last of all.
        piece = np.searchsorted(payout.values, amounts, side="right") - 1
        slopes = np.where(payout.slopes > 0, payout.slopes, math.inf)
        return piece, payout.starts[piece] + (amounts - payout.values[piece]) / slopes[piece]

    def _spacings(self) -> Floats:
        own = [self.mean] if self.mean_square < NARROW * self.mean * self.mean else []
        inherited = self._payout(np.array([self._gross.typical] if self._gross.is_narrow else []))
        return np.concatenate([self.atoms, own, inherited[inherited > 0]])


class Cover:
    """A gross process under a programme."""

    def __init__(self, gross: RiskProcess, programme: Programme) -> None:
        self.gross, self.programme = gross, programme

    @cached_property
    def net(self) -> RiskProcess:
        """The premiums and claims that stay with the reserve. A claim that is ceded whole only thins the arrivals."""
        process, payout, law = self.gross, self.programme.net_claim, self.gross.law
        process = replace(process, premium_rate=process.premium_rate - self.programme.cost_rate)
        if not self.programme.treaties or payout.is_whole:
            return process
        payment = self.payment(payout)
        if payment.probability < _NEVER or not payment.mean:
            return replace(process, claim_rate=0.0, law=_ANY_LAW)
        if isinstance(law, Smooth):
            law = NetClaim(law, self._panels, payout, payment)
        elif isinstance(law, Empirical):
            amounts = np.repeat(payout(law.amounts), law.counts)
            law = Empirical(amounts[amounts > 0])
        return replace(process, claim_rate=process.claim_rate * payment.probability, law=law)

    def payment(self, payout: Payout) -> Payment:
        """The payout of one gross claim. Its pieces must be those of the programme's `net_claim`."""
        law = self.gross.law
        if payout.threshold == math.inf:
            return Payment(0.0, 0.0, 0.0)
        if isinstance(law, Empirical):
            paid = payout(law.amounts)
            share = law.counts[paid > 0].sum() / law.counts.sum()
            return Payment(float(law.weights @ paid), float(law.weights @ paid**2), float(share))
        assert isinstance(law, Smooth)
        mean, mean_square = self._panels.moments(payout)
        if slope := float(payout.slopes[-1]):
            last = self._panels.edges[-1:]
            excess, excess_square = law.far_excess(float(last[0]))
            mean += slope * excess
            mean_square += slope * (2 * float(payout(last)[0]) * excess + slope * excess_square)
        return Payment(mean, mean_square, float(law.survival(np.array([payout.threshold]))[0]))

    @cached_property
    def _panels(self) -> Panels:
        assert isinstance(self.gross.law, Smooth)
        return survival_panels(self.gross.law, self.programme.net_claim.starts)
