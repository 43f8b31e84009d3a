"""`weak`: the time to the same error of the 99.9% shortfall on five simulated books, beside the first release.

Both sides draw the same number of paths under a few seeds. A side's error is the one that it states, or the scatter of
its seeds where that is over twice as large. The release's time is scaled to our error, as the inverse of its square.
"""

import math
import statistics
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks import books
from benchmarks.row import Line, Options, Row, Target
from benchmarks.sides import Job, Run, run_here, run_release

PATHS, FEWEST_PATHS, SEEDS, LEVEL = 131_072, 8192, 5, 0.999
SAFE_SHARES, SAFE_PD = np.array([0.08, 0.04, 0.03]), 3e-4
AGREEMENT_IN_ERRORS = 5

Book = tuple[dict[str, Any], dict[str, float]]
"""Its columns, and its settings of the copula."""


class Estimate(NamedTuple):
    """The median seconds and the error of one seed, and the mean shortfall of all."""

    seconds: float
    shortfall: float
    error: float


def in_sectors(names: int, sectors: int, sector_correlation: float, exposure_log_std: float = 1.0) -> Book:
    """Ordinary names, dealt to the sectors in turn."""
    labels = [f"s{number % sectors}" for number in range(names)]
    columns = books.ordinary_names(names, exposure_log_std) | {"sector": labels}
    return columns, {"sector_correlation": sector_correlation}


def with_safe_giants(names: int) -> Book:
    """Ordinary names with a random LGD, of which the first few are very large and very safe."""
    columns, giants = books.ordinary_names(names), len(SAFE_SHARES)
    total = columns["exposure"][giants:].sum() / (1 - SAFE_SHARES.sum())
    columns["exposure"][:giants], columns["pd"][:giants] = (total * SAFE_SHARES).round(2), SAFE_PD
    return columns | {"lgd_std": np.full(names, 0.2)}, {}


def weak_books() -> dict[str, Book]:
    """The five books, by name."""
    return {
        "two sectors": in_sectors(2000, 2, 0.0),
        "ten sectors": in_sectors(2000, 10, 0.0),
        "lumpy": in_sectors(500, 10, 0.5, exposure_log_std=2.0),
        "correlation 0.02": (books.ordinary_names(500), {"correlation": 0.02}),
        "safe giants": with_safe_giants(1000),
    }


def simulated(job: Job, paths: int, seed: int) -> Job:
    """The job with simulation as its method."""
    return job | {"method": {"name": "simulation", "paths": paths, "seed": seed}}


def estimate(runs: Sequence[Run]) -> Estimate:
    """The runs' median seconds, mean shortfall and stated error; or their scatter, if that is over twice as large."""
    rows = [row for run in runs for row in run.results["risk"].to_pylist() if row["level"] == LEVEL]
    shortfalls = [row["expected_shortfall"] for row in rows]
    stated = math.sqrt(statistics.fmean(row["expected_shortfall_error"] ** 2 for row in rows))
    scatter = statistics.stdev(shortfalls)
    seconds = statistics.median(run.seconds for run in runs)
    return Estimate(seconds, statistics.fmean(shortfalls), scatter if scatter > 2 * stated else stated)


def measure_book(name: str, book: Book, options: Options) -> Line:
    """One book's line, with the release's time scaled to our error."""
    columns, dependence = book
    job = {
        "inputs": {"obligors": books.write_portfolio(options.folder / "book.parquet", columns)},
        "dependence": books.GAUSSIAN | {"correlation": 0.2} | dependence,
    }
    warm_up = simulated(job, FEWEST_PATHS, 0)
    jobs = [simulated(job, options.scaled(PATHS, FEWEST_PATHS), seed) for seed in range(SEEDS)]
    run_here(warm_up, options, 1)
    ours = estimate([run_here(seeded, options, 1) for seeded in jobs])
    release = estimate(run_release(jobs, warm_up, options, 1))
    apart = abs(ours.shortfall - release.shortfall) / math.hypot(ours.error, release.error) * math.sqrt(SEEDS)
    note = (
        f"error {ours.error / ours.shortfall:.3%}; the release {release.error / release.shortfall:.3%} "
        f"in {release.seconds:.2f} s; the means are {apart:.1f} errors apart"
    )
    to_our_error = release.seconds * (release.error / ours.error) ** 2
    return Line(f"weak: {name}", ours.seconds, to_our_error, Target(4, tuned=15), note, apart <= AGREEMENT_IN_ERRORS)


def measure(options: Options) -> Iterator[Line]:
    """A line for each book, and one for their geometric mean."""
    lines = []
    for name, book in weak_books().items():
        lines.append(measure_book(name, book, options))
        yield lines[-1]
    ours = statistics.geometric_mean(line.seconds for line in lines)
    release = statistics.geometric_mean(line.beside_seconds for line in lines)
    yield Line("weak", ours, release, Target(30, tuned=150), "the geometric mean")


ROWS = [Row("weak", "five simulated books with many ways into the tail, beside the first release", measure)]
