"""The books and jobs that several benchmarks share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from riskbatch.arrays import Floats

ROW_GROUP_ROWS = 125_000
RATE = 0.03
CUTS = np.array([0, 0.03, 0.06, 0.09, 0.12, 0.22, 1])
QUARTERS = np.arange(1, 21) / 4
HAZARDS = 0.002 * 25 ** (np.arange(125) / 124)
LAW_NAMES = np.arange(1000)
LAW_PDS = 0.002 * 25 ** (LAW_NAMES / 999)
LAW_LOSSES = 1.0 + 7 * LAW_NAMES % 10
LAW_LOADINGS = 0.3 + 0.04 * (3 * LAW_NAMES % 11)
GAUSSIAN = {"copula": "gaussian", "correlation": 0.3}
BB1 = {"copula": "bb1", "alpha": 0.848, "theta": 0.243}


def scales(portfolios: int) -> Floats:
    """Each portfolio's own factor on its hazards or PDs."""
    return np.random.default_rng(0).uniform(0.5, 2, portfolios)


def write_book(path: Path, portfolios: int, scaled: Mapping[str, Floats], fixed: Mapping[str, Floats | float]) -> str:
    """Writes portfolios of the same names, each with its own multiple of the `scaled` columns. Returns the path."""
    names = len(next(iter(scaled.values())))
    owners = pa.array([f"p{number:06}" for number in range(portfolios)])
    ids = pa.array([f"n{number:04}" for number in range(names)])
    columns = {
        "portfolio_id": owners.take(np.arange(portfolios).repeat(names)),
        "obligor_id": ids.take(np.tile(np.arange(names), portfolios)),
        **{name: np.outer(scales(portfolios), values).ravel() for name, values in scaled.items()},
        **{name: np.broadcast_to(values, (portfolios, names)).ravel() for name, values in fixed.items()},
    }
    pq.write_table(pa.table(columns), path, row_group_size=ROW_GROUP_ROWS)
    return str(path)


def tranche_job(folder: Path, book: str) -> dict[str, Any]:
    """Six tranches on each portfolio of the book, quarterly for five years."""
    tranches = {"tranche_id": [f"t{i}" for i in range(6)], "attachment": CUTS[:-1], "detachment": CUTS[1:]}
    pq.write_table(pa.table(tranches), folder / "tranches.parquet")
    return {
        "inputs": {"obligors": book, "tranches": str(folder / "tranches.parquet")},
        "horizon": {"years": 5, "step": 0.25},
        "market": {"rate": RATE},
        "dependence": GAUSSIAN,
    }


def strip_job(folder: Path, portfolios: int, **fixed: float) -> dict[str, Any]:
    """The job `strip`: tranches of names with equal exposures. `fixed` sets columns to one value."""
    columns = {"exposure": 1.0, "recovery": 0.4} | fixed
    return tranche_job(folder, write_book(folder / "book.parquet", portfolios, {"hazard_rate": HAZARDS}, columns))


def lcds_job(folder: Path, portfolios: int) -> dict[str, Any]:
    """The job `lcds`: `strip` with prepayment, under the BB1 copula."""
    return strip_job(folder, portfolios, recovery=0.7, prepay_rate=0.1) | {"dependence": BB1}


def law_job(folder: Path, portfolios: int) -> dict[str, Any]:
    """The job `law`: the loss distribution of names with whole-number losses and correlations of their own."""
    fixed: dict[str, Floats | float] = {"exposure": LAW_LOSSES, "lgd": 1.0, "correlation": LAW_LOADINGS**2}
    book = write_book(folder / "book.parquet", portfolios, {"pd": LAW_PDS}, fixed)
    return {"inputs": {"obligors": book}, "dependence": {"copula": "gaussian"}}


def ordinary_names(names: int, exposure_log_std: float = 1.0) -> dict[str, Floats]:
    """Columns, [name], of an ordinary book: lognormal exposures in cents, LGDs of two decimals, and lognormal PDs."""
    random = np.random.default_rng(names)
    return {
        "exposure": random.lognormal(12, exposure_log_std, names).round(2),
        "lgd": random.uniform(0.2, 0.7, names).round(2),
        "pd": np.minimum(random.lognormal(-4.6, 1.1, names), 0.45),
    }


def write_ordinary_book(folder: Path, portfolios: int, names: int) -> str:
    """The path of a book that holds the same ordinary names in each portfolio, with its PDs scaled."""
    columns = ordinary_names(names)
    pds = columns.pop("pd")
    return write_book(folder / f"book-{portfolios}.parquet", portfolios, {"pd": pds}, columns)


def write_portfolio(path: Path, columns: Mapping[str, Any]) -> str:
    """The path of a book of one portfolio with these columns."""
    ids = [f"n{number:05}" for number in range(len(columns["exposure"]))]
    pq.write_table(pa.table({"obligor_id": ids, **columns}), path)
    return str(path)


def bespoke_job(folder: Path, portfolios: int) -> dict[str, Any]:
    """The job `bespoke`: tranches of 125 ordinary names."""
    return tranche_job(folder, write_ordinary_book(folder, portfolios, 125))


def cents_job(folder: Path, portfolios: int) -> dict[str, Any]:
    """The job `cents`: the risk of 500 ordinary names under the Gaussian copula."""
    return {"inputs": {"obligors": write_ordinary_book(folder, portfolios, 500)}, "dependence": GAUSSIAN}
