"""The equations of `hybrid` in log price and short rate: the leading term, its slope in the hazard, the correction.

The rate is collocated at Gauss-Hermite nodes, on which its generator is exact and needs no boundary condition.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.contracts.credit_equity.stock_equation import (
    AGREEMENT,
    ERROR_FLOOR,
    StockClaim,
    StockMesh,
    Terms,
    stock_mesh_for,
)
from riskbatch.contracts.credit_equity.vasicek import exponential_remainder, rate_integrals, stock_variance
from riskbatch.numerics.backward import DEGREES, Matrix, Stage, evolve, graded_edges, implicit_step, refined
from riskbatch.numerics.mesh import Mesh

GROUP_NAMES = (*(f"fast_v{index}" for index in range(1, 7)), "slow_v1", "slow_v2")
_DEVIATIONS, _LEAST_RATE_DEVIATION = 7.0, 0.002
_MOST_UNKNOWNS = 12_000
_EXERCISE_AGREEMENT, _EXERCISE_LEVELS, _EXERCISE_DEGREE = 2e-5, 5, 4


class _Rates(NamedTuple):
    nodes: Floats
    slope: Floats
    """The matrix of the derivative."""
    today: Floats
    """The row that interpolates at today's rate."""


def _rate_path(terms: Terms) -> tuple[float, float]:
    """The mean change of the short rate by maturity, and its standard deviation."""
    maturity, decay = terms["maturity"], terms["rate_reversion"] * terms["maturity"]
    variance_time = maturity * exponential_remainder(1, np.array(2 * decay))
    change = (terms["rate"] - terms["rate_level"]) * math.expm1(-decay)
    return change, terms["rate_volatility"] * math.sqrt(variance_time)


def _rates(terms: Terms, count: int) -> _Rates:
    from numpy.polynomial import hermite_e

    change, deviation = _rate_path(terms)
    if not (change or deviation or any(terms[name] for name in (*GROUP_NAMES[2:6], "slow_v2"))):
        count = 1
    scale = max(deviation, 0.5 * abs(change) / math.sqrt(count), _LEAST_RATE_DEVIATION)
    points = hermite_e.hermegauss(count)[0]
    coefficients = np.linalg.inv(hermite_e.hermevander(points, count - 1))
    slope: Matrix = hermite_e.hermeval(points, hermite_e.hermeder(coefficients)).T / scale
    today = hermite_e.hermeval(-0.5 * change / scale, coefficients)
    return _Rates(terms["rate"] + 0.5 * change + scale * points, slope, today)


def _edges(terms: Terms, claim: StockClaim) -> Floats:
    maturity, volatility = terms["maturity"], terms["volatility"]
    rates = rate_integrals(terms, maturity)
    # The standard deviation before maturity can exceed that at maturity if stock and rate move against each other.
    deviation = math.sqrt(stock_variance({**terms, "rate_correlation": max(terms["rate_correlation"], 0.0)}, rates))
    carry = terms["rate"] - terms["dividend_yield"] + terms["hazard_rate"]
    drifts = maturity * np.array([0.0, carry, carry + _rate_path(terms)[0]])
    reach = _DEVIATIONS * deviation + 0.5 * deviation**2 + terms["rate_volatility"] ** 2 * rates.square
    ends = max(claim.lower, drifts.min() - reach), min(claim.upper, drifts.max() + reach)
    travel = np.abs(drifts).max() + 0.5 * deviation**2
    layer = volatility * math.sqrt(maturity / (1 + travel**2 / (volatility**2 * maturity)))

    def longest(distance: float) -> float:
        return min(4.0, 4 * volatility * math.sqrt(maturity) if distance < travel + 3 * deviation else math.inf)

    return graded_edges(ends, claim.marks, layer, longest)


def _stages(terms: Terms, claim: StockClaim, stock_mesh: StockMesh, rates: _Rates) -> list[Stage]:
    from scipy.sparse import kron

    def joined(*products: tuple[Matrix, Floats]) -> Matrix:
        return sum(kron(in_price, in_rate, format="csr") for in_price, in_rate in products)

    (value, delta, second, third), same, slope = stock_mesh.derivatives, np.eye(len(rates.nodes)), rates.slope
    gamma, hazard, loss = second - delta, terms["hazard_rate"], 1 - terms.get("recovery", 0.0)
    shock, leverage = terms["rate_volatility"], terms["rate_correlation"] * terms["volatility"]
    pull = terms["rate_reversion"] * (terms["rate_level"] - rates.nodes)
    stock = 0.5 * terms["volatility"] ** 2 * gamma + (hazard - terms["dividend_yield"]) * delta - loss * hazard * value
    operator = joined(
        (stock + stock_mesh.conditions, same),
        (delta, np.diag(rates.nodes) + leverage * shock * slope),
        (value, pull[:, None] * slope + 0.5 * shock**2 * slope @ slope - np.diag(rates.nodes)),
    )
    free, payoff = np.repeat(stock_mesh.free, len(same)), np.repeat(claim.payoff(stock_mesh.log_prices), len(same))
    stages = [Stage(operator, free, payoff, np.repeat(stock_mesh.ends, len(same)) + claim.coupon * free)]
    fast_v1, fast_v2, fast_v3, fast_v4, fast_v5, fast_v6, slow_v1, slow_v2 = (terms[name] for name in GROUP_NAMES)
    inputs, exposure = {}, delta - loss * value
    if slow_v1 or slow_v2:
        stages.append(Stage(operator, free, 0 * payoff, inputs={0: joined((exposure, same))}))
        inputs[1] = joined((slow_v1 * delta, same), (slow_v2 * value, slope))
    if any(terms[name] for name in GROUP_NAMES):
        inputs[0] = joined(
            (-fast_v1 * gamma - fast_v2 * (third - second), same),
            (-fast_v3 * exposure + fast_v4 * gamma + fast_v5 * leverage * second + fast_v6 * delta, slope),
            (fast_v5 * shock * delta, slope @ slope),
        )
        stages.append(Stage(operator, free, 0 * payoff, inputs=inputs))
    return stages


