"""First passage under a fast and a slow factor of volatility, without expansion."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.kernels.first_exit.volatility_paths import DISTANCE, FAST, SLOW, STATE_ROWS, StepRun, advance_paths
from riskbatch.kernels.simulation.streams import random_stream
from riskbatch.models.firm_value.firm import check_one_barrier, log_distances
from riskbatch.models.model import DEFAULT_PATHS, Context, ExitCurves, Model
from riskbatch.models.volatility.first_order import FIRM_WITHOUT_VOLATILITY, VOL_START, VOLATILITY_FACTOR
from riskbatch.tables.checks import sound_rows
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import CORRELATION, NOT_NEGATIVE, Column

_PAIRS_A_BLOCK = 1024
_MOST_PATH_STEPS = 1e11
_NOISY = 0.1
_HALVINGS, _STEPS_A_DOUBLING = 6, 4
_CORRELATIONS = ("vol_correlation", "slow_vol_correlation", "vol_factor_correlation")


def _antithetic_pairs(context: Context) -> int:
    return max(2, math.ceil((context.settings.method.paths or DEFAULT_PATHS) / 2))


def _fewest_steps_a_year(parameters: Parameters) -> Floats:
    return np.maximum(50, 20 * np.maximum(parameters["vol_reversion"], parameters["slow_vol_reversion"]))


def _steps_a_year(parameters: Parameters, context: Context) -> Floats:
    """Enough to keep the bias well below the standard error. It falls at least like the step to the power 1.5."""
    reversions = np.array([parameters["vol_reversion"], parameters["slow_vol_reversion"]])
    fast, slow = np.sqrt(2 * reversions) * [parameters["vol_dispersion"], parameters["slow_vol_dispersion"]]
    variance = fast**2 + slow**2 + 2 * parameters["vol_factor_correlation"] * fast * slow
    leverage = fast * parameters["vol_correlation"] + slow * parameters["slow_vol_correlation"]
    usual = np.maximum(_fewest_steps_a_year(parameters), 40 * variance + 100 * leverage**2)
    return np.ceil(usual * max(1, 2 * _antithetic_pairs(context) / DEFAULT_PATHS) ** (1 / 3))


def _steps(row: Mapping[str, float], number: int, length: float) -> StepRun:
    fast, slow, between = (row[name] for name in _CORRELATIONS)
    fast_std = row["vol_dispersion"] * math.sqrt(-math.expm1(-2 * row["vol_reversion"] * length))
    slow_std = row["slow_vol_dispersion"] * math.sqrt(-math.expm1(-2 * row["slow_vol_reversion"] * length))
    variance = fast_std**2 + slow_std**2 + 2 * between * fast_std * slow_std
    leverage = fast * fast_std + slow * slow_std
    # The order in which the value and the volatility moved within the step adds noise that the factors do not share.
    dilution = math.exp(-max(variance - leverage**2, 0.0) / 8)
    fast, slow = dilution * fast, dilution * slow
    fast_rest = math.sqrt(1 - fast**2)
    slow_second = (between - fast * slow) / fast_rest if fast_rest else 0.0
    slow_rest = math.sqrt(max(0.0, 1 - slow**2 - slow_second**2))
    return StepRun(
        number=number,
        length=length,
        growth=row["drift"] - row["barrier_growth"],
        level=row["vol_level"],
        fast_decay=math.exp(-row["vol_reversion"] * length),
        slow_decay=math.exp(-row["slow_vol_reversion"] * length),
        fast_loadings=(fast_std * fast, fast_std * fast_rest),
        slow_loadings=(slow_std * slow, slow_std * slow_second, slow_std * slow_rest),
        variance=variance,
    )


def _runs(row: Mapping[str, float], longest: float, dates: Floats) -> list[tuple[StepRun, Floats]]:
    """Runs of equal steps up to the last date, each with its own dates counted in steps.

    The steps start short and double, so that early dates too are several steps away.
    """
    runs, start = [], 0
    for halvings in range(_HALVINGS, -1, -1):
        length = longest / 2**halvings
        places = dates / length - start
        number = min(math.ceil(places[-1]), 2 * _STEPS_A_DOUBLING - start if halvings else math.inf)
        runs.append((_steps(row, int(number), length), places[(places > 0) & (places <= number)]))
        if places[-1] <= number:
            break
        start = _STEPS_A_DOUBLING
    return runs


def _simulate(runs: list[tuple[StepRun, Floats]], start: tuple[float, float, float], context: Context) -> Floats:
    """The mean and its standard error at each date. An antithetic pair is one observation."""
    pairs, moments = _antithetic_pairs(context), np.zeros((2, sum(len(dates) for _, dates in runs)))
    for block, first in enumerate(range(0, pairs, _PAIRS_A_BLOCK)):
        size = min(_PAIRS_A_BLOCK, pairs - first)
        random = random_stream(context.settings.method.seed, "two_factor_sv", block)
        state = np.zeros((STATE_ROWS, 2 * size))
        state[DISTANCE], state[FAST], state[SLOW] = start
        values = np.concatenate([advance_paths(random, steps, state, dates) for steps, dates in runs])
        observations = (values[:, :size] + values[:, size:]) / 2
        moments += observations.sum(axis=1), np.square(observations).sum(axis=1)
    mean, square = moments / pairs
    return np.array([mean, np.sqrt(np.maximum(square - mean**2, 0) / (pairs - 1))])


def _step_lengths(parameters: Parameters, years: Floats, context: Context) -> tuple[Floats, Finding, Finding]:
    """Within the limit on work; with the rows that cannot afford their fewest steps, and those that get too few."""
    fewest, wanted = np.ceil(_fewest_steps_a_year(parameters)), _steps_a_year(parameters, context)
    refused = ~(fewest * years * 2 * _antithetic_pairs(context) <= _MOST_PATH_STEPS)
    steps = np.fmin(wanted, np.maximum(fewest, np.floor(_MOST_PATH_STEPS / (years * 2 * _antithetic_pairs(context)))))
    need = f"needs more than {_MOST_PATH_STEPS:.0e} path steps"
    doubt = f"{need} to keep its bias below the standard error, and took longer steps; lower method.paths"
    return (
        1 / steps,
        Finding(refused, "vol_reversion", f"{need}; lower method.paths, or use model 'multiscale_sv'"),
        Finding(~refused & (steps != wanted), "model", doubt),
    )


def _two_factor_sv(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    default, error = np.zeros(times.shape), np.zeros(times.shape)
    lengths, too_long, coarse = _step_lengths(parameters, times[:, -1], context)
    sound = sound_rows(len(times), [too_long])
    distances = log_distances(parameters)[0]
    for index in np.flatnonzero(sound):
        row = {name: float(values[index]) for name, values in parameters.items()}
        start = (float(distances[index]), row["vol_start"] - row["vol_level"], row["slow_vol_start"])
        default[index], error[index] = _simulate(_runs(row, float(lengths[index]), times[index]), start, context)
    reason = f"the standard error at the last date exceeds {_NOISY:.0%} of the probability; raise method.paths"
    unseen = (error[:, -1] == 0) & (default[:, -1] < 1 / _antithetic_pairs(context))
    noisy = Finding(sound & (unseen | (error[:, -1] > _NOISY * default[:, -1])), "model", reason)
    return ExitCurves(
        default,
        default_error=error,
        errors=[too_long] if too_long.rows.any() else [],
        warnings=[finding for finding in (coarse, noisy) if finding.rows.any()],
    )


def _check(parameters: Parameters, context: Context) -> Iterator[Finding]:
    yield from check_one_barrier(parameters, context)
    fast, slow, between = (parameters[name] for name in _CORRELATIONS)
    impossible = np.abs(between - fast * slow) > np.sqrt((1 - fast**2) * (1 - slow**2)) + 1e-12
    reason = (
        "cannot hold with vol_correlation and slow_vol_correlation: their matrix is not positive semidefinite; "
        "move it towards their product"
    )
    yield Finding(impossible, "vol_factor_correlation", reason)
    frozen = (parameters["slow_vol_dispersion"] > 0) & (parameters["slow_vol_reversion"] == 0)
    reason = "has no effect while slow_vol_reversion is 0; give that speed, or leave both empty"
    yield Finding(frozen, "slow_vol_dispersion", reason)


MODELS = (
    Model(
        name="two_factor_sv",
        summary="Default at the first touch of the barrier, at a volatility of exp(fast + slow factor); simulated.",
        columns=(
            *FIRM_WITHOUT_VOLATILITY,
            *VOLATILITY_FACTOR,
            VOL_START,
            Column("vol_correlation", "the correlation of the factor with the value", range=CORRELATION, default=0.0),
            Column(
                "slow_vol_reversion",
                "the speed at which the slow factor reverts to 0",
                "per year",
                NOT_NEGATIVE,
                default=0.0,
            ),
            Column(
                "slow_vol_dispersion",
                "the long-run standard deviation of the slow factor",
                range=NOT_NEGATIVE,
                default=0.0,
            ),
            Column("slow_vol_start", "the slow factor today", default=0.0),
            Column(
                "slow_vol_correlation",
                "the correlation of the slow factor with the value",
                range=CORRELATION,
                default=0.0,
            ),
            Column("vol_factor_correlation", "the correlation of the two factors", range=CORRELATION, default=0.0),
        ),
        curves=_two_factor_sv,
        check=_check,
    ),
)
