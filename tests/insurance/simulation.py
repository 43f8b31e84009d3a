"""Claims drawn one by one and put through the treaties as their definition reads."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats


class Years(NamedTuple):
    """By path: the deepest deficit, the gross and the net sum, and by treaty id the recoveries."""

    deepest: np.ndarray
    gross: np.ndarray
    net: np.ndarray
    recoveries: dict


def draw_claims(rng, reserve, amounts, size):
    law, mean, std = reserve["claim_distribution"], reserve.get("claim_mean"), reserve.get("claim_std")
    if law == "empirical":
        return rng.choice(np.asarray(amounts, dtype=float), size)
    if law == "exponential":
        return rng.exponential(mean, size)
    if law == "gamma":
        return rng.gamma((mean / std) ** 2, std**2 / mean, size)
    if law == "lognormal":
        variance = math.log1p((std / mean) ** 2)
        return rng.lognormal(math.log(mean) - variance / 2, math.sqrt(variance), size)
    location = reserve.get("claim_location", 0.0)
    return stats.genpareto.isf(1 - rng.random(size), reserve["claim_shape"], location, reserve["claim_scale"])


def after(kind, treaties, amounts, recoveries):
    """What the treaties of one kind leave of the amounts. Their payments are added to `recoveries`."""
    left = amounts
    for treaty in treaties:
        if treaty["treaty"] == kind:
            paid = treaty.get("share", 1) * np.clip(
                amounts - treaty.get("retention", 0), 0, treaty.get("limit", np.inf)
            )
            recoveries[treaty["treaty_id"]] += paid
            left = left - paid
    return left


def simulate_years(reserve, treaties=(), amounts=None, years=1.0, paths=100_000, seed=1):
    rng = np.random.default_rng(seed)
    rate, cv = reserve["claim_rate"], reserve.get("claim_rate_cv", 0)
    rates = rate * (rng.gamma(cv**-2, cv**2, paths) if cv else np.ones(paths))
    premium = reserve["premium_rate"] - sum(treaty.get("cost_rate", 0) for treaty in treaties)
    clock, gross, kept, deepest = np.zeros((4, paths))
    recoveries = {treaty["treaty_id"]: np.zeros(paths) for treaty in treaties}
    alive = np.arange(paths)
    while len(alive):
        clock[alive] += rng.exponential(size=len(alive)) / np.maximum(rates[alive], 1e-100)
        alive = alive[clock[alive] <= years]
        claims, paid = draw_claims(rng, reserve, amounts, len(alive)), dict.fromkeys(recoveries, 0.0)
        gross[alive] += claims
        kept[alive] += after("quota_share", treaties, after("excess_of_loss", treaties, claims, paid), paid)
        deepest[alive] = np.maximum(deepest[alive], kept[alive] - premium * clock[alive])
        for name, values in paid.items():
            recoveries[name][alive] += values
    return Years(deepest, gross, after("stop_loss", treaties, kept, recoveries), recoveries)
