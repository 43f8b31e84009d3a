"""200 compound Poisson lognormal reserves at 99.5% on one core, gross and net, beside the `aggregate` package.

They have 5 to 500 claims a year, with a coefficient of variation of 0.5 to 3. Net, each has an excess-of-loss layer
from the 95% quantile of a claim to six times that, and 90% of a stop loss of one standard deviation of the gross sum,
from half of one above its mean. riskbatch's time is a whole run, Parquet to Parquet, which also gives ruin and the
required reserve and, net, the gross figures, the recoveries and the distribution. `aggregate` builds each law at its
default settings, and gives the value at risk and the shortfall.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import ndtri

from benchmarks.peers.environments import ask
from benchmarks.row import Line, Options, Row, Target
from benchmarks.sides import Job, run_here
from riskbatch.arrays import Floats

LEVEL, CLAIM_MEAN = 0.995, 1000.0
AGREEMENT = 0.02
"""The peer's default grid is coarse."""
FIGURES = ("claims_value_at_risk", "claims_expected_shortfall")


def terms(count: int) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """By reserve, the numbers of its claims and those of its treaties."""
    random = np.random.default_rng(20)
    rate, cv = np.exp(random.uniform(np.log(5), np.log(500), count)), random.uniform(0.5, 3, count)
    log_std, spread = np.sqrt(np.log1p(cv**2)), CLAIM_MEAN * np.sqrt(rate * (1 + cv**2))
    retention = CLAIM_MEAN * np.exp(log_std * (ndtri(0.95) - log_std / 2))
    claims = {"claim_rate": rate, "claim_mean": np.full(count, CLAIM_MEAN), "claim_cv": cv}
    layers = {"retention": retention, "limit": 5 * retention, "stop_share": np.full(count, 0.9)}
    return claims, layers | {"stop_retention": rate * CLAIM_MEAN + spread / 2, "stop_limit": spread}


def jobs(claims: dict[str, Floats], treaties: dict[str, Floats], options: Options) -> tuple[Job, Job]:
    """The gross job and the net one, with their files written."""
    count, expected = len(claims["claim_rate"]), claims["claim_rate"] * CLAIM_MEAN
    ids = [f"r{row:04d}" for row in range(count)]
    tables = {
        "reserves": {
            "reserve_id": ids,
            "initial_reserve": 2 * treaties["stop_limit"],
            "premium_rate": 1.3 * expected,
            "claim_rate": claims["claim_rate"],
            "claim_distribution": ["lognormal"] * count,
            "claim_mean": claims["claim_mean"],
            "claim_std": CLAIM_MEAN * claims["claim_cv"],
        },
        "treaties": {
            "reserve_id": 2 * ids,
            "treaty_id": np.repeat(["layer", "stop"], count),
            "treaty": np.repeat(["excess_of_loss", "stop_loss"], count),
            "retention": np.append(treaties["retention"], treaties["stop_retention"]),
            "limit": np.append(treaties["limit"], treaties["stop_limit"]),
            "share": np.append(np.ones(count), treaties["stop_share"]),
            "cost_rate": np.append(0.1 * expected, 0.02 * expected),
        },
    }
    paths = {name: str(options.folder / f"{name}.parquet") for name in tables}
    for name, columns in tables.items():
        pq.write_table(pa.table(columns), paths[name])
    measures = {"measures": {"levels": [LEVEL]}}
    return {"inputs": {"reserves": paths["reserves"]}} | measures, {"inputs": paths} | measures


def measure(options: Options) -> Iterator[Line]:
    """The lines of the gross and of the net reserves."""
    claims, treaties = terms(options.scaled(200))
    sides = zip(("gross", "net"), jobs(claims, treaties, options), (claims, claims | treaties), strict=True)
    for name, job, numbers in sides:
        run_here(job, options, 1)
        seconds, results = run_here(job, options)
        request = {"reserves": pa.table(numbers).to_pylist(), "level": LEVEL, "cpu": options.cpu}
        their_seconds, theirs = ask("aggregate", request)
        ours = np.column_stack([results["reserve_risk"][figure].to_numpy() for figure in FIGURES])
        errors = np.column_stack([results["reserve_risk"][f"{figure}_error"].to_numpy() for figure in FIGURES])
        gaps = np.abs(theirs / ours - 1)
        note = (
            f"VaR and shortfall differ by {np.median(gaps):.0e} in the median and {gaps.max():.0e} at most; "
            f"our largest stated error is {(errors / ours).max():.0e}"
        )
        yield Line(f"reserves {name}", seconds, their_seconds, Target(10), note, bool(gaps.max() < AGREEMENT))


ROWS = [Row("reserves", "200 lognormal reserves, gross and net of reinsurance, beside `aggregate`", measure)]
