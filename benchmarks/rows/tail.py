"""The `tail` workload: the 99.9% shortfall of 10,000 names in 10 sectors, on one core, beside vectorised NumPy.

riskbatch's time is the whole run, Parquet to Parquet, and its error is the one that it reports, averaged over
several seeds. NumPy draws every name on every path. It would need hours for the same error, so its time a path is
multiplied by the paths needed. Their number comes from the variance of one plain path, which is read off
riskbatch's loss distribution: NumPy's own few tail paths estimate it only roughly. Both are in CPU time.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import ndtri

import riskbatch
from benchmarks.row import Line, Options, Row, Target
from riskbatch.arrays import Floats

NAMES, SECTORS, CORRELATION, SECTOR_CORRELATION, LEVEL = 10_000, 10, 0.2, 0.5, 0.999
PATHS, NUMPY_PATHS, NUMPY_PATHS_AT_ONCE, SEEDS = 131_072, 500_000, 20, 5
AGREEMENT_IN_ERRORS = 5
Draw = Callable[[np.random.Generator], Floats]
"""Gives the losses of a few plain paths."""


class Measurement(NamedTuple):
    """CPU seconds, and the expected shortfall with its standard error, in money."""

    seconds: float
    shortfall: float
    error: float


def book() -> tuple[Floats, Floats]:
    """PDs and exposures. The names are in order of sector."""
    stream = np.random.default_rng(0)
    return np.exp(stream.normal(-5, 1.1, NAMES)).clip(max=1), np.exp(stream.normal(0, 1, NAMES))


def tail_job(folder: Path) -> dict[str, Any]:
    """Writes the book, and returns its job."""
    pds, exposures = book()
    columns = {
        "obligor_id": [f"n{number:05}" for number in range(NAMES)],
        "sector": [f"s{number * SECTORS // NAMES}" for number in range(NAMES)],
    }
    pq.write_table(pa.table(columns | {"pd": pds, "exposure": exposures, "lgd": np.ones(NAMES)}), folder / "b.parquet")
    return {
        "inputs": {"obligors": str(folder / "b.parquet")},
        "dependence": {"copula": "gaussian", "correlation": CORRELATION, "sector_correlation": SECTOR_CORRELATION},
        "measures": {"levels": [LEVEL]},
    }


def with_riskbatch(job: dict[str, Any], out: Path, paths: int, seed: int) -> Measurement:
    """One run of the job with so many paths."""
    start = time.process_time()
    risk = riskbatch.run(job | {"method": {"paths": paths, "seed": seed}}, out=out, workers=0)["risk"].to_pylist()[0]
    return Measurement(time.process_time() - start, risk["expected_shortfall"], risk["expected_shortfall_error"])


def plain_error(out: Path, paths: int) -> float:
    """The standard error that so many plain paths have under the law of a finished run."""
    results = riskbatch.load(out)
    loss, probability = (results["loss_distribution"][name].to_numpy() for name in ("loss", "probability"))
    excess = np.maximum(loss - results["risk"]["value_at_risk"][0].as_py(), 0) / (1 - LEVEL)
    return math.sqrt((excess**2 @ probability - (excess @ probability) ** 2) / paths)


def numpy_draw() -> Draw:
    """In single precision and in pieces that fit the cache, which is the fastest plain form."""
    pds, exposures = (values.astype(np.float32) for values in book())
    noise = math.sqrt(1 - CORRELATION)
    thresholds = (ndtri(pds) / noise).astype(np.float32).reshape(SECTORS, -1)

    def draw(stream: np.random.Generator) -> Floats:
        factors = math.sqrt(SECTOR_CORRELATION) * stream.standard_normal((NUMPY_PATHS_AT_ONCE, 1, 1))
        factors = factors + math.sqrt(1 - SECTOR_CORRELATION) * stream.standard_normal((len(factors), SECTORS, 1))
        latents = stream.standard_normal((len(factors), *thresholds.shape), np.float32)
        latents += (math.sqrt(CORRELATION) / noise * factors).astype(np.float32)
        return np.asarray((latents <= thresholds).reshape(len(factors), NAMES) @ exposures)

    return draw


def with_numpy(draw: Draw, paths: int) -> Measurement:
    """Plain sampling of at least so many paths."""
    stream, start = np.random.Generator(np.random.SFC64(0)), time.process_time()
    losses = [draw(stream) for _ in range(math.ceil(paths / NUMPY_PATHS_AT_ONCE))]
    loss = np.concatenate(losses).astype(np.float64)
    value_at_risk = np.quantile(loss, LEVEL, method="inverted_cdf")
    terms = value_at_risk + np.maximum(loss - value_at_risk, 0) / (1 - LEVEL)
    return Measurement(time.process_time() - start, terms.mean(), terms.std() / math.sqrt(len(terms)))


def beside_numpy(name: str, job: dict[str, Any], draw: Draw, target: Target, options: Options) -> Line:
    """The job's time, and that which `draw` would need for the same error."""
    folder, paths, numpy_paths = (
        options.folder,
        options.scaled(PATHS, 2048),
        options.scaled(NUMPY_PATHS, 10_000),
    )
    with warnings.catch_warnings(action="ignore", category=riskbatch.AccuracyWarning):
        with_riskbatch(job, folder / "warm-up", 2048, 0)
    runs = [with_riskbatch(job, folder / f"seed-{seed}", paths, seed) for seed in range(SEEDS)]
    seconds, shortfalls, errors = np.transpose(runs)
    error, plain = math.sqrt(np.mean(errors**2)), plain_error(folder / "seed-0", numpy_paths)
    peer = with_numpy(draw, numpy_paths)
    apart = abs(peer.shortfall - shortfalls.mean()) / plain
    note = f"error {error:.2f}, seeds scatter by {shortfalls.std(ddof=1):.2f}; NumPy is {apart:.1f} of its errors away"
    to_our_error = peer.seconds * (plain / error) ** 2
    return Line(name, float(np.median(seconds)), to_our_error, target, note, apart <= AGREEMENT_IN_ERRORS)


def measure(options: Options) -> Iterator[Line]:
    """The line of the time to the same error."""
    yield beside_numpy("tail", tail_job(options.folder), numpy_draw(), Target(15_000, tuned=50_000), options)


ROWS = [Row("tail", "the simulated tail of 10,000 names in 10 sectors, beside NumPy", measure)]
