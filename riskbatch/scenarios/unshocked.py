"""The parts of a book that a shock leaves as they are, each with the cause that its warning gives."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from riskbatch.arrays import Flags
from riskbatch.insurance.treaties.programme import QUOTA_SHARE
from riskbatch.job.settings import Market, Settings
from riskbatch.models.market.discount import DISCOUNT_CURVE
from riskbatch.portfolio.book.schedules import SCHEDULES, loan_schedules
from riskbatch.portfolio.book.terms import repays_as
from riskbatch.portfolio.creditrisk_plus.inputs import FACTOR_VARIANCES
from riskbatch.portfolio.migration.curves import RATING_CURVES
from riskbatch.portfolio.tranches.base_correlation import BASE_CORRELATIONS
from riskbatch.reading.headers import COMPLEMENTS
from riskbatch.scenarios.cells import ShockedTable, in_any
from riskbatch.scenarios.migration import unshocked_values
from riskbatch.scenarios.shock import Shock
from riskbatch.tables.rows import Rows

Misses = Iterator[tuple[int, str, int]]
"""A shock's position in its scenario, what it passes over and why, and how many such there are."""

_CLAIM_SIZES = {
    **dict.fromkeys(("exponential", "gamma", "lognormal"), "claim_mean"),
    "generalized_pareto": "claim_scale",
    "empirical": "amount",
}
"""By claim distribution, the column that sets the size of its claims."""


def unconcerned_rows(rows: Rows, shock: Shock) -> Flags:
    """The rows that have no use for the shocked column, so that a shock which passes over them has missed nothing."""
    match rows.schema.name, shock.column:
        case "obligors", "ccf":
            return rows.numbers("undrawn", 0.0) == 0
        case "obligors", "interest_rate":
            return ~repays_as(rows, "annuity")
        case "obligors", "payments_per_year":
            return ~repays_as(rows, "linear", "annuity")
        case "treaties", "retention" | "limit":
            return rows.objects("treaty") == QUOTA_SHARE
        case "reserves", column if column in _CLAIM_SIZES.values():
            return ~rows.filled(str(column))  # `_other_claim_sizes` counts them
        case "rating_curves", "zero_rate" if DISCOUNT_CURVE.name in shock.tables:
            return rows.filled("spread")  # it lies on top of the curve that is shocked
    return np.zeros(len(rows), np.bool_)


def causes_of_misses(shock: Shock, shocked: ShockedTable, missed: Flags) -> Iterator[tuple[str, Flags]]:
    """The rows that a shock chose and could not change, by cause."""
    target, schema = str(shock.column), shocked.base.schema
    if not missed.any():
        return
    if (schema.name, target) == ("obligors", "correlation"):
        yield 'whose copula has no correlation, or has "basel", which only set replaces', missed
        return
    if schema.name == RATING_CURVES.name:
        yield "that give the other kind of rate; only a shift of spread reaches both", missed
        return
    users = shocked.users(target if schema.column(target) else COMPLEMENTS.get(target, target))
    used = in_any((rows for column, rows, _ in users if column.covers(target)), len(missed))
    yield "that leave it empty, so that only set applies", missed & used
    missed = missed & ~used
    # A mixed book takes one shock for each model, and each of them passes over the others' rows.
    missed = missed & ~shocked.stressed
    for variant, rows in shocked.variants:
        if (variant.name, target) == ("rating", "pd"):
            yield "that go by their rating, for which shock ratings.pd or set rating", missed & rows
        else:
            yield f"whose model it does not reach: {variant.name}", missed & rows
        missed = missed & ~rows
    yield "that name no known model", missed


def other_sources(
    shocks: Sequence[Shock], settings: Settings, tables: Mapping[str, ShockedTable], counted: frozenset[str]
) -> Misses:
    """What takes a shocked figure from another source, which the scenario leaves alone.

    It marks the obligors that are stressed through their rating, so it comes before `causes_of_misses`.
    """
    if "reserves" in counted:
        yield from _other_claim_sizes(shocks, tables["reserves"])
    if "obligors" not in counted:
        return
    obligors, base = tables["obligors"], {name: table.base for name, table in tables.items()}
    yield from _own_default_probabilities(shocks, obligors)
    yield from _upfronts(shocks, obligors)
    if curves := base.get(BASE_CORRELATIONS.name):
        yield from _base_correlations(shocks, obligors.base, curves)
    if variances := base.get(FACTOR_VARIANCES.name):
        yield from _own_variances(shocks, variances)
    if schedules := base.get(SCHEDULES.name):
        yield from _schedules(shocks, obligors, schedules, settings.market)
    if settings.measures.loss == "migration":
        yield from unshocked_values(shocks, settings, base)


