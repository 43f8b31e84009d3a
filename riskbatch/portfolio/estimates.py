"""What is asked of a portfolio's method, and what it answers."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.portfolio.distributions import Distribution

if TYPE_CHECKING:
    from riskbatch.portfolio.segments.split import Split


class Estimate(NamedTuple):
    """Figures with deviations along a first axis, whose squares add up to the squared error.

    Deviations keep the sign with which figures move together, so they carry through to what is derived from them.
    """

    value: Floats
    deviations: Floats

    @property
    def error(self) -> Floats:
        """The error of each figure, with the axes and unit of `value`."""
        if len(self.deviations) == 1:
            return np.abs(self.deviations[0])
        return np.sqrt((self.deviations**2).sum(axis=0))


def exact(value: Floats) -> Estimate:
    """These figures with an error of 0."""
    return Estimate(value, np.zeros((1, *value.shape)))


@dataclass(frozen=True)
class FigureRequest:
    """What a method is to compute for one portfolio. Dates are in years, and rise."""

    dates: Floats
    """Every date that is computed: the job's and those of the tranches."""
    reported: Integers
    """The positions of the job's own dates."""
    with_distribution: Integers
    """The positions of the dates whose whole distributions are kept."""
    levels: Floats
    tranche_bounds: Floats
    """Attachments in the first row and detachments in the second, as shares of the exposure."""
    tranche_ends: Integers
    """The position of each tranche's maturity."""
    recovery_writes_down: bool
    contributions: bool
    segments: "Split | None" = None
    """The segments whose shares are wanted. Asking for them changes no other figure."""


class Contributions(NamedTuple):
    """Each name's share of the figures at the horizon. The tail measures are by level and name."""

    loss_std: Estimate
    value_at_risk: Estimate
    expected_shortfall: Estimate
    expected_loss: Estimate | None = None
    """Only where it is not the plain product."""


@dataclass
class Figures:
    """What a method answers. Arrays are by date, and then by level or tranche; in money, but for the tranches'."""

    method: str
    exposure: float
    expected_loss: Estimate
    expected_notional: Estimate
    loss_std: Estimate
    value_at_risk: Estimate
    expected_shortfall: Estimate
    lost: Estimate
    """The mean share of each tranche that is lost."""
    left: Estimate
    """The mean share that is still outstanding; its deviations match those of `lost`."""
    loss: list[Distribution]
    """At the dates `with_distribution`."""
    notional: list[Distribution]
    contributions: Contributions | None = None
    segments: Contributions | None = None
    """The shares by segment instead of by name."""
    warnings: list[str] = field(default_factory=list)
    option_price: Estimate | None = None
    """By tranche; either every portfolio of a workload has it or none."""
    reference_value: float | None = None
    """That of the book."""
