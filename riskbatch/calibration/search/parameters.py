"""The free parameters of `[calibration]`: their checks, bounds and starts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from riskbatch.calibration.search.fit import Guess, Parameter
from riskbatch.job.settings import Calibration
from riskbatch.tables.checks import suggestion
from riskbatch.tables.schema import Column, Range

Cells = Mapping[str, Any]
"""One row of an input, by column."""

_FAR = 1000.0


def check_free(calibration: Calibration, columns: Sequence[Column]) -> Iterator[str]:
    """Mistakes in `free`, `bounds` and `starts`, given the columns of the model that can be fitted."""
    free, known = calibration.free, [f"{c.name}_5y" if c.by_tenor else c.name for c in columns]
    if not columns:
        if free or calibration.bounds or calibration.starts:
            yield f"calibration.model = {calibration.model!r} needs no free, bounds or starts; remove them"
        return
    if not free:
        yield f"calibration.free is missing; list the parameters to fit, among: {', '.join(known)}"
    for key, names in (("bounds", calibration.bounds), ("starts", calibration.starts)):
        for name in sorted(names.keys() - set(free)):
            yield f"calibration.{key}.{name} is not in calibration.free; list it there, or remove it"
    for name in dict.fromkeys(free):
        if (column := column_of(name, columns)) is None:
            yield f"calibration.free lists {name!r}, which is no parameter of this model; {suggestion(name, known)}"
        elif free.count(name) > 1:
            yield f"calibration.free lists {name!r} more than once; list each parameter once"
        else:
            yield from _check_search(calibration, name, column.range)


def _check_search(calibration: Calibration, name: str, allowed: Range) -> Iterator[str]:
    if name in calibration.bounds:
        low, high = calibration.bounds[name]
        inside = Range(max(low, allowed.low), min(high, allowed.high))
        if not low < high or any(math.isfinite(b) and not allowed.low <= b <= allowed.high for b in (low, high)):
            mend = f"give [low, high] with low below high, within its range ({allowed})"
            yield f"calibration.bounds.{name} = [{low:g}, {high:g}] cannot be searched; {mend}"
            return
        allowed = Range(inside.low, inside.high, allowed.low_open and low <= allowed.low)
    start = calibration.starts.get(name)
    if start is not None and (not allowed.low <= start <= allowed.high or (allowed.low_open and start == allowed.low)):
        yield f"calibration.starts.{name} = {start:g} is out of bounds; it must be {allowed}"


def size_of(cell: object) -> float:
    """An unchecked cell as a positive number, or else 0."""
    return cell if isinstance(cell, float) and 0 < cell < math.inf else 0.0


def column_of(name: str, columns: Sequence[Column]) -> Column | None:
    """The column that has this name, or of which it is a tenor; None if there is none."""
    return next((column for column in columns if column.covers(name)), None)


def free_parameters(
    calibration: Calibration, columns: Sequence[Column], guesses: Mapping[str, Guess], own: Mapping[str, object]
) -> list[Parameter]:
    """A parameter for each name in the checked `calibration.free`, in order. `own` holds the row's cells."""
    parameters = []
    for name in calibration.free:
        column = column_of(name, columns)
        assert column is not None
        guess = guesses.get(name) or guesses.get(column.name)
        parameters.append(free_parameter(calibration, name, column, guess, own.get(name)))
    return parameters


def free_parameter(calibration: Calibration, name: str, column: Column, guess: Guess | None, own: object) -> Parameter:
    """One parameter with its bounds. Its start is the job's, else the row's `own` value, else the guess."""
    guess, given = guess or _guess_from(column.range), calibration.starts.get(name, own)
    start = given if isinstance(given, float) and math.isfinite(given) else guess.start
    low, high = _bounds(column.range, guess, start, calibration.bounds.get(name, (-math.inf, math.inf)))
    return Parameter(name, low, high, min(max(start, low), high), guess)


def _bounds(allowed: Range, guess: Guess, start: float, asked: tuple[float, float]) -> tuple[float, float]:
    """Where neither the job nor the column's range sets a bound that can be reached, one far from the guess."""
    low, high = max(asked[0], allowed.low), min(asked[1], allowed.high)
    width = guess.high - guess.low
    if math.isinf(high) or (high == allowed.high and allowed.high_open):
        far = max(guess.limit or guess.high + _FAR * width, 2 * start, 2 * low + width)
        far = math.inf if asked[1] == high < math.inf else far
        high = min(far, high - 1e-9)
    if math.isinf(low):
        low = min(guess.low, start, high) - _FAR * width
    elif low == allowed.low and allowed.low_open:
        low += min(gap for gap in (guess.low - low, start - low, high - low) if gap > 0) / _FAR
    return low, high


def _guess_from(allowed: Range) -> Guess:
    if math.isfinite(allowed.low) and allowed.high <= 1:
        return Guess(0.7 * allowed.low + 0.3 * allowed.high, allowed.low, allowed.high)
    if allowed.low >= 0:
        return Guess(allowed.low + 0.5, allowed.low + 0.05, allowed.low + 3)
    return Guess(0.0, -0.2, 0.2)
