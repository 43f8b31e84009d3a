"""Plain, slow prices by routes that the product does not take. Each takes one row as a dictionary."""

import math

import numpy as np
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import ndtr

from riskbatch.models.firm_value.clocks import CLOCKS


def _integral(function, low, high):
    return quad(function, low, high, epsabs=1e-13, epsrel=1e-13, limit=400)[0] if low < high else 0.0


def _double_barrier_call(row, drift_per_variance, decay):
    """By the sine series of the killed density; `decay(u)` is E exp(-u * variance until maturity)."""
    lower, upper = (math.log(row[f"{side}_barrier"] / row["spot"]) for side in ("lower", "upper"))
    level, width = row["spot"] * math.exp(row["barrier_growth"] * row["maturity"]), upper - lower
    waves = np.arange(1, 4000) * math.pi / width
    start = min(max(lower, math.log(row["strike"] / level)), upper)

    def primitive(power, y):
        angle = waves * (y - lower)
        return math.exp(power * y) * (power * np.sin(angle) - waves * np.cos(angle)) / (power**2 + waves**2)

    stock, cash = (primitive(drift_per_variance + n, upper) - primitive(drift_per_variance + n, start) for n in (1, 0))
    terms = (
        decay((drift_per_variance**2 + waves**2) / 2) * np.sin(-waves * lower) * (level * stock - row["strike"] * cash)
    )
    return math.exp(-row["rate"] * row["maturity"]) * 2 / width * terms.sum()


def black_scholes_double_barrier_call(row):
    carry, variance = row["rate"] - row["dividend_yield"] - row["barrier_growth"], row["volatility"] ** 2
    return _double_barrier_call(row, carry / variance - 0.5, lambda u: np.exp(-u * variance * row["maturity"]))


def clock_double_barrier_call(model, row):
    clock = CLOCKS[model]
    packed = clock.pack({column.name: np.array([row[column.name]]) for column in clock.columns})[0]
    return _double_barrier_call(
        row, -0.5, lambda u: np.exp(clock.log_transform(packed, row["volatility"] ** 2 * u, row["maturity"])).real
    )


def _fourier_call(row, moments, reach):
    """On the vertical through 1/2, by Gauss panels. `moments(z)` is E (price / forward)^z."""
    edges = np.concatenate([[0, 0.25, 0.5, 1, 2], np.arange(4, reach, 4.0)])
    nodes, weights = np.polynomial.legendre.leggauss(16)
    heights = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
    forward = row["spot"] * math.exp((row["rate"] - row["dividend_yield"]) * row["maturity"])
    z = 0.5 + 1j * heights
    values = ((forward / row["strike"]) ** z * moments(z)).real / (heights**2 + 0.25)
    integral = values @ np.outer(np.diff(edges) / 2, weights).ravel()
    return math.exp(-row["rate"] * row["maturity"]) * (forward - row["strike"] * integral / math.pi)


def heston_call(row, reach=1000):
    """With the Riccati equations integrated numerically, which has no branch of a logarithm to choose."""
    reversion, dispersion = row["clock_reversion"], row["clock_volatility"]

    def moments(z):
        pull = reversion - row["vol_correlation"] * dispersion * row["volatility"] * z

        def slopes(_, state):
            own = state[: len(z)]
            change = row["volatility"] ** 2 * z * (z - 1) / 2 - pull * own + dispersion**2 * own**2 / 2
            return np.concatenate([change, reversion * row["clock_level"] * own])

        end = row["maturity"]
        state = solve_ivp(slopes, (0, end), np.zeros(2 * len(z), complex), "DOP853", [end], rtol=1e-12, atol=1e-13).y
        return np.exp(row["clock_start"] * state[: len(z), 0] + state[len(z) :, 0])

    return _fourier_call(row, moments, reach)


def regime_jump_call(row):
    def growth(z):
        up = row["jump_up_probability"]
        return up / (1 - z * row["jump_up_mean"]) + (1 - up) / (1 + z * row["jump_down_mean"]) - 1

    def moments(z):
        exponents = np.outer(z * (z - 1) / 2, row["regime_volatility"] ** 2)
        exponents += np.outer(growth(z) - z * growth(1), row["regime_jump_rate"])
        matrices = row["regime_generator"] + exponents[:, :, None] * np.eye(len(row["regime_start"]))
        return expm(row["maturity"] * matrices).sum(axis=2) @ row["regime_start"]

    return _fourier_call(row, moments, 12 + 8 / (row["regime_volatility"].min() * math.sqrt(row["maturity"])))


def buyout(row):
    """Debt and equity from the cash flows, integrated over the time of default."""
    assets, debt, volatility, maturity = (
        row[name] for name in ("asset_value", "debt_face_value", "volatility", "maturity")
    )
    growth = row["coupon"] - row["rate"] - row["debt_service_rate"]
    gap, drift = math.log(assets / debt) / volatility, -growth / volatility - volatility / 2

    def alive(time):
        root = math.sqrt(time)
        return ndtr(gap / root + drift * root) - math.exp(-2 * drift * gap) * ndtr(drift * root - gap / root)

    def density(time):
        return gap / math.sqrt(2 * math.pi * time**3) * math.exp(-((gap + drift * time) ** 2) / (2 * time))

    service = row["debt_service_rate"] * debt * _integral(lambda t: math.exp(growth * t) * alive(t), 0, maturity)
    seized = debt * _integral(lambda t: math.exp(growth * t) * density(t), 0, maturity)
    paid = service + debt * math.exp(growth * maturity) * alive(maturity)
    return paid + row["recovery"] * seized, assets - seized - paid


def lattice_convertible(row, steps=4000):
    """At a constant rate and without corrections, on a trinomial lattice with a level at the forced conversion."""
    parity, cap, step = row["conversion_ratio"] * row["spot"], row.get("call_price", math.inf), row["maturity"] / steps
    variance, cell = row["volatility"] ** 2, row["volatility"] * math.sqrt(3 * step)
    if cap < math.inf:
        cell = math.log(cap / parity) / round(math.log(cap / parity) / cell)
    drift = (row["rate"] - row["dividend_yield"] + row["hazard_rate"] - variance / 2) * step / cell
    moves = variance * step / cell**2 + drift**2
    decay = row["rate"] + (1 - row["recovery"]) * row["hazard_rate"]
    shares = parity * np.exp(cell * np.arange(-400, 401))
    values = np.maximum(min(1, cap), shares)
    for _ in range(steps):
        mean = (moves + drift) / 2 * values[2:] + (1 - moves) * values[1:-1] + (moves - drift) / 2 * values[:-2]
        values[1:-1] = math.exp(-decay * step) * mean + row["coupon"] * step
        values = np.maximum(np.minimum(values, cap), shares)
    return values[400]
