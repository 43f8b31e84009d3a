"""Obligors that do not depend on one another."""

from dataclasses import dataclass

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.dependence.interface import Copula, CopulaFamily, FactorRule, Resolution
from riskbatch.dependence.quadrature import single_node
from riskbatch.kernels.recursion.conditional import IDENTITY, Exits


@dataclass(frozen=True, kw_only=True)
class Independent(Copula):
    """The copula without a common factor."""

    def exits(self, default: Floats, prepay: Floats | None, correlation: Floats) -> Exits:
        """The probabilities themselves, as exits that do not depend on the factor."""
        offset = np.array([default] if prepay is None else [default, prepay], order="C")
        return Exits(np.full(len(offset), IDENTITY), offset, np.zeros((len(offset), offset.shape[2])))

    def rule(self, exits: Exits, count: Floats, resolution: Resolution) -> FactorRule:
        """One node of weight 1 for each date."""
        return single_node(exits.offset.shape[1])


COPULAS = (
    CopulaFamily(name="independent", summary="No dependence.", columns=(), build=lambda settings: Independent()),
)
