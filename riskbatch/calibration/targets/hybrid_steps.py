"""`hybrid` in steps (Yang, Chapter II): the rate from riskless bonds, the spread from bonds, the rest from options."""

from dataclasses import dataclass, replace

import numpy as np

from riskbatch.arrays import Flags, Floats
from riskbatch.calibration.quotes.contracts import ContractPricer, QuotedContracts
from riskbatch.calibration.search.fit import Fit, Parameter, Quotes, Solution, Status, UnpricedError
from riskbatch.calibration.search.least_squares import solve_least_squares
from riskbatch.contracts.credit_equity.vasicek import RATE_COLUMNS
from riskbatch.job.settings import Calibration

SPREAD_COLUMNS = ("hazard_rate", "fast_v3", "slow_v2")
"""A bond depends on these only through their products with its loss, 1 - recovery."""
_RATE_COLUMNS = ("rate", *(column.name for column in RATE_COLUMNS))
_RATES, _BONDS, _OPTIONS = range(3)
_STEP_NAMES = ("the riskless bonds", "the bonds", "the options and swaps")


@dataclass(frozen=True)
class _StepPricer:
    whole: ContractPricer
    held: Floats
    """All parameters, as the earlier steps left them."""
    chosen: Flags
    scaled: Flags
    """Those that follow the recovery, so that the bonds keep their prices."""
    is_recovery: Flags

    @property
    def step(self) -> float:
        """The relative step for slopes."""
        return self.whole.step

    def completed(self, trials: Floats) -> Floats:
        """Trials by all parameters, from trials by those of this step."""
        values = np.tile(self.held, (len(trials), 1))
        values[:, self.chosen] = trials
        if self.scaled.any():
            values[:, self.scaled] *= (1 - self.held[self.is_recovery]) / (1 - values[:, self.is_recovery])
        return values

    def values(self, trials: Floats) -> Floats:
        """The model values as trials by this step's quotes."""
        return self.whole.values(self.completed(trials))

    def warnings(self, parameters: Floats) -> list[str]:
        """No warnings: they are taken once, after the last step."""
        return []


def _quote_step(part: QuotedContracts) -> int:
    return _RATES if part.model == "vasicek" else _BONDS if part.contract == "zero_bond" else _OPTIONS


def _parameter_step(name: str, free: tuple[str, ...], quoted: list[int]) -> int:
    """Its own step or, if that has no quotes, the next one that has."""
    on_bonds = name in SPREAD_COLUMNS or (name == "recovery" and "hazard_rate" not in free)
    own = _RATES if name in _RATE_COLUMNS else _BONDS if on_bonds else _OPTIONS
    return next((step for step in quoted if step >= own), quoted[-1])


def _within_bounds(recovery: Parameter, scaled: list[tuple[Parameter, float]]) -> Parameter:
    """The recovery, with bounds that keep the parameters which follow it within theirs."""
    low, high = recovery.low, recovery.high
    for parameter, value in scaled:
        near, far = (parameter.low, parameter.high) if value > 0 else (parameter.high, parameter.low)
        product = value * (1 - recovery.start)
        high = min(high, 1 - product / far) if product * far > 0 else high
        low = max(low, 1 - product / near) if product * near > 0 else low
    return recovery._replace(low=low, high=max(high, low + 1e-9))


def solve_in_steps(fit: Fit, calibration: Calibration) -> Solution:
    """The solution from fitting each step's parameters to its own quotes, with the earlier steps' held fixed.

    Raises `UnpricedError` if some quote is left without a model value.
    """
    whole, names = fit.pricer, np.array(calibration.free)
    assert isinstance(whole, ContractPricer)
    quoted = sorted({_quote_step(part) for part in whole.parts})
    steps = np.array([_parameter_step(name, calibration.free, quoted) for name in calibration.free])
    values, is_recovery = np.array([parameter.start for parameter in fit.parameters]), names == "recovery"
    statuses: list[Status] = ["converged"] * len(names)
    remarks, evaluations, second = [], 0, None
    for step in np.unique(steps):
        chosen, own = steps == step, replace(whole, parts=[p for p in whole.parts if _quote_step(p) == step])
        follows = (chosen & is_recovery).any() and (steps[names == "hazard_rate"] < step).any()
        scaled = np.isin(names, SPREAD_COLUMNS) & follows
        following = [(fit.parameters[at], values[at]) for at in np.flatnonzero(scaled)]
        parameters = [fit.parameters[at] for at in np.flatnonzero(chosen)]
        parameters = [_within_bounds(p, following) if p.name == "recovery" else p for p in parameters]
        pricer = _StepPricer(own, values, chosen, scaled, is_recovery)
        quotes = Quotes(*(cells[own.places] for cells in fit.quotes))  # type: ignore[arg-type]
        found = solve_least_squares(Fit(fit.ids, parameters, quotes, pricer), calibration)
        values, evaluations = pricer.completed(found.values[None])[0], evaluations + found.evaluations
        for at, status in zip(np.flatnonzero(chosen), found.statuses, strict=True):
            statuses[at] = status
        for at in np.flatnonzero(scaled):
            statuses[at] = statuses[is_recovery.argmax()] if statuses[at] == "converged" else statuses[at]
        if found.second_values is not None and second is None:
            # The later steps would end elsewhere too.
            second = np.where(steps <= step, pricer.completed(found.second_values[None])[0], np.nan)
        remarks += [f"to {_STEP_NAMES[step]} {remark}" for remark in found.remarks]
    if np.isnan(model_values := whole.values(values[None])[0]).any():
        raise UnpricedError
    return Solution(values, statuses, model_values, remarks, evaluations, second, whole.warnings(values))
