"""What the equations of stocks that can default share: their claims, and derivatives in z, the log price."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.numerics.backward import Matrix
from riskbatch.numerics.mesh import Mesh

Terms = Mapping[str, Any]
"""One row's cells, as NumPy scalars."""

AGREEMENT, ERROR_FLOOR = 5e-8, 1e-9
"""As shares of a claim's scale: when refinement stops, and the error that it does not show."""


class StockClaim(NamedTuple):
    """A claim on a stock that can default. Positions are log prices less today's, and values are in money."""

    payoff: Callable[[Floats], Floats]
    scale: float
    kink: float = math.nan
    lower: float = -math.inf
    """It is knocked out there."""
    upper: float = math.inf
    rebate: float | None = 0.0
    """Its value at `upper`; None if it grows in proportion to the price there."""
    coupon: float = 0.0
    exercise: Callable[[Floats], tuple[Floats, Floats]] | None = None
    """The least and the most that the rights of holder and issuer let it be worth."""

    @property
    def marks(self) -> tuple[float, float, float]:
        """The log prices at which the mesh needs an edge: the kink and both barriers."""
        return self.kink, self.lower, self.upper


def barrier_call(terms: Terms) -> StockClaim:
    """The claim of one row's knock-out call; a plain call if the row has no barriers."""
    spot, strike = terms["spot"], terms["strike"]
    lower, upper = (np.log(terms.get(f"{side}_barrier", math.nan) / spot) for side in ("lower", "upper"))
    lower, upper = np.fmax(lower, -math.inf), np.fmin(upper, math.inf)
    return StockClaim(lambda z: np.maximum(spot * np.exp(z) - strike, 0.0), spot, math.log(strike / spot), lower, upper)


class StockMesh(NamedTuple):
    """Sparse matrices on a mesh's nodes."""

    log_prices: Floats
    free: Flags
    derivatives: list[Matrix]
    """Of orders 0 to 3, at the free nodes."""
    conditions: Matrix
    """At the other nodes; with `ends` added they give 0."""
    ends: Floats


def stock_mesh_for(claim: StockClaim, mesh: Mesh, growth_below: float = 0.0) -> StockMesh:
    """The derivative matrices and boundary conditions of this claim on this mesh.

    At an end that is no barrier the claim grows like the price above, and like its power `growth_below` below.
    """
    from scipy.sparse import csr_array

    free, (first, second) = np.arange(mesh.size) % mesh.degree > 0, mesh.derivatives()
    derivatives = [
        csr_array(free[:, None] * own) for own in (np.eye(mesh.size), first, second, mesh.third_derivative())
    ]
    conditions, ends = ~free[:, None] * first, np.zeros(mesh.size)
    if mesh.edges[0] == claim.lower:
        conditions[0], conditions[0, 0] = 0.0, -1.0
    conditions[0, 0] -= growth_below
    if mesh.edges[-1] == claim.upper and claim.rebate is not None:
        conditions[-1], ends[-1] = 0.0, claim.rebate
    conditions[-1, -1] -= 1.0
    return StockMesh(mesh.positions, free, derivatives, csr_array(conditions), ends)