def _other_claim_sizes(shocks: Sequence[Shock], reserves: ShockedTable) -> Misses:
    """Inflation of claims takes one shock for each kind of claim distribution."""
    sizes = {at: shock for at, shock in enumerate(shocks) if shock.column in _CLAIM_SIZES.values()}
    shocked, laws = {shock.column for shock in sizes.values()}, reserves.rows.objects("claim_distribution")
    for at, shock in sizes.items():
        if {"reserves", "claims"}.isdisjoint(shock.tables):
            continue
        chosen = laws[reserves.chosen(shock)]
        for law, column in _CLAIM_SIZES.items():
            if column not in shocked:
                yield at, f"reserve(s) with {law} claims, for which shock {column}", int((chosen == law).sum())


def _own_default_probabilities(shocks: Sequence[Shock], obligors: ShockedTable) -> Misses:
    """A shock to the PDs of `ratings` reaches the obligors that go by their rating, and no others."""
    for at, shock in enumerate(shocks):
        if (shock.tables, shock.column) != (("ratings",), "pd"):
            continue
        chosen = obligors.chosen(shock)
        for variant, rows in obligors.variants:
            if variant.name == "rating":
                obligors.stressed |= chosen & rows
            else:
                cause = f"row(s) of obligors whose model it does not reach: {variant.name}"
                yield at, cause, int((chosen & rows & ~obligors.stressed).sum())


def _upfronts(shocks: Sequence[Shock], obligors: ShockedTable) -> Misses:
    """A tenor that is quoted as an upfront has no spread to shock, though the row's other tenors may."""
    if any("cds_upfront" in shock.target for shock in shocks):
        return
    rows = obligors.base
    quoted = in_any((rows.filled(name) for name in rows.names if name.startswith("cds_upfront")), len(rows))
    cause = "row(s) of obligors at the tenors that they quote as upfronts, for which shock cds_upfront"
    for at, shock in enumerate(shocks):
        if shock.column == "cds_spread" and "obligors" in shock.tables:
            yield at, cause, int((obligors.chosen(shock) & quoted & obligors.stressed).sum())


def _base_correlations(shocks: Sequence[Shock], obligors: Rows, curves: Rows) -> Misses:
    """Tranches that are priced from a curve take no notice of their portfolio's dependence."""
    if any(BASE_CORRELATIONS.name in shock.tables for shock in shocks):
        return
    priced = set(obligors.codes("portfolio_id")[1])
    if curves.filled("portfolio_id").all():
        priced &= set(curves.codes("portfolio_id")[1])
    cause = "portfolio(s) whose tranches are priced from base correlations, for which shock base_correlation"
    for at, shock in enumerate(shocks):
        if shock.column == "correlation" or (shock.key or "").startswith("dependence."):
            only = shock.filters.get("portfolio_id")
            yield at, cause, len(priced) if only is None else int(only in priced)


def _own_variances(shocks: Sequence[Shock], variances: Rows) -> Misses:
    """A factor with a row of `factor_variances` takes no notice of the variance that the others have."""
    if any(FACTOR_VARIANCES.name in shock.tables for shock in shocks):
        return
    cause = "factor(s) with a variance of their own, for which shock factor_variances.variance"
    for at, shock in enumerate(shocks):
        if shock.key == "dependence.factor_variance":
            yield at, cause, len(variances)


def _schedules(shocks: Sequence[Shock], loans: ShockedTable, schedules: Rows, market: Market) -> Misses:
    """A loan with a schedule takes its balance from there after the first row, whatever its exposure."""
    of_exposure = {at: shock for at, shock in enumerate(shocks) if shock.column == "exposure"}
    if not of_exposure or any(SCHEDULES.name in shock.tables for shock in of_exposure.values()):
        return
    scheduled = np.unique(loan_schedules(schedules, loans.base, market).loan)
    cause = "loan(s) whose later balances are in schedules, for which shock schedules.exposure"
    for at, shock in of_exposure.items():
        if "obligors" in shock.tables:
            yield at, cause, int(loans.chosen(shock)[scheduled].sum())
