"""The columns of a reserve, their joint rules, and the process that a row describes."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.errors import Problem
from riskbatch.insurance.ruin.claims import ClaimLaw, Empirical, Gamma, GeneralizedPareto, Lognormal
from riskbatch.insurance.ruin.process import RiskProcess
from riskbatch.insurance.treaties.columns import Programmes, rows_of
from riskbatch.insurance.treaties.programme import NO_TREATIES
from riskbatch.tables.checks import check_columns
from riskbatch.tables.rows import Finding, Parameters, Rows
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, Column, Range, TableSchema

Samples = Mapping[str, Floats]
"""The amounts in `claims`, by reserve id."""


class _Family(NamedTuple):
    columns: tuple[str, ...]
    law: Callable[..., ClaimLaw]


_FAMILIES = {
    "exponential": _Family(("claim_mean",), lambda mean: Gamma(mean, mean)),
    "gamma": _Family(("claim_mean", "claim_std"), Gamma),
    "lognormal": _Family(("claim_mean", "claim_std"), Lognormal),
    "generalized_pareto": _Family(("claim_shape", "claim_scale", "claim_location"), GeneralizedPareto),
}
_LAW_COLUMNS = (
    Column("claim_mean", "the mean of one claim (exponential, gamma, lognormal)", "money", POSITIVE, optional=True),
    Column("claim_std", "the standard deviation of one claim (gamma, lognormal)", "money", POSITIVE, optional=True),
    Column("claim_shape", "the shape of generalized_pareto claims", range=Range(-100, 10), optional=True),
    Column("claim_scale", "the scale of generalized_pareto claims", "money", POSITIVE, optional=True),
    Column("claim_location", "the smallest generalized_pareto claim", "money", NOT_NEGATIVE, default=0.0),
)
RESERVE_COLUMNS = (
    Column("method", "how ruin is computed", kind="text", default="exact", choices=("exact", "diffusion")),
    Column("initial_reserve", "the reserve at time 0", "money", NOT_NEGATIVE),
    Column("premium_rate", "the premium income, received continuously", "money per year", POSITIVE),
    Column("claim_rate", "the expected number of claims", "per year", Range(0, 1e12, low_open=True)),
    Column(
        "claim_rate_cv",
        "the coefficient of variation of a gamma claim rate, drawn once for all time",
        "fraction",
        Range(0, 5),
        default=0.0,
    ),
    Column("claim_distribution", "the law of one claim", kind="text", choices=(*_FAMILIES, "empirical")),
    *_LAW_COLUMNS,
)
CLAIMS = TableSchema(
    name="claims",
    summary="Past claims, from which a reserve with `empirical` claims draws with equal weight.",
    columns=(
        Column("reserve_id", "the reserve that the claim belongs to", kind="text"),
        Column("amount", "the amount of the claim", "money", NOT_NEGATIVE),
    ),
    id_column="reserve_id",
    group_column="reserve_id",
)
_STD_RATIO = Range(1e-8, 1e8)
_FIXED_RATE_CV = 1e-10
"""Up to this a rate is fixed to the last digit of any figure."""


def check_claims(tables: Mapping[str, Rows]) -> list[Problem]:
    """The errors in the cells of the input `claims`; none if the job has no such input."""
    claims = tables.get(CLAIMS.name)
    return claims.problems(check_columns(claims, CLAIMS.columns)) if claims else []


def claim_samples(parameters: Parameters, tables: Mapping[str, Rows]) -> Samples:
    """The amounts in `claims` by reserve id, for the rows whose claims are empirical."""
    wanted = set(parameters["reserve_id"][parameters["claim_distribution"] == "empirical"]) - {None}
    claims = tables.get(CLAIMS.name)
    if not wanted or claims is None or not claims.has("reserve_id"):
        return {}
    claims = rows_of(claims, wanted)
    codes, labels = claims.codes("reserve_id")
    by_reserve, ends = claims.numbers("amount")[np.argsort(codes)], np.cumsum(np.bincount(codes))
    return dict(zip(labels, np.split(by_reserve, ends[:-1]), strict=False))


def _uses(parameters: Parameters, column: Column) -> Flags:
    users = [name for name, family in _FAMILIES.items() if column.name in family.columns]
    return np.isin(parameters["claim_distribution"], users)


def check_reserves(parameters: Parameters, samples: Samples, programmes: Programmes) -> Iterator[Finding]:
    """The errors that join a reserve's columns: what its claim distribution, its method and its treaties need."""
    own = [programmes.get(name, NO_TREATIES) for name in parameters["reserve_id"]]
    costs = np.array([programme.cost_rate for programme in own])
    for row in np.flatnonzero(costs >= parameters["premium_rate"] * (1 - 1e-12)):
        mend = "give the premium before reinsurance, or lower a cost_rate in `treaties`"
        yield Finding(np.array([row]), "premium_rate", f"is used up by treaties that cost {costs[row]:,.15g}; {mend}")
    for column in _LAW_COLUMNS:
        missing = _uses(parameters, column) & np.isnan(parameters[column.name])
        yield Finding(missing, column.name, f"is missing; give {column.description}")
    law, ratio = parameters["claim_distribution"], parameters["claim_std"] / parameters["claim_mean"]
    extreme = np.isin(law, ("gamma", "lognormal")) & ~np.isnan(ratio) & ~_STD_RATIO.holds(ratio)
    mend = "check their units, or give a constant claim as an empirical one"
    yield Finding(extreme, "claim_std", f"divided by claim_mean must be {_STD_RATIO}; {mend}")
    infinite_variance = (
        (law == "generalized_pareto") & (parameters["claim_shape"] >= 0.5) & (parameters["method"] == "diffusion")
    )
    for row in np.flatnonzero(infinite_variance):
        infinite_variance[row] = own[row].net_claim.ceiling == np.inf
    yield Finding(
        infinite_variance,
        "claim_shape",
        'gives claims of infinite variance, which have no diffusion; use method "exact"',
    )
    paid = {name for name, amounts in samples.items() if (amounts > 0).any()}
    without_claims = (law == "empirical") & np.array(
        [name not in paid for name in parameters["reserve_id"]], dtype=np.bool_
    )
    mend = "give the input `claims` rows with this reserve_id and an amount above 0"
    yield Finding(without_claims, "reserve_id", f"names no claims for the empirical distribution; {mend}")


def unused_cells(parameters: Parameters) -> Iterator[Finding]:
    """Warnings for the filled cells that the row's claim distribution does not read."""
    for column in _LAW_COLUMNS:
        values = parameters[column.name]
        unused = ~_uses(parameters, column) & ~np.isnan(values) & (values != column.default)
        yield Finding(unused, column.name, "is not used by this row's claim_distribution")


def risk_process(parameters: Parameters, row: int, samples: Samples) -> RiskProcess:
    """The premiums and claims of one checked row, before reinsurance."""
    premium_rate, claim_rate = float(parameters["premium_rate"][row]), float(parameters["claim_rate"][row])
    cv = float(parameters["claim_rate_cv"][row])
    cv = cv if cv > _FIXED_RATE_CV else 0.0
    if family := _FAMILIES.get(parameters["claim_distribution"][row]):
        law = family.law(*(float(parameters[name][row]) for name in family.columns))
        return RiskProcess(premium_rate, claim_rate, law, cv)
    # A claim closed without payment only thins the arrivals.
    amounts = samples[parameters["reserve_id"][row]]
    return RiskProcess(premium_rate, claim_rate * float(np.mean(amounts > 0)), Empirical(amounts[amounts > 0]), cv)
