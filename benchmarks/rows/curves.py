"""The `curves` workload: exit curves of firms with two barriers at 20 dates, beside the same methods in NumPy.

NumPy is timed on arrays in memory, and riskbatch three ways. "curves" is the same work in memory. "run" reads the
firms from Parquet, validates them, computes their curves and the risk of one independent large pool of them at each
date, and writes that to Parquet. "run, writing" also writes every curve; those are compared with NumPy's.
Short work is repeated, on both sides.
"""

import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import riskbatch
from benchmarks.peers import curves_numpy
from benchmarks.row import Line, Options, Row, Target
from benchmarks.timing import best_timed
from riskbatch.arrays import Floats
from riskbatch.models.catalogue import all_models
from riskbatch.models.curves import model_curves
from riskbatch.models.model import Context

OBLIGORS = {"black_cox": 100_000, "cir_clock": 10_000, "kou": 10_000}
DATES = np.arange(1, 21) / 4
AGREEMENT = 1e-9
FIRM_RANGES = {
    "default_barrier": (30, 85),
    "prepay_barrier": (120, 250),
    "drift": (-0.02, 0.1),
    "volatility": (0.12, 0.45),
}
MODEL_RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "black_cox": {},
    "cir_clock": {
        "clock_start": (0.5, 1.5),
        "clock_reversion": (0.5, 3),
        "clock_level": (0.5, 1.5),
        "clock_volatility": (0.3, 1.5),
    },
    "kou": {
        "jump_rate": (0.1, 3),
        "jump_up_probability": (0.2, 0.6),
        "jump_up_mean": (0.03, 0.15),
        "jump_down_mean": (0.05, 0.3),
    },
}


class Timing(NamedTuple):
    """Seconds, and the largest difference between the two sides' probabilities."""

    numpy: float
    curves: float
    run: float
    run_writing: float
    difference: float


def firms(model: str, count: int) -> dict[str, Floats]:
    """The model's columns for `count` seeded firms."""
    rng = np.random.default_rng(0)
    drawn = {name: rng.uniform(low, high, count) for name, (low, high) in (FIRM_RANGES | MODEL_RANGES[model]).items()}
    return {"asset_value": np.full(count, 100.0), "barrier_growth": np.zeros(count), **drawn}


def job_for(model: str, columns: dict[str, Floats], folder: Path) -> dict[str, Any]:
    """A job of these firms in which little but their curves is computed."""
    count = len(columns["asset_value"])
    loans = {"obligor_id": [f"n{row:07}" for row in range(count)], "exposure": np.ones(count), "lgd": [0.6] * count}
    pq.write_table(pa.table({**loans, "model": [model] * count, **columns}), folder / "obligors.parquet")
    return {
        "inputs": {"obligors": str(folder / "obligors.parquet")},
        "horizon": {"years": DATES[-1], "step": DATES[0]},
        "dependence": {"copula": "independent"},
        "method": {"name": "large_pool"},
        "output": {"distributions": "none"},
    }


def time_model(model: str, count: int, clock: Callable[[], float]) -> Timing:
    """The seconds of both sides for `count` firms, and the largest difference between their curves."""

    def timed(work: Callable[[], Any]) -> tuple[float, Any]:
        return best_timed(work, 5, clock)

    columns, times = firms(model, count), np.broadcast_to(DATES, (count, len(DATES)))
    with tempfile.TemporaryDirectory() as name:
        job = job_for(model, columns, Path(name))
        run, _ = timed(lambda: riskbatch.run(job, out=tempfile.mkdtemp(dir=name), workers=0))
        job["output"]["exit_curves"] = True
        run_writing, results = timed(lambda: riskbatch.run(job, out=tempfile.mkdtemp(dir=name), workers=0))
        written = results["exit_curves"].sort_by([("obligor_id", "ascending"), ("time", "ascending")])
    curves, _ = timed(lambda: model_curves(all_models()[model], columns, times, Context()))
    numpy, expected = timed(lambda: curves_numpy.exit_curves(model, columns, DATES))
    found = [written[f"{side}_probability"].to_numpy().reshape(times.shape) for side in ("default", "prepay")]
    return Timing(numpy, curves, run, run_writing, float(np.abs(np.subtract(found, expected)).max()))


def measure(options: Options) -> Iterator[Line]:
    """A line for each model."""
    for model, count in OBLIGORS.items():
        time_model(model, 50, options.clock)  # compiles and imports
        timing = time_model(model, options.scaled(count), options.clock)
        alone, writing = timing.numpy / timing.curves, timing.numpy / timing.run_writing
        note = f"curves differ by {timing.difference:.0e}; alone they are {alone:.1f}x, and written {writing:.1f}x"
        yield Line(f"curves: {model}", timing.run, timing.numpy, Target(3), note, timing.difference <= AGREEMENT)


ROWS = [Row("curves", "exit curves of three models with two barriers, beside NumPy", measure)]
