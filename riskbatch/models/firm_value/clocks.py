"""The Black-Cox firm on a random clock. A clock is only its transform; all clocks share one solver."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from riskbatch.arrays import Complexes, Floats, for_kernel
from riskbatch.kernels.first_exit.clock_exit import clock_exit_probabilities
from riskbatch.kernels.first_exit.clock_transforms import (
    CIR,
    GAMMA,
    INVERSE_GAUSSIAN,
    ORNSTEIN_UHLENBECK,
    REGIME,
    SHOT_NOISE,
    log_transforms,
    moment_bounds,
)
from riskbatch.models.firm_value.firm import (
    FIRM_COLUMNS,
    ONE_BARRIER_COLUMNS,
    Corridor,
    check_barriers,
    check_one_barrier,
    corridor,
    solved_curves,
)
from riskbatch.models.firm_value.regimes import CHAIN_COLUMNS, check_chain, reachable_chain
from riskbatch.models.model import Context, ExitCurves, Model
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import NOT_NEGATIVE, Column, Variant

_LARGEST_INPUT = 1e20  # beyond it the transforms may overflow unnoticed
_NOT_CONVERGED = "the integral over the clock did not converge; check the units of volatility, drift and the clock"


@dataclass(frozen=True, kw_only=True)
class Clock(Variant):
    """An increasing process C(t) that is independent of the firm. Its `columns` are the clock's alone."""

    kind: int
    """Selects the transform in `riskbatch.kernels.first_exit.clock_transforms`."""
    continuous: bool = True
    """A clock that jumps is offered with one barrier only."""

    def check(self, parameters: Parameters) -> Iterator[Finding]:
        """The errors that join several of the clock's columns; only a Markov chain has any."""
        if self.kind == REGIME:
            yield from check_chain(parameters, ("regime_clock_speed",))

    def pack(self, parameters: Parameters) -> Floats:
        """The clocks as kernels take them: rows by parameters, padded with zeros."""
        columns = [parameters[column.name] for column in self.columns]
        if self.kind != REGIME:
            return np.column_stack(columns + [np.zeros(len(columns[0]))] * (4 - len(columns)))
        rows = [_pack_regimes(*cells) for cells in zip(*columns, strict=True)]
        packed = np.zeros((len(rows), max(map(len, rows))))
        for target, row in zip(packed, rows, strict=True):
            target[: len(row)] = row
        return packed

    def log_transform(self, clock: Floats, u: ArrayLike, times: ArrayLike) -> Complexes:
        """log E exp(-u C(t)) for one packed row; `u` may be complex and is broadcast against `times`."""
        points, dates = np.broadcast_arrays(np.asarray(u, np.complex128), np.asarray(times, np.float64))
        out = log_transforms(self.kind, for_kernel(clock), points.flatten(), dates.flatten())
        return out.reshape(points.shape)

    def moment_bounds(self, clocks: Floats, times: Floats) -> Floats:
        """Bounds as packed rows by dates: E exp(-u C(t)) exists for real u above minus the bound."""
        return moment_bounds(self.kind, for_kernel(clocks), for_kernel(times))

    def exit_probabilities(self, clocks: Floats, firms: Corridor, times: Floats) -> Floats:
        """Default probabilities as packed rows by dates; NaN where the solver did not converge."""
        return self.exits_by_barrier(clocks, firms, times, 1)[0]

    def exits_by_barrier(self, clocks: Floats, firms: Corridor, times: Floats, barriers: int) -> list[Floats]:
        """Default probabilities and, with two `barriers`, those of prepayment; each rows by dates, NaN if unsolved."""
        places = np.column_stack(firms)
        values = clock_exit_probabilities(self.kind, clocks, places, for_kernel(times), barriers)
        sizes = np.abs(np.column_stack([clocks, np.where(places == np.inf, 0.0, places), times[:, -1]]))
        in_range = (sizes.max(axis=1) <= _LARGEST_INPUT) & (firms.drift != np.inf)
        values[:, ~in_range] = np.nan
        return list(values)


def _pack_regimes(speeds: Floats, generator: Floats, start: Floats) -> Floats:
    chain = reachable_chain(generator, start)
    return np.concatenate([[len(chain.start)], speeds[chain.regimes], chain.start, chain.generator.ravel()])


def _model(clock: Clock) -> Model:
    def curves(parameters: Parameters, times: Floats, context: Context) -> ExitCurves:
        firms, clocks = corridor(parameters), clock.pack(parameters)
        default, *prepay = clock.exits_by_barrier(clocks, firms, times, 2 if firms.has_prepay_barrier else 1)
        return solved_curves(default, prepay[0] if prepay else None, _NOT_CONVERGED)

    def check(parameters: Parameters, context: Context) -> Iterator[Finding]:
        yield from (check_barriers if clock.continuous else check_one_barrier)(parameters, context)
        yield from clock.check(parameters)

    columns = (*(FIRM_COLUMNS if clock.continuous else ONE_BARRIER_COLUMNS), *clock.columns)
    summary = f"A Black-Cox firm on {clock.summary}."
    return Model(name=clock.name, summary=summary, columns=columns, curves=curves, check=check)


def _factor_columns(factor: str) -> tuple[Column, ...]:
    return (
        Column("clock_start", f"today's value of {factor}", range=NOT_NEGATIVE),
        Column("clock_reversion", f"the rate at which {factor} reverts to its level", "per year", NOT_NEGATIVE),
        Column("clock_level", f"the long-run level of {factor}", range=NOT_NEGATIVE),
        Column("clock_volatility", f"the volatility of {factor}", "per root year", NOT_NEGATIVE),
    )


_CLOCK_VARIANCE = Column("clock_variance", "the variance of the clock after one year", "years", NOT_NEGATIVE)
_CLOCKS = (
    Clock(
        name="cir_clock",
        summary="a clock whose speed is a square-root process",
        columns=_factor_columns("the clock's speed"),
        kind=CIR,
    ),
    Clock(
        name="ou_clock",
        summary="a clock whose speed is the square of an Ornstein-Uhlenbeck process",
        columns=_factor_columns("the square root of the clock's speed"),
        kind=ORNSTEIN_UHLENBECK,
    ),
    Clock(
        name="shot_noise_clock",
        summary="a clock whose speed jumps up and decays",
        columns=(
            Column("clock_start", "today's value of the clock's speed", range=NOT_NEGATIVE),
            Column("clock_decay", "the rate at which the clock's speed decays", "per year", NOT_NEGATIVE),
            Column("clock_jump_rate", "the rate of jumps in the clock's speed", "per year", NOT_NEGATIVE),
            Column("clock_jump_mean", "the mean jump in the clock's speed", range=NOT_NEGATIVE),
        ),
        kind=SHOT_NOISE,
    ),
    Clock(
        name="regime_clock",
        summary="a clock whose speed follows a Markov chain",
        columns=(
            Column("regime_clock_speed", "the clock's speed in each regime", range=NOT_NEGATIVE, kind="numbers"),
            *CHAIN_COLUMNS,
        ),
        kind=REGIME,
    ),
    Clock(name="gamma_clock", summary="a gamma clock", columns=(_CLOCK_VARIANCE,), kind=GAMMA, continuous=False),
    Clock(
        name="inverse_gaussian_clock",
        summary="an inverse Gaussian clock",
        columns=(_CLOCK_VARIANCE,),
        kind=INVERSE_GAUSSIAN,
        continuous=False,
    ),
)
CLOCKS = {clock.name: clock for clock in _CLOCKS}
MODELS = tuple(map(_model, _CLOCKS))
