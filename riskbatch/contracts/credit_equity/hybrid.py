"""A stock that drops to 0 at default, with a Vasicek rate and first-order corrections (Yang, Chapters II and III)."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.contracts.claims import log_barriers, touch_warning
from riskbatch.contracts.credit_equity.hybrid_equation import GROUP_NAMES, hybrid_value
from riskbatch.contracts.credit_equity.stock_equation import StockClaim, Terms, barrier_call
from riskbatch.contracts.credit_equity.vasicek import RATE_COLUMNS, rate_integrals, stock_variance
from riskbatch.contracts.interface import Pricer, Prices, PricingModel, select, solved, with_bounds
from riskbatch.contracts.terms import RECOVERY
from riskbatch.job.settings import TIME_SLACK
from riskbatch.models.volatility.intensity import AVERAGE_HAZARD, DIVIDEND_YIELD, SPOT, STOCK_VOLATILITY
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import CORRELATION, Column

_ROUNDING = 1e-14
_GROUP_MEANINGS = (
    "the fast factors' effect on the level of volatility",
    "the skew from the fast volatility",
    "the correction for the fast intensity's correlation with the rate",
    "a correction for the fast volatility and the rate; it multiplies gamma's slope in the rate",
    "a correction for the fast volatility and the rate; it multiplies the third-order cross terms",
    "a correction for the fast volatility and the rate; it multiplies delta's slope in the rate",
    "the correction for the slow intensity's correlation with the stock",
    "the correction for the slow intensity's correlation with the rate",
)
_STOCK_COLUMNS = (
    SPOT,
    STOCK_VOLATILITY,
    DIVIDEND_YIELD,
    Column("rate_correlation", "the correlation of the stock and the short rate", range=CORRELATION),
)


def _bonds(parameters: Parameters, maturity: Floats, loss: Floats | float) -> tuple[Floats, Floats]:
    """The riskless bond, and the share of its value that default takes away."""
    rates = rate_integrals(parameters, maturity)
    correction = loss * (parameters["slow_v2"] * rates.timed - parameters["fast_v3"] * rates.plain)
    lost = -np.expm1(-loss * parameters["hazard_rate"] * maturity)
    return rates.discount, lost - (1 - lost) * correction


def bond_figures(riskless: Floats, lost: Floats, error: Floats | float, maturity: Floats) -> Prices:
    """Prices and yield spreads of zero bonds worth the share `lost` less than riskless ones, within `error`.

    `riskless` is the riskless bond's price, and `error` a share of it.
    """
    prices = solved(riskless * (1 - lost), riskless * (error + _ROUNDING), riskless)
    prices.columns["yield_spread"] = np.where(lost < 1, -np.log1p(-lost) / maturity, np.nan)
    return with_bounds(prices, 0.0, riskless)


def _zero_bond(parameters: Parameters) -> Prices:
    maturity = parameters["maturity"]
    return bond_figures(*_bonds(parameters, maturity, 1 - parameters["recovery"]), 0.0, maturity)


def _riskless_bond(parameters: Parameters) -> Prices:
    maturity = parameters["maturity"]
    return bond_figures(rate_integrals(parameters, maturity).discount, np.zeros(len(maturity)), 0.0, maturity)


def _cds(parameters: Parameters) -> Prices:
    maturity, period = parameters["maturity"], 1 / parameters["payments_per_year"]
    annuity, payments = np.zeros(len(maturity)), np.maximum(np.ceil((maturity - TIME_SLACK) / period), 1)
    negative = np.zeros(len(maturity), np.bool_)
    for payment in range(int(payments.max())):
        rows = np.flatnonzero(payment < payments)
        dates = maturity[rows] - payment * period[rows]
        riskless, lost = _bonds(select(parameters, rows), dates, 1.0)
        annuity[rows] += np.minimum(period[rows], dates) * riskless * (1 - lost)
        negative[rows] |= lost > 1
    protection = np.multiply(*_bonds(parameters, maturity, 1 - parameters["recovery"]))
    spread = protection / annuity
    worthless = ~(np.isfinite(spread) & (annuity > 0))
    unpaid = "the premiums have no positive value; check the units of hazard_rate, fast_v3 and slow_v2"
    outside = "the expansion gives bonds outside their no-arbitrage bounds; fast_v3 or slow_v2 is too large"
    warning = Finding(~worthless & (negative | (protection < 0)), "model", outside)
    return Prices({"par_spread": spread}, [Finding(worthless, "model", unpaid)], [warning])


def _european(sign: float, parameters: Parameters) -> Prices:
    """A call for `sign` 1 and a put for -1. After a default the put pays the strike, so both have one correction."""
    from scipy.special import ndtr

    maturity, rates = parameters["maturity"], rate_integrals(parameters, parameters["maturity"])
    stock = parameters["spot"] * np.exp(-parameters["dividend_yield"] * maturity)
    strike, lost = parameters["strike"] * rates.discount, -np.expm1(-parameters["hazard_rate"] * maturity)
    risky_strike = strike * np.exp(-parameters["hazard_rate"] * maturity)
    deviation = np.sqrt(stock_variance(parameters, rates))
    score = (np.log(stock / strike) + parameters["hazard_rate"] * maturity) / deviation - 0.5 * deviation
    leading = sign * (stock * ndtr(sign * (score + deviation)) - risky_strike * ndtr(sign * score))
    gamma = stock * np.exp(-0.5 * (score + deviation) ** 2) / (math.sqrt(2 * math.pi) * deviation)
    speed, exposure = -gamma * score / deviation, gamma - risky_strike * ndtr(score)
    rate_part = parameters["rate_volatility"] * rates.square
    cross = parameters["rate_correlation"] * parameters["volatility"] * rates.plain + rate_part
    factors = {
        "fast_v1": -maturity * gamma,
        "fast_v2": -maturity * speed,
        "fast_v3": -rates.plain * exposure,
        "fast_v4": rates.plain * (speed - gamma),
        "fast_v5": cross * speed - rate_part * gamma,
        "fast_v6": rates.plain * gamma,
        "slow_v1": 0.5 * maturity**2 * gamma,
        "slow_v2": rates.timed * exposure,
    }
    correction = sum(parameters[name] * factor for name, factor in factors.items())
    price = leading + (sign < 0) * strike * lost + correction
    prices = solved(price, _ROUNDING * (stock + strike + np.abs(correction)), stock + strike)
    return with_bounds(prices, np.maximum(sign * (stock - strike), 0.0), stock if sign > 0 else strike)


def _by_equation(value: Callable[[Terms], tuple[float, float]], parameters: Parameters, scale: Floats) -> Prices:
    rows = ({name: cells[row] for name, cells in parameters.items()} for row in range(len(scale)))
    price, error = np.array(list(map(value, rows))).T
    return solved(price, error, scale)


def _barrier_call_value(terms: Terms) -> tuple[float, float]:
    """Barriers that grow are flat ones on a stock that pays that growth out."""
    growth = terms["barrier_growth"]
    factor = np.exp(growth * terms["maturity"])
    flat = {**terms, "strike": terms["strike"] / factor, "dividend_yield": terms["dividend_yield"] + growth}
    claim = barrier_call(flat)
    value, error = hybrid_value(flat, claim) if claim.lower < 0 < claim.upper else (0.0, 0.0)
    return factor * value, factor * error


def _barrier_call(parameters: Parameters) -> Prices:
    prices, (lower, upper) = _by_equation(_barrier_call_value, parameters, parameters["spot"]), log_barriers(parameters)
    prices.warnings.append(touch_warning((lower >= 0) | (upper <= 0)))
    return with_bounds(prices, 0.0, parameters["spot"] * np.exp(-parameters["dividend_yield"] * parameters["maturity"]))


def _lookback_value(terms: Terms) -> tuple[float, float]:
    spot, highest = terms["spot"], max(terms["running_maximum"], terms["spot"])
    claim = StockClaim(lambda z: highest - spot * np.exp(z), highest, upper=math.log(highest / spot), rebate=None)
    return hybrid_value(terms, claim)


def _lookback_put(parameters: Parameters) -> Prices:
    prices = _by_equation(_lookback_value, parameters, np.maximum(parameters["running_maximum"], parameters["spot"]))
    passed = parameters["running_maximum"] < parameters["spot"]
    prices.warnings.append(Finding(passed, "running_maximum", "is below spot, which is taken as the new maximum"))
    return with_bounds(prices, 0.0, np.inf)


def _convertible_value(terms: Terms) -> tuple[float, float]:
    parity, cap = terms["conversion_ratio"] * terms["spot"], np.nan_to_num(terms["call_price"], nan=np.inf)
    if parity >= cap:
        return parity, 0.0
    face = min(1.0, cap)
    claim = StockClaim(
        payoff=lambda z: np.maximum(face, parity * np.exp(z)),
        scale=max(face, parity),
        kink=math.log(face / parity),
        upper=math.log(cap / parity),
        rebate=cap,
        coupon=terms["coupon"],
        exercise=lambda z: (parity * np.exp(z), np.full(len(z), cap)),
    )
    return hybrid_value(terms, claim)


def _convertible_bond(parameters: Parameters) -> Prices:
    parity = parameters["conversion_ratio"] * parameters["spot"]
    prices = _by_equation(_convertible_value, parameters, np.maximum(parity, 1.0))
    return with_bounds(prices, parity, np.maximum(np.nan_to_num(parameters["call_price"], nan=np.inf), parity))


_WITHOUT_STOCK = tuple(column.name for column in _STOCK_COLUMNS)
MODELS = (
    PricingModel(
        name="hybrid",
        summary="A stock that drops to 0 at default, a Vasicek short rate, and corrections for fast and slow factors.",
        columns=(
            *_STOCK_COLUMNS,
            AVERAGE_HAZARD,
            *RATE_COLUMNS,
            *(Column(name, meaning, default=0.0) for name, meaning in zip(GROUP_NAMES, _GROUP_MEANINGS, strict=True)),
        ),
        methods={
            "zero_bond": Pricer(_zero_bond, 2e-6, columns=(RECOVERY,), unused=_WITHOUT_STOCK),
            "cds": Pricer(_cds, 2e-5, unused=_WITHOUT_STOCK),
            "call": Pricer(partial(_european, 1.0), 2e-6),
            "put": Pricer(partial(_european, -1.0), 2e-6),
            "barrier_call": Pricer(_barrier_call, 0.1),
            "lookback_put": Pricer(_lookback_put, 0.1),
            "convertible_bond": Pricer(_convertible_bond, 0.25),
        },
    ),
    PricingModel(
        name="vasicek",
        summary="The short rate of model hybrid alone, for bonds that cannot default.",
        columns=RATE_COLUMNS,
        methods={"zero_bond": Pricer(_riskless_bond, 1e-6, refused=("hazard_rate",))},
    ),
)
