"""Exact figures for the coverage study, with no random numbers.

Gaussian books are integrated here, over each sector's factor and a common one, with the losses added up by Fourier
transforms. A random LGD is split over whole numbers, which keeps its mean. Other books go to the recursion.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import stats
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import betainc, ndtr, ndtri

import riskbatch
from benchmarks.coverage_cases import Case
from riskbatch.arrays import Floats

_FACTOR = np.linspace(-8.0, 8.0, 321)
_COMMON = np.linspace(-7.5, 7.5, 61)


class Exact(NamedTuple):
    """By level; `shares` of the shortfall are by level and row."""

    value_at_risk: Floats
    shortfall: Floats
    shares: Floats


def job_of(case: Case) -> dict[str, Any]:
    """The case's job, with contributions and without a method. Obligors sort in the order of the rows."""
    names = dict.fromkeys(name for row in case.rows for name in row)
    columns = {name: [row.get(name) for row in case.rows] for name in names}
    obligors = pa.table({"obligor_id": [f"n{at:05}" for at in range(len(case.rows))]} | columns)
    measures = {"levels": list(case.levels), "contributions": True}
    return {"inputs": {"obligors": obligors}, "dependence": case.dependence, "measures": measures}


def exact_figures(case: Case) -> Exact:
    """The figures that a simulation of the case estimates."""
    if "sector_correlation" in case.dependence or any("lgd_std" in row for row in case.rows):
        return _by_transforms(case)
    job = job_of(case) | {"method": {"name": "recursion", "tolerance": 1e-6}}
    if case.dependence == {"copula": "structural", "correlation": 0.0}:
        job["dependence"] = {"copula": "independent"}
    results = riskbatch.run(job)
    shares = results["contributions"]["expected_shortfall"].to_numpy().reshape(len(case.levels), -1)
    return Exact(results["risk"]["value_at_risk"].to_numpy(), results["risk"]["expected_shortfall"].to_numpy(), shares)


def _loss_law(row: dict[str, Any], size: int) -> Floats:
    """The probabilities that one default loses 0, 1, 2, ..."""
    mean, cells = row["lgd"], np.arange(-1.0, size + 1)
    if "lgd_std" not in row:
        return np.maximum(1 - np.abs(cells[1:-1] - row["exposure"] * mean), 0.0)
    shape, other = np.array([mean, 1 - mean]) * (mean * (1 - mean) / row["lgd_std"] ** 2 - 1)
    lgd = (cells / row["exposure"]).clip(0, 1)
    short_of = cells * betainc(shape, other, lgd) - row["exposure"] * mean * betainc(shape + 1, other, lgd)
    return np.where(cells[1:-1] <= row["exposure"], np.diff(short_of, 2), 0.0)


def _sector_weights(loading: float) -> Floats:
    """The probabilities of a sector's factor, by node of the common one."""
    weights = stats.norm.pdf(_FACTOR, loading * _COMMON[:, None], np.sqrt(1 - loading**2))
    return weights / weights.sum(axis=1, keepdims=True)


def _by_transforms(case: Case) -> Exact:
    between = case.dependence.get("sector_correlation", 0.0)
    labels = [row["sector"] if "sector_correlation" in case.dependence else "" for row in case.rows]
    size = next_fast_len(int(sum(row["exposure"] * row["count"] for row in case.rows)) + 2, real=True)
    wholes, parts = {}, {}
    for number, sector in enumerate(dict.fromkeys(labels)):
        # Only two sectors can be opposed in this way.
        weights = _sector_weights(np.sqrt(abs(between)) * (-1 if number and between < 0 else 1))
        whole, ratios = np.ones((len(_FACTOR), size // 2 + 1), complex), {}
        for at in (at for at, label in enumerate(labels) if label == sector):
            row, law = case.rows[at], _loss_law(case.rows[at], size)
            correlation = row.get("correlation", case.dependence["correlation"])
            chance = ndtr((ndtri(row["pd"]) + np.sqrt(correlation) * _FACTOR) / np.sqrt(1 - correlation))[:, None]
            one = 1 + chance * (rfft(law) - 1)
            whole *= one ** row["count"]
            ratios[at] = row["count"] * chance * rfft(law * np.arange(size)) / one
        wholes[sector] = weights @ whole
        parts |= {at: weights @ (whole * ratio) for at, ratio in ratios.items()}

    def mixed(transforms: dict[str, Any]) -> Floats:
        common = stats.norm.pdf(_COMMON)
        return np.asarray(irfft(common @ np.prod(list(transforms.values()), axis=0) / common.sum(), size))

    law, tails = mixed(wholes), 1 - np.array(case.levels)
    beyond = np.append(law[:0:-1].cumsum()[::-1], 0.0)
    quantiles = np.array([np.argmax(beyond <= tail) for tail in tails])
    in_tail = (np.arange(size) > quantiles[:, None]).astype(np.float64)
    in_tail[np.arange(len(tails)), quantiles] = (tails - beyond[quantiles]) / law[quantiles]
    shares = np.column_stack([in_tail @ mixed(wholes | {label: parts[at]}) / tails for at, label in enumerate(labels)])
    is_lattice = not any("lgd_std" in row for row in case.rows)
    return Exact(np.where(is_lattice, quantiles, np.nan), shares.sum(axis=1), shares)
