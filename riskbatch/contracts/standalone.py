"""Prices without a job."""

import warnings
from typing import Any

from riskbatch.arrays import Floats
from riskbatch.contracts.catalogue import CONTRACTS_TABLE
from riskbatch.contracts.pricing import check_contracts, price_contracts
from riskbatch.errors import AccuracyWarning, InputError
from riskbatch.tables.from_values import literal_rows


def prices(contract: Any, model: Any, **columns: Any) -> dict[str, Floats]:
    """The figures of the table `prices` that these contracts have, such as `price` and `price_error`, by name.

    All arguments are columns of the `contracts` table: one value for all contracts, or a sequence with one for each.
    """
    rows = literal_rows(CONTRACTS_TABLE, {"contract": contract, "model": model, **columns})
    errors, notes = check_contracts(rows)
    if problems := rows.problems(errors):
        raise InputError(problems)
    found = price_contracts(rows)
    if problems := rows.problems(found.errors):
        raise InputError(problems)
    for problem in dict.fromkeys(rows.problems(notes + found.warnings)):
        warnings.warn(str(problem), AccuracyWarning, stacklevel=2)
    return found.columns
