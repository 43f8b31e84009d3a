"""The ISDA standard contract on one core: 10,000 curves beside QuantLib, and `strip` beside its default convention.

Each curve has six par spreads of its own. riskbatch's time is the whole run, Parquet to Parquet, which prices all six
swaps and the risk of the book as well. QuantLib's is its loop that bootstraps a curve and prices one swap on it.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import riskbatch
from benchmarks import books
from benchmarks.peers.environments import ask
from benchmarks.row import Line, Options, Row, Target
from benchmarks.sides import Job, largest_gap, run_here

DATE, RECOVERY, COUPON = "2026-10-07", 0.4, 0.01
MONTHS = np.array([6, 12, 36, 60, 84, 120])
DAYS = np.array([30, 91, 182, 365, 730, 1096, 1826, 2557, 3653, 5479])
FACTORS = np.exp(-DAYS / 365 * (0.025 + 0.004 * np.log1p(DAYS / 365)))
ISDA = {"pricing": {"convention": "isda"}}
AGREEMENT = 5e-5
"""QuantLib puts its knots a day or more after the maturities, which moves the upfronts of sloping curves."""


def write_table(path: Path, **columns: Any) -> str:
    """Writes the columns as Parquet, and returns the path."""
    pq.write_table(pa.table(columns), path)
    return str(path)


def measure_curves(options: Options) -> Iterator[Line]:
    """The line of the bootstrap and upfronts, beside QuantLib."""
    names, random = options.scaled(10_000), np.random.default_rng(4)
    spreads = random.lognormal(-4.6, 0.7, (names, 1)) * (MONTHS / 60) ** random.uniform(0, 0.25, (names, 1))
    fixed = {"exposure": 1.0, "recovery": RECOVERY, "cds_coupon": COUPON}
    columns = {name: np.full(names, value) for name, value in fixed.items()}
    columns |= {f"cds_spread_{months}m": own for months, own in zip(MONTHS, spreads.T, strict=True)}
    inputs = {
        "obligors": books.write_portfolio(options.folder / "quotes.parquet", columns),
        "discount_curve": write_table(options.folder / "curve.parquet", time=DAYS / 365, discount_factor=FACTORS),
    }
    job = ISDA | {"inputs": inputs, "market": {"date": DATE}, "dependence": {"copula": "independent"}}
    run_here(job, options, 1)
    ours = run_here(job, options, 5)
    request = {"date": DATE, "recovery": RECOVERY, "coupon": COUPON, "months": MONTHS, "days": DAYS, "factors": FACTORS}
    seconds, theirs = ask("quantlib", request | {"workload": "cds", "spreads": spreads, "cpu": options.cpu})
    gap = np.abs(ours.results["cds_prices"]["upfront"].to_numpy()[len(MONTHS) - 1 :: len(MONTHS)] - theirs).max()
    yield Line("cds_curves", ours.seconds, seconds, Target(10), f"upfronts differ by {gap:.0e}", gap <= AGREEMENT)


def as_standard(job: Job, options: Options, step: float) -> Job:
    """On the eve of September's roll, a tenor of 5.25 years is 1,827 days, in 21 periods. The horizon has 1,827 too."""
    ids = [f"t{number}" for number in range(len(books.CUTS) - 1)]
    terms = {"attachment": books.CUTS[:-1], "detachment": books.CUTS[1:], "maturity": [5.25] * len(ids)}
    tranches = write_table(options.folder / "standard.parquet", tranche_id=ids, **terms)
    return (job | ISDA) | {
        "inputs": job["inputs"] | {"tranches": tranches},
        "market": job["market"] | {"date": "2026-09-19"},
        "horizon": {"years": 1827 / 365, "step": step},
    }


def measure_strip(options: Options) -> Iterator[Line]:
    """The lines of `strip` as standard contracts, with risk at the horizon and quarterly."""
    portfolios = options.scaled(2000)
    riskbatch.run(as_standard(books.strip_job(options.folder, 2), options, 0.25))
    job = books.strip_job(options.folder, portfolios)
    plain = run_here(job, options)
    for name, step, risk in (
        ("strip_isda", 1827 / 365, "at the horizon"),
        ("strip_isda_quarters", 0.2503, "quarterly"),
    ):
        standard = run_here(as_standard(job, options, step), options)
        gap = largest_gap(standard.results["tranche_prices"], plain.results["tranche_prices"], "protection_leg")
        note = f"with risk {risk}; protection legs differ by {gap:.0e}"
        seconds = standard.seconds / portfolios, plain.seconds / portfolios
        yield Line(name, *seconds, Target(1.5, at_most=True), note, gap <= 0.01)


ROWS = [
    Row("cds_curves", "10,000 standard CDS curves of six tenors, beside QuantLib's ISDA engine", measure_curves),
    Row("strip_isda", "`strip` under the standard contract, beside the default convention", measure_strip),
]
