"""Plain and slow ways to a pool's law and options, which share nothing with the product's."""

import mpmath as mp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm


def clock_transform(pool, time, argument):
    """The textbook bond formula, in the working precision of mpmath."""
    start, level, reversion, volatility = map(
        mp.mpf, (pool.clock_start, pool.clock_level, pool.clock_reversion, pool.clock_volatility)
    )
    elapsed = (1 - mp.exp(-reversion * time)) / reversion
    noiseless = mp.exp(-argument * (level * time + (start - level) * elapsed))
    value = noiseless
    if volatility:
        root = mp.sqrt(reversion**2 + 2 * volatility**2 * argument)
        below = (root + reversion) * (mp.exp(root * time) - 1) + 2 * root
        scale = (2 * root * mp.exp((root + reversion) * time / 2) / below) ** (2 * reversion * level / volatility**2)
        value = scale * mp.exp(-2 * argument * start * (mp.exp(root * time) - 1) / below)
    if pool.model == "birth_level":
        lag = (time - elapsed) / reversion
        value += argument * (pool.fast_v1 * lag + pool.slow_v2 * (mp.mpf(time) ** 2 / 2 - lag)) * noiseless
    return value


def alternating_sum(pool, time):
    with mp.workdps(60 + 5 * pool.names):
        base, contagion = mp.mpf(pool.base_intensity), mp.mpf(pool.contagion)
        differences = [clock_transform(pool, mp.mpf(time), base + contagion * i) for i in range(pool.names)]
        law, factor = [], mp.mpf(1)
        for count in range(pool.names):
            law.append(factor * differences[0])
            differences = [a - b for a, b in zip(differences, differences[1:], strict=False)]  # noqa: RUF007
            factor *= (base / contagion + count) / (count + 1)
        return np.array([*map(float, law), float(1 - sum(law))])


def corrected_transform(pool, dates, argument):
    """`birth_sv` from its differential equations."""
    reversion, pull, spread = pool.clock_reversion, pool.clock_reversion * pool.clock_level, pool.clock_volatility**2

    def slopes(time, state):
        _, beta, d1, _, d3, d4, d5, d6, _ = state
        decay = reversion - spread * beta
        sixth = -decay * d6 + (spread + 2 * pull) * d5 - d3 - beta * d4
        first = [pull * beta, -argument - reversion * beta + spread * beta**2 / 2, -decay * d1 - beta**3, pull * d1]
        return [*first, -decay * d3 - beta**2, pull * d3, -2 * decay * d5 - beta * d3, sixth, pull * d6]

    solved = solve_ivp(slopes, (0, dates[-1]), np.zeros(9, complex), "DOP853", dates, rtol=1e-12, atol=1e-13)
    alpha, beta, d1, d2, _, _, d5, d6, d7 = solved.y
    start = pool.clock_start
    fast, slow = d1 * start + d2, d5 * start**2 + d6 * start + d7
    return np.exp(alpha + beta * start) * (1 + pool.fast_v1 * fast + pool.slow_v2 * slow)


def option_on_steady_clock(pool, tranche, rate, midpoint, writes_down):
    """With no clock volatility the count is a Markov chain in a known time."""
    rates = pool.default_rates
    generator = np.diag(np.append(-rates, 0)) + np.diag(rates, 1)

    def moves(start, end):
        decay = np.exp(-pool.clock_reversion * start) - np.exp(-pool.clock_reversion * end)
        excess = (pool.clock_start - pool.clock_level) * decay / pool.clock_reversion
        return expm(generator * (pool.clock_level * (end - start) + excess))

    bottom, top, expiry = tranche["attachment"], tranche["detachment"], tranche["option_expiry"]
    share = np.arange(pool.names + 1) / pool.names
    lost = (np.clip((1 - pool.recovery) * share, bottom, top) - bottom) / (top - bottom)
    left = (np.clip(1 - writes_down * pool.recovery * share, bottom, top) - bottom) / (top - bottom) - lost
    dates = [expiry, *np.arange(tranche["maturity"], expiry + 1e-9, -0.25)[::-1]]
    value = 0 * lost
    for before, date in zip(dates[:-1], dates[1:], strict=True):  # noqa: RUF007
        early, late = moves(expiry, before), moves(expiry, date)
        value += np.exp(-rate * ((before + date) / 2 if midpoint else date)) * (late - early) @ lost
        paying = ((early + late) / 2 if midpoint else late) @ left
        value -= tranche["running_spread"] * np.exp(-rate * date) * (date - before) * paying
    return moves(0, expiry)[0] @ np.maximum(value, 0)
