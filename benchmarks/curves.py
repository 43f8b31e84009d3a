"""The `curves` workload: exit curves of firms with two barriers at 20 dates, beside the same methods in NumPy.

    python -m benchmarks.curves [--scale 0.1] [--model kou]

NumPy is timed on arrays in memory, and riskbatch three ways. "curves" is the same work in memory. "run" reads the
firms from Parquet, validates them, computes their curves and the risk of one independent large pool of them at each
date, and writes that to Parquet. "run, writing" also writes every curve; those are compared with NumPy's.
Work is repeated, on both sides, if it takes less than a second.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import riskbatch
from benchmarks import curves_numpy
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
    rng = np.random.default_rng(0)
    drawn = {name: rng.uniform(low, high, count) for name, (low, high) in (FIRM_RANGES | MODEL_RANGES[model]).items()}
    return {"asset_value": np.full(count, 100.0), "barrier_growth": np.zeros(count), **drawn}


def job_for(model: str, columns: dict[str, Floats], folder: Path) -> dict[str, Any]:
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


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The best of five, or one timing of work that takes over a second."""
    seconds, result = best_timed(work, 1)
    return min(seconds, best_timed(work, 4)[0]) if seconds < 1 else seconds, result


def measure(model: str, count: int) -> Timing:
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--scale", type=float, default=1.0, help="the share of the obligors to run")
    parser.add_argument("--model", action="append", choices=list(OBLIGORS), help="default: all three")
    options = parser.parse_args()
    pa.set_cpu_count(1)
    print(f"{'model':<10}{'obligors':>10}{'NumPy':>10}{'curves':>18}{'run':>18}{'run, writing':>18}{'difference':>12}")
    for model in options.model or OBLIGORS:
        count = max(1, round(OBLIGORS[model] * options.scale))
        measure(model, 50)  # compiles and imports
        numpy, *ours, difference = measure(model, count)
        cells = "".join(f"{seconds:>9.3f} s{numpy / seconds:>6.1f}x" for seconds in ours)
        print(f"{model:<10}{count:>10,}{numpy:>8.3f} s{cells}{difference:>12.1e}")
        if not difference <= AGREEMENT:
            raise SystemExit(f"{model}: the two sides differ by more than {AGREEMENT:g}")


if __name__ == "__main__":
    main()
