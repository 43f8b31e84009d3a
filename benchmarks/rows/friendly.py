"""`strip`, `law` and `lcds`: books with a common unit of loss, on one core, each beside its peer.

The peer prices the first few portfolios, and its time is the median of theirs, always by the wall.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import riskbatch
from benchmarks import books
from benchmarks.peers import paper_recursion
from benchmarks.peers.environments import ask
from benchmarks.row import Line, Options, Row, Target
from benchmarks.sides import run_here
from riskbatch.arrays import Floats
from riskbatch.portfolio import distribution

WORKLOADS = {
    "strip": (books.strip_job, 2000, Target(100, tuned=150)),
    "law": (books.law_job, 200, Target(75, tuned=120)),
    "lcds": (books.lcds_job, 200, Target(100, tuned=150)),
}
COMPARED = 10
AGREEMENT = 2e-3


def financepy(workload: str, scales: Floats, steps: int, **task: Any) -> tuple[float, Floats]:
    """FinancePy's median seconds a portfolio, and its answers by portfolio."""
    request = task | {"workload": workload, "scales": scales, "steps": steps}
    seconds, answers = zip(*ask("financepy", request), strict=True)
    return float(np.median(seconds)), np.array(answers)


def _relative_gap(found: Floats, expected: Floats) -> float:
    return float(np.abs(found / expected - 1).max())


def beside_peer(workload: str, results: Any, scales: Floats) -> tuple[float, float, str]:
    """The peer's seconds a portfolio, the relative gap between the results, and words on it."""
    if workload == "law":
        task = {"pds": books.LAW_PDS, "losses": books.LAW_LOSSES, "loadings": books.LAW_LOADINGS}
        seconds, coarse = financepy("law", scales, 50, **task)
        fine = financepy("law", scales[:2], 1000, **task)[1]
        ours = results["risk"]["expected_shortfall"].to_numpy()[2::3]
        gaps = [_relative_gap(np.array([shortfall(law) for law in laws]), ours[: len(laws)]) for laws in (coarse, fine)]
        return seconds, gaps[1], f"99.9% shortfalls differ by {gaps[0]:.0e}, and by {gaps[1]:.0e} at 1,000 steps"
    spreads = results["tranche_prices"]["par_spread"].to_numpy().reshape(-1, 6)[: len(scales)]
    if workload == "strip":
        seconds, theirs = financepy("strip", scales, 50, hazards=books.HAZARDS, cuts=books.CUTS, rate=books.RATE)
        junior, senior = _relative_gap(theirs[:, :5], spreads[:, :5]), _relative_gap(theirs[:, 5], spreads[:, 5])
        return seconds, junior, f"spreads differ by {junior:.0e}, the top one by {senior:.0e} (not amortised there)"
    paper_recursion.par_spreads(1.0)
    timings, answers = zip(*map(paper_recursion.par_spreads, scales[:3]), strict=True)
    gap = _relative_gap(np.array(answers), spreads[:3])
    return float(np.median(timings)), gap, f"spreads differ by {gap:.0e}"


def shortfall(probabilities: Floats) -> float:
    """The 99.9% expected shortfall, in units of loss, of probabilities by unit."""
    return distribution(np.arange(len(probabilities)), probabilities / probabilities.sum()).expected_shortfall(0.999)


def measure(workload: str, options: Options) -> Iterator[Line]:
    """The workload's line, in seconds a portfolio."""
    job_for, portfolios, target = WORKLOADS[workload]
    portfolios = options.scaled(portfolios, COMPARED)
    riskbatch.run(job_for(options.folder, 2))
    ours = run_here(job_for(options.folder, portfolios), options)
    peer, gap, note = beside_peer(workload, ours.results, books.scales(portfolios)[:COMPARED])
    yield Line(workload, ours.seconds / portfolios, peer, target, note, gap <= AGREEMENT)


ROWS = [
    Row("strip", "tranches on 125 equal names, beside FinancePy", partial(measure, "strip")),
    Row("law", "the loss of 1,000 names with losses of 1 to 10, beside FinancePy", partial(measure, "law")),
    Row("lcds", "`strip` with prepayment and BB1, beside the paper's recursion", partial(measure, "lcds")),
]
