"""The result tables that every calibration writes."""

from collections.abc import Sequence
from typing import get_args

import numpy as np
import pyarrow as pa

from riskbatch.calibration.search.fit import Solution, Status
from riskbatch.calibration.target import Solved
from riskbatch.tables.rows import Rows
from riskbatch.tables.schema import Column, TableSchema

STATUSES: tuple[Status, ...] = get_args(Status)
STATUS = Column("status", "how the search ended", kind="text", choices=STATUSES)


def shared_results(ids: Sequence[Column], terms: Sequence[Column]) -> tuple[TableSchema, TableSchema, TableSchema]:
    """The schemas of `fits`, `fit_parameters` and `quote_fits`. `ids` and `terms` are those of all targets."""
    fits = (
        Column("model", "the model that was fitted", kind="text"),
        STATUS,
        Column("rmse", "the root mean square of error_in_units; empty if a quote has no model value"),
        Column("quotes", "the number of quotes", kind="integer"),
        Column("evaluations", "how often the quotes were priced", kind="integer"),
        Column("detail", "why the status is not converged", kind="text"),
    )
    parameters = (
        Column("parameter", "its name", kind="text"),
        Column("value", "the fitted value"),
        Column("second_value", "the value in another solution, if two were found"),
        STATUS,
        Column("start", "where the first search began"),
        Column("lower_bound", "the lowest value that was allowed"),
        Column("upper_bound", "the highest value that was allowed"),
    )
    quotes = (
        Column("quote_type", "as given", kind="text"),
        Column("bid", "as given"),
        Column("ask", "as given"),
        Column("value", "as given, or the middle of bid and ask"),
        Column("model_value", "the model's value at the fitted parameters; empty if there is no solution"),
        Column("error", "model_value - value"),
        Column("error_unit", "the difference that counted as an error of 1"),
        Column("error_in_units", "error / error_unit"),
    )
    return (
        TableSchema(name="fits", summary="How each fit of a calibration ended.", columns=(*ids, *fits)),
        TableSchema(name="fit_parameters", summary="Each free parameter of each fit.", columns=(*ids, *parameters)),
        TableSchema(name="quote_fits", summary="Each quote beside its model value.", columns=(*ids, *terms, *quotes)),
    )


def status_of(solution: Solution) -> Status:
    """The worst of the statuses of the solution's parameters."""
    return min(solution.statuses, key=STATUSES.index)


def numbers(values: Sequence[object]) -> pa.Array:
    """One Arrow column from these numbers or arrays of them. What is not finite is an empty cell."""
    cells = np.concatenate([np.empty(0), *values], axis=None)
    return pa.array(cells, mask=~np.isfinite(cells))


def id_columns(solved: Solved, repeats: Sequence[int] | int = 1) -> dict[str, pa.Array]:
    """The id columns of the fits, by name, with each fit's ids on `repeats` rows."""
    rows = np.arange(len(solved)).repeat(repeats)
    return {name: pa.array([fit.ids[name] for fit, _ in solved]).take(rows) for name in solved[0][0].ids}


def quote_columns(solved: Solved, quotes: Rows, names: Sequence[str]) -> dict[str, pa.Array]:
    """The ids of each fit beside these columns of its quotes."""
    cells = quotes.table.take(np.concatenate([fit.quotes.positions for fit, _ in solved]))
    ids = id_columns(solved, [len(fit.quotes.values) for fit, _ in solved])
    return ids | {name: cells[name] for name in names if name in quotes.names}


def shared_tables(solved: Solved, quotes: Rows, terms: Sequence[Column], model: str) -> dict[str, pa.Table]:
    """The tables `fits`, `fit_parameters` and `quote_fits` of at least one solved fit, by name."""
    errors = [solution.model_values - fit.quotes.values for fit, solution in solved]
    in_units = [error / fit.quotes.units for error, (fit, _) in zip(errors, solved, strict=True)]
    fits = id_columns(solved) | {
        "model": [model] * len(solved),
        "status": [status_of(solution) for _, solution in solved],
        "rmse": numbers([np.sqrt(np.mean(error**2)) for error in in_units]),
        "quotes": [len(error) for error in errors],
        "evaluations": [solution.evaluations for _, solution in solved],
        "detail": pa.array(["; ".join(solution.remarks) or None for _, solution in solved], pa.string()),
    }
    free = [parameter for fit, _ in solved for parameter in fit.parameters]
    second_values = [
        np.full(len(solution.values), np.nan) if solution.second_values is None else solution.second_values
        for _, solution in solved
    ]
    parameters = id_columns(solved, [len(fit.parameters) for fit, _ in solved]) | {
        "parameter": [parameter.name for parameter in free],
        "value": numbers([solution.values for _, solution in solved]),
        "second_value": numbers(second_values),
        "status": [status for _, solution in solved for status in solution.statuses],
        "start": numbers([parameter.start for parameter in free]),
        "lower_bound": numbers([parameter.low for parameter in free]),
        "upper_bound": numbers([parameter.high for parameter in free]),
    }
    quote_fits = quote_columns(solved, quotes, [*(column.name for column in terms), "quote_type", "bid", "ask"]) | {
        "value": numbers([fit.quotes.values for fit, _ in solved]),
        "model_value": numbers([solution.model_values for _, solution in solved]),
        "error": numbers(errors),
        "error_unit": numbers([fit.quotes.units for fit, _ in solved]),
        "error_in_units": numbers(in_units),
    }
    return {"fits": pa.table(fits), "fit_parameters": pa.table(parameters), "quote_fits": pa.table(quote_fits)}
