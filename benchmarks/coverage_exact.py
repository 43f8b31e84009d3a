"""Exact figures for the coverage study, with no random numbers.

Gaussian books are integrated here, over each sector's factor and a common one or over two factors with weights, with
the losses added up by Fourier transforms. A random LGD is split over whole numbers, which keeps its mean. Other books
go to the recursion.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy import stats
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import betainc, ndtr, ndtri

import riskbatch
from benchmarks.coverage_cases import Case
from benchmarks.rated_books import given_values, transitions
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
    names, ids = dict.fromkeys(name for row in case.rows for name in row), [f"n{at:05}" for at in range(len(case.rows))]
    columns = {name: [row.get(name) for row in case.rows] for name in names if name != "weights"}
    inputs = {"obligors": pa.table({"obligor_id": ids} | columns)}
    measures: dict[str, Any] = {"levels": list(case.levels), "contributions": True}
    if "weights" in names:
        weights = np.ravel([row["weights"] for row in case.rows])
        inputs["loadings"] = pa.table(
            {"obligor_id": np.repeat(ids, 2), "factor": ["a", "b"] * len(ids), "weight": weights}
        )
    if "rating" in names:
        inputs |= {"transitions": transitions(), "rating_values": given_values(ids)}
        measures["loss"] = "migration"
    if "desk" in names:
        measures["segments"] = ["desk"]
    return {"inputs": inputs, "dependence": case.dependence, "measures": measures}


def exact_figures(case: Case) -> Exact:
    """The figures that a simulation of the case estimates."""
    if "weights" in case.rows[0]:
        return _over_two_factors(case)
    if "sector_correlation" in case.dependence or any("lgd_std" in row for row in case.rows):
        return _by_transforms(case)
    job = job_of(case) | {"method": {"name": "recursion", "tolerance": 1e-6}}
    job["measures"].pop("segments", None)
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

    return _tail_figures(case, mixed(wholes), [mixed(wholes | {label: parts[at]}) for at, label in enumerate(labels)])


def _over_two_factors(case: Case) -> Exact:
    size = next_fast_len(int(sum(row["exposure"] * row["count"] for row in case.rows)) + 2, real=True)
    weights, correlation = stats.norm.pdf(_COMMON) / stats.norm.pdf(_COMMON).sum(), case.dependence["correlation"]
    laws = np.array([_loss_law(row, size) for row in case.rows])
    transforms, by_loss = rfft(laws)[:, None], rfft(laws * np.arange(size))[:, None]
    pds, counts, blends = (np.array([row[key] for row in case.rows])[:, None] for key in ("pd", "count", "weights"))
    whole, parts = np.zeros(size // 2 + 1, complex), np.zeros((len(laws), size // 2 + 1), complex)
    for first, weight in zip(_COMMON, weights, strict=True):
        stress = np.sqrt(correlation) * (blends[..., 0] * first + blends[..., 1] * _COMMON)
        chances = ndtr((ndtri(pds) + stress) / np.sqrt(1 - correlation))[:, :, None]
        ones = 1 + chances * (transforms - 1)
        given = weight * weights[:, None] * np.prod(ones ** counts[:, :, None], axis=0)
        whole += given.sum(axis=0)
        parts += counts * (given * chances * by_loss / ones).sum(axis=1)
    return _tail_figures(case, irfft(whole, size), list(irfft(parts, size)))


def _tail_figures(case: Case, law: Floats, by_row: list[Floats]) -> Exact:
    """From the law of the loss on 0, 1, 2, ..., and each row's mean loss on each of those events times its chance."""
    size, tails = len(law), 1 - np.array(case.levels)
    beyond = np.append(law[:0:-1].cumsum()[::-1], 0.0)
    quantiles = np.array([np.argmax(beyond <= tail) for tail in tails])
    in_tail = (np.arange(size) > quantiles[:, None]).astype(np.float64)
    in_tail[np.arange(len(tails)), quantiles] = (tails - beyond[quantiles]) / law[quantiles]
    shares = np.column_stack([in_tail @ own / tails for own in by_row])
    is_lattice = not any("lgd_std" in row for row in case.rows)
    return Exact(np.where(is_lattice, quantiles, np.nan), shares.sum(axis=1), shares)
