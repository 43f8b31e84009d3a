"""The unit of money of which a book's amounts are all multiples."""

from riskbatch.arrays import Floats
from riskbatch.kernels.recursion.lattice import common_unit

_FINEST_SHARE = 1e-7
"""Any amounts are nearly multiples of a unit that is fine enough."""
_FEW_AMOUNTS = 4096
"""If so many share no unit, the others need not be looked at."""


def shared_unit(amounts: Floats, reference: float | None = None, noise: float = 0.0) -> float:
    """The largest unit, in money, of which all the amounts are multiples; 0 if there is none.

    A unit below a ten-millionth of `reference`, by default the largest amount, does not count. Amounts that are
    differences of larger ones may each be off by `noise`, in money.
    """
    if reference is not None and amounts.size > _FEW_AMOUNTS:
        first = amounts.ravel()[:_FEW_AMOUNTS]
        if first.max() > noise and not shared_unit(first, reference, noise):
            return 0.0
    positive = amounts[amounts > noise]
    if not len(positive):
        return 0.0
    return common_unit(positive, _FINEST_SHARE * (positive.max() if reference is None else reference), noise)
