"""Default curves from quotes by tenor: cumulative probabilities, or par spreads of credit default swaps."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from riskbatch.arrays import Flags, Floats, for_kernel
from riskbatch.job.settings import TIME_SLACK
from riskbatch.kernels.first_exit.hazard_curves import TOO_HIGH, TOO_LOW, bootstrap_hazards, interpolate_default
from riskbatch.models.market.discount import DISCOUNT_CURVE, Discount, curve_errors
from riskbatch.models.model import Context, ExitCurves, HazardCurves, Model
from riskbatch.tables.checks import sound_rows
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, ZERO_TO_ONE, Column

_PD = Column("pd", "the probability of default by the tenor", "probability", ZERO_TO_ONE, by_tenor=True)
_SPREAD = Column(
    "cds_spread", "the par spread of a swap that runs to the tenor", "per year", NOT_NEGATIVE, by_tenor=True
)
_LONGEST_SWAP = 1000.0
_UNSOLVED = {
    TOO_LOW: "is too low after the shorter quotes: it would need a negative hazard rate",
    TOO_HIGH: "is too high for this recovery and the shorter quotes: not even certain default pays for it",
}


@dataclass(frozen=True)
class _Quotes:
    """Columns in the order of their tenors. A tenor that a row gives twice is kept in its first column."""

    names: list[str]
    tenors: Floats
    values: Floats
    errors: list[Finding]


def _quotes(parameters: Parameters, column: Column) -> _Quotes:
    ordered = sorted((tenor, name) for name in parameters if (tenor := column.tenor(name)) is not None)
    values = np.column_stack([parameters[name] for _, name in ordered])
    errors = []
    for index, (tenor, name) in enumerate(ordered):
        if tenor <= TIME_SLACK:
            errors.append(Finding(values[:, index] > 0, name, "has a tenor of 0, where a curve is 0; leave it empty"))
            values[:, index] = np.nan
        for earlier, (same, other) in enumerate(ordered[:index]):
            if tenor - same <= TIME_SLACK:
                gap = np.abs(values[:, index] - values[:, earlier])
                errors.append(Finding(gap > 0, name, f"differs from {other}, which is the same tenor; give one"))
                values[~np.isnan(gap), index] = np.nan
    return _Quotes([name for _, name in ordered], np.array([tenor for tenor, _ in ordered]), values, errors)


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
    quotes = _quotes(parameters, _PD)
    return hazards_between_tenors(quotes.tenors, quotes.values)


def _pd_curve(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    return curves_at(_pd_hazards(parameters, np.inf, context), times)


def _check_pd_curve(parameters: Parameters, context: Context) -> Iterator[Finding]:
    quotes = _quotes(parameters, _PD)
    yield from quotes.errors
    highest = np.fmax.accumulate(quotes.values, axis=1)
    for index, name in enumerate(quotes.names):
        reason = "is below the probability at a shorter tenor; give cumulative probabilities, which cannot fall"
        yield Finding(quotes.values[:, index] < highest[:, index], name, reason)


def _unit_mend(name: str) -> str:
    return f'looks like basis points; write it as a decimal, or set units = {{ {name} = "bp" }} for this input'


def _bootstrap(quotes: _Quotes, recovery: Floats, discount: Discount) -> tuple[Floats, list[Finding]]:
    """Cumulative hazards at the tenors, and each row's first quote that no hazard rate reprices."""
    too_long = (quotes.tenors > _LONGEST_SWAP) & ~np.isnan(quotes.values)
    spreads, curve = np.where(too_long, np.nan, quotes.values), np.array([discount.times, discount.exponents])
    hazards, status = bootstrap_hazards(quotes.tenors, spreads, 1 - recovery, curve)
    errors = []
    for index, name in enumerate(quotes.names):
        errors.append(Finding(too_long[:, index], name, f"runs beyond {_LONGEST_SWAP:g} years; check the tenor"))
        large = quotes.values[:, index] > 1
        for code, reason in _UNSOLVED.items():
            failed = status[:, index] == code
            errors.append(Finding(failed & ~large, name, f"{reason}; correct it or leave it empty"))
            errors.append(Finding(failed & large, name, f"{reason}. It {_unit_mend(name)}"))
    return hazards, [finding for finding in errors if finding.rows.any()]


def _cds_hazards(parameters: Parameters, until: float, context: Context) -> HazardCurves:
    quotes = _quotes(parameters, _SPREAD)
    return HazardCurves(quotes.tenors, _bootstrap(quotes, parameters["recovery"], context.discount)[0])


def _cds(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    quotes = _quotes(parameters, _SPREAD)
    hazards, errors = _bootstrap(quotes, parameters["recovery"], context.discount)
    warnings = [
        Finding(quotes.values[:, index] > 1, name, f"is used as it is, above 10,000 bp, but {_unit_mend(name)}")
        for index, name in enumerate(quotes.names)
    ]
    default = interpolate_default(quotes.tenors, hazards, for_kernel(times))
    return ExitCurves(default, errors=errors, warnings=[finding for finding in warnings if finding.rows.any()])


def _check_cds(parameters: Parameters, context: Context) -> Iterator[Finding]:
    quotes, recovery = _quotes(parameters, _SPREAD), parameters["recovery"]
    yield from quotes.errors
    yield Finding(np.isnan(recovery), "recovery", "is missing; model 'cds' needs recovery or lgd")
    if (curve := context.tables.get(DISCOUNT_CURVE.name)) is not None and curve_errors(curve, context.settings.market):
        return  # A broken curve is reported once, not again for each obligor.
    sound: Flags = sound_rows(len(recovery), quotes.errors) & ZERO_TO_ONE.holds(recovery)
    for finding in _bootstrap(quotes, recovery, context.discount)[1]:
        yield finding._replace(rows=finding.rows & sound)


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
    Model(
        name="cds",
        summary="The hazard rates at which each quoted credit default swap is worth 0.",
        columns=(_SPREAD,),
        curves=_cds,
        hazards=_cds_hazards,
        check=_check_cds,
        selected_by="cds_spread",
        uses_recovery=True,
    ),
)
