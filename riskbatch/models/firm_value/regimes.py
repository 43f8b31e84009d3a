"""The Markov chain of the regime-switching models."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.tables.rows import Finding, Parameters
from riskbatch.tables.schema import ZERO_TO_ONE, Column

CHAIN_COLUMNS = (
    Column("regime_generator", "the rates from each regime (row) to each other (column)", "per year", kind="matrix"),
    Column("regime_start", "today's probability of each regime", "probability", ZERO_TO_ONE, kind="numbers"),
)
_SLACK = 1e-9


class Chain(NamedTuple):
    """A Markov chain: its rates a year from regime (row) to regime (column), and today's probability of each."""

    generator: Floats
    start: Floats
    regimes: Integers
    """Which of the row's regimes these are."""


def reachable_chain(generator: Floats, start: Floats) -> Chain:
    """A checked chain without the regimes that it never visits, and without rounding in its sums."""
    reached = start > 0
    for _ in range(len(start) - 1):
        reached = reached | (generator[reached] > 0).any(axis=0)
    regimes = np.flatnonzero(reached)
    rates = np.maximum(generator[regimes][:, regimes], 0.0)
    return Chain(rates - np.diag(rates.sum(axis=1)), start[regimes] / start.sum(), regimes)


def check_chain(parameters: Parameters, by_regime: tuple[str, ...]) -> Iterator[Finding]:
    """Errors in the generator and the start, and where a column in `by_regime` lacks one entry for each regime."""
    generators = parameters["regime_generator"]
    for name in ("regime_start", *by_regime):
        unequal = [len(cell) != len(generator) for cell, generator in zip(parameters[name], generators, strict=True)]
        yield Finding(np.array(unequal), name, "needs one entry for each row of regime_generator")
    negative = [(rates - np.diag(np.diag(rates)) < 0).any() for rates in generators]
    yield Finding(np.array(negative), "regime_generator", "has a negative rate off the diagonal; rates are at least 0")
    leaking = [(np.abs(rates.sum(axis=1)) > _SLACK * np.abs(rates).sum(axis=1)).any() for rates in generators]
    reason = "has a row that does not add up to 0; give rates, with minus their sum on the diagonal"
    yield Finding(np.array(leaking), "regime_generator", reason)
    incomplete = [abs(start.sum() - 1) > _SLACK for start in parameters["regime_start"]]
    yield Finding(np.array(incomplete), "regime_start", "does not add up to 1; give the probability of each regime")
