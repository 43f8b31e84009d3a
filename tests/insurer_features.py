"""One tiny insurer, and every feature of reserves as a small change to it, in the form of `tests/features.py`."""

import copy

from tests.features import Feature, in_sections, rows

PLAIN = {
    "reserves": {
        "reserve_id": ["x", "y"],
        "initial_reserve": [3.0, 5.0],
        "premium_rate": [4.0, 9.0],
        "claim_rate": [2.0, 3.0],
        "claim_distribution": "exponential",
        "claim_mean": [1.0, 2.0],
    },
    "measures.levels": [0.95],
}
AMOUNTS = {
    "reserves": ("initial_reserve", "premium_rate", "claim_mean", "claim_scale"),
    "claims": ("amount",),
    "treaties": ("retention", "limit", "cost_rate"),
}
"""The columns in money."""


def treaty(kind, **terms):
    def add(job):
        job.setdefault("treaties", []).append({"reserve_id": "x", "treaty_id": kind, "treaty": kind} | terms)

    return Feature("book", rewrite=add)


def with_shocks(job):
    amounts = [name for table, names in AMOUNTS.items() for name in names if has_cells(job.get(table, ()), name)]
    job["scenarios"] = [
        *rows(scenario="neutral", target=["claim_rate", "horizon.years"], operation="scale", value=1),
        *rows(scenario="double", target=amounts, operation="scale", value=2),
    ]


def has_cells(table, name):
    return any(row.get(name) is not None for row in table)


def beside_a_bad_reserve(job):
    job["reserves"].append(job["reserves"][1] | {"reserve_id": "bad", "claim_rate": -1.0})
    if has_cells(job["reserves"], "company_id"):
        job["reserves"][-1]["company_id"] = "bad"


def beside_a_loan(job):
    job["obligors"] = [{"obligor_id": "a", "exposure": 1.0, "lgd": 0.5, "model": "reserve"} | job["reserves"][0]]
    job["obligors"][0].pop("company_id", None)
    job.setdefault("dependence", {"copula": "independent"})


def first_line(law, **cells):
    others = {"claim_distribution": [law, "exponential"], "claim_mean": [None, 2.0]}
    return others | {name: [cell, None] for name, cell in cells.items()}


COMPANY = {"measures.companies": True, "dependence": {"copula": "clayton", "theta": 1.0}}
FEATURES = {
    "observed claims": Feature(
        "book", {"claims": rows(reserve_id="x", amount=[0.0, 1.0, 2.5])}, first_line("empirical")
    ),
    "heavy tail": Feature("book", columns=first_line("generalized_pareto", claim_shape=0.3, claim_scale=0.7)),
    "random rate": Feature("book", columns={"claim_rate_cv": [0.0, 0.3]}),
    "excess of loss": treaty("excess_of_loss", retention=1.5, limit=4.0, cost_rate=0.5),
    "quota share": treaty("quota_share", share=0.25, cost_rate=0.5),
    "stop loss": treaty("stop_loss", retention=2.0, limit=2.0, share=0.5),
    "diffusion": Feature("method", columns={"method": "diffusion"}),
    "companies": Feature("table", COMPANY, {"company_id": "c"}, adds="company_risk"),
    "distribution": Feature("table", {"output.claims_distribution": True}, adds="claims_distribution"),
    "loan": Feature("table", rewrite=beside_a_loan, adds="summary"),
    "scenarios": Feature("wording", rewrite=with_shocks),
    "rejection": Feature("wording", {"output.on_error": "reject"}, rewrite=beside_a_bad_reserve),
}
CHOICES = [{"observed claims", "heavy tail"}]
"""No job can have two features of one choice. No other pair is refused."""


def job_with(*names):
    """The plain job with these features, as `riskbatch.run` takes it but with its inputs as lists of rows."""
    job, features = copy.deepcopy(PLAIN), [feature for name, feature in FEATURES.items() if name in names]
    for feature in features:
        job |= copy.deepcopy(feature.keys)
        job["reserves"] |= feature.columns
    job["reserves"] = rows(**job["reserves"])
    for feature in features:
        if feature.rewrite:
            feature.rewrite(job)
    return in_sections(job)
