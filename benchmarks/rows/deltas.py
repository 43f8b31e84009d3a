"""`deltas`: all sensitivities of `strip` portfolios, beside one more portfolio for each name and move.

The side that reprices asks for the least that a run can give: one level and no distributions.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import books
from benchmarks.row import Line, Options, Row, Target
from benchmarks.sides import Job, run_here
from riskbatch.arrays import Floats

FIGURES = ("spread_delta", "jump_to_default", "correlation_delta")
PORTFOLIOS, LGD, CORRELATION, CERTAIN_HAZARD = 20, 0.6, 0.3, 200.0
NAMES, TRANCHES = len(books.HAZARDS), len(books.CUTS) - 1
LEAN = {"output": {"distributions": "none"}, "measures": {"levels": [0.99]}}
AGREEMENT = 1e-4
TARGET = Target(15, tuned=40)


def swept_job(folder: Path, portfolios: int) -> Job:
    """`strip` with sensitivities, written to a new folder."""
    folder.mkdir()
    return books.strip_job(folder, portfolios) | LEAN | {"measures": {"levels": [0.99], "sensitivities": True}}


def repricing_job(folder: Path) -> Job:
    """The first portfolio of `strip`, and then the same with each name moved, by move and name."""
    moved, still = np.eye(NAMES), np.zeros((NAMES, NAMES))
    hazards = books.scales(1) * books.HAZARDS + np.vstack(
        [still[:1], moved * 1e-4 / LGD, moved * CERTAIN_HAZARD, still]
    )
    columns = {
        "portfolio_id": np.repeat([f"p{number:03}" for number in range(len(hazards))], NAMES),
        "obligor_id": np.tile([f"n{number:04}" for number in range(NAMES)], len(hazards)),
        "exposure": np.ones(hazards.size),
        "lgd": np.full(hazards.size, LGD),
        "hazard_rate": hazards.ravel(),
        "correlation": CORRELATION + 0.01 * np.vstack([still[:1], still, still, moved]).ravel(),
    }
    pq.write_table(pa.table(columns), folder / "moved.parquet")
    job = books.tranche_job(folder, str(folder / "moved.parquet")) | LEAN
    job["inputs"]["obligors"] = {"path": job["inputs"]["obligors"], "units": {"hazard_rate": "decimal"}}
    return job


def repriced_changes(upfronts: Floats) -> Floats:
    """By move, tranche and name, from upfronts by portfolio and tranche."""
    changes = (upfronts[1:] - upfronts[0]).reshape(len(FIGURES), NAMES, TRANCHES).swapaxes(1, 2)
    # A certain default is paid in the middle of the first quarter, and a jump at once.
    changes[1, 0] -= LGD / NAMES / books.CUTS[1] * np.expm1(-books.RATE * books.QUARTERS[0] / 2)
    return changes


def measure(options: Options) -> Iterator[Line]:
    """The lines of one portfolio alone and of one among many, each beside repricing."""
    portfolios = options.scaled(PORTFOLIOS)
    one, many = swept_job(options.folder / "one", 1), swept_job(options.folder / "many", portfolios)
    run_here(one, options, 1)
    alone, among = run_here(one, options, 5), run_here(many, options)
    repriced = run_here(repricing_job(options.folder), options)
    expected = repriced_changes(repriced.results["tranche_prices"]["upfront"].to_numpy().reshape(-1, TRANCHES))
    found = np.reshape([alone.results["sensitivities"][name].to_numpy() for name in FIGURES], expected.shape)
    gap = float((np.abs(found - expected) / np.abs(expected).max(axis=2, keepdims=True)).max())
    note = f"figures differ by {gap:.0e} of a tranche's largest"
    yield Line("deltas", alone.seconds, repriced.seconds, TARGET, note, gap <= AGREEMENT)
    yield Line(f"deltas, each of {portfolios}", among.seconds / portfolios, repriced.seconds, TARGET, "in one run")


ROWS = [Row("deltas", "all sensitivities of a `strip` portfolio, beside repricing for each name and move", measure)]
