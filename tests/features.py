"""One tiny job, and every feature of portfolios as a small change to it. A new feature is a row of `FEATURES`."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from tests.portfolio.migration.books import CURVES, MATRIX

NAMES = ["a", "b", "c", "d", "e"]
RATE = 0.03
PLAIN = {
    "obligors": {
        "portfolio_id": "p",
        "obligor_id": NAMES,
        "exposure": [120.0, 80.0, 200.0, 60.0, 140.0],
        "lgd": [0.5, 0.25, 0.4, 0.5, 0.6],
        "pd": [0.04, 0.08, 0.03, 0.2, 0.06],
        "sector": ["x", "y", "x", "y", "y"],
        "country": ["DE", "DE", "FR", "FR", "DE"],
    },
    "horizon.step": 1.0,
    "market.rate": RATE,
    "dependence": {"copula": "gaussian", "correlation": 0.3},
    "method.tolerance": 0.01,
    "method.paths": 2048,
    "measures.levels": [0.95],
}
"""A job with dotted keys. An input is a list of rows, but `obligors` is by column, and one value fills a column."""


@dataclass(frozen=True)
class Feature:
    """What it sets in the job, and what it must do to the results of the job without it.

    Its `kind` is "book" if it changes the loans, "law" if it changes the loss's law but not the mean, "method" if it
    finds the same law in another way, "table" if it only adds the table `adds`, and "wording" if it restates the job.
    """

    kind: str
    keys: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)
    rewrite: Callable | None = None
    """Changes the job in place, once all keys and columns are set and `obligors` is a list of rows."""
    adds: str | None = None


def in_dollars(job):
    for row in [*job["obligors"], *job.get("schedules", ())]:
        is_foreign = row["obligor_id"] in "ac"
        row.update({name: 2 * row[name] for name in ("exposure", "undrawn") if is_foreign and name in row})
    for row in job["obligors"]:
        row["currency"] = "USD" if row["obligor_id"] in "ac" else "EUR"


def in_two_loans(job):
    def halves(row):
        amounts = {name: row[name] / 2 for name in ("exposure", "undrawn") if name in row}
        return [row | amounts | {"loan_id": loan} for loan in "12"]

    for name in job.keys() & {"obligors", "schedules"}:
        job[name] = [half for row in job[name] for half in halves(row)]


def by_portfolio(job):
    own = dict(job["dependence"])
    job["dependence"] = {"copula": "independent"} | {key: own.pop(key) for key in own.keys() & {"factor_columns"}}
    job["portfolios"] = [{"portfolio_id": "p"} | own]


def beside_a_bad_portfolio(job):
    job["obligors"] += [row | {"portfolio_id": "bad", "exposure": -1.0} for row in job["obligors"]]


def with_shocks(job):
    amounts = [
        "exposure",
        *["undrawn"] * ("undrawn" in job["obligors"][0]),
        *["schedules.exposure"] * ("schedules" in job),
    ]
    job["scenarios"] = [
        *rows(scenario="neutral", target=["lgd", "horizon.years"], operation="scale", value=1),
        *rows(scenario="double", target=amounts, operation="scale", value=2),
    ]


def copula(name, **settings):
    return Feature("law", {"dependence": {"copula": name} | settings})


def rows(**columns):
    """Rows from columns, of which a single value fills its column."""
    size = max(len(cells) for cells in columns.values() if isinstance(cells, list))
    return [{name: c[at] if isinstance(c, list) else c for name, c in columns.items()} for at in range(size)]


DATED = {"market.date": "2026-06-30"}
RATED = {"rating": ["A", "B", "B", "C", "B"]}
TERMS = {"interest_rate": 0.05, "payments_per_year": 2}
TRANCHES = {"tranches": rows(tranche_id=["low", "top"], attachment=[0.0, 0.1], detachment=[0.1, 1.0], maturity=0.75)}
LABELS = ["x", "y", "DE", "FR"]
FACTORS = [{"sector": row} | {column: 1.0 if row == column else 0.5 for column in LABELS} for row in LABELS]
FIRMS = {"model": "black_cox", "asset_value": [1.6, 1.5, 1.7, 1.3, 1.5], "default_barrier": 1.0, "drift": 0.02}

FEATURES = {
    "maturity dates": Feature("book", DATED, {"maturity_date": ["2026-12-31", *["2029-03-31"] * 4], "maturity": None}),
    "annuities": Feature("book", DATED, {"amortisation": "annuity", "maturity": 3.0} | TERMS),
    "schedules": Feature("book", DATED | {"schedules": rows(obligor_id="c", time=[0.25, 0.5], exposure=[100.0, 50.0])}),
    "undrawn": Feature("book", DATED, {"undrawn": 40.0, "ccf": 0.5}),
    "counts": Feature("book", columns={"count": [1, 3, 1, 2, 1]}),
    "prepayment": Feature("book", columns={"prepay_probability": 0.1}),
    "ratings": Feature("book", {"transitions": MATRIX}, RATED | {"pd": None}),
    "isda": Feature("book", DATED | {"pricing.convention": "isda"}, {"pd": None, "cds_spread_1y": 0.03}),
    "firms": Feature("book", columns=FIRMS | {"pd": None, "volatility": 0.25}),
    "migration": Feature(
        "book",
        {"measures.loss": "migration", "transitions": MATRIX, "rating_curves": CURVES},
        RATED | TERMS | {"maturity": 3.0},
    ),
    "baskets": Feature(
        "book",
        {"tranches": rows(tranche_id=["first", "second"], nth_to_default=[1, 2], maturity=0.75)},
        {"exposure": 100.0, "lgd": 0.5},
    ),
    "student t": copula("student_t", correlation=0.3, degrees_of_freedom=4),
    "double t": copula("double_t", correlation=0.3, factor_degrees_of_freedom=4, own_degrees_of_freedom=5),
    "clayton": copula("clayton", theta=1.0),
    "creditrisk plus": copula("creditrisk_plus", factor_variance=0.8),
    "structural": Feature(
        "book", {"dependence": {"copula": "structural", "correlation": 0.3}}, FIRMS | {"pd": None, "volatility": 0.25}
    ),
    "sectors": Feature("law", {"factors": FACTORS}),
    "factor columns": Feature("law", {"dependence.factor_columns": ["country", "sector"]}),
    "loadings": Feature("law", {"loadings": rows(obligor_id=NAMES, factor=list("xyyxx"), weight=0.8)}),
    "own correlations": Feature("law", columns={"correlation": [0.1, 0.6, 0.5, 0.2, 0.7]}),
    "random lgd": Feature("law", columns={"lgd_std": 0.2}),
    "simulation": Feature("method", {"method.name": "simulation"}),
    "large pool": Feature("law", {"method.name": "large_pool"}),
    "contributions": Feature("table", {"measures.contributions": True}, adds="contributions"),
    "segments": Feature("table", {"measures.segments": ["country", "sector"]}, adds="segments"),
    "basel": Feature("table", {"measures.regulatory": True}, {"asset_class": "corporate"}, adds="regulatory"),
    "exit curves": Feature("table", {"output.exit_curves": True}, adds="exit_curves"),
    "tranches": Feature("table", TRANCHES, adds="tranche_prices"),
    "base correlations": Feature(
        "table",
        TRANCHES | {"base_correlations": rows(detachment=[0.1, 1.0], base_correlation=[0.2, 0.4])},
        adds="tranche_prices",
    ),
    "sensitivities": Feature("table", TRANCHES | {"measures.sensitivities": True}, adds="sensitivities"),
    "scenarios": Feature("wording", rewrite=with_shocks),
    "discount curve": Feature(
        "wording", {"market.rate": None, "discount_curve": rows(time=[2.0], discount_factor=math.exp(-2 * RATE))}
    ),
    "loans": Feature("wording", rewrite=in_two_loans),
    "currencies": Feature(
        "wording", {"market.currency": "EUR", "fx_rates": rows(currency=["USD"], fx_rate=0.5)}, rewrite=in_dollars
    ),
    "portfolios": Feature("wording", rewrite=by_portfolio),
    "rejection": Feature("wording", {"output.on_error": "reject"}, rewrite=beside_a_bad_portfolio),
}
"""Where two set one column, the earlier one stands."""
CHOICES = [
    {"ratings", "isda", "firms", "structural"},
    {"student t", "double t", "clayton", "creditrisk plus", "structural"},
    {"simulation", "large pool"},
]
"""No job can have two features of one choice: of a model, a copula or a method."""
_SIMULATED = ("structural", "sectors", "factor columns", "loadings")
_TRANCHED = ("tranches", "base correlations", "sensitivities", "baskets")
_REFUSALS = [
    ("baskets", ("maturity dates", "annuities", "schedules", "prepayment"), "would depend on the order of exits"),
    ("baskets", ("large pool",), "has no nth name"),
    ("migration", (*_TRANCHED, "creditrisk plus", "structural"), "knows? only defaults"),
    ("migration", ("prepayment",), "lets the loan prepay"),
    ("creditrisk plus", ("annuities", "schedules"), "balance that changes before the horizon"),
    ("creditrisk plus", _TRANCHED, "cannot price tranches"),
    ("creditrisk plus", ("simulation", "large pool"), "cannot compute creditrisk_plus"),
    ("random lgd", ("creditrisk plus", "base correlations"), "LGDs as fixed"),
    ("sectors", ("double t", "clayton", "creditrisk plus", "structural"), "cannot use the input `factors`"),
    ("factor columns", ("double t", "clayton", "structural"), "need the copula gaussian"),
    ("loadings", ("double t", "clayton", "structural"), "need the copula gaussian"),
    ("large pool", _SIMULATED, "'large_pool' cannot compute"),
    ("sensitivities", (*_SIMULATED, "random lgd", "simulation", "large pool"), "need the recursion"),
]
REFUSED = {frozenset((one, other)): words for one, others, words in _REFUSALS for other in others}
"""The pairs that are refused, with a pattern of the message."""
OVERRIDDEN = {("factor columns", "loadings"), ("random lgd", "large pool")}
"""The first has no effect beside the second, as the manual says."""


def job_with(*names):
    """The plain job with these features, as `riskbatch.run` takes it but with its inputs as lists of rows."""
    job, features = copy.deepcopy(PLAIN), [feature for name, feature in FEATURES.items() if name in names]
    for feature in reversed(features):
        job |= copy.deepcopy(feature.keys)
        job["obligors"] |= feature.columns
    swaps = {row["tranche_id"]: row for feature in features for row in feature.keys.get("tranches", ())}
    job["tranches"] = list(swaps.values()) or None
    job["obligors"] = rows(**{name: cells for name, cells in job["obligors"].items() if cells is not None})
    if columns := job.pop("dependence.factor_columns", None):
        job["dependence"]["factor_columns"] = columns
    is_elliptical = job["dependence"]["copula"] in ("gaussian", "student_t")
    if is_elliptical and (columns or "loadings" in job) and "factors" not in job:
        job["dependence"]["sector_correlation"] = 0.2
    for feature in features:
        if feature.rewrite:
            feature.rewrite(job)
    return in_sections(job)


def in_sections(job):
    """The job with its dotted keys in their sections, and its other lists as inputs."""
    sections = {"dependence": job.pop("dependence", {})}
    for key, value in job.items():
        section, _, name = key.rpartition(".")
        if value is not None:
            sections.setdefault(section or "inputs", {})[name] = value
    return sections
