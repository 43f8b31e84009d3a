"""The `migration` and `loadings` workloads: the 99.9% shortfall of 10,000 names beside NumPy, measured as `tail` is."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import ndtri

from benchmarks import rated_books
from benchmarks.books import RATE, ordinary_names, write_portfolio
from benchmarks.row import Line, Options, Row, Target
from benchmarks.rows import tail
from benchmarks.rows.tail import CORRELATION, LEVEL, NAMES, NUMPY_PATHS_AT_ONCE, SECTOR_CORRELATION, SECTORS
from riskbatch.arrays import Floats

FACTORS, WEIGHTS_A_NAME = 50, 3
RATING_MIX = (0.02, 0.08, 0.25, 0.33, 0.18, 0.11, 0.03)
TARGET = Target(2000, tuned=10_000)


def _saved(folder: Path, name: str, table: pa.Table) -> str:
    pq.write_table(table, folder / f"{name}.parquet")
    return str(folder / f"{name}.parquet")


def _job(inputs: dict[str, str], **measures: str) -> dict[str, Any]:
    dependence = {"copula": "gaussian", "correlation": CORRELATION, "sector_correlation": SECTOR_CORRELATION}
    return {"inputs": inputs, "dependence": dependence, "measures": {"levels": [LEVEL], **measures}}


def _factors(stream: np.random.Generator, count: int) -> Floats:
    common, own = (stream.standard_normal((NUMPY_PATHS_AT_ONCE, size), np.float32) for size in (1, count))
    return np.asarray(math.sqrt(SECTOR_CORRELATION) * common + math.sqrt(1 - SECTOR_CORRELATION) * own)


def migration(options: Options) -> Iterator[Line]:
    """Bonds with yearly coupons, due in 2 to 10 years, valued from a flat spread for each rating."""
    stream, names, folder = np.random.default_rng(0), ordinary_names(NAMES), options.folder
    rating, maturity = stream.choice(len(RATING_MIX), NAMES, p=RATING_MIX), stream.integers(2, 11, NAMES)
    exposure, lgd, coupon = names["exposure"], names["lgd"], RATE + rated_books.SPREADS[rating]
    columns = {
        "exposure": exposure,
        "lgd": lgd,
        "rating": np.array(rated_books.RATINGS)[rating],
        "sector": [f"s{number * SECTORS // NAMES}" for number in range(NAMES)],
        "maturity": 1.0 * maturity,
        "interest_rate": coupon,
        "payments_per_year": np.ones(NAMES, np.int64),
    }
    inputs = {
        "obligors": write_portfolio(folder / "book.parquet", columns),
        "transitions": _saved(folder, "transitions", rated_books.transitions()),
        "rating_curves": _saved(folder, "curves", rated_books.flat_curves()),
    }
    discount = np.exp(-np.outer(np.arange(10), RATE + rated_books.SPREADS))
    prices = coupon[:, None] * discount.cumsum(axis=0)[maturity - 1] + discount[maturity - 1]
    losses = exposure[:, None] * (prices[np.arange(NAMES), rating, None] - np.column_stack([prices, 1 - lgd]))
    steps, noise = np.diff(losses, axis=1).T.astype(np.float32, order="C"), math.sqrt(1 - CORRELATION)
    at_or_below = rated_books.TRANSITIONS[:, ::-1].cumsum(axis=1)[:, -2::-1].clip(0, 1)
    cuts, best = (ndtri(at_or_below)[rating].T / noise).astype(np.float32, order="C"), losses[:, 0].sum()

    def draw(stream: np.random.Generator) -> Floats:
        latents = stream.standard_normal((NUMPY_PATHS_AT_ONCE, SECTORS, NAMES // SECTORS), np.float32)
        latents += math.sqrt(CORRELATION) / noise * _factors(stream, SECTORS)[:, :, None]
        by_name = latents.reshape(-1, NAMES)
        return np.asarray(best + sum((by_name <= cut) @ step for cut, step in zip(cuts, steps, strict=True)))

    job = _job(inputs, loss="migration") | {"market": {"rate": RATE}}
    with warnings.catch_warnings():
        # Long bonds rated CCC are worth less than a high recovery.
        warnings.filterwarnings("ignore", ".*worth more in a worse rating")
        line = tail.beside_numpy("migration", job, draw, TARGET, options)
    yield line


def loadings(options: Options) -> Iterator[Line]:
    """The names of `tail`, each with weights between 0.1 and 1 on three factors of its own choice."""
    stream, (pds, exposures), folder = np.random.default_rng(1), tail.book(), options.folder
    factor = stream.random((NAMES, FACTORS)).argsort(axis=1)[:, :WEIGHTS_A_NAME]
    weight, name = stream.uniform(0.1, 1, factor.shape), np.arange(NAMES).repeat(WEIGHTS_A_NAME)
    table = {
        "obligor_id": [f"n{number:05}" for number in name],
        "factor": [f"f{number:02}" for number in factor.ravel()],
        "weight": weight.ravel(),
    }
    inputs = {
        "obligors": write_portfolio(folder / "book.parquet", {"exposure": exposures, "pd": pds, "lgd": np.ones(NAMES)}),
        "loadings": _saved(folder, "loadings", pa.table(table)),
    }
    variance = SECTOR_CORRELATION * weight.sum(axis=1) ** 2 + (1 - SECTOR_CORRELATION) * (weight**2).sum(axis=1)
    slopes, noise = np.zeros((FACTORS, NAMES), np.float32), math.sqrt(1 - CORRELATION)
    slopes[factor.ravel(), name] = (weight * np.sqrt(CORRELATION / variance)[:, None] / noise).ravel()
    thresholds, amounts = (ndtri(pds) / noise).astype(np.float32), exposures.astype(np.float32)

    def draw(stream: np.random.Generator) -> Floats:
        latents = stream.standard_normal((NUMPY_PATHS_AT_ONCE, NAMES), np.float32)
        latents += _factors(stream, FACTORS) @ slopes
        return np.asarray((latents <= thresholds) @ amounts)

    yield tail.beside_numpy("loadings", _job(inputs), draw, TARGET, options)


ROWS = [
    Row("migration", "the simulated loss of value of 10,000 bonds in 10 sectors, beside NumPy", migration),
    Row("loadings", "`tail` with each name's own three weights on 50 factors, beside NumPy", loadings),
]
