"""The columns that all firm-value models share, their checks, and the firm's place between its barriers."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.models.model import Context, ExitCurves
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import POSITIVE, Column

ASSET_VALUE = Column("asset_value", "the firm's value today", "money", POSITIVE)
DEFAULT_BARRIER = Column("default_barrier", "the value at or below which the firm defaults", "money", POSITIVE)
PREPAY_BARRIER = Column(
    "prepay_barrier", "the value at or above which the loan is repaid", "money", POSITIVE, optional=True
)
BARRIER_GROWTH = Column("barrier_growth", "the rate at which the barriers grow", "per year", default=0.0)
DRIFT = Column("drift", "the expected rate of growth of the firm's value, without jumps", "per year")
VOLATILITY = Column("volatility", "the volatility of the firm's value", "per root year", POSITIVE)

BARRIER_COLUMNS = (ASSET_VALUE, DEFAULT_BARRIER, PREPAY_BARRIER, BARRIER_GROWTH)
FIRM_COLUMNS = (*BARRIER_COLUMNS, DRIFT, VOLATILITY)
# Declared so that a filled cell is an error (`check_no_prepayment`), not just a warning about an unused column.
NO_PREPAY_BARRIER = replace(PREPAY_BARRIER, description="no value here: the model has one barrier")
ONE_BARRIER_COLUMNS = (ASSET_VALUE, DEFAULT_BARRIER, NO_PREPAY_BARRIER, BARRIER_GROWTH, DRIFT, VOLATILITY)


class Corridor(NamedTuple):
    """Distances and drift of log value in units of the volatility. An absent barrier is infinitely far."""

    distance: Floats
    """To the default barrier."""
    other: Floats
    """To the prepay barrier."""
    drift: Floats

    def mirrored(self) -> "Corridor":
        """The corridor whose default is this one's prepayment."""
        return Corridor(self.other, self.distance, -self.drift)

    @property
    def has_prepay_barrier(self) -> bool:
        """Whether any firm has a prepay barrier."""
        return bool(np.isfinite(self.other).any())


def log_distances(parameters: Parameters) -> tuple[Floats, Floats]:
    """ln(value / default barrier) and ln(prepay barrier / value); the second is infinite without that barrier."""
    value = parameters["asset_value"]
    above = _log_ratio(parameters.get("prepay_barrier", np.full(len(value), np.nan)), value)
    return _log_ratio(value, parameters["default_barrier"]), np.where(np.isnan(above), np.inf, above)


def _log_ratio(top: Floats, bottom: Floats) -> Floats:
    """log(top / bottom), in a form that keeps its digits for a firm next to its barrier."""
    gap = top - bottom
    with np.errstate(over="ignore"):
        return np.copysign(np.log1p(np.abs(gap) / np.minimum(top, bottom)), gap)


def log_drift(parameters: Parameters) -> Floats:
    """Each row's drift of log value a year, relative to the barriers."""
    return parameters["drift"] - 0.5 * parameters["volatility"] ** 2 - parameters["barrier_growth"]


def corridor(parameters: Parameters) -> Corridor:
    """Each row's distances to its barriers and its drift a year, in log value over the volatility."""
    below, above = log_distances(parameters)
    volatility = parameters["volatility"]
    return Corridor(below / volatility, above / volatility, log_drift(parameters) / volatility)


def check_barriers(parameters: Parameters, context: Context) -> Iterator[Finding]:
    """Errors for the firms that do not start strictly between their barriers."""
    value = parameters["asset_value"]
    reason = "is not below asset_value; lower it, or give a firm that has defaulted model 'pd' with pd = 1"
    yield Finding(parameters["default_barrier"] >= value, "default_barrier", reason)
    if "prepay_barrier" in parameters:
        reason = "is not above asset_value; raise it, or leave it empty if the loan cannot be prepaid"
        yield Finding(parameters["prepay_barrier"] <= value, "prepay_barrier", reason)


def check_no_prepayment(parameters: Parameters, context: Context) -> Iterator[Finding]:
    """Errors for the rows that fill `prepay_barrier`, in a model that declares `NO_PREPAY_BARRIER`."""
    reason = "cannot be used: this model has one barrier; leave it empty or choose a model with two"
    yield Finding(~np.isnan(parameters["prepay_barrier"]), "prepay_barrier", reason)


def check_one_barrier(parameters: Parameters, context: Context) -> Iterator[Finding]:
    """Errors for the firms that do not start above their default barrier, or that have a prepay barrier."""
    yield from check_barriers({name: parameters[name] for name in ("asset_value", "default_barrier")}, context)
    yield from check_no_prepayment(parameters, context)


def solved_curves(default: Floats, prepay: Floats | None, reason: str) -> ExitCurves:
    """Curves from a solver's rows by dates. A row with a NaN is set to 0, and gets an error with this `reason`."""
    failed = np.asarray(np.isnan(default if prepay is None else default + prepay).any(axis=1))
    for values in (default, prepay):
        if values is not None:
            values[failed] = 0.0
    return ExitCurves(default, prepay, errors=[Finding(failed, "model", reason)] if failed.any() else [])
