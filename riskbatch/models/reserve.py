"""An insurer that defaults when its reserve is ruined."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.insurance.ruin.columns import (
    CLAIMS,
    RESERVE_COLUMNS,
    check_claims,
    check_reserves,
    claim_samples,
    unused_cells,
)
from riskbatch.insurance.ruin.reserve import Reserve
from riskbatch.insurance.treaties.columns import TREATIES, check_treaties, programmes_of
from riskbatch.models.model import Context, ExitCurves, Model
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import Column


def _curves(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    samples = claim_samples(parameters, context.tables)
    programmes = programmes_of(parameters["reserve_id"], context.tables)
    curves = ExitCurves(
        np.zeros(times.shape), warnings=[cells for cells in unused_cells(parameters) if cells.rows.any()]
    )
    for row in range(len(times)):
        reserve = Reserve(parameters, row, samples, programmes)
        probabilities = reserve.ruin(times[row])[0]
        curves.default[row] = 0.0 if reserve.errors else probabilities
        curves.errors += reserve.errors
        curves.warnings += reserve.warnings
    return curves


def _check(parameters: Parameters, context: Context) -> Iterator[Finding]:
    programmes = programmes_of(parameters["reserve_id"], context.tables)
    return check_reserves(parameters, claim_samples(parameters, context.tables), programmes)


MODELS = (
    Model(
        name="reserve",
        summary="An insurer that defaults when its net claims first exhaust its reserve and premiums.",
        columns=(
            *RESERVE_COLUMNS,
            Column("reserve_id", "names the insurer's rows of `claims` and `treaties`", kind="text", optional=True),
        ),
        curves=_curves,
        check=_check,
        tables=(CLAIMS, TREATIES),
        check_tables=lambda context: check_claims(context.tables) + check_treaties(context.tables),
    ),
)
