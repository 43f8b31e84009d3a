"""Curves that are a leading term and a first-order correction, and the warnings that they need."""

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.models.model import ExitCurves
from riskbatch.tables.rows import Finding

_NEGLIGIBLE = 1e-12


def out_of_range(rows: Flags, column: str, sign: str, mend: str) -> Finding:
    """A warning for each row that is flagged at any date in `rows` (rows by dates). `sign` says what was seen."""
    reason = f"the expansion is outside its range at some dates: {sign}; {mend}"
    return Finding(np.asarray(rows.any(axis=1)), column, reason)


def corrected_curves(leading: Floats, correction: Floats, mend: str) -> ExitCurves:
    """Default curves, rows by dates: the sum cut to [0, 1], with warnings where the correction is too large."""
    total = leading + correction
    cut = (total < -_NEGLIGIBLE) | (total > 1 + _NEGLIGIBLE)
    large = (np.abs(correction) > np.maximum(0.5 * leading, _NEGLIGIBLE)) & ~cut.any(axis=1, keepdims=True)
    warnings = [
        out_of_range(cut, "model", "it leaves [0, 1] and is cut to that range", mend),
        out_of_range(large, "model", "its correction exceeds half of the leading term", mend),
    ]
    return ExitCurves(np.clip(total, 0, 1), warnings=[finding for finding in warnings if finding.rows.any()])
