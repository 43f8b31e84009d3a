"""Firm values that jump: `kou`, `merton_jump` and `regime_jump`."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from riskbatch.arrays import Floats, for_kernel
from riskbatch.kernels.first_exit.kou import kou_exit_probabilities
from riskbatch.models.firm_value.firm import (
    BARRIER_COLUMNS,
    FIRM_COLUMNS,
    check_barriers,
    log_distances,
    log_drift,
    solved_curves,
)
from riskbatch.models.firm_value.regimes import CHAIN_COLUMNS, check_chain, reachable_chain
from riskbatch.models.jumps.equation import AGREEMENT, default_curve
from riskbatch.models.jumps.process import DoubleExponentialJumps, JumpLaw, JumpProcess, NormalJumps
from riskbatch.models.jumps.simulation import simulated_curves
from riskbatch.models.model import Context, ExitCurves, Model
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, POSITIVE, ZERO_TO_ONE, Column

JUMP_RATE = Column("jump_rate", "the rate of jumps in the firm's value", "per year", NOT_NEGATIVE)
LAW_COLUMNS = {
    "normal": (
        Column("jump_mean", "the mean jump of log value"),
        Column("jump_std", "the standard deviation of a jump of log value", range=NOT_NEGATIVE),
    ),
    "double_exponential": (
        Column("jump_up_probability", "the probability that a jump is upward", "probability", ZERO_TO_ONE),
        Column("jump_up_mean", "the mean size of an upward jump of log value", range=NOT_NEGATIVE),
        Column("jump_down_mean", "the mean size of a downward jump of log value", range=NOT_NEGATIVE),
    ),
}
_BY_REGIME = (
    Column("regime_drift", "the drift in each regime", "per year", kind="numbers"),
    Column("regime_volatility", "the volatility in each regime", "per root year", POSITIVE, kind="numbers"),
    Column("regime_jump_rate", "the rate of jumps in each regime", "per year", NOT_NEGATIVE, kind="numbers"),
)
_WORST_ERROR = 1e-6
_NOT_CONVERGED = 'the solver did not converge; check the units, or simulate with method.curves = "bridge"'


def jump_law(parameters: Parameters, row: int) -> JumpLaw:
    """The law whose columns the checked row fills."""
    if "jump_mean" in parameters and not np.isnan(parameters["jump_mean"][row]):
        return NormalJumps(*(parameters[column.name][row] for column in LAW_COLUMNS["normal"]))
    return DoubleExponentialJumps(*(parameters[column.name][row] for column in LAW_COLUMNS["double_exponential"]))


def jump_process(parameters: Parameters, row: int) -> JumpProcess:
    """The process of log value of a checked row of any of the three models."""
    if "regime_generator" in parameters:
        chain = reachable_chain(parameters["regime_generator"][row], parameters["regime_start"][row])
        start, generator = chain.start, chain.generator
        drift, volatility, jump_rate = (parameters[column.name][row][chain.regimes] for column in _BY_REGIME)
    else:
        start, generator = np.ones(1), np.zeros((1, 1))
        drift, volatility, jump_rate = (parameters[name][[row]] for name in ("drift", "volatility", "jump_rate"))
    drift = log_drift({"drift": drift, "volatility": volatility, "barrier_growth": parameters["barrier_growth"][row]})
    return JumpProcess(drift, volatility, jump_rate, start, generator, jump_law(parameters, row))


def _rising_curves(default: Floats, prepay: Floats | None, noise: Floats | float) -> ExitCurves:
    """Makes curves rise within [0, 1] where that moves them by no more than the solver's noise; else they fail."""
    raw = np.array([default] if prepay is None else [default, prepay])
    curves = np.maximum.accumulate(np.maximum(raw, 0.0), axis=2)
    curves /= np.maximum(curves[:, :, -1].sum(axis=0), 1.0)[:, None]
    within_noise = np.abs(curves - raw).max(axis=(0, 2)) <= noise
    curves[:, ~within_noise] = np.nan
    return solved_curves(curves[0], None if prepay is None else curves[1], _NOT_CONVERGED)


