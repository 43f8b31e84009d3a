"""One pass over exit curves that finds what is not a probability."""

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.kernels.jit import kernel, routine

_ROUNDING = 1e-9
_BLOCK = 64


@routine
def _is_plain(default: Floats, prepay: Floats, dates: int) -> bool:
    """Whether these flattened rows need no closer look. Counting runs in vector lanes; searching does not."""
    faults, later = 0, default[1:]
    for cell in range(len(default)):
        lost, repaid = default[cell], prepay[cell] if len(prepay) else 0.0
        faults += not ((lost >= 0.0) & (repaid >= 0.0) & (lost + repaid <= 1.0))
    for cell in range(len(later)):
        faults += later[cell] < default[cell] - _ROUNDING
    for cell in range(dates - 1, len(later), dates):  # from one row's end to the next one's start is no fall
        faults -= later[cell] < default[cell] - _ROUNDING
    return faults == 0


@routine
def _guard_row(default: Floats, prepay: Floats) -> tuple[bool, bool]:
    broken, falling, earlier = False, False, 0.0
    for date in range(len(default)):
        lost, repaid = default[date], prepay[date] if len(prepay) else 0.0
        if not (lost >= 0.0 and repaid >= 0.0 and lost + repaid <= 1.0):
            sound = lost >= -_ROUNDING and repaid >= -_ROUNDING and lost + repaid <= 1.0 + _ROUNDING
            broken |= not sound
            default[date] = lost = min(max(lost, 0.0), 1.0) if sound else 0.0
            if len(prepay):
                prepay[date] = min(max(repaid, 0.0), 1.0 - lost) if sound else 0.0
        falling |= lost < earlier - _ROUNDING
        earlier = lost
    return broken, falling


@kernel
def guard_curves(default: Floats, prepay: Floats, dates: int) -> tuple[Flags, Flags]:
    """Removes rounding beyond [0, 1] in place. The curves are flattened, and `prepay` may be empty.

    Returns the rows with a cell that is further out or NaN (it is set to 0), and those whose default curve falls.
    """
    rows = len(default) // dates
    broken, falling = np.zeros(rows, dtype=np.bool_), np.zeros(rows, dtype=np.bool_)
    for first in range(0, rows, _BLOCK):
        start, end = first * dates, (first + _BLOCK) * dates
        if not _is_plain(default[start:end], prepay[start:end], dates):
            for row in range(first, min(first + _BLOCK, rows)):
                start, end = row * dates, (row + 1) * dates
                broken[row], falling[row] = _guard_row(default[start:end], prepay[start:end])
    return broken, falling
