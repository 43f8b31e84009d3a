"""Every copula's factors as a function of independent standard normals, each of which raises defaults.

So one scheme of importance sampling serves all copulas, and a changed setting moves the factors only a little.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from riskbatch.arrays import Floats


class Factors(NamedTuple):
    """The sampled factors: `stress` and `downturn` by path and sector, and the `scale` of thresholds by path."""

    stress: Floats
    """The `factor` of the copula's exits, with the sign that makes defaults rise with it."""
    scale: Floats
    downturn: Floats
    """A standard normal measure of how bad the year is."""


class FactorSampler(Protocol):
    """Turns independent standard normals into a copula's factors."""

    @property
    def dimension(self) -> int:
        """The number of normals that one path takes."""

    def factors(self, normals: Floats) -> Factors:
        """Each path's factors, from normals by path and dimension."""

    def directions(self) -> tuple[Floats, Floats]:
        """Unit vectors of the normals: by sector, that which harms it most; and that which harms all alike, or 0."""


class Quantiles(NamedTuple):
    """A law as its values at rising normal scores."""

    scores: Floats
    values: Floats

    def at(self, scores: Floats) -> Floats:
        """The law's value at each normal score, by linear interpolation."""
        return np.interp(scores, self.scores, self.values)


@dataclass(frozen=True)
class NormalFactors:
    """Correlated normal factors of the sectors; with `log_variance`, also the Student t copula's common scale."""

    mixing: Floats
    """A square root of the sectors' correlation matrix."""
    log_variance: Quantiles | None = None
    blends: Floats | None = None
    """Weights on the factors, by row and factor, that stand for the sectors where names have several factors."""

    @property
    def dimension(self) -> int:
        """The number of normals a path: one for each sector, and one for the scale if that is random."""
        return len(self.mixing) + (self.log_variance is not None)

    def factors(self, normals: Floats) -> Factors:
        """Each path's factors, from normals by path and dimension. The last normal draws a random scale."""
        stress = normals[:, : len(self.mixing)] @ self.mixing.T
        if self.log_variance is None:
            return Factors(stress, np.ones(len(normals)), stress)
        return Factors(stress, np.exp(self.log_variance.at(-normals[:, -1]) / 2), stress)

    def directions(self) -> tuple[Floats, Floats]:
        """Each sector's or blend's row of the mixing matrix, and the normal of the scale if there is one."""
        rows = self.mixing
        if self.blends is not None:
            rows = self.blends @ rows
            rows = rows[rows.any(axis=1)] if rows.any() else self.mixing
            rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        rows = np.pad(rows, ((0, 0), (0, self.dimension - len(self.mixing))))
        return rows, (np.arange(self.dimension) == len(self.mixing)).astype(np.float64)


@dataclass(frozen=True)
class FrailtyFactors:
    """In logarithms, a sector's factor is the common one over `alpha` plus a stable one of its own."""

    common: Quantiles | None
    """None if the sectors are independent."""
    own: Quantiles | None
    alpha: float
    sectors: int
    rotated: bool

    @property
    def dimension(self) -> int:
        """The number of normals a path: one for the common factor and, if nested, one for each sector."""
        return 1 if self.own is None else 1 + self.sectors

    def factors(self, normals: Floats) -> Factors:
        """Each path's factors, from normals by path and dimension. The first normal draws the common factor."""
        sign = 1.0 if self.rotated else -1.0
        log_factor = np.zeros((len(normals), self.sectors))
        if self.common is not None:
            log_factor += self.common.at(sign * normals[:, :1]) / self.alpha
        if self.own is not None:
            log_factor += self.own.at(sign * normals[:, 1:])
        downturn = normals[:, 1:].copy() if self.common is None else normals[:, :1].repeat(self.sectors, axis=1)
        return Factors(sign * log_factor, np.ones(len(normals)), downturn)

    def directions(self) -> tuple[Floats, Floats]:
        """Each sector's own normal, and the common one if the sectors have both."""
        axes = np.eye(self.dimension)
        if self.own is None:
            return axes, np.zeros(1)
        return axes[1:], axes[0] * (self.common is not None)
