"""`bespoke`, `cents`, `shares` and `fat`: lumpy books in cents, on one core, beside the first release."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from benchmarks import books
from benchmarks.row import Line, Options, Row, Target
from benchmarks.sides import Job, Tables, largest_gap, run_here, run_release

PORTFOLIOS = 200
AGREEMENT = 2e-3
"""Each side may be off by the default tolerance."""


def shares_job(folder: Path, portfolios: int) -> Job:
    """`cents` with contributions."""
    return books.cents_job(folder, portfolios) | {"measures": {"contributions": True}}


def fat_job(folder: Path, portfolios: int) -> Job:
    """`cents` under Student t with 5 degrees of freedom."""
    dependence = books.GAUSSIAN | {"copula": "student_t", "degrees_of_freedom": 5}
    return books.cents_job(folder, portfolios) | {"dependence": dependence}


def share_gap(ours: pa.Table, theirs: pa.Table) -> float:
    """The largest difference in a contribution to the shortfall, over the largest one of its portfolio and level."""
    keys = ["portfolio_id", "level"]
    order = [(key, "ascending") for key in (*keys, "obligor_id")]
    groups = len(theirs.group_by(keys).aggregate([]))
    found, expected = (
        table.sort_by(order)["expected_shortfall"].to_numpy().reshape(groups, -1) for table in (ours, theirs)
    )
    return float(np.max(np.abs(found - expected) / expected.max(axis=1, keepdims=True)))


def gaps(ours: Tables, theirs: Tables) -> dict[str, float]:
    """The largest relative difference in each kind of figure that the job has."""
    found = {
        "VaR": largest_gap(ours["risk"], theirs["risk"], "value_at_risk"),
        "shortfall": largest_gap(ours["risk"], theirs["risk"], "expected_shortfall"),
    }
    if "tranche_prices" in theirs:
        found["spreads"] = largest_gap(ours["tranche_prices"], theirs["tranche_prices"], "par_spread")
    if "contributions" in theirs:
        found["contributions"] = share_gap(ours["contributions"], theirs["contributions"])
    return found


def measure(name: str, job_for: Callable[[Path, int], Job], target: Target, options: Options) -> Iterator[Line]:
    """The job's line, in seconds a portfolio."""
    portfolios = options.scaled(PORTFOLIOS)
    warm_up, job = job_for(options.folder, 1), job_for(options.folder, portfolios)
    run_here(warm_up, options, 1)
    ours, [release] = run_here(job, options), run_release([job], warm_up, options)
    found = gaps(ours.results, release.results)
    note = "gaps: " + ", ".join(f"{figure} {gap:.0e}" for figure, gap in found.items())
    agrees = all(gap <= AGREEMENT for gap in found.values())
    yield Line(name, ours.seconds / portfolios, release.seconds / portfolios, target, note, agrees)


ROWS = [
    Row(name, f"{summary}, beside the first release", partial(measure, name, job_for, target))
    for name, summary, job_for, target in (
        ("bespoke", "tranches on 125 names in cents", books.bespoke_job, Target(5, tuned=12)),
        ("cents", "500 names in cents at one date", books.cents_job, Target(4, tuned=10)),
        ("shares", "`cents` with contributions", shares_job, Target(5, tuned=15)),
        ("fat", "`cents` under Student t with 5 degrees of freedom", fat_job, Target(5, tuned=15)),
    )
]
