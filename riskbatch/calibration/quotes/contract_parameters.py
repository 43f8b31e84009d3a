"""The free columns of contract models: where they are usually found, and lists by regime as single numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from riskbatch.arrays import Floats, Values
from riskbatch.calibration.search.fit import Guess, Parameter
from riskbatch.calibration.search.parameters import Cells, free_parameter, size_of
from riskbatch.job.settings import Calibration
from riskbatch.tables.schema import Column

_VOLATILITY, _JUMP_RATE = Guess(0.25, 0.05, 0.6, limit=10.0), Guess(0.5, 0.05, 3.0, limit=100.0)
_JUMP, _REVERSION = Guess(0.1, 0.02, 0.3, limit=3.0), Guess(1.5, 0.3, 6.0, limit=200.0)
_HAZARD = Guess(0.03, 0.003, 0.3, limit=10.0)
_USUAL = {
    **dict.fromkeys(("volatility", "regime_volatility"), _VOLATILITY),
    **dict.fromkeys(("jump_rate", "regime_jump_rate", "clock_jump_rate", "regime_generator"), _JUMP_RATE),
    **dict.fromkeys(("jump_std", "jump_down_mean"), _JUMP),
    **dict.fromkeys(("clock_reversion", "clock_decay"), _REVERSION),
    **dict.fromkeys(("rate", "rate_level", "dividend_yield"), Guess(0.03, -0.01, 0.08, limit=1.0)),
    **dict.fromkeys(("vol_correlation", "rate_correlation"), Guess(-0.3, -0.9, 0.5)),
    "hazard_rate": _HAZARD,
    "hazard_power": Guess(1.0, 0.3, 3.0, limit=10.0),
    "jump_up_mean": _JUMP._replace(limit=0.5),
    "jump_mean": Guess(-0.05, -0.3, 0.1, limit=1.0),
    "rate_reversion": Guess(0.3, 0.03, 2.0, limit=50.0),
    "rate_volatility": Guess(0.01, 0.003, 0.05, limit=1.0),
    "recovery": Guess(0.4, 0.0, 0.8, limit=0.99),
}
_CORRECTION = Guess(0.0, -0.005, 0.005)


def _guess(name: str, calibration: Calibration, cells: Cells) -> Guess | None:
    """Clocks and power intensities are guessed so that the stock has a usual volatility and intensity."""
    model, known = calibration.model, {**cells, **calibration.starts}
    volatility = size_of(known.get("volatility")) or (_VOLATILITY.start if "volatility" in calibration.free else 1.0)
    speed = np.array(_VOLATILITY[:3]) / volatility
    if model == "power_intensity" and name in ("hazard_scale", "fast_v1"):
        power, spot = min(size_of(known.get("hazard_power")) or 1.0, 10.0), min(size_of(known.get("spot")) or 1.0, 1e12)
        usual = _CORRECTION if name == "fast_v1" else _HAZARD
        far = spot ** (10.0 if "hazard_power" in calibration.free else power)
        start, low, high = (spot**power * value for value in (usual.start, usual.low, usual.high))
        return Guess(start, low, high, limit=10 * max(far, spot**power))
    if name in ("clock_start", "clock_level", "clock_jump_mean", "regime_clock_speed"):
        return Guess(*(speed if model == "ou_clock" else speed**2).tolist())
    if name == "clock_volatility":
        return Guess(*(np.array([0.4, 0.1, 1.0, 10.0]) / volatility / (2 if model == "ou_clock" else 1)).tolist())
    return _CORRECTION if name.startswith(("fast_", "slow_")) else _USUAL.get(name)


class FreeColumns(NamedTuple):
    """The columns that a fit frees, as single parameters.

    A list has a parameter for each regime, and a generator one for each entry off its diagonal.
    """

    columns: Sequence[Column]
    regimes: int

    def _entries(self, column: Column) -> list[tuple[int, ...]]:
        shape = (self.regimes,) * {"numbers": 1, "matrix": 2}.get(column.kind, 0)
        return [entry for entry in np.ndindex(shape) if len(set(entry)) == len(entry)]

    def parameters(self, calibration: Calibration, cells: Cells) -> list[Parameter]:
        """The parameters in the order of the columns, named like `regime_volatility[0]`; `cells` may hold starts."""
        parameters: list[Parameter] = []
        for column in self.columns:
            guess = _guess(column.name, calibration, cells)
            parameters += self._of(column, calibration, guess, cells.get(column.name))
        return parameters

    def _of(self, column: Column, calibration: Calibration, usual: Guess | None, cell: object) -> Iterator[Parameter]:
        for entry in self._entries(column):
            own, guess = cell, usual
            for index in entry:
                own = own[index] if isinstance(own, list) and index < len(own) else None
            if entry and usual:
                # Regimes that start out alike would stay alike.
                guess = usual._replace(start=usual.start * 2 ** ((entry[0] + 0.5) / self.regimes * 2 - 1))
            parameter = free_parameter(calibration, column.name, column, guess, own)
            yield parameter._replace(name=column.name + "".join(f"[{index}]" for index in entry))

    def cells(self, trials: Floats) -> dict[str, Values]:
        """Each free column's cell by trial, as models take it, from `trials` by parameters."""
        found: dict[str, Values] = {}
        numbers = iter(trials.T)
        for column in self.columns:
            if column.kind == "number":
                found[column.name] = next(numbers).copy()
                continue
            cells = np.zeros((len(trials), *(self.regimes,) * (2 if column.kind == "matrix" else 1)))
            for entry in self._entries(column):
                np.moveaxis(cells, 0, -1)[entry] = next(numbers)
            if column.kind == "matrix":
                cells -= np.eye(self.regimes) * cells.sum(axis=2, keepdims=True)
            found[column.name] = np.fromiter(cells, object, len(cells))
        return found
