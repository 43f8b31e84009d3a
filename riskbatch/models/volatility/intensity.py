"""Default at the jump of a stock to 0. Probabilities are under the pricing measure."""

from collections.abc import Iterator

import numpy as np

from riskbatch.arrays import Floats, for_kernel
from riskbatch.kernels.first_exit.power_intensity import power_intensity_terms
from riskbatch.models.market.discount import DISCOUNT_CURVE, NEEDS_ONE_RATE
from riskbatch.models.model import Context, ExitCurves, Model
from riskbatch.models.volatility.expansions import corrected_curves
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, Column

SPOT = Column("spot", "the stock's price today", "money", POSITIVE)
STOCK_VOLATILITY = Column("volatility", "the volatility of the stock", "per root year", POSITIVE)
DIVIDEND_YIELD = Column("dividend_yield", "the stock's continuous yield", "per year", default=0.0)
AVERAGE_HAZARD = Column("hazard_rate", "the default intensity, averaged over its fast factor", "per year", NOT_NEGATIVE)
POWER_COLUMNS = (
    Column("hazard_scale", "the intensity at a stock price of 1", "per year", NOT_NEGATIVE),
    Column("hazard_power", "the intensity is hazard_scale * price ^ -hazard_power", range=POSITIVE),
    Column("fast_v1", "the correction for a fast factor: a first-order shift of hazard_scale", default=0.0),
)


def _hybrid(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    return ExitCurves(-np.expm1(-parameters["hazard_rate"][:, None] * times))


def hazard_today(parameters: Parameters) -> Floats:
    """Each row's default intensity a year at today's price: hazard_scale * spot ^ -hazard_power."""
    with np.errstate(divide="ignore", over="ignore"):
        return np.exp(np.log(parameters["hazard_scale"]) - parameters["hazard_power"] * np.log(parameters["spot"]))


def _power_intensity(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    rate = np.where(np.isnan(parameters["rate"]), context.settings.market.rate, parameters["rate"])
    variance, scale = parameters["volatility"] ** 2, parameters["hazard_scale"]
    drift = rate - parameters["dividend_yield"] - variance / 2
    stocks = np.column_stack([hazard_today(parameters), parameters["hazard_power"], variance, drift])
    shifts = parameters["fast_v1"] / np.where(scale > 0, scale, 1.0)
    terms = power_intensity_terms(stocks, shifts, for_kernel(times))
    unsolved = np.asarray(np.isnan(terms).any(axis=(0, 2)))
    terms[:, unsolved] = 0.0
    curves = corrected_curves(np.clip(terms[0], 0, 1), terms[1], "move part of fast_v1 into hazard_scale")
    if unsolved.any():
        reason = "the solver did not converge; check the units of volatility, hazard_scale and hazard_power"
        curves.errors.append(Finding(unsolved, "model", reason))
    return curves


def _check_power_intensity(parameters: Parameters, context: Context) -> Iterator[Finding]:
    if DISCOUNT_CURVE.name in context.tables:
        yield Finding(np.isnan(parameters["rate"]), "rate", NEEDS_ONE_RATE)
    unshiftable = (parameters["hazard_scale"] == 0) & (parameters["fast_v1"] != 0)
    yield Finding(unshiftable, "fast_v1", "cannot correct a hazard_scale of 0; move it into hazard_scale")
    reason = "makes today's intensity, hazard_scale * spot ^ -hazard_power, infinite; check the units"
    yield Finding(np.isinf(hazard_today(parameters)), "hazard_power", reason)


MODELS = (
    Model(
        name="hybrid",
        summary="The credit part of the model of stock, rate and intensity: only the average intensity matters.",
        columns=(AVERAGE_HAZARD,),
        curves=_hybrid,
        closed_form=True,
    ),
    Model(
        name="power_intensity",
        summary="A default intensity that rises as a power of the falling stock price.",
        columns=(
            SPOT,
            STOCK_VOLATILITY,
            Column("rate", "the interest rate; the job's market.rate if empty", "per year", optional=True),
            DIVIDEND_YIELD,
            *POWER_COLUMNS,
        ),
        curves=_power_intensity,
        check=_check_power_intensity,
    ),
)
