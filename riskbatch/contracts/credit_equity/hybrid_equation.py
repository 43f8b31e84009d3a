"""The equations of `hybrid` in log price and short rate: the leading term, its slope in the hazard, the correction.

The rate is collocated at Gauss-Hermite nodes, on which its generator is exact and needs no boundary condition.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.contracts.credit_equity.stock_equation import AGREEMENT, UNSEEN, StockClaim, StockMesh, Terms, grid_for
from riskbatch.contracts.credit_equity.vasicek import exponential_remainder, rate_integrals, stock_variance
from riskbatch.numerics.backward import DEGREES, Matrix, Stage, evolve, graded_edges, implicit_step, refined
from riskbatch.numerics.mesh import Mesh

GROUP_NAMES = (*(f"fast_v{index}" for index in range(1, 7)), "slow_v1", "slow_v2")
_DEVIATIONS, _LEAST_RATE_SPREAD = 7.0, 0.002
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
    return (terms["rate"] - terms["rate_level"]) * math.expm1(-decay), terms["rate_volatility"] * math.sqrt(
        variance_time
    )


def _rates(terms: Terms, count: int) -> _Rates:
    from numpy.polynomial import hermite_e as hermite

    change, deviation = _rate_path(terms)
    if not (change or deviation or any(terms[name] for name in (*GROUP_NAMES[2:6], "slow_v2"))):
        count = 1
    scale = max(deviation, 0.5 * abs(change) / math.sqrt(count), _LEAST_RATE_SPREAD)
    points = hermite.hermegauss(count)[0]
    coefficients = np.linalg.inv(hermite.hermevander(points, count - 1))
    slope: Matrix = hermite.hermeval(points, hermite.hermeder(coefficients)).T / scale
    today = hermite.hermeval(-0.5 * change / scale, coefficients)
    return _Rates(terms["rate"] + 0.5 * change + scale * points, slope, today)


def _edges(terms: Terms, claim: StockClaim) -> Floats:
    maturity, volatility = terms["maturity"], terms["volatility"]
    rates = rate_integrals(terms, maturity)
    # The spread before maturity can exceed that at maturity if stock and rate move against each other.
    spread = math.sqrt(stock_variance({**terms, "rate_correlation": max(terms["rate_correlation"], 0.0)}, rates))
    carry = terms["rate"] - terms["dividend_yield"] + terms["hazard_rate"]
    drifts = maturity * np.array([0.0, carry, carry + _rate_path(terms)[0]])
    reach = _DEVIATIONS * spread + 0.5 * spread**2 + terms["rate_volatility"] ** 2 * rates.square
    ends = max(claim.lower, drifts.min() - reach), min(claim.upper, drifts.max() + reach)
    travel = np.abs(drifts).max() + 0.5 * spread**2
    layer = volatility * math.sqrt(maturity / (1 + travel**2 / (volatility**2 * maturity)))

    def longest(distance: float) -> float:
        return min(4.0, 4 * volatility * math.sqrt(maturity) if distance < travel + 3 * spread else math.inf)

    return graded_edges(ends, claim.marks, layer, longest)


def _stages(terms: Terms, claim: StockClaim, grid: StockMesh, rates: _Rates) -> list[Stage]:
    from scipy.sparse import kron

    def joined(*products: tuple[Matrix, Floats]) -> Matrix:
        return sum(kron(in_price, in_rate, format="csr") for in_price, in_rate in products)

    (value, delta, second, third), same, slope = grid.derivatives, np.eye(len(rates.nodes)), rates.slope
    gamma, hazard, loss = second - delta, terms["hazard_rate"], 1 - terms.get("recovery", 0.0)
    shock, leverage = terms["rate_volatility"], terms["rate_correlation"] * terms["volatility"]
    pull = terms["rate_reversion"] * (terms["rate_level"] - rates.nodes)
    stock = 0.5 * terms["volatility"] ** 2 * gamma + (hazard - terms["dividend_yield"]) * delta - loss * hazard * value
    operator = joined(
        (stock + grid.conditions, same),
        (delta, np.diag(rates.nodes) + leverage * shock * slope),
        (value, pull[:, None] * slope + 0.5 * shock**2 * slope @ slope - np.diag(rates.nodes)),
    )
    free, payoff = np.repeat(grid.free, len(same)), np.repeat(claim.payoff(grid.log_prices), len(same))
    stages = [Stage(operator, free, payoff, np.repeat(grid.ends, len(same)) + claim.coupon * free)]
    v1, v2, v3, v4, v5, v6, w1, w2 = (terms[name] for name in GROUP_NAMES)
    inputs, exposure = {}, delta - loss * value
    if w1 or w2:
        stages.append(Stage(operator, free, 0 * payoff, inputs={0: joined((exposure, same))}))
        inputs[1] = joined((w1 * delta, same), (w2 * value, slope))
    if any(terms[name] for name in GROUP_NAMES):
        inputs[0] = joined(
            (-v1 * gamma - v2 * (third - second), same),
            (-v3 * exposure + v4 * gamma + v5 * leverage * second + v6 * delta, slope),
            (v5 * shock * delta, slope @ slope),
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
        stages = _stages(terms, claim, grid_for(claim, mesh), rates)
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
        grid = grid_for(claim, mesh)
        bounds = np.repeat(claim.exercise(grid.log_prices), len(rates.nodes), axis=1)
        values = _exercised(_stages(terms, claim, grid, rates), bounds, terms["maturity"], 60 << level)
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
    """The corrected price and its error."""
    if not len(edges := _edges(terms, claim)):
        return math.nan, math.inf
    if claim.exercise and _may_be_exercised(terms, claim):
        value, error = refined(_exercised_estimates(terms, claim, edges), _EXERCISE_AGREEMENT * claim.scale, 0.25)
    else:
        value, error = refined(_estimates(terms, claim, edges), AGREEMENT * claim.scale)
    return value, error + UNSEEN * claim.scale
