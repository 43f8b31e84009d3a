"""One reserve's ruin figures, and what must be said about their accuracy."""

import math

import numpy as np

from riskbatch.arrays import Floats, Integers
from riskbatch.insurance.ruin.columns import Samples, risk_process
from riskbatch.insurance.ruin.process import Approximation, amount_at
from riskbatch.insurance.ruin.solvers import DiffusionRuin, ExactRuin
from riskbatch.tables.rows import Finding, Parameters

_WARN_ABOVE, _FAIL_ABOVE = 1e-3, 2e-2
_NEGLIGIBLE_PROBABILITY = 1e-5
"""Below this the two thresholds stop shrinking with the probability."""
_MOST_DIFFUSION_RATIO = 1.25


class Reserve:
    """The ruin figures of one checked row. It collects their errors and warnings for the rows at `positions`."""

    def __init__(self, parameters: Parameters, row: int, samples: Samples, positions: Integers | None = None) -> None:
        self.process = risk_process(parameters, row, samples)
        self.initial = float(parameters["initial_reserve"][row])
        self.is_exact = parameters["method"][row] == "exact"
        self.positions = np.array([row]) if positions is None else positions
        self.errors: list[Finding] = []
        self.warnings: list[Finding] = []
        self._exact: dict[float, ExactRuin] = {}
        self._warned_of_diffusion = False

    def ruin(self, times: Floats) -> Floats:
        """Two rows by `times`: the probabilities of ruin and their errors. Times are in years; infinite means ever."""
        dates, copies = np.unique(times, return_inverse=True)
        found = [self._solver(time)(self.initial) for time in dates.tolist()]
        self.judge("the ruin probability", found, _NEGLIGIBLE_PROBABILITY)
        for time, estimate in list(zip(dates.tolist(), found, strict=True))[::-1]:
            self._check_diffusion(self.initial, time, estimate.value)
        values, errors = np.array(found).T
        # Where the curve is flat its noise could make it fall.
        rising = np.maximum.accumulate(values)
        return np.array([rising, np.maximum(errors, rising - values)])[:, copies]

    def required(self, time: float, level: float) -> Approximation:
        """The smallest initial reserve that survives to `time` with probability `level`, and its error, in money."""
        solver, target = self._solver(time), 1 - level
        empty, typical = solver(0.0), self.process.law.typical
        if empty.value + empty.error <= target:
            return Approximation(0.0, 0.0)
        if empty.value <= target:
            found = Approximation(0.0, typical * empty.error / target)
        else:
            guess = typical * (3 + math.sqrt(self.process.claim_rate * time))
            near = amount_at(solver.rough, target, guess, 0.7)
            start = near.value or guess
            found = amount_at(solver, target, start, min(max(near.error / start, 1e-3), 0.7))
        self.judge(f"the required reserve at level {level}", [found], 1e-3 * typical)
        self._check_diffusion(found.value, time, target)
        return found

    def judge(self, figure: str, estimates: list[Approximation], negligible: float = 0.0) -> None:
        """Records a warning if a figure has few digits, and an error if it has next to none."""
        if not all(estimate.within(_FAIL_ABOVE, _FAIL_ABOVE * negligible) for estimate in estimates):
            mend = "check the units of the row, or ask for a level further from 0 and 1"
            self.errors.append(Finding(self.positions, None, f"the solver did not converge for {figure}; {mend}"))
        elif rough := [found for found in estimates if not found.within(_WARN_ABOVE, _WARN_ABOVE * negligible)]:
            self.warn(None, f"{figure} is known only roughly: {rough[-1].value:.4g} within {rough[-1].error:.1g}")

    def warn(self, column: str | None, reason: str) -> None:
        """Records a warning for this reserve's rows."""
        self.warnings.append(Finding(self.positions, column, reason))

    def _exact_solver(self, time: float) -> ExactRuin:
        if time not in self._exact:
            self._exact[time] = ExactRuin(self.process, time)
        return self._exact[time]

    def _solver(self, time: float) -> ExactRuin | DiffusionRuin:
        return self._exact_solver(time) if self.is_exact else DiffusionRuin(self.process, time)

    def _check_diffusion(self, reserve: float, time: float, approximate: float) -> None:
        """Rules of thumb miss heavy tails, so the diffusion is compared with a quick exact figure."""
        if self.is_exact or self._warned_of_diffusion:
            return
        solver = self._exact_solver(time)
        exact = solver.rough(reserve) if time < math.inf else solver(reserve)
        lowest = (exact.value - exact.error) / _MOST_DIFFUSION_RATIO
        highest = (exact.value + exact.error) * _MOST_DIFFUSION_RATIO
        if not lowest <= approximate <= highest:
            self._warned_of_diffusion = True
            when = f"by time {time:g}" if time < math.inf else "ever"
            self.warn(
                "method",
                f"is a poor approximation here: from a reserve of {reserve:.6g} it gives ruin {when} a probability "
                f'of {approximate:.2g}, against about {max(exact.value, 0):.2g}; use method "exact"',
            )
