"""Quotes by tenor, and the default curves that cumulative probabilities by tenor give."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from riskbatch.arrays import Floats, for_kernel
from riskbatch.job.settings import TIME_SLACK
from riskbatch.kernels.first_exit.hazard_curves import interpolate_default
from riskbatch.models.model import Context, ExitCurves, HazardCurves, Model
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import ZERO_TO_ONE, Column

_PD = Column("pd", "the probability of default by the tenor", "probability", ZERO_TO_ONE, by_tenor=True)


@dataclass(frozen=True)
class TenorQuotes:
    """Columns in the order of their tenors. A tenor that a row gives twice is kept in its first column."""

    names: list[str]
    tenors: Floats
    """In years."""
    values: Floats
    """Rows by columns; NaN where a row has no quote."""
    errors: list[Finding]


def tenor_quotes(parameters: Parameters, column: Column) -> TenorQuotes:
    """The rows' quotes in all tenors of the column, of which there may be none."""
    ordered = sorted((tenor, name) for name in parameters if (tenor := column.tenor(name)) is not None)
    rows = len(next(iter(parameters.values())))
    values = np.column_stack([np.empty((rows, 0)), *(parameters[name] for _, name in ordered)])
    errors = []
    for index, (tenor, name) in enumerate(ordered):
        if tenor <= TIME_SLACK:
            reason = "has a tenor of 0, where a curve is 0; leave it empty"
            errors.append(Finding(np.abs(values[:, index]) > 0, name, reason))
            values[:, index] = np.nan
        for earlier, (same, other) in enumerate(ordered[:index]):
            if tenor - same <= TIME_SLACK:
                gap = np.abs(values[:, index] - values[:, earlier])
                errors.append(Finding(gap > 0, name, f"differs from {other}, which is the same tenor; give one"))
                values[~np.isnan(gap), index] = np.nan
    return TenorQuotes([name for _, name in ordered], np.array([tenor for tenor, _ in ordered]), values, errors)


def hazards_between_tenors(tenors: Floats, default: Floats) -> HazardCurves:
    """Curves with a constant hazard rate between rising `tenors` (in years).

    `default` is rows by tenors, with NaN for an empty cell.
    """
    with np.errstate(divide="ignore"):
        return HazardCurves(tenors, -np.log1p(-default))


def curves_at(hazards: HazardCurves, times: Floats) -> ExitCurves:
    """The default probabilities of curves without prepayment, as rows by dates like `times` (in years)."""
    return ExitCurves(interpolate_default(hazards.tenors, hazards.cumulative, for_kernel(times)))


def _pd_hazards(parameters: Parameters, until: float, context: Context) -> HazardCurves:
    quotes = tenor_quotes(parameters, _PD)
    return hazards_between_tenors(quotes.tenors, quotes.values)


def _pd_curve(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    return curves_at(_pd_hazards(parameters, np.inf, context), times)


def _check_pd_curve(parameters: Parameters, context: Context) -> Iterator[Finding]:
    quotes = tenor_quotes(parameters, _PD)
    yield from quotes.errors
    highest = np.fmax.accumulate(quotes.values, axis=1)
    for index, name in enumerate(quotes.names):
        reason = "is below the probability at a shorter tenor; give cumulative probabilities, which cannot fall"
        yield Finding(quotes.values[:, index] < highest[:, index], name, reason)


MODELS = (
    Model(
        name="pd_curve",
        summary="Cumulative default probabilities at several tenors, joined at constant hazard rates.",
        columns=(_PD,),
        curves=_pd_curve,
        hazards=_pd_hazards,
        check=_check_pd_curve,
        selected_by="pd",
        closed_form=True,
    ),
)
