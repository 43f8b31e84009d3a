"""The keys of `[dependence]` that name the tape's columns of factors. They hold for the job, whatever its copulas."""

import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

FACTOR_KEYS: dict[str, dict[str, Any]] = {
    "factor_columns": {
        "description": "columns of the tape whose cells name an obligor's factors",
        "type": "array",
        "items": {"type": "string"},
        "minItems": 1,
        "uniqueItems": True,
    },
    "factor_weights": {
        "description": "a weight for each of factor_columns; by default equal, with a sum of 1",
        "type": "array",
        "items": {"type": "number"},
        "minItems": 1,
    },
}
"""With their JSON schemas."""


def factor_columns(dependence: Mapping[str, Any]) -> dict[str, float]:
    """The weight of each column of factors, in the order of the checked settings; empty if they name none."""
    columns = dependence.get("factor_columns", ())
    weights = dependence.get("factor_weights") or [1 / len(columns) for _ in columns]
    return dict(zip(columns, map(float, weights), strict=True))


def check_factor_keys(dependence: Mapping[str, Any]) -> Iterator[str]:
    """A message for each mistake in the two keys."""
    columns, weights = dependence.get("factor_columns"), dependence.get("factor_weights")
    if "factor_columns" not in dependence:
        if "factor_weights" in dependence:
            yield "dependence.factor_weights needs dependence.factor_columns; name the columns, or remove the weights"
        return
    if not (isinstance(columns, list | tuple) and columns and all(isinstance(c, str) and c.strip() for c in columns)):
        yield f'dependence.factor_columns = {columns!r} must list columns of the tape, as in ["country", "industry"]'
        return
    if repeated := [name for name in columns if columns.count(name) > 1]:
        yield f"dependence.factor_columns lists {repeated[0]!r} twice; list each column once"
    is_listed = isinstance(weights, list | tuple) and len(weights) == len(columns) and all(map(_is_number, weights))
    if "factor_weights" in dependence and not is_listed:
        yield f"dependence.factor_weights = {weights!r} must list a number for each of dependence.factor_columns"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