def _kou(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    if context.settings.method.curves == "bridge":
        return _any_jumps(parameters, times, context)
    below, above = log_distances(parameters)
    rest = (parameters[column.name] for column in (JUMP_RATE, *LAW_COLUMNS["double_exponential"]))
    firms = np.column_stack([below, above, log_drift(parameters), parameters["volatility"], *rest])
    default, prepay = kou_exit_probabilities(firms, for_kernel(times))
    return _rising_curves(default, prepay if np.isfinite(above).any() else None, AGREEMENT)


def _any_jumps(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
    below, above = log_distances(parameters)
    processes = [jump_process(parameters, row) for row in range(len(times))]
    if context.settings.method.curves == "bridge":
        return simulated_curves(processes, (below, above), times, context.settings.method)
    default, prepay, errors = np.zeros(times.shape), np.zeros(times.shape), np.zeros((2, len(times)))
    for row, process in enumerate(processes):
        default[row], errors[0, row] = default_curve(process, below[row], above[row], times[row])
        if above[row] < math.inf:
            prepay[row], errors[1, row] = default_curve(process.mirrored(), above[row], below[row], times[row])
    error = errors.max(axis=0)
    default[~(error <= _WORST_ERROR)] = np.nan
    curves = _rising_curves(default, prepay if np.isfinite(above).any() else None, 5 * np.maximum(error, AGREEMENT))
    if (rough := (error > AGREEMENT) & (error <= _WORST_ERROR)).any():
        reason = f"the probabilities are accurate only to about {_WORST_ERROR:g}: volatility or jump_std is very low"
        curves.warnings.append(Finding(rough, "model", reason))
    return curves


def check_jump_law(parameters: Parameters) -> Iterator[Finding]:
    """Errors for the rows that leave a column of their `jump_distribution` empty, or fill one of another."""
    for law, columns in LAW_COLUMNS.items():
        chosen = parameters["jump_distribution"] == law
        for column in columns:
            empty = np.isnan(parameters[column.name])
            yield Finding(chosen & empty, column.name, f"is missing; give {column.description}")
            reason = f"belongs to jump_distribution {law!r}; leave it empty or choose that distribution"
            yield Finding(~chosen & ~empty, column.name, reason)


def _check_regime_jump(parameters: Parameters, context: Context) -> Iterator[Finding]:
    yield from check_barriers(parameters, context)
    yield from check_chain(parameters, tuple(column.name for column in _BY_REGIME))
    yield from check_jump_law(parameters)


MODELS = (
    Model(
        name="kou",
        summary="A Black-Cox firm whose log value also jumps up or down by exponential amounts.",
        columns=(*FIRM_COLUMNS, JUMP_RATE, *LAW_COLUMNS["double_exponential"]),
        curves=_kou,
        check=check_barriers,
    ),
    Model(
        name="merton_jump",
        summary="A Black-Cox firm whose log value also jumps by normal amounts.",
        columns=(*FIRM_COLUMNS, JUMP_RATE, *LAW_COLUMNS["normal"]),
        curves=_any_jumps,
        check=check_barriers,
    ),
    Model(
        name="regime_jump",
        summary="A firm with jumps whose drift, volatility and jump rate follow a Markov chain.",
        columns=(
            *BARRIER_COLUMNS,
            *_BY_REGIME,
            *CHAIN_COLUMNS,
            Column("jump_distribution", "the law of the jumps of log value", kind="text", choices=tuple(LAW_COLUMNS)),
            *(replace(column, optional=True) for columns in LAW_COLUMNS.values() for column in columns),
        ),
        curves=_any_jumps,
        check=_check_regime_jump,
    ),
)
JUMP_MODELS = {model.name: model for model in MODELS}
