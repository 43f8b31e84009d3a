"""Sensitivities by brute force: one more portfolio, priced in full, for each name and move."""

import math

import numpy as np

import riskbatch
from tests.reference_cases import as_table

FIGURES = ("spread_delta", "jump_to_default", "correlation_delta")
RATE, STEP, YEARS = 0.03, 1.0, 2.0
TRANCHES = [
    {"tranche_id": "a", "attachment": 0.0, "detachment": 0.08, "running_spread": 0.05},
    {"tranche_id": "b", "attachment": 0.08, "detachment": 0.21, "running_spread": 0.03},
    {"tranche_id": "c", "attachment": 0.21, "detachment": 0.6, "running_spread": 0.02, "maturity": 1.0},
    {"tranche_id": "d", "attachment": 0.6, "detachment": 1.0, "running_spread": 0.01},
]
GAUSSIAN = {"copula": "gaussian", "correlation": 0.3}


def job(obligors, dependence=GAUSSIAN, tranches=TRANCHES, **sections):
    return {
        "inputs": {"obligors": as_table(obligors), "tranches": as_table(tranches)},
        "horizon": {"years": YEARS, "step": STEP},
        "market": {"rate": RATE, "date": "2026-03-20"},
        "pricing": {"convention": "period_end"},
        "measures": {"sensitivities": True, "levels": [0.5]},
        "output": {"distributions": "none"},
        "dependence": dependence,
    } | sections


def swept(whole_job):
    """The figures and their errors, each by figure, tranche and name."""
    table = riskbatch.run(whole_job)["sensitivities"].sort_by(
        [("tranche_id", "ascending"), ("obligor_id", "ascending")]
    )
    shape = (len(FIGURES), whole_job["inputs"]["tranches"].num_rows, -1)
    return [np.reshape([table[name + end].to_numpy() for name in FIGURES], shape) for end in ("", "_error")]


def moved_rows(row, dependence):
    """One name of the row after each move; None where the move is not defined."""
    one = row | {"count": 1, "obligor_id": "moved"}
    wider = one | {name: value + 1e-4 for name, value in row.items() if name.startswith("cds_spread")}
    if "hazard_rate" in row:
        wider = one | {"hazard_rate": row["hazard_rate"] + 1e-4 / row["lgd"]} if row["lgd"] else None
    gone = {name: one[name] for name in ("obligor_id", "exposure", "lgd")} | {"pd": 1.0}
    correlation = row.get("correlation", dependence.get("correlation", 1))
    return wider, gone, one | {"correlation": correlation + 0.01} if correlation <= 0.98 else None


def repriced(obligors, dependence=GAUSSIAN, tolerance=1e-8, **sections):
    """By figure, tranche and name, from the prices of `job`."""
    books = {"base": obligors}
    for place, row in enumerate(obligors):
        rest = [
            *obligors[:place],
            *obligors[place + 1 :],
            *[row | {"count": row.get("count", 1) - 1}] * ("count" in row),
        ]
        books |= {f"{move} {place}": [*rest, one] for move, one in enumerate(moved_rows(row, dependence)) if one}
    rows = [row | {"portfolio_id": name} for name, own in books.items() for row in own]
    settings = sections | {"measures": {"levels": [1e-6]}, "method": {"tolerance": tolerance}}
    prices = riskbatch.run(job(rows, dependence, **settings))["tranche_prices"].to_pylist()
    upfronts = {(row["portfolio_id"], row["tranche_id"]): row["upfront"] for row in prices}
    changes = np.empty((len(FIGURES), len(TRANCHES), len(obligors)))
    exposure = sum(row["exposure"] * row.get("count", 1) for row in obligors)
    for move, at, place in np.ndindex(changes.shape):
        tranche, row = TRANCHES[at], obligors[place]
        name, bottom, top = tranche["tranche_id"], tranche["attachment"], tranche["detachment"]
        changes[move, at, place] = upfronts.get((f"{move} {place}", name), np.nan) - upfronts["base", name]
        if FIGURES[move] == "jump_to_default":  # A certain default is paid at the first date, and a jump at once.
            lost = np.clip((row["exposure"] * row["lgd"] / exposure - bottom) / (top - bottom), 0, 1)
            changes[move, at, place] -= lost * math.expm1(-RATE * STEP)
    return changes
