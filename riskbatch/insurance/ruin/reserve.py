"""One reserve's ruin figures, and what must be said about their accuracy."""

import math

import numpy as np

from riskbatch.arrays import Floats
from riskbatch.insurance.ruin.columns import Samples, risk_process
from riskbatch.insurance.ruin.process import Approximation, amount_at
from riskbatch.insurance.ruin.random_rate import RandomRateRuin
from riskbatch.insurance.ruin.solvers import TOLERANCE, DiffusionRuin, ExactRuin
from riskbatch.insurance.treaties.columns import Programmes
from riskbatch.insurance.treaties.cover import Cover
from riskbatch.insurance.treaties.programme import NO_TREATIES
from riskbatch.tables.rows import Finding, Parameters

WARN_ABOVE, FAIL_ABOVE = 1e-3, 2e-2
"""The relative errors at which a figure earns a warning, and an error."""
_NEGLIGIBLE_PROBABILITY = 1e-5
"""Below this the two thresholds stop shrinking with the probability."""
_MOST_DIFFUSION_RATIO = 1.25

_Solver = ExactRuin | DiffusionRuin | RandomRateRuin


class Reserve:
    """The ruin figures of one checked row, net of its treaties. It collects their errors and warnings."""

    def __init__(self, parameters: Parameters, row: int, samples: Samples, programmes: Programmes) -> None:
        programme = programmes.get(parameters["reserve_id"][row], NO_TREATIES)
        self.cover = Cover(risk_process(parameters, row, samples), programme)
        self.process = self.cover.net
        self.initial = float(parameters["initial_reserve"][row])
        self.is_exact = parameters["method"][row] == "exact" or not self.process.claim_rate
        self.positions = np.array([row])
        self.errors: list[Finding] = []
        self.warnings: list[Finding] = []
        self._exact: dict[float, _Solver] = {}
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
            found = self._search(solver, time, target)
        self.judge(f"the required reserve at level {level}", [found], 1e-3 * typical)
        self._check_diffusion(found.value, time, target)
        return found

    def judge(self, figure: str, estimates: list[Approximation], negligible: float = 0.0) -> None:
        """Records a warning if a figure has few digits, and an error if it has next to none."""
        if not all(estimate.within(FAIL_ABOVE, FAIL_ABOVE * negligible) for estimate in estimates):
            mend = "check the units of the row, or ask for a level further from 0 and 1"
            self.errors.append(Finding(self.positions, None, f"the solver did not converge for {figure}; {mend}"))
        elif rough := [found for found in estimates if not found.within(WARN_ABOVE, WARN_ABOVE * negligible)]:
            self.warn(None, f"{figure} is known only roughly: {rough[-1].value:.4g} within {rough[-1].error:.1g}")

    def warn(self, column: str | None, reason: str) -> None:
        """Records a warning for this reserve's rows."""
        self.warnings.append(Finding(self.positions, column, reason))

    def _search(self, solver: _Solver, time: float, target: float) -> Approximation:
        """The reserve from which ruin has the probability `target`: found roughly, and then finely from there."""
        guess, stride = self.process.law.typical * (3 + math.sqrt(self.process.claim_rate * time)), 0.7
        # Without treaties the search stays the long one, and so gives the very digits that stored results have.
        is_net = bool(self.cover.programme.treaties)
        if is_net and self.process.law.mean_square < math.inf:
            diffusion = DiffusionRuin(self.process, time)
            near = amount_at(lambda reserve: diffusion(reserve)._replace(error=target / 10), target, guess, stride)
            guess, stride = near.value or guess, 0.25
        enough = TOLERANCE / 5 * target if is_net else 0.0

        def rough(reserve: float) -> Approximation:
            value, error = solver.rough(reserve)
            return Approximation(value, max(error, enough))

        near = amount_at(rough, target, guess, stride)
        if is_net and near.within(TOLERANCE):
            return near
        start = near.value or guess
        return amount_at(solver, target, start, min(max(near.error / start, 1e-3), 0.7))

    def _new_solver(self, fixed: type[ExactRuin | DiffusionRuin], time: float) -> _Solver:
        is_random = self.process.claim_rate_cv and self.process.claim_rate
        return RandomRateRuin(self.process, time, fixed) if is_random else fixed(self.process, time)

    def _exact_solver(self, time: float) -> _Solver:
        if time not in self._exact:
            self._exact[time] = self._new_solver(ExactRuin, time)
        return self._exact[time]

    def _solver(self, time: float) -> _Solver:
        return self._exact_solver(time) if self.is_exact else self._new_solver(DiffusionRuin, time)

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