def _read(values: Floats, mesh: Mesh, rates: _Rates) -> float:
    total = values[0] + values[-1] if len(values) > 1 else values[0]
    return float(mesh.reading(0.0) @ total.reshape(mesh.size, -1) @ rates.today)


def _estimates(terms: Terms, claim: StockClaim, edges: Floats) -> Iterator[float]:
    for level, degree in enumerate(DEGREES):
        mesh, rates = Mesh(edges, degree), _rates(terms, 5 + 2 * level)
        if mesh.size * max(len(rates.nodes), 6) > _MOST_UNKNOWNS:
            return
        stages = _stages(terms, claim, stock_mesh_for(claim, mesh), rates)
        yield _read(evolve(stages, terms["maturity"], degree), mesh, rates)


def _exercised(stages: list[Stage], bounds: Floats, time: float, steps: int) -> Floats:
    """Second-order backward steps. What holding the value within its bounds took is a source of the next step.

    Where a bound binds, the value depends on no parameter, so the other stages are held at 0.
    """
    values = np.array([stage.start for stage in stages])
    before, push, free = values, np.zeros(values.shape), stages[0].free
    for step, count in ((time / steps, 1), (2 / 3 * time / steps, steps - 1)):
        advance = implicit_step(stages, step)
        for _ in range(count):
            loose = advance((4 * values - before) / 3 + step * push) - step * push
            held = np.clip(loose[0], *bounds)
            binds = free & (held != loose[0])
            before, values = values, np.where(binds, 0.0, loose)
            values[0] = np.where(binds, held, loose[0])
            push = (values - loose) / step
    return values


def _exercised_estimates(terms: Terms, claim: StockClaim, edges: Floats) -> Iterator[float]:
    assert claim.exercise
    for level in range(_EXERCISE_LEVELS):
        places = np.arange(0, len(edges) - 1 + 1e-9, 0.25 / 2**level)
        mesh = Mesh(np.interp(places, np.arange(len(edges)), edges), _EXERCISE_DEGREE)
        rates = _rates(terms, 5 + 2 * min(level, 3))
        if mesh.size * max(len(rates.nodes), 6) > 2 * _MOST_UNKNOWNS:
            return
        stock_mesh = stock_mesh_for(claim, mesh)
        bounds = np.repeat(claim.exercise(stock_mesh.log_prices), len(rates.nodes), axis=1)
        values = _exercised(_stages(terms, claim, stock_mesh, rates), bounds, terms["maturity"], 60 << level)
        yield _read(values, mesh, rates)


def _may_be_exercised(terms: Terms, claim: StockClaim) -> bool:
    """Early conversion needs dividends above the gain at default; an early call a straight bond near its call price."""
    recovery = terms["recovery"]
    if terms["dividend_yield"] > recovery * terms["hazard_rate"]:
        return True
    if claim.upper == math.inf:
        return False
    change, deviation = _rate_path(terms)
    times = terms["maturity"] * np.linspace(0, 1, 33)
    low = rate_integrals({**terms, "rate": terms["rate"] + min(change, 0.0) - 4 * deviation}, times)
    highest = (low.discount * np.exp((recovery - 1) * terms["hazard_rate"] * times)).max()
    return bool(claim.coupon > 0 or highest**3 > claim.rebate)


def hybrid_value(terms: Terms, claim: StockClaim) -> tuple[float, float]:
    """The claim's price with its first-order correction, and the error, in money; NaN if no mesh will do."""
    if not len(edges := _edges(terms, claim)):
        return math.nan, math.inf
    if claim.exercise and _may_be_exercised(terms, claim):
        value, error = refined(_exercised_estimates(terms, claim, edges), _EXERCISE_AGREEMENT * claim.scale, 0.25)
    else:
        value, error = refined(_estimates(terms, claim, edges), AGREEMENT * claim.scale)
    return value, error + ERROR_FLOOR * claim.scale
