"""The model `cds`: hazard rates bootstrapped from credit default swaps, under the job's convention."""

import datetime
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats, Integers
from riskbatch.job.settings import TIME_SLACK
from riskbatch.kernels.first_exit.hazard_curves import TOO_HIGH, TOO_LOW, bootstrap_hazards
from riskbatch.kernels.pricing.standard_swaps import bootstrap_swaps
from riskbatch.models.market.discount import DISCOUNT_CURVE, curve_errors
from riskbatch.models.market.standard_contract import SWITCH, tenor_years, trade_date, why_not_a_tenor
from riskbatch.models.market.standard_swaps import swaps_to
from riskbatch.models.market.term_structures import TenorQuotes, curves_at, tenor_quotes
from riskbatch.models.model import Context, ExitCurves, HazardCurves, Model
from riskbatch.tables.checks import sound_rows
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, ZERO_TO_ONE, Column

_SPREAD = Column(
    "cds_spread", "the par spread of a swap that runs to the tenor", "per year", NOT_NEGATIVE, by_tenor=True
)
_UPFRONT = Column(
    "cds_upfront", "the clean upfront that the buyer pays at cds_coupon", "fraction", by_tenor=True, switch=SWITCH
)
COUPON = Column("cds_coupon", "the swaps' fixed coupon", "per year", NOT_NEGATIVE, optional=True, switch=SWITCH)
_LONGEST_SWAP = 1000.0
_MOST_RANGES_NAMED = 1000
_UNSOLVED = {
    TOO_LOW: "is too low after the shorter quotes: it would need a negative hazard rate",
    TOO_HIGH: "is too high for this recovery and the shorter quotes: not even certain default pays for it",
}


class Bootstrap(NamedTuple):
    """The curves of some rows, with each row's first quote that cannot be used or that no hazard rate meets."""

    quotes: TenorQuotes
    hazards: HazardCurves
    """With a knot at each quote's maturity."""
    errors: list[Finding]
    legs: Floats | None = None
    """Of standard swaps: the protection leg and the clean annuity, each as rows by quotes."""


def bootstrap(parameters: Parameters, context: Context) -> Bootstrap:
    """The hazard rates at which each row's quotes are met. `parameters` are the model's columns and `recovery`."""
    today = trade_date(context.settings)
    quotes = _usable_quotes(parameters, today)
    if today is not None and quotes.names:
        return _bootstrap_standard(quotes, parameters, today, context)
    curve = np.array([context.discount.times, context.discount.exponents])
    hazards, status = bootstrap_hazards(quotes.tenors, quotes.values, 1 - parameters["recovery"], curve)
    errors = [
        found for at, name in enumerate(quotes.names) for found in _unmet(name, quotes.values[:, at], status[:, at])
    ]
    return Bootstrap(quotes, HazardCurves(quotes.tenors, hazards), _with_rows(quotes.errors + errors))


def with_spreads_raised(parameters: Parameters, rise: float, context: Context) -> Parameters:
    """The parameters of checked rows with each quote as its par spread plus `rise`, a decimal a year.

    The model's curves for them are bootstrapped anew, and have an error for each row where that fails.
    """
    found = bootstrap(parameters, context)
    raised = {name: values for name, values in parameters.items() if not _UPFRONT.covers(name)}
    raised |= {name: values + rise for name, values in raised.items() if _SPREAD.covers(name)}
    for at, name in enumerate(found.quotes.names):
        if found.legs is not None and _UPFRONT.covers(name):
            spread, par = name.replace(_UPFRONT.name, _SPREAD.name), found.legs[0, :, at] / found.legs[1, :, at]
            raised[spread] = np.where(np.isnan(par), raised.get(spread, np.nan), par + rise)
    return raised


def _usable_quotes(parameters: Parameters, today: datetime.date | None) -> TenorQuotes:
    """Spreads and upfronts by tenor, without the columns and cells that are errors whatever their values."""
    spreads, upfronts = tenor_quotes(parameters, _SPREAD), tenor_quotes(parameters, _UPFRONT)
    errors, coupon = spreads.errors + upfronts.errors, parameters.get(COUPON.name, np.nan)
    for name, tenor, values in zip(upfronts.names, upfronts.tenors, upfronts.values.T, strict=True):
        same_tenor = np.abs(spreads.tenors - tenor) <= TIME_SLACK
        doubled = ~np.isnan(values) & ~np.isnan(spreads.values[:, same_tenor]).all(axis=1)
        bare = ~np.isnan(values) & np.isnan(coupon)
        errors.append(Finding(doubled, name, "is given beside a cds_spread of the same tenor; give one of them"))
        errors.append(Finding(bare, name, "needs the coupon that is paid beside it; give cds_coupon, such as 0.01"))
        values[doubled | bare] = np.nan
    names, tenors = spreads.names + upfronts.names, np.append(spreads.tenors, upfronts.tenors)
    quoted, kept = np.hstack([spreads.values, upfronts.values]), []
    for at in np.argsort(tenors, kind="stable"):
        if reason := _why_unusable(names[at], tenors[at], today):
            errors.append(Finding(~np.isnan(quoted[:, at]), names[at], reason))
        else:
            kept.append(at)
    return TenorQuotes([names[at] for at in kept], tenors[kept], np.ascontiguousarray(quoted[:, kept]), errors)


