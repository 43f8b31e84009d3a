"""`power_intensity` (Yang, Chapter IV) and `multiscale_sv` (Fouque, Sircar and Solna), whose bonds are obligors."""

import math
from collections.abc import Iterator

import numpy as np

from riskbatch.contracts.claims import log_barriers, touch_warning
from riskbatch.contracts.credit_equity.hybrid import bond_figures
from riskbatch.contracts.credit_equity.stock_equation import AGREEMENT, ERROR_FLOOR, Terms, barrier_call, stock_mesh_for
from riskbatch.contracts.interface import Pricer, Prices, PricingModel, solved, with_bounds
from riskbatch.contracts.terms import LOWER_BARRIER
from riskbatch.kernels.first_exit.power_intensity import Stock, log_price_range
from riskbatch.models.catalogue import all_models
from riskbatch.models.firm_value.firm import BARRIER_GROWTH, VOLATILITY
from riskbatch.models.model import Context
from riskbatch.models.volatility.first_order import GROUP_PARAMETERS
from riskbatch.models.volatility.intensity import DIVIDEND_YIELD, POWER_COLUMNS, SPOT, STOCK_VOLATILITY, hazard_today
from riskbatch.numerics.backward import DEGREES, Stage, evolve, graded_edges, refined
from riskbatch.numerics.mesh import Mesh
from riskbatch.tables.rows import Finding, Parameters

_MOST_UNKNOWNS = 2000
_POWER_ACCURACY, _MULTISCALE_ACCURACY = 1e-6, 1e-11


def _obligor_bond(model: str, obligors: Parameters, accuracy: float) -> Prices:
    """A zero bond without recovery, from the issuer's default probability, which has this relative `accuracy`."""
    maturity = obligors["maturity"]
    curves = all_models()[model].curves(obligors, maturity[:, None].copy(), Context())
    default = curves.default[:, 0]
    prices = bond_figures(np.exp(-obligors["rate"] * maturity), default, accuracy * default, maturity)
    prices.errors += curves.errors
    # The full model that an obligor could turn to prices no contracts.
    prices.warnings += [
        finding._replace(reason=finding.reason.removesuffix(", or use 'two_factor_sv'"))
        for finding in curves.warnings
        if finding.column == "model"
    ]
    return prices


def _multiscale_bond(parameters: Parameters) -> Prices:
    spot, barrier = parameters["spot"], parameters["lower_barrier"]
    firms = {
        "asset_value": spot,
        "default_barrier": barrier,
        "drift": parameters["rate"] - parameters["dividend_yield"],
    }
    prices = _obligor_bond("multiscale_sv", {**parameters, **firms}, _MULTISCALE_ACCURACY)
    prices.warnings.append(touch_warning(spot <= barrier))
    return prices


def _power_estimates(terms: Terms) -> Iterator[float]:
    """Undiscounted, with the maturity as the unit of time. The correction's equation has the same operator."""
    from scipy.sparse import diags_array

    claim, power, maturity = barrier_call(terms), terms["hazard_power"], terms["maturity"]
    variance, carry = terms["volatility"] ** 2 * maturity, (terms["rate"] - terms["dividend_yield"]) * maturity
    hazard, deviation = terms["hazard_today"] * maturity, math.sqrt(variance)
    below, above = log_price_range(Stock(max(hazard, 1e-200), power, variance, carry - 0.5 * variance))
    travel = abs(carry) + 0.5 * variance + math.log1p(power * hazard) / power
    ends = max(claim.lower, -1.2 * below), min(claim.upper, 1.1 * above + variance)

    def longest(distance: float) -> float:
        return min(4.0, 4 / power, 4 * deviation if distance < travel + 3 * deviation else math.inf)

    edges = graded_edges(ends, claim.marks, deviation / math.sqrt(1 + (abs(carry) + hazard) ** 2 / variance), longest)
    for mesh in (Mesh(edges, degree) for degree in DEGREES):
        if not 0 < mesh.size <= _MOST_UNKNOWNS:
            return
        # Where the intensity is high, only a value in proportion to the price leaves no thin layer at the end.
        stock_mesh = stock_mesh_for(claim, mesh, growth_below=1.0)
        (value, delta, second, _), payoff = stock_mesh.derivatives, claim.payoff(stock_mesh.log_prices)
        default = diags_array(hazard * np.exp(-power * stock_mesh.log_prices)) @ (delta - value)
        operator = 0.5 * variance * (second - delta) + carry * delta + default + stock_mesh.conditions
        stages = [Stage(operator, stock_mesh.free, payoff)]
        if terms["fast_v1"]:
            shift = terms["fast_v1"] / terms["hazard_scale"]
            stages.append(Stage(operator, stock_mesh.free, 0 * payoff, inputs={0: shift * default}))
        yield mesh.reading(0.0) @ evolve(stages, 1.0, mesh.degree).sum(axis=0)


def _power_call(parameters: Parameters) -> Prices:
    spot, maturity, (lower, upper) = parameters["spot"], parameters["maturity"], log_barriers(parameters)
    columns = {**parameters, "hazard_today": hazard_today(parameters)}
    touched, values = (lower >= 0) | (upper <= 0), np.zeros((2, len(spot)))
    for row in np.flatnonzero(~touched):
        terms = {name: cells[row] for name, cells in columns.items()}
        values[:, row] = refined(_power_estimates(terms), AGREEMENT * spot[row])
    discount, stock = np.exp(-parameters["rate"] * maturity), spot * np.exp(-parameters["dividend_yield"] * maturity)
    prices = solved(discount * values[0], discount * values[1] + ERROR_FLOOR * spot, spot)
    prices.warnings.append(touch_warning(touched))
    least = np.where(np.isinf(lower) & np.isinf(upper), stock - discount * parameters["strike"], 0.0)
    return with_bounds(prices, np.maximum(least, 0.0), stock)


def _check_power(parameters: Parameters) -> Iterator[Finding]:
    yield from all_models()["power_intensity"].check(parameters, Context())


def _check_flat(parameters: Parameters) -> Iterator[Finding]:
    reason = "must be 0 under model 'power_intensity', which prices flat barriers only"
    yield Finding(parameters["barrier_growth"] != 0, "barrier_growth", reason)


MODELS = (
    PricingModel(
        name="power_intensity",
        summary="A stock that drops to 0 at an intensity that rises as a power of its falling price.",
        columns=(SPOT, STOCK_VOLATILITY, DIVIDEND_YIELD, *POWER_COLUMNS),
        methods={
            "zero_bond": Pricer(
                lambda parameters: _obligor_bond("power_intensity", parameters, _POWER_ACCURACY),
                2e-4,
                refused=("recovery",),
            ),
            "call": Pricer(_power_call, 0.02),
            "barrier_call": Pricer(_power_call, 0.02, check=_check_flat),
        },
        check=_check_power,
    ),
    PricingModel(
        name="multiscale_sv",
        summary="A firm's value, spot, corrected for fast and slow factors of its volatility.",
        columns=(SPOT, VOLATILITY, DIVIDEND_YIELD, *GROUP_PARAMETERS),
        methods={
            "zero_bond": Pricer(
                _multiscale_bond, 2e-6, columns=(LOWER_BARRIER, BARRIER_GROWTH), refused=("recovery", "upper_barrier")
            )
        },
    ),
)
