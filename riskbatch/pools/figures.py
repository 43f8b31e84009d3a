"""A pool's figures, from the law of its number of defaults."""

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.pools.counts import NOISE, count_laws
from riskbatch.pools.pool import Pool
from riskbatch.portfolio.distributions import NO_LEVELS, Distribution, mapped, measure, occupied
from riskbatch.portfolio.estimates import Estimate, FigureRequest, Figures

_SURELY_NEGATIVE = -100 * NOISE


def pool_figures(pool: Pool, request: FigureRequest) -> Figures:
    """The pool's figures at the requested dates, exact but for rounding. May raise `TooFastError`."""
    laws = count_laws(pool, request.dates)
    if pool.model == "birth":
        laws = np.maximum(laws, 0.0)  # only rounding can be below 0
    exposure = pool.exposure
    defaulted = np.arange(pool.names + 1.0) * (exposure / pool.names)
    losses, recoveries = (1 - pool.recovery) * defaulted, pool.recovery * defaulted
    layers = exposure * request.tranche_bounds
    by_date = [measure(Distribution(losses, law), request.levels, layers) for law in laws]
    value_at_risk, shortfall, lost = map(np.array, zip(*by_date, strict=True))
    down = np.zeros(1)
    if request.recovery_writes_down and layers.size:
        mirrored = exposure - layers[::-1]
        down = np.array([measure(Distribution(recoveries, law), NO_LEVELS, mirrored).layers for law in laws])
    mean, std = _moments(laws, pool.defaulted_shares)
    shortfall_error = NOISE * losses[-1] / (1 - request.levels)
    # Negative probabilities can outweigh the tail, and what they leave is no shortfall.
    shortfall = np.where(shortfall >= value_at_risk - shortfall_error, shortfall, np.nan)
    kept = laws[request.with_distribution]
    return Figures(
        method="uniformisation",
        exposure=exposure,
        expected_loss=_rounded(losses[-1] * mean, NOISE * losses[-1]),
        expected_notional=_rounded(exposure - recoveries[-1] * mean, NOISE * recoveries[-1]),
        loss_std=_rounded(losses[-1] * std, losses[-1] * (np.sqrt(std**2 + NOISE) - std)),
        value_at_risk=_rounded(value_at_risk, 0.0),
        expected_shortfall=_rounded(shortfall, shortfall_error + 0 * shortfall),
        lost=_rounded(lost, NOISE),
        left=_rounded(1 - lost - down, -NOISE),
        loss=[_law(losses, law) for law in kept],
        notional=[mapped(_law(recoveries, law), exposure, -1.0) for law in kept],
        warnings=_negative_probabilities(pool, laws, request.dates),
    )


def _moments(laws: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation by date. Negative probabilities can leave the latter undefined."""
    mean = laws @ shares
    variance = (laws * (shares - mean[:, None]) ** 2).sum(axis=1)
    return mean, np.sqrt(np.where(variance > -NOISE, np.maximum(variance, 0.0), np.nan))


def _rounded(value: Floats, error: Floats | float) -> Estimate:
    return Estimate(value, np.zeros((1, *value.shape)) + error)


def _law(amounts: Floats, probabilities: Floats) -> Distribution:
    if amounts[-1] == 0:
        return Distribution(np.zeros(1), np.ones(1), np.zeros(1))
    return occupied(amounts, probabilities, np.full(len(amounts), NOISE))


def _negative_probabilities(pool: Pool, laws: Floats, dates: Floats) -> list[str]:
    if laws.min() >= _SURELY_NEGATIVE:
        return []
    date, count = np.unravel_index(laws.argmin(), laws.shape)
    return [
        f"model {pool.model!r} gives negative probabilities, down to {laws.min():.2g} for {count} defaults at "
        f"{dates[date]:g} years; they are kept in every figure, so treat these as rough or shrink fast_v1 and slow_v2"
    ]
