"""Firm values with stochastic volatility, to first order in the speeds of its factors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from riskbatch.arrays import Floats, for_kernel
from riskbatch.kernels.first_exit.volatility_expansions import merton_terms, multiscale_terms
from riskbatch.models.firm_value.firm import (
    ASSET_VALUE,
    BARRIER_GROWTH,
    DEFAULT_BARRIER,
    DRIFT,
    NO_PREPAY_BARRIER,
    VOLATILITY,
    check_no_prepayment,
    log_distances,
)
from riskbatch.models.model import Context, ExitCurves, Model
from riskbatch.models.volatility.expansions import corrected_curves, out_of_range
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, Column

FIRM_WITHOUT_VOLATILITY = (ASSET_VALUE, DEFAULT_BARRIER, NO_PREPAY_BARRIER, BARRIER_GROWTH, DRIFT)
VOLATILITY_FACTOR = (
    Column("vol_reversion", "the speed at which the volatility factor reverts", "per year", POSITIVE),
    Column("vol_level", "the long-run mean of the volatility factor"),
    Column("vol_dispersion", "the long-run standard deviation of the volatility factor", range=NOT_NEGATIVE),
)
VOL_START = Column("vol_start", "the volatility factor today")
GROUP_PARAMETERS = (
    Column("fast_r3", "the skew from the fast factor; negative raises short-term default risk", default=0.0),
    Column("slow_r0", "the effect of the slow factor on the level of volatility", default=0.0),
    Column("slow_r1", "the skew from the slow factor", default=0.0),
)
_FEWEST_REVERSIONS = 10 - 1e-12  # less rounding


def _scott_moments(level: Floats, dispersion: Floats, offset: Floats) -> Floats:
    excess, covariance = np.zeros(len(level)), np.zeros(len(level))
    nodes, weights = np.polynomial.legendre.leggauss(32)
    for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        excess += weight / node * np.expm1(2 * node * (offset - dispersion**2 * node))
        covariance += weight / node * np.expm1(4 * node * dispersion**2)
    variance = np.exp(2 * level + 2 * dispersion**2)
    return np.array([variance, variance * excess, variance**2 * covariance])


def _stein_stein_moments(level: Floats, dispersion: Floats, offset: Floats) -> Floats:
    excess = 2 * level * offset + (offset**2 - dispersion**2) / 2
    return np.array([level**2 + dispersion**2, excess, 4 * (level * dispersion) ** 2 + dispersion**4])


def _variance_moments(parameters: Parameters) -> Floats:
    """The mean variance, the excess due to the start, and the integrated autocovariance, at a reversion of 1."""
    level, start = parameters["vol_level"], parameters["vol_start"]
    factor = np.array([level, parameters["vol_dispersion"], start - level])
    scott = parameters["vol_function"] == "scott"
    with np.errstate(over="ignore", invalid="ignore"):
        moments = _stein_stein_moments(*factor)
        moments[:, scott] = _scott_moments(*factor[:, scott])
    moments[1, np.isnan(start)] = 0.0
    return moments


def _merton_sv(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    growth, reversion = parameters["drift"] - parameters["barrier_growth"], parameters["vol_reversion"][:, None]
    terms = merton_terms(log_distances(parameters)[0], growth, _variance_moments(parameters), for_kernel(times))
    mend = "treat the figures as rough"
    curves = corrected_curves(terms[0], terms[1] / reversion, mend)
    slow = reversion * times < _FEWEST_REVERSIONS
    if slow.any():
        curves.warnings.append(out_of_range(slow, "vol_reversion", "vol_reversion * time is below 10", mend))
    return curves


def _check_merton_sv(parameters: Parameters, context: Context) -> Iterator[Finding]:
    yield from check_no_prepayment(parameters, context)
    moments = _variance_moments(parameters)
    unusable = ~(np.isfinite(moments).all(axis=0) & (moments[0] > 0))
    reason = (
        "and vol_dispersion give no positive, finite variance; volatility is exp(factor) or, if stein_stein, |factor|"
    )
    yield Finding(unusable, "vol_level", reason)


def _multiscale_sv(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    distance, growth = log_distances(parameters)[0], parameters["drift"] - parameters["barrier_growth"]
    terms = multiscale_terms(np.maximum(distance, 0), growth, parameters["volatility"], for_kernel(times))
    sizes = [parameters[column.name][:, None] for column in GROUP_PARAMETERS]
    correction = sum(size * term for size, term in zip(sizes, terms[1:], strict=True))
    curves = corrected_curves(terms[0], np.asarray(correction), "treat the figures as rough, or use 'two_factor_sv'")
    if (defaulted := distance <= 0).any():
        curves.default[defaulted] = 1.0
        curves.warnings.append(
            Finding(defaulted, "default_barrier", "is not below asset_value: the firm has defaulted")
        )
    return curves


MODELS = (
    Model(
        name="merton_sv",
        summary="Default if the value ends below the barrier, corrected for a fast factor of volatility.",
        columns=(
            *FIRM_WITHOUT_VOLATILITY,
            Column(
                "vol_function",
                "scott, for a volatility of exp(factor), or stein_stein, for |factor|",
                kind="text",
                choices=("scott", "stein_stein"),
            ),
            *VOLATILITY_FACTOR,
            replace(VOL_START, description="the volatility factor today; its long-run law if empty", optional=True),
        ),
        curves=_merton_sv,
        check=_check_merton_sv,
    ),
    Model(
        name="multiscale_sv",
        summary="Default at the first touch of the barrier, corrected for fast and slow factors of volatility.",
        columns=(*FIRM_WITHOUT_VOLATILITY, VOLATILITY, *GROUP_PARAMETERS),
        curves=_multiscale_sv,
        check=check_no_prepayment,
        closed_form=True,
    ),
)
