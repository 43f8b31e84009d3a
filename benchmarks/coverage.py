"""Do the simulation's errors cover? Runs awkward books with known answers over many seeds, at default settings.

    python -m benchmarks.coverage [CASE ...] [--seeds 40] [--first-seed 0] [--paths N]

For each book it prints the share of figures within two stated errors of the exact ones, and the farthest in errors.
The status is 1 if any is beyond five, or if fewer than 92% of all shortfalls or shares are within two.
"""

import argparse
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pyarrow as pa

import riskbatch
from benchmarks.coverage_cases import CASES, Case
from benchmarks.coverage_exact import exact_figures, job_of
from riskbatch.arrays import Floats

FARTHEST, LEAST_COVERED = 5.0, 0.92
_EXACT_TO = 1e-5
"""The relative error allowed for the exact figures."""


class Scores(NamedTuple):
    """Each figure of all seeds, less the exact one, over its stated error."""

    value_at_risk: Floats
    shortfall: Floats
    contributions: Floats
    segments: Floats


class Study(NamedTuple):
    """What the seeds of one case gave. A run that warned is scored like any other."""

    scores: Scores
    warned: int
    seconds: float
    """Of CPU, for one run."""


def study(case: Case, seeds: range, paths: int | None = None) -> Study:
    """The case simulated under each seed; to the default tolerance unless `paths` is given."""
    exact, job, found, warned = exact_figures(case), job_of(case), [], 0
    start = time.process_time()
    for seed in seeds:
        method = {"name": "simulation", "seed": seed} | ({"paths": paths} if paths else {})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", riskbatch.AccuracyWarning)
            results = riskbatch.run(job | {"method": method})
        warned += bool(caught)
        found.append(
            Scores(
                _scores(results["risk"], "value_at_risk", exact.value_at_risk),
                _scores(results["risk"], "expected_shortfall", exact.shortfall),
                _scores(results["contributions"], "expected_shortfall", exact.shares.ravel()),
                _segment_scores(case, results["segments"], exact.shares) if "desk" in case.rows[0] else np.empty(0),
            )
        )
    return Study(pooled(found), warned, (time.process_time() - start) / len(seeds))


def _scores(table: pa.Table, name: str, exact: Floats) -> Floats:
    error = np.hypot(table[f"{name}_error"].to_numpy(), _EXACT_TO * exact + 1e-9)
    return np.asarray((table[name].to_numpy() - exact) / error)[~np.isnan(exact)]


def _segment_scores(case: Case, table: pa.Table, shares: Floats) -> Floats:
    desks = np.array([row["desk"] for row in case.rows])
    exact = [shares[case.levels.index(row["level"]), desks == row["segment"]].sum() for row in table.to_pylist()]
    return _scores(table, "expected_shortfall", np.array(exact))


def pooled(scores: list[Scores]) -> Scores:
    """All these scores together."""
    return Scores._make(map(np.concatenate, zip(*scores, strict=True)))


def covered(scores: Floats) -> float:
    """The share of the scores that are within two errors."""
    return float(np.mean(np.abs(scores) <= 2))


def _line(name: str, scores: Scores) -> str:
    cells = (f"{covered(own):>8.1%}{np.abs(own).max():>7.1f}" if len(own) else " " * 15 for own in scores)
    return f"{name:<18}{''.join(cells)}"


def main() -> None:
    """Prints the coverage of the cases named, and exits with status 1 if it falls short."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", help=f"all if none is named: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0, help="another one gives a study on fresh seeds")
    parser.add_argument("--paths", type=int, help="a fixed number of paths in place of the default tolerance")
    arguments, found = parser.parse_args(), []
    if unknown := [name for name in arguments.cases if name not in CASES]:
        parser.error(f"no case is called {', '.join(unknown)}; choose from {', '.join(CASES)}")
    print(f"{'':<18}{'VaR':>15}{'shortfall':>15}{'contributions':>15}{'segments':>15}{'warned':>8}{'seconds':>9}")
    for name in arguments.cases or CASES:
        # Each case has seeds of its own, so that their scores are independent.
        first = arguments.first_seed + 10_000 * list(CASES).index(name)
        scores, warned, seconds = study(CASES[name], range(first, first + arguments.seeds), arguments.paths)
        found.append(scores)
        print(f"{_line(name, scores)}{warned:>8}{seconds:>9.2f}", flush=True)
    total = pooled(found)
    print(_line("all", total))
    print(f"{'figures':<18}{''.join(f'{len(own):>15,}' for own in total)}")
    is_far = np.abs(np.concatenate(total)).max() > FARTHEST
    sys.exit(bool(is_far or min(covered(own) for own in total[1:] if len(own)) < LEAST_COVERED))


if __name__ == "__main__":
    main()