def _why_unusable(name: str, tenor: float, today: datetime.date | None) -> str | None:
    if tenor > _LONGEST_SWAP:
        return f"runs beyond {_LONGEST_SWAP:g} years; check the tenor"
    if today is None:
        return f"is a quote only under {SWITCH}; keep that, or give a spread" if _UPFRONT.covers(name) else None
    return why_not_a_tenor(tenor, today)


def _bootstrap_standard(
    quotes: TenorQuotes, parameters: Parameters, today: datetime.date, context: Context
) -> Bootstrap:
    """A spread is a coupon whose upfront is 0."""
    swaps = swaps_to(tuple(tenor_years(quotes.tenors, today).tolist()), today, context.discount)
    is_upfront = np.array([_UPFRONT.covers(name) for name in quotes.names])
    coupons = np.where(is_upfront, np.reshape(parameters.get(COUPON.name, np.nan), (-1, 1)), quotes.values)
    upfronts = np.where(is_upfront, quotes.values, 0 * quotes.values)
    figures, status, limits = bootstrap_swaps(swaps, 1 - parameters["recovery"], coupons, upfronts)
    errors = list(quotes.errors)
    for at in np.flatnonzero(status.any(axis=0)):
        name, values = quotes.names[at], quotes.values[:, at]
        errors += (
            _out_of_reach(name, status[:, at] > 0, limits) if is_upfront[at] else _unmet(name, values, status[:, at])
        )
    return Bootstrap(quotes, HazardCurves(swaps.maturities, figures[0]), _with_rows(errors), figures[1:])


def _unit_mend(name: str) -> str:
    return f'looks like basis points; write it as a decimal, or set units = {{ {name} = "bp" }} for this input'


def _unmet(name: str, spreads: Floats, status: Integers) -> Iterator[Finding]:
    for code, reason in _UNSOLVED.items():
        failed = status == code
        yield Finding(failed & ~(spreads > 1), name, f"{reason}; correct it or leave it empty")
        yield Finding(failed & (spreads > 1), name, f"{reason}. It {_unit_mend(name)}")


def _out_of_reach(name: str, failed: Flags, limits: Floats) -> Iterator[Finding]:
    reason = "is met by no hazard rate of at least 0, given the coupon, the recovery and the shorter quotes"
    mend = f'correct it, or if it is in points set units = {{ {name} = "percent" }} for this input'
    rows = np.flatnonzero(failed)
    for row in rows[:_MOST_RANGES_NAMED]:
        low, high = limits[row]
        yield Finding(np.array([row]), name, f"{reason}: it must lie from {low:.6g} to {high:.6g}; {mend}")
    yield Finding(rows[_MOST_RANGES_NAMED:], name, f"{reason}; {mend}")


def _with_rows(findings: list[Finding]) -> list[Finding]:
    return [finding for finding in findings if len(finding.positions())]


def _curves(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    found = bootstrap(parameters, context)
    warnings = [
        Finding(values > 1, name, f"is used as it is, above 10,000 bp, but {_unit_mend(name)}")
        for name, values in zip(found.quotes.names, found.quotes.values.T, strict=True)
        if _SPREAD.covers(name)
    ]
    return ExitCurves(curves_at(found.hazards, times).default, errors=found.errors, warnings=_with_rows(warnings))


def _check(parameters: Parameters, context: Context) -> Iterator[Finding]:
    recovery = parameters["recovery"]
    mend = f'write it as a decimal, or set units = {{ {COUPON.name} = "bp" }} or "percent" for this input'
    is_large = parameters.get(COUPON.name, np.zeros(len(recovery))) >= 1
    errors = _usable_quotes(parameters, trade_date(context.settings)).errors
    errors.append(Finding(is_large, COUPON.name, f"is 100% a year or more; {mend}"))
    yield from errors
    yield Finding(np.isnan(recovery), "recovery", "is missing; model 'cds' needs recovery or lgd")
    if (curve := context.tables.get(DISCOUNT_CURVE.name)) is not None and curve_errors(curve, context.settings.market):
        return  # A broken curve is reported once, not again for each obligor.
    sound = np.flatnonzero(sound_rows(len(recovery), errors) & ZERO_TO_ONE.holds(recovery))
    for finding in bootstrap({name: values[sound] for name, values in parameters.items()}, context).errors:
        yield finding.within(sound)


CDS = Model(
    name="cds",
    summary="The hazard rates at which each quoted credit default swap is worth 0, or its upfront.",
    columns=(_SPREAD, _UPFRONT, COUPON),
    curves=_curves,
    hazards=lambda parameters, until, context: bootstrap(parameters, context).hazards,
    check=_check,
    selected_by=_SPREAD.name,
    also_selected_by=_UPFRONT.name,
    uses_recovery=True,
)
MODELS = (CDS,)
