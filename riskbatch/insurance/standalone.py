"""Ruin probabilities without a job."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from riskbatch.arrays import Floats
from riskbatch.errors import AccuracyWarning, InputError
from riskbatch.insurance.ruin.columns import CLAIMS, RESERVE_COLUMNS, check_reserves, unused_cells
from riskbatch.insurance.ruin.reserve import Reserve
from riskbatch.insurance.schemas import RESERVES
from riskbatch.tables.checks import check_columns
from riskbatch.tables.from_values import literal_rows, rising_times


def ruin_probability(times: ArrayLike, *, claims: ArrayLike | None = None, **columns: Any) -> Floats:
    """The probability of ruin, as an array of reserves by `times` (in years; `math.inf` means ever).

    `columns` are those of the `reserves` table: one value for all reserves, or a sequence with one for each.
    `claims` holds the amounts from which reserves with `claim_distribution="empirical"` draw.
    """
    dates = rising_times(times, finite=False)
    rows = literal_rows(RESERVES, columns)
    if problems := rows.problems(check_columns(rows, RESERVE_COLUMNS)):
        raise InputError(problems)
    parameters = rows.parameters(RESERVE_COLUMNS) | {"reserve_id": np.full(len(rows), "", dtype=object)}
    samples = {"": _amounts(claims)} if claims is not None else {}
    if not samples and (parameters["claim_distribution"] == "empirical").any():
        raise InputError("the empirical distribution needs amounts to draw from; give claims=[...]")
    if problems := rows.problems(check_reserves(parameters, samples, {})):
        raise InputError(problems)
    reserves = [Reserve(parameters, row, samples, {}) for row in range(len(rows))]
    probabilities = np.array([reserve.ruin(dates)[0] for reserve in reserves]).reshape(len(rows), len(dates))
    if problems := rows.problems(finding for reserve in reserves for finding in reserve.errors):
        raise InputError(problems)
    notes = [*unused_cells(parameters), *(finding for reserve in reserves for finding in reserve.warnings)]
    for problem in dict.fromkeys(rows.problems(notes)):
        warnings.warn(str(problem), AccuracyWarning, stacklevel=2)
    return probabilities


def _amounts(claims: ArrayLike) -> Floats:
    rows = literal_rows(CLAIMS, {"amount": claims})
    if problems := rows.problems(check_columns(rows, [column for column in CLAIMS.columns if column.name == "amount"])):
        raise InputError(problems)
    return rows.numbers("amount")
